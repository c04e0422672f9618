"""From a sounding that ports share to the pilots that each would have had alone."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from unfolded_et.radio.ports.envelopes import Envelopes
from unfolded_et.radio.ports.mixture import Mixture
from unfolded_et.radio.ports.profiles import learned, least_noise
from unfolded_et.radio.ports.record import PortRecord
from unfolded_et.radio.ports.sharing import STRETCH, Comb, sharings
from unfolded_et.sensing.tensors import energy, lifted, phasor, positive, power
from unfolded_et.twin.inputs import Observation, divided, own_symbols

FIRST_SNR = 100.0  # assumed until the noise is known
# Phases for each tooth, in more soundings than a tracker's window holds. They make anything white in delay and in time.
SCRAMBLING = np.random.default_rng(0).uniform(0, math.tau, (67, STRETCH))


def separation_bytes(tones: int) -> int:
    """A generous bound on the memory that it takes for each port to share so many `tones` in a sounding."""
    return 16 * 12 * tones * min(tones, STRETCH)


@dataclass(frozen=True, eq=False)
class Separation:
    """Of one epoch's `observation`. With a `record`, the ports' profiles are learned; without, they are despread."""

    observation: Observation
    record: PortRecord | None

    @cached_property
    def _parts(self) -> list["_Shared"]:
        given = self.observation
        assert given.pilot_index is not None and given.grid is not None
        y, subcarriers = self._rows(given.y), given.grid[1]
        heard = y.flatten(1).any(-1)[:, None, None].expand(y.shape)
        heard = heard if given.mask is None else heard & self._rows(given.mask)
        columns, sent = (self._rows(given.pilot_index) % subcarriers).amax(1), own_symbols(given).bool() & heard.any(1)
        found = sharings(columns, sent, given.ports, given.subcarrier_index, subcarriers)
        return [_Shared(self, links, comb, y[links[:, 0]], heard[links[:, 0]]) for links, comb in found]

    def _rows(self, flat: Tensor) -> Tensor:
        """[B P, R M] -> [B P, R, M]."""
        assert self.observation.symbols is not None
        return flat.unflatten(-1, (-1, self.observation.symbols.shape[-1]))

    def without(self, held_out: Tensor) -> Observation:
        """Each port's pilots. Those that are `held_out` [B P, R M] have had no part in any other."""
        return self._less([part.others_without(self._rows(held_out)[part.links].any(1)) for part in self._parts])

    def whole(self) -> Observation:
        """Each port's pilots, from all of the sounding."""
        return self._less([part.others() for part in self._parts])

    def _less(self, others: list[Tensor]) -> Observation:
        y = self._rows(self.observation.y)
        for part, added in zip(self._parts, others, strict=True):
            added = part.comb.at_pilots(added).flatten(0, 1).to(y)
            added = y.new_zeros(len(added), *y.shape[1:]).index_copy(-1, part.comb.pilots, added)
            y = y.index_add(0, part.links.flatten(), added, alpha=-1)
        return divided(self.observation._replace(y=y.flatten(1)))

    def next_record(self) -> PortRecord | None:
        if (record := self.record) is None:
            return None
        for part in self._parts:
            rows = part.links.flatten()
            pairs = zip(record, part.next_record(), strict=True)
            record = PortRecord._make(old.index_copy(0, rows, new.flatten(0, 1).to(old)) for old, new in pairs)
        return record


@dataclass(frozen=True, eq=False)
class _Shared:
    """The part of a `separation` that concerns the ports at these `links` [B,P], on their `comb`."""

    separation: Separation
    links: Tensor
    comb: Comb
    received: Tensor  # [B, R, M]
    heard: Tensor  # [B, R, M]

    @cached_property
    def _y(self) -> Tensor:
        """[B,S,R,W]. A strong port beside a weak one is beyond single precision, where the device has double."""
        return self.comb.stretches(self.received.to(torch.cfloat if self.received.is_mps else torch.cdouble))

    @cached_property
    def _missing(self) -> Tensor:
        return self.comb.stretches(~self.heard)

    @cached_property
    def _envelopes(self) -> Envelopes:
        given, spacing = self.separation.observation, self.comb.spacing
        bounds = given.delay_range and (given.delay_range[0] * spacing, given.delay_range[1] * spacing)
        return Envelopes(self.comb.stretches(own_symbols(given)[self.links].detach().to(self._y)), bounds)

    @cached_property
    def _stated(self) -> Tensor:
        noise_var, real = self.separation.observation.noise_var, self._y.real
        return real.new_zeros(len(real)) if noise_var is None else noise_var.detach()[self.links[:, 0]].to(real)

    @cached_property
    def _known(self) -> PortRecord | None:
        """[B,P,...]. A profile counts for nothing on another comb."""
        if self.separation.record is None:
            return None
        known = PortRecord._make(part[self.links].to(self._stated) for part in self.separation.record)
        return known._replace(soundings=known.soundings * (known.comb == self.comb.spacing))

    def _expected(self, missing: Tensor) -> Mixture:
        """The model before this sounding. Of the pilots that are not `missing` it takes only their power."""
        symbols, known, stated = self._envelopes.symbols, self._known, self._stated
        count = (self.comb.filled.unsqueeze(1) & ~missing).sum((1, 2, 3)).clamp_min(1)
        received = energy((self._y.detach() * ~missing).flatten(1)) / count
        share = received.unsqueeze(-1) / (symbols.shape[2] * power(symbols).mean((1, 3)))
        profile = share.unsqueeze(-1) * self._envelopes.first()
        noise = torch.where(stated > 0, stated, received / FIRST_SNR)
        if known is not None:
            profile = torch.where(known.soundings.unsqueeze(-1) > 0, known.profile, profile)
            eldest = known.soundings.argmax(-1, keepdim=True)
            shown, told, soundings = (
                part.gather(-1, eldest)[:, 0] for part in (known.noise, known.stated, known.soundings)
            )
            shown = torch.where((told > 0) & (stated > 0), shown * (stated / positive(told)), shown)
            noise = torch.where(soundings > 0, shown, noise)
        return Mixture(symbols, profile, positive(noise.maximum(least_noise(received))))

    @cached_property
    def _model(self) -> Mixture:
        """The model after it."""
        expected, known = self._expected(self._missing), self._known
        if known is None:
            return expected
        return learned(expected, self._y.detach(), self._missing, known.soundings, self._stated > 0, self._envelopes)

    def others(self) -> Tensor:
        """What is to be taken from the sounding to leave each port's pilots, [B,S,P,R,W]."""
        return self._others(self._model, self._model.completed(self._y, self._missing)[0], self._missing)

    def others_without(self, held_out: Tensor) -> Tensor:
        """The same from the pilots that are not `held_out` [B,R,M].

        The gate takes what those miss of a held-out pilot for noise, so that is scaled down to the noise's power.
        """
        missing = self._missing | self.comb.stretches(held_out)
        model = self._expected(missing)
        y, variance = model.completed(self._y, missing)
        kept = (model.noise.view(-1, 1, 1, 1) / positive(variance)).clamp_max(1).sqrt()
        return self._others(model, y, missing) + ((1 - kept) * (self._y - y)).unsqueeze(2)

    def _others(self, model: Mixture, y: Tensor, missing: Tensor) -> Tensor:
        """With the other ports goes the noise at their delays, and a learning tracker would take the rest for paths.

        So noise is put back there: what the `model` leaves of the pilots, spread over all delays. It has the level
        and the directions of this sounding's own.
        """
        if self._known is None:
            return model.others(y)
        sounded = self.comb.filled.unsqueeze(1)
        share = model.emptiness * (sounded & ~missing).sum((1, 2, 3)) / (y.shape[2] * sounded.sum() ** 2)
        left = model.dual(y) * (model.noise * lifted(share).rsqrt()).view(-1, 1, 1, 1)
        turn = self._known.soundings[:, 0].long() % len(SCRAMBLING)
        phases = torch.from_numpy(SCRAMBLING[:, : y.shape[-1]]).to(model.noise)[turn, None, None]
        return model.others(y) - model.where_others_are(left * phasor(phases))

    def next_record(self) -> PortRecord:
        """[B,P,...]. A sub-band's leak stands for the others' until they are sounded."""
        known, model, ones = self._known, self._model, torch.ones_like(self.links)
        assert known is not None
        leak = model.leak()
        elsewhere = torch.where(known.soundings.unsqueeze(-1) > 0, known.leak, self.comb.at_pilots(leak).mean(-1, True))
        leak = torch.where(self.comb.covered, self.comb.on_subcarriers(leak), elsewhere)
        noise, stated = (part.unsqueeze(-1) * ones for part in (model.noise, self._stated))
        return PortRecord(model.profile, self.comb.spacing * ones, known.soundings + 1, noise, stated, leak)
