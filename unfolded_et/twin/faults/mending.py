"""One epoch of a twin whose receiver may be at fault.

A packet that the forecast missed is examined. What its fitting pilots show is undone, and the gate
decides on the result. Only then do the held-out pilots join in, to refine the gains that are stored.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_et.priors.prior import Predictor, Prior
from unfolded_et.sensing.beams import BeamSounding
from unfolded_et.sensing.operators import SubsampledDFT
from unfolded_et.sensing.tensors import energy, lifted, may_be_set, pick, power
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.parts import map_tensors
from unfolded_et.tracking.pilots import Pilots, SplitPilots
from unfolded_et.tracking.receiver import ChainRecord, Receiver, amplified
from unfolded_et.tracking.state import HOLD, REFRESH, TwinState
from unfolded_et.twin.faults import chains, interference
from unfolded_et.twin.faults.fit import Rows, fit_chains, retimed, rows_of, spanned

QUIET = 2.5  # a misfit of this many noise powers is never worth examining
SUDDEN = 2.0  # nor is one below this many times that of the last packet that was found sound
ALARM_KEPT = 0.97  # per epoch, so that a link that is poorly predicted is examined now and then
FORECAST_PREFERRED = 0.9  # the last estimate serves instead if it leaves only this share as much
LONGEST_BURST = 2  # packets; what lasts longer is the channel
YOUNG = 2  # epochs after a refresh in which nothing can be called interference
WHOLE, ROUNDS = 0.7, 3
INTERFERENCE_RATE, INTERFERED = 0.02, 0.002

Gate = Callable[[Any, Tensor], Tensor]  # from a forecast and its candidates' residuals to the decision [B]


class Finding(NamedTuple):
    gain: Tensor  # [B, A]
    error: Tensor  # [B, A]
    record: ChainRecord
    dropped: Tensor  # [B, M]
    loud: Tensor  # [B] the whole packet may be interference
    level: Tensor  # [B] the misfit per pilot that remains


class Attempt(NamedTuple):
    """An epoch as the prior sees it once some gains are undone."""

    state: TwinState
    pilots: SplitPilots
    forecast: Any


def sound_receiver(state: TwinState) -> Receiver:
    zeros = torch.zeros_like(state.unit)
    gains = zeros.new_ones(len(zeros), 1, state.grid[0] if state.grid else 1, dtype=zeros.dtype.to_complex())
    return Receiver(gains, 0 * gains.real[:, 0], zeros.bool(), chains.no_jumps(zeros), zeros + QUIET, zeros, zeros)


class MendedEpoch:
    """Call `decide`, and then `stored`. A twin that does not mend, or is never asked to decide, examines nothing."""

    def __init__(
        self, prior: Prior[Any], predictor: Predictor | None, state: TwinState, pilots: SplitPilots, mends: bool
    ) -> None:
        self.prior, self.predictor, self.state, self.pilots = prior, predictor, state, pilots
        self.receiver = state.receiver or (sound_receiver(state) if mends else None)
        self.gain = self.receiver.gain if self.receiver and may_be_set(self.receiver.corrected) else None
        self.first = self.chosen = self._attempt(self.gain)

    @property
    def known(self) -> Receiver:
        """The receiver before this epoch."""
        return self.state.receiver or sound_receiver(self.state)

    def decide(self, gate: Gate) -> Tensor:
        """The gate's decision [B]; a hold for a packet that is all interference."""
        forecast = self.first.forecast
        # Beams differ in power by tens of decibels, so a strong one would pass for interference.
        if self.receiver is not None and not isinstance(self.pilots.all.phi, BeamSounding):
            misfit, alarm = self.prior.misfit(forecast).detach(), self.receiver.alarm
            if may_be_set(alarm > QUIET):
                self.receiver = self.receiver._replace(alarm=alarm.minimum((ALARM_KEPT * alarm).clamp_min(QUIET)))
            examined = misfit > alarm
            if may_be_set(examined) and may_be_set(
                examined := examined & self.state.started & self.pilots.fitting.heard
            ):
                return self._decide_examined(gate, examined, misfit)
        with torch.no_grad():
            return gate(forecast, self.prior.residuals(forecast))

    def stored(self, decision: Tensor, lag: int) -> TwinState:
        state, receiver = self.prior.store(self.chosen.state, self.chosen.forecast, decision, lag), self.receiver
        if receiver and (lag or self.gain is not None or receiver.gains.shape[1] > 1):
            gain = receiver.gain if self.gain is None else self.gain
            earlier = receiver.gains[:, max(receiver.gains.shape[1] - lag, 0) :].expand(-1, -1, gain.shape[-1])
            receiver = receiver._replace(gains=torch.cat([earlier, gain.unsqueeze(1)], 1))
        return state if receiver is state.receiver else replace(state, receiver=receiver)

    def _attempt(self, gain: Tensor | None, dropped: Tensor | None = None) -> Attempt:
        state, pilots = self.state, self.pilots
        if dropped is not None:
            pilots = pilots.without(dropped)
        if gain is not None:
            size, seen = self.prior.through(pilots.all, gain, _on_rows(gain, pilots.all))
            pilots = pilots.replaced(seen.y, seen.phi)
            state = replace(state, belief=state.belief.rescaled(size), unit=state.unit / size)
        return Attempt(state, pilots, self.prior.forecast(state, pilots, self.predictor))

    def _decide_examined(self, gate: Gate, examined: Tensor, misfit: Tensor) -> Tensor:
        known, rows = self.known, rows_of(self.pilots.all.phi, self.state.subcarrier_index)
        places = torch.arange(rows.present.shape[-1], device=examined.device)
        fitting = rows.present & (places < self.pilots.fitting.y.shape[-1])
        interfered = examined & (known.interfered > INTERFERED)
        with torch.no_grad():
            examine = partial(self._examine, self._references(), rows, examined)
            found = examine(fitting)
            acted = (found.gain != known.gain).any(-1) | found.dropped.any(-1)
            forecast = self._attempt(found.gain, found.dropped).forecast if may_be_set(acted) else self.first.forecast
            residuals = self.prior.residuals(forecast)
            burst = found.loud & interference.is_noise(residuals)
            watchful = (interfered | found.dropped.any(-1)) & ~found.loud
            decision = gate(forecast, pick(watchful, interference.without_outliers(residuals, found.level), residuals))
            if may_be_set(again := acted | watchful):
                found = map_tensors(partial(pick, again), examine(rows.present), found)

        unheard = known.gain, known.later().error - known.error, known.chains
        gain, error, record = map_tensors(partial(pick, burst), unheard, found[:3])
        # A refresh is the moment to forget gains that no longer jump.
        gain = pick((decision == REFRESH) & examined & ~burst & ~record.jumpy.any(-1), torch.ones_like(gain), gain)
        dropped, changed = pick(burst, rows.present, found.dropped), (gain != known.gain).any(-1)
        hit = dropped.any(-1)
        if may_be_set(changed | hit):
            self.gain, self.chosen = gain, self._attempt(gain, dropped)
        share = torch.lerp(known.interfered, hit.to(misfit), INTERFERENCE_RATE)
        alarm = torch.where(chains.is_suspect(record) | (share > INTERFERED), 0, (SUDDEN * misfit).clamp_min(QUIET))
        alarm = torch.where(self.state.age < 2 * YOUNG, alarm.clamp_max(QUIET), alarm)
        dropping = (known.dropping + 1) * (hit | (found.loud & ~burst)).to(misfit)
        receiver = Receiver(known.gains, error, known.corrected | changed, record, alarm, share, dropping)
        self.receiver = map_tensors(partial(pick, examined), receiver, self.receiver)
        return decision.masked_fill(burst, HOLD)

    def _references(self) -> tuple[Tensor, Tensor]:
        """The pilots [B,M] as forecast, and as the last estimate has them; a link that jumps has no good forecast."""
        state, pilots, forecast = self.first
        last = pilots.all.phi.apply(state.before_receiver().x_hat / state.unit.unsqueeze(-1))
        expected = self.prior.expected_pilots(state, forecast, pilots.all)
        # A prior that has met jumps shrinks its forecast. Gains fitted to that would grow without end.
        unshrunk = expected * (energy(last) / lifted(energy(expected))).sqrt().unsqueeze(-1)
        return pick(self.known.chains.jumpy.any(-1), unshrunk, expected), last

    def _examine(self, references: tuple[Tensor, Tensor], rows: Rows, examined: Tensor, used: Tensor) -> Finding:
        """What the `used` pilots [B,M] show."""
        known, y = self.known, self.first.pilots.all.y * used
        strongest = power(torch.stack(references)).amax(0)
        tamed = interference.clipped(y, strongest, used)
        (forecast, forecast_left), (last, last_left) = (retimed(tamed, each, used, rows) for each in references)
        expected = pick(last_left < FORECAST_PREFERRED * forecast_left, last, forecast)

        droppable = examined & (known.dropping < LONGEST_BURST) & (self.state.age >= YOUNG)
        fitted = expected * fit_chains(tamed, expected, used, rows).gain.gather(-1, rows.chain)
        dropped = interference.loud_tones(y, fitted, used, rows) & droppable.unsqueeze(-1)
        fit = fit_chains(y, expected, used & ~dropped, rows)
        signal = (strongest * used).sum(-1) / used.sum(-1).clamp_min(1)
        state, (pilots, _, _), _ = self.first
        foreseen = lifted(signal + (state.belief.variance * pilots.phi.column_energy).sum(-1) / pilots.count[:, 0], 1)
        loud = interference.is_loud(fit, foreseen, known.interfered > INTERFERED)
        loud = loud & droppable & (fit.pilots >= chains.FEWEST_PILOTS)

        steps = chains.steps_of(fit)
        # Until hops or beams have come round, a prediction is extrapolated, and its errors look like gains.
        share = spanned(pilots.phi, rows)
        familiar = (share > WHOLE) | (share * self.state.age >= ROUNDS)
        record = chains.watched(known.chains, steps._replace(telling=steps.telling & familiar))
        gain, error = chains.followed(known.gain, record, steps)
        gain, record = map_tensors(partial(pick, examined), (gain, record), (known.gain, known.chains))
        return Finding(gain, error, record, dropped, loud, (fit.left / fit.pilots.clamp_min(1)).clamp_min(1))


def adopted(state: TwinState, observation: Observation) -> TwinState:
    """The state with gains that suit these pilots: a grid may have come, or pilots that mix the antennas."""
    receiver = state.receiver
    if receiver is None:
        return state
    if state.grid is not None and receiver.gains.shape[-1] < state.grid[0]:
        gains, error = (part.repeat_interleave(state.grid[0], -1) for part in (receiver.gains, receiver.error))
        return replace(state, receiver=receiver._replace(gains=gains, error=error))
    mixes = observation.phi is not None or observation.beams is not None
    if (
        mixes
        and receiver.gains.is_cpu
        and may_be_set(receiver.corrected)
        and (receiver.gain != receiver.gain[:, :1]).any()
    ):
        return state.as_map()
    return state


def noise_level(prior: Prior[Any], state: TwinState, fitting: Pilots) -> tuple[Tensor, Tensor]:
    """`Prior.estimate_noise`, without taking the gains' jumps for noise. The noise follows the common gain."""
    receiver = state.receiver
    if receiver is None or not may_be_set(receiver.corrected):
        return prior.estimate_noise(state, fitting)
    with torch.no_grad():
        rows, last = (
            rows_of(fitting.phi, state.subcarrier_index),
            fitting.phi.apply(state.x_hat / state.unit.unsqueeze(-1)),
        )
        scale = power(receiver.gain).mean(-1, keepdim=True).rsqrt()
        y, last = fitting.y * scale, last * scale
        steps = chains.steps_of(fit_chains(y, retimed(y, last, rows.present, rows)[0], rows.present, rows))
        gain = chains.followed(receiver.gain, receiver.chains, steps)[0]
    size, seen = prior.through(fitting, gain, _on_rows(gain, fitting))
    level, weight = prior.estimate_noise(state, replace(seen, y=seen.y / size.unsqueeze(-1)))
    return level * size.square(), weight


def smoothed(prior: Prior[Any], state: TwinState) -> Tensor:
    """`Prior.smooth`, with each row as it was received."""
    receiver, earlier = state.receiver, state.smoothed
    if receiver is None or not may_be_set(receiver.corrected):
        return prior.smooth(state)
    if earlier is not None:
        kept = min(earlier.shape[1], receiver.gains.shape[1] - 1)
        earlier = amplified(earlier[:, -kept:], receiver.gains[:, -kept - 1 : -1].reciprocal())
    rows = prior.smooth(replace(state.before_receiver(), smoothed=earlier))
    return amplified(rows, receiver.gains[:, -rows.shape[1] :])


def _on_rows(gain: Tensor, pilots: Pilots) -> Tensor:
    """Each pilot's gain [B,M or 1]. Pilots that mix the antennas have only a common one."""
    phi = pilots.phi
    return gain.gather(-1, phi.index // phi.grid[1]) if isinstance(phi, SubsampledDFT) else gain[:, :1]
