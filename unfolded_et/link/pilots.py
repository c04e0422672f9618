"""From a slot's received grid to the soundings of each group of streams.

Axes in this package: B links, A antennas, P streams, S OFDM symbols, K subcarriers, M pilots of one sounding.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.radio.ports.sharing import overlapping
from unfolded_et.sensing.tensors import positive, power
from unfolded_et.settings import require
from unfolded_et.twin.symbols import are_dependent

LONGEST_COVER = 4  # symbols
TOLERANCE = 1e-3  # of two covers' correlation, from zero or from one
CANCELLATIONS = 2  # each shrinks the leakage by the channel's turn over half a cover


class Sounding(NamedTuple):
    """What some streams have sent on the same tones at one time, and the sum that was received."""

    time: float  # in symbols from the slot's first
    tones: Tensor  # [M]
    values: Tensor  # [B, A, M]
    symbols: Tensor  # [B, P, M]
    noise: Tensor  # [B] the values' mean noise power

    def of(self, links: Tensor) -> "Sounding":
        return self._replace(values=self.values[links], symbols=self.symbols[links], noise=self.noise[links])

    def under(self, channels: Tensor) -> Tensor:
        """The noiseless values [B,A,M] that the streams' `channels` [B,P,A,K] would give."""
        return (self.symbols.unsqueeze(2) * channels[..., self.tones]).sum(1)


@dataclass(frozen=True, eq=False)
class PilotGroup:
    """Streams that a tracker separates as ports: each pilot symbol is one sounding."""

    streams: list[int]
    pilots: Tensor  # [all streams, S, K]

    def soundings(self, y: Tensor, noise: Tensor) -> list[Sounding]:
        """Those in a received slot [B,A,S,K] with `noise` [B] per resource element, in the order of time."""
        own = self.pilots[self.streams]
        rows = ((symbol, used.nonzero()[:, 0]) for symbol, used in enumerate(own.bool().any(0)) if used.any())
        return [
            Sounding(symbol, tones, y[..., symbol, tones], own[:, symbol, tones].expand(len(y), -1, -1), noise)
            for symbol, tones in rows
        ]

    def leakage(self, channels: Tensor) -> Tensor | float:
        """The power [B,1,A,1,1] by which noiseless soundings of all streams' `channels` [B,P,A,S,K] would be wrong."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Covers:
    """Codes over `length` neighbouring pilot symbols, which tell apart what no single sounding can.

    Despreading them is exact only if no channel changes meanwhile, so the changes are interpolated and taken out.
    """

    symbols: Tensor  # those with pilots
    tones: Tensor
    codes: Tensor  # [C, pilot symbols, M] what the first stream under each of C covers sends
    length: int

    @cached_property
    def times(self) -> Tensor:
        return self.symbols.cpu().view(-1, self.length).double().mean(-1)

    def on_pilots(self, grid: Tensor) -> Tensor:
        return grid[..., self.symbols.unsqueeze(-1), self.tones]

    def sums(self, values: Tensor) -> Tensor:
        """[..., pilot symbols, M] -> [..., times, M]."""
        return values.unflatten(-2, (-1, self.length)).sum(-2)

    def despread(self, received: Tensor) -> Tensor:
        """[..., pilot symbols, M] -> [..., C, times, M]."""
        return self.sums(self.codes.conj() * received.unsqueeze(-3)) / positive(self.sums(power(self.codes)))

    def separated(self, received: Tensor) -> Tensor:
        values, over_time = self.despread(received), _lines(self.times, self.symbols).to(received)
        for _ in range(CANCELLATIONS):
            values = values + self.despread(received - (self.codes * (over_time @ values)).sum(-3))
        return values


@dataclass(frozen=True, eq=False)
class CoveredGroup(PilotGroup):
    """The streams under one of several `covers`."""

    covers: Covers
    number: int

    @cached_property
    def _symbols(self) -> Tensor:
        """[P, times, M]."""
        return self.covers.despread(self.covers.on_pilots(self.pilots[self.streams]))[:, self.number]

    def _values(self, y: Tensor) -> Tensor:
        return self.covers.separated(self.covers.on_pilots(y))[..., self.number, :, :]

    def soundings(self, y: Tensor, noise: Tensor) -> list[Sounding]:
        covers, values, symbols = self.covers, self._values(y), self._symbols.expand(len(y), -1, -1, -1)
        gain = covers.sums(power(covers.codes[self.number])).reciprocal().mean(-1)
        return [
            Sounding(time, covers.tones, values[..., row, :], symbols[..., row, :], noise * gain[row])
            for row, time in enumerate(covers.times.tolist())
        ]

    def leakage(self, channels: Tensor) -> Tensor:
        to_times = _lines(torch.arange(channels.shape[-2]), self.covers.times).to(channels)
        wanted = (self._symbols.unsqueeze(1) * (to_times @ channels[:, self.streams][..., self.covers.tones])).sum(1)
        missed = self._values((self.pilots.unsqueeze(1) * channels).sum(1)) - wanted
        return power(missed).mean((-2, -1), keepdim=True).unsqueeze(1) / len(self.streams)


def pilot_groups(pilots: Tensor) -> list[PilotGroup]:
    """For the `pilots` [P,S,K] that each stream sends, zero elsewhere."""
    used = pilots.bool().flatten(1).numpy(force=True)
    for stream, row in enumerate(used):
        require(bool(row.any()), f"stream {stream} has no pilots; give the resource grid a pilot_pattern with some")
    groups: list[PilotGroup] = []
    for members in overlapping(used):
        streams = members.tolist()
        groups += _under_covers(streams, pilots) if _are_alike(pilots[streams]) else [PilotGroup(streams, pilots)]
    return groups


def _are_alike(pilots: Tensor) -> bool:
    """Whether any one sounding of `pilots` [P, soundings, M] cannot tell the streams apart."""
    return len(pilots) > 1 and bool(are_dependent(pilots.transpose(0, 1)).any())


def _under_covers(streams: list[int], pilots: Tensor) -> list[CoveredGroup]:
    """By the shortest covers with which any two of the `streams` are, on every tone, either alike or orthogonal."""
    used = pilots[streams].bool().any(0)
    symbols, tones = used.any(1).nonzero()[:, 0], used.any(0).nonzero()[:, 0]
    own = pilots[streams][:, symbols.unsqueeze(-1), tones]
    for length in (n for n in range(2, LONGEST_COVER + 1) if len(symbols) % n == 0):
        cells = torch.nn.functional.normalize(own.detach().unflatten(1, (-1, length)), dim=2)
        correlation = torch.linalg.vecdot(cells.unsqueeze(1), cells, dim=-2).abs().flatten(2)
        alike = correlation.amin(-1) > 1 - TOLERANCE
        if not (alike.diagonal().all() and (alike | (correlation.amax(-1) < TOLERANCE)).all()):
            continue
        classes = overlapping(alike.numpy(force=True))
        covers = Covers(symbols, tones, own[[int(members[0]) for members in classes]], length)
        groups = [CoveredGroup([streams[m] for m in members], pilots, covers, n) for n, members in enumerate(classes)]
        if not any(_are_alike(group._symbols) for group in groups):
            return groups
    raise InputError(
        f"streams {streams} (counted through all transmitters) send pilots on the same resource elements that "
        "cannot tell them apart; give each its own DMRS port, sequence or positions"
    )


def _lines(known: Tensor, wanted: Tensor) -> Tensor:
    """The matrix [wanted, known] of straight lines through the `known` positions."""
    spline = make_interp_spline(known.numpy(force=True), np.eye(len(known)), min(1, len(known) - 1))
    return torch.from_numpy(spline(wanted.numpy(force=True)))
