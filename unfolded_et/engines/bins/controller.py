"""The learned prior: one small recurrent network, shared by all bins.

It reads only ratios that are free of units and of phase, so that one set of weights serves any
N, M, SNR and pilot kind. It sets the prior; the solver and the posterior do the estimating.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from unfolded_et.engines.bins.align import Aligned, AlignSettings
from unfolded_et.engines.bins.engine import BinEngine, Solvers, Ties
from unfolded_et.engines.bins.posterior import GaussianEstimate, GaussianForecast
from unfolded_et.engines.bins.state import BinState
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import (
    affine,
    column_energy,
    energy,
    lifted,
    may_be_clear,
    may_be_set,
    phasor,
    pick,
    plus_diagonal,
    power,
    wrapped,
)
from unfolded_et.settings import require_within
from unfolded_et.solvers.factors import Factors
from unfolded_et.solvers.gaussian import Posterior
from unfolded_et.twin.ahead import moved
from unfolded_et.twin.belief import Belief, Correlated, PowerBelief, activity
from unfolded_et.twin.parts import map_tensors, stored
from unfolded_et.twin.state import HOLD, REFRESH

# Each output's value before training: the log of a scale, or the logit of a share.
SCALES = {"change": -3.0, "birth": -5.0, "common": -3.0, "recall": -2.0, "weight": 0.0, "ridge": 0.0, "growth": 0.0}
SHARES = {"keep": 4.0, "power_rate": -1.5, "doppler_gain": -1.5, "follow": -2.0, "drift_gain": -3.0, "drift_keep": 1.0}
REFRESH_FACTORS = {"spread": 4.0, "growth": 4.0, "weight": 4.0}  # with their bounds
LOG_RANGE = 10.0
SLOWEST_MEMORY = 0.03  # everything is forgotten in the end, so a long run stays like a training run
SILENT_GROWTH = 1.15  # the least factor by which a lost packet raises the variance
EVIDENCE = 7  # what storing leaves in each bin's memory
CHANGE_EVIDENCE = 3  # the place there of the process variance over the power
FIRST_CHANGE = 0.1  # that ratio as assumed right after a map or a refresh
DRIFT_KEPT = 0.7  # per epoch, in a prediction over several
PER_BIN, PER_LINK = 8, 10
# The least variance, in noise powers, that the smoother grants a bin; it bounds the system's condition.
TIGHTEST_TIE = 1e-4


@dataclass(frozen=True)
class ControllerSettings:
    width: int = 64
    memory: int = 12
    history: int = 6  # past estimates that span the directions in which bins change together
    doppler: bool = True  # predict each bin's phase turn and drift
    # Up to this many bins the twin keeps their full covariance; beyond, variances only, at cost N log N.
    full_covariance_bins: int = 512

    def __post_init__(self) -> None:
        require_within(self, 1, math.inf, "width", "memory")
        require_within(self, 0, math.inf, "history", "full_covariance_bins")


@stored("controller")
@dataclass(frozen=True, eq=False)
class ControllerBelief(PowerBelief):
    doppler: Tensor  # [B, N] phase turn per epoch
    drift: Tensor  # [B, N] change per epoch that the turn does not explain
    history: Tensor  # [B, K, N] the estimates before `mean`, newest first
    memory: Tensor  # [B, N, C] the network's own, free of units

    def _scaled_fields(self, amplitude: Tensor, square: Tensor) -> dict[str, Tensor]:
        own = {"drift": self.drift * amplitude, "history": self.history * amplitude.unsqueeze(-1)}
        return super()._scaled_fields(amplitude, square) | own


@stored("correlated-controller")
@dataclass(frozen=True, eq=False)
class CorrelatedControllerBelief(Correlated, ControllerBelief):
    """Up to `full_covariance_bins`."""


class Gains(NamedTuple):
    """The network's shares [B,N] that storing applies, in the order of SHARES."""

    power_rate: Tensor
    doppler_gain: Tensor
    follow: Tensor
    drift_gain: Tensor
    drift_keep: Tensor


@dataclass(frozen=True, eq=False)
class ControllerForecast(GaussianForecast):
    process: Tensor  # [B, N] the share of `variance` that this epoch added
    gains: Gains
    hidden: Tensor  # [B, C, N] the network's next memory
    turn_trend: Tensor  # [B, N]
    level: Tensor  # [B, 1] the power per fitting pilot that the prediction missed


class LearnedPrior(BinEngine[ControllerBelief, ControllerForecast, GaussianEstimate]):
    """The controller."""

    belief_type = ControllerBelief

    def __init__(self, settings: ControllerSettings, alignment: AlignSettings, solvers: Solvers) -> None:
        super().__init__(alignment, solvers)
        self.settings, self.full_covariance_bins = settings, settings.full_covariance_bins
        kept, outputs = settings.memory + EVIDENCE, len(SCALES) + len(SHARES)
        self.per_bin = nn.Linear(PER_BIN + kept, settings.width)
        self.per_link = nn.Linear(PER_LINK + PER_BIN + kept, settings.width, bias=False)
        self.hidden = nn.Linear(settings.width, settings.width)
        self.output = nn.Linear(settings.width, outputs + 2 * settings.memory)
        with torch.no_grad():
            self.output.weight[:outputs] = 0
            self.output.bias.copy_(torch.tensor([*SCALES.values(), *SHARES.values(), *[0.0] * 2 * settings.memory]))
        self.factors = Factors(REFRESH_FACTORS, trainable=REFRESH_FACTORS)
        self.lags = Factors({"recall": 3.0}, settings.history, trainable=("recall",))

    def completed(self, belief: Belief) -> ControllerBelief:
        if isinstance(belief, ControllerBelief):
            return belief
        mean, variance, (batch, bins) = belief.mean, belief.variance, belief.mean.shape
        history = mean.new_zeros(batch, self.settings.history, bins)
        memory = variance.new_zeros(batch, self.settings.memory + EVIDENCE, bins).mT
        past = torch.zeros_like(variance), torch.zeros_like(mean), history, memory
        return ControllerBelief(mean, variance, belief.confidence, power(mean) + variance, *past)

    def carry(self, belief: ControllerBelief, epochs: Tensor | float) -> Tensor:
        drifted = (1 - DRIFT_KEPT**epochs) / (1 - DRIFT_KEPT)
        return (belief.mean + drifted * belief.drift) * phasor(epochs * belief.doppler)

    def with_errors_moved(self, belief: ControllerBelief, factor: Tensor) -> ControllerBelief:
        """The user's predictor takes the place of the Doppler loop, and the past turns with it."""
        turn = factor.sgn()
        changes = {"mean": belief.mean * turn, "drift": belief.drift * turn, "history": belief.history * turn[:, None]}
        changes["doppler"] = torch.zeros_like(belief.doppler)
        if isinstance(belief, Correlated):
            changes["covariance"] = belief.covariance * factor.unsqueeze(-1) * factor.conj().unsqueeze(-2)
        return replace(super().with_errors_moved(belief, factor), **changes)

    def aged(self, belief: ControllerBelief, carried: Tensor, state: BinState, epochs: float) -> Belief:
        """Each bin decorrelates at the rate that the network last gave it, and keeps its power."""
        change = (3 * belief.memory[..., self.settings.memory + CHANGE_EVIDENCE]).exp()
        change = pick(state.age > 0, change, torch.full_like(change, FIRST_CHANGE))
        # Fading is smooth, so successive changes add up in amplitude more than in power.
        rate = change * (epochs * (epochs + 1) / 2)
        if state.phase_jitter is not None:
            rate = rate + epochs * state.phase_jitter.unsqueeze(-1)
        kept = (-rate / 2).exp()
        transition = torch.polar(kept, epochs * belief.doppler)
        return moved(belief, kept * carried, transition, -(-rate).expm1() * belief.power)

    def expect(
        self, belief: ControllerBelief, carried: Tensor, aligned: Aligned, age: Tensor, interval: Tensor | None
    ) -> ControllerForecast:
        pilots, size = aligned.pilots.fitting, self.settings.memory
        x = aligned.gain * carried
        r = pilots.residual(x)
        # Interference plus noise per pilot.
        level = (energy(r).unsqueeze(-1) / pilots.count).clamp_min(0.5)
        tracked, memory = belief.power, belief.memory.mT.contiguous()
        hidden, evidence, turn_trend = memory.split_with_sizes([size, EVIDENCE - 1, 1], 1)
        share = tracked / lifted(tracked.sum(-1, keepdim=True))
        per_bin = torch.cat([*_bin_features(belief, x, r, level, share, pilots), hidden, evidence, turn_trend.abs()], 1)
        outputs = self._network(per_bin, _link_features(belief, level, share, aligned, age), share.detach())

        scales, shares, proposal, rate = outputs.split_with_sizes([len(SCALES), len(SHARES), size, size], 1)
        change, birth, common, recall, weight, ridge, growth = (
            scales.clamp(-LOG_RANGE - 4, LOG_RANGE / 2).exp().unbind(1)
        )
        keep, *gains = shares.sigmoid().unbind(1)
        hidden = torch.lerp(hidden, proposal.tanh(), (1 - SLOWEST_MEMORY) * rate.sigmoid() + SLOWEST_MEMORY)

        process = torch.addcmul(change * tracked, birth, level * pilots.present.unsqueeze(-1), value=1 / x.shape[-1])
        turn = belief.doppler
        if interval is not None:
            # As in `aged`. The loops' errors grow with the interval, so their gains shrink with it.
            epochs, longer = interval.unsqueeze(-1), interval.unsqueeze(-1).clamp_min(1)
            process = (process * (epochs * (epochs + 1) / 2)).minimum(process.maximum(tracked))
            keep, turn = keep**epochs, epochs * turn
            gains[1:4] = [gain / longer for gain in gains[1:4]]
        transition = aligned.gain * torch.polar(keep, turn)
        mean, carried_variance = keep * x, keep.square() * belief.variance
        if may_be_clear(pilots.heard):
            heard = pilots.heard.unsqueeze(-1)
            faded, variance = _in_silence(belief, mean, carried_variance + process)
            mean = torch.where(heard, mean, faded)
            process = torch.where(heard, process, (variance - carried_variance).relu())
            common, recall = common * heard, recall * heard
        shared = self._shared_change(mean, belief.history, common, recall)
        process_total = process + column_energy(shared)
        full, independent = x.shape[-1] <= self.full_covariance_bins, carried_variance + process
        coupling = shared.mT @ shared.conj() if full else shared
        if full and isinstance(belief, Correlated):
            turns = transition.unsqueeze(-1) * transition.conj().unsqueeze(-2)
            coupling, independent = torch.addcmul(coupling, belief.covariance, turns), process
        return ControllerForecast(
            mean=mean,
            variance=carried_variance + process_total,
            weights=weight * level.sqrt(),
            ridge=ridge,
            transition=transition,
            full=full,
            coupling=coupling,
            independent=independent,
            growth=growth,
            process=process_total,
            gains=Gains(*gains),
            hidden=hidden,
            turn_trend=turn_trend.squeeze(1),
            level=level,
        )

    def _shared_change(self, mean: Tensor, history: Tensor, common: Tensor, recall: Tensor) -> Tensor:
        """Directions [B,K,N] in which bins change together, as the leakage of one off-grid path does.

        A channel keeps to the span of its paths, and so do its past estimates. They enter without
        their part along the prediction, which has its own gate.
        """
        along = (mean * common.clamp_max(1)).unsqueeze(-2)
        direction = mean.detach().unsqueeze(-2)
        overlap = torch.linalg.vecdot(direction, history) / lifted(energy(direction))
        across = torch.addcmul(history, direction, overlap.unsqueeze(-1), value=-1)
        return torch.cat([along, across * (self.lags.table(mean).T * recall.clamp_max(3).unsqueeze(-2))], -2)

    def blank(self, pilots: Pilots) -> GaussianForecast:
        """The prior of a refresh: the measured energy, spread evenly."""
        total, shape = pilots.channel_energy(), (len(pilots.y), bins := pilots.phi.shape[-1])
        spread, growth, weight = self.factors.table(total).unbind()
        nothing, ones = pilots.y.new_zeros(shape), total.new_ones(shape)
        variance, level = ones * (total / bins), total / pilots.count + 1
        return GaussianForecast(
            mean=nothing,
            variance=variance,
            weights=ones * (weight * level.sqrt()),
            ridge=ones,
            transition=nothing,
            full=bins <= self.full_covariance_bins,
            coupling=None,
            independent=0.3 * spread * variance,
            growth=growth,
        )

    def held(self, forecast: ControllerForecast, pilots: Pilots) -> GaussianEstimate:
        covariance = plus_diagonal(forecast.coupling, forecast.independent) if forecast.full else None
        nothing, zeros = torch.zeros_like(forecast.mean), torch.zeros_like(forecast.variance)
        posterior = Posterior(nothing, forecast.variance, covariance, nothing, zeros, pilots.present.clamp_min(1))
        return GaussianEstimate(forecast.mean, forecast.variance, posterior, zeros)

    def remember(
        self,
        belief: ControllerBelief,
        forecast: ControllerForecast,
        outcome: GaussianEstimate,
        aligned: Aligned,
        decision: Tensor,
    ) -> ControllerBelief:
        gains, turn_trend = forecast.gains, forecast.turn_trend
        x, posterior, before = forecast.mean, outcome.posterior, belief.power
        correction = outcome.mean - x
        predicted, found, shifted, score = power(torch.stack([x, outcome.mean, correction, posterior.score])).unbind()
        variance, seen = lifted(forecast.variance), found + outcome.variance
        strength, precision = predicted + variance, lifted(posterior.precision)
        tracked = torch.lerp(before, seen, gains.power_rate)

        conjugate = x.conj_physical()
        along = posterior.score * conjugate * (precision * strength).rsqrt()
        in_phase, quadrature = torch.view_as_real(along).unbind(-1)
        # The sign of a turn must not matter, so the network gets products of signed values.
        evidence = [
            (score / precision).log1p(),
            in_phase.asinh(),
            (quadrature * turn_trend * 3).asinh(),
            _log((forecast.process + outcome.added) / lifted(tracked)),
            (shifted / variance).log1p(),
            (posterior.surprise.unsqueeze(-1) / aligned.pilots.all.count + 0.1).log().expand_as(x),
            torch.lerp(turn_trend, quadrature.asinh(), 0.25),
        ]
        memory = torch.cat([forecast.hidden, torch.stack(evidence, 1)], 1).mT  # see `_network` for the layout
        doppler, drift = belief.doppler, belief.drift
        if self.settings.doppler:
            # A phase-locked loop per bin, with learned gains.
            turn_error = (correction * conjugate).imag / (strength + shifted)
            doppler = torch.addcmul(gains.follow * aligned.turn, gains.doppler_gain, turn_error, value=2) + doppler
            drift = torch.addcmul(gains.drift_gain * correction, gains.drift_keep * forecast.transition, drift)
            doppler = wrapped(doppler)
        history = torch.cat([belief.mean.detach().unsqueeze(-2), belief.history], -2)[:, :-1]
        confidence = activity(outcome.mean.detach())
        if may_be_set(held := decision == HOLD):
            confidence = pick(held, belief.confidence, confidence)
        past = doppler, drift, history, memory
        if may_be_set(refreshed := decision == REFRESH):
            tracked = pick(refreshed, seen, tracked)
            past = map_tensors(lambda part: pick(refreshed, torch.zeros_like(part), part), past)
        fields = outcome.mean, outcome.variance, confidence, tracked, *past
        if posterior.covariance is None:
            return ControllerBelief(*fields)
        return CorrelatedControllerBelief(*fields, covariance=posterior.covariance)

    def ties(self, forecast: ControllerForecast, outcome: GaussianEstimate, refreshed: Tensor) -> Ties:
        # Each bin's variance is known, so R is its inverse and w its inverse root.
        ridge = 1 / (forecast.process + outcome.added + TIGHTEST_TIE)
        anchor_ridge = 1 / (pick(refreshed, outcome.variance, forecast.variance + outcome.added) + TIGHTEST_TIE)
        return Ties(ridge, anchor_ridge, pick(refreshed, anchor_ridge, ridge).sqrt())

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        covariance = 10 * bins**2 + (not dense) * 8 * rows * bins
        own = 8 * covariance if bins <= self.full_covariance_bins else 0
        return super().bytes_per_trajectory(rows, bins, dense, lag) + own

    def _network(self, per_bin: Tensor, per_link: Tensor, share: Tensor) -> Tensor:
        """[B,C,N] -> [B,outputs,N]."""
        # Every bin also hears the link as a whole, in which strong bins count most.
        link = torch.cat([per_link, (per_bin * share.unsqueeze(1)).sum(-1)], -1)
        own, hidden, output = self.per_bin, self.hidden, self.output
        first = silu(affine(own.weight, per_bin, linear(link, self.per_link.weight.to(link), own.bias.to(link))))
        return affine(output.weight, first + silu(affine(hidden.weight, first, hidden.bias)), output.bias)


def _in_silence(belief: ControllerBelief, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """A forecast's mean and variance [B,N] for an epoch without pilots.

    Nothing then checks the network's extrapolation, so each bin keeps its power, and what the
    variance gains the mean loses. A long silence ends at a zero estimate that claims to know nothing.
    """
    total, predicted = power(belief.mean) + belief.variance, power(mean)
    variance = variance.maximum(SILENT_GROWTH * belief.variance).maximum(total - predicted).minimum(total)
    return mean * (lifted(total - variance) / lifted(predicted)).sqrt(), variance


def _log(ratio: Tensor, scale: float = 1) -> Tensor:
    """A logarithm of order one, bounded below."""
    return (ratio + 1e-5).log() * (scale / 3)


def _bin_features(
    belief: ControllerBelief, x: Tensor, r: Tensor, level: Tensor, share: Tensor, pilots: Pilots
) -> tuple[Tensor, Tensor]:
    """PER_BIN inputs, as two blocks [B,C,N], from the prediction x, its residual r and each bin's share of power."""
    tracked, matched = belief.power, pilots.phi.adjoint(r)
    strength, drifting, match = power(torch.stack([x, belief.drift, matched])).unbind()
    noise, prior = lifted(pilots.phi.column_energy) * level, lifted(strength + belief.variance)
    match = match / noise
    along = (matched * x.conj()).real * (noise * prior).rsqrt()
    ratios = [strength / level, belief.variance / level, tracked / level, share * x.shape[-1]]
    logs = _log(torch.stack([*ratios, drifting / lifted(tracked) + 1e-3], 1))
    return logs, torch.stack([match.log1p(), along.asinh(), (match * (strength / prior)).log1p()], 1)


def _link_features(belief: ControllerBelief, level: Tensor, share: Tensor, aligned: Aligned, age: Tensor) -> Tensor:
    """[B,PER_LINK]."""
    rows, total = aligned.pilots.all.count, lifted(belief.power.sum(-1, keepdim=True))
    unknown = belief.variance.sum(-1, keepdim=True) / rows
    spread = share.square().sum(-1, keepdim=True)
    jitter = torch.zeros_like(level) if aligned.jitter is None else aligned.jitter.unsqueeze(-1)
    # A step in phase tells of other changes too, as the network has learned, whoever has taken it out.
    newest, usual = aligned.taken_out
    steps = [aligned.turn.square() + newest, aligned.turn_variance, jitter + usual]
    turns = 10 * torch.cat(steps, -1) + 1e-2
    ratios = [level, level / (unknown + 1), total / (rows * level), rows / share.shape[-1], spread * rows, turns]
    youth = torch.ones_like(level).add(age.unsqueeze(-1), alpha=0.5).reciprocal()
    flags = [youth, torch.full_like(level, not isinstance(belief, Correlated))]
    return torch.cat([_log(torch.cat(ratios, -1), 2), *flags], -1).detach()
