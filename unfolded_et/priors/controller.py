"""The learned prior: one small recurrent network, shared by all bins.

It reads only ratios that are free of units and of phase, so that one set of weights serves any
N, M, SNR and pilot kind. It sets the prior; the solver and the posterior do the estimating.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from unfolded_et.priors.analytic import Estimate, Forecast, flat_forecast
from unfolded_et.sensing.tensors import column_energy, energy, lifted, may_be_clear, may_be_set, phasor, pick, power
from unfolded_et.settings import require_within
from unfolded_et.solvers.factors import Factors
from unfolded_et.solvers.gaussian import propagated
from unfolded_et.tracking.align import Aligned
from unfolded_et.tracking.pilots import Pilots
from unfolded_et.tracking.state import HOLD, REFRESH, Belief, map_tensors
from unfolded_et.tracking.tracker import activity

# Each output's value before training: the log of a scale, or the logit of a share.
SCALES = {"change": -3.0, "birth": -5.0, "common": -3.0, "recall": -2.0, "weight": 0.0, "ridge": 0.0, "growth": 0.0}
SHARES = {"keep": 4.0, "power_rate": -1.5, "doppler_gain": -1.5, "follow": -2.0, "drift_gain": -3.0, "drift_keep": 1.0}
LOG_RANGE = 10.0
SLOWEST_MEMORY = 0.03  # everything is forgotten in the end, so a long run stays like a training run
SILENT_GROWTH = 1.15  # the least factor by which a lost packet raises the variance
EVIDENCE = 7  # what storing leaves in each bin's memory
PER_BIN, PER_LINK = 8, 10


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


class LearnedPrior(nn.Module):
    """The controller behind the interface of `AnalyticPrior`."""

    def __init__(self, settings: ControllerSettings) -> None:
        super().__init__()
        self.settings, self.full_covariance_bins = settings, settings.full_covariance_bins
        kept, outputs = settings.memory + EVIDENCE, len(SCALES) + len(SHARES)
        self.per_bin = nn.Linear(PER_BIN + kept, settings.width)
        self.per_link = nn.Linear(PER_LINK + PER_BIN + kept, settings.width, bias=False)
        self.hidden = nn.Linear(settings.width, settings.width)
        self.output = nn.Linear(settings.width, outputs + 2 * settings.memory)
        with torch.no_grad():
            self.output.weight[:outputs] = 0
            self.output.bias.copy_(torch.tensor([*SCALES.values(), *SHARES.values(), *[0.0] * 2 * settings.memory]))
        self.factors = Factors(
            dict.fromkeys(("spread", "growth", "weight"), 4.0), trainable=("spread", "growth", "weight")
        )

        self.lags = Factors({"recall": 3.0}, settings.history, trainable=("recall",))

    def carry(self, belief: Belief) -> Tensor:
        if belief.doppler is None or belief.drift is None:
            return belief.mean
        return (belief.mean + belief.drift) * phasor(belief.doppler)

    def forecast(self, belief: Belief, carried: Tensor, aligned: Aligned, age: Tensor) -> Forecast:
        pilots, size = aligned.pilots.fitting, self.settings.memory
        x = aligned.gain * carried
        r = pilots.residual(x)
        # Interference plus noise per pilot.
        level = (energy(r).unsqueeze(-1) / pilots.count).clamp_min(0.5)
        tracked = belief.tracked_power()
        if belief.memory is None:
            memory = tracked.new_zeros(len(x), size + EVIDENCE, x.shape[-1])
        else:
            memory = belief.memory.mT.contiguous()
        hidden, evidence, turn_trend = memory.split_with_sizes([size, EVIDENCE - 1, 1], 1)
        share = tracked / lifted(tracked.sum(-1, keepdim=True))
        per_bin = torch.cat([*_bin_features(belief, x, r, level, share, pilots), hidden, evidence, turn_trend.abs()], 1)
        outputs = self._network(per_bin, _link_features(belief, level, share, aligned, age), share.detach())

        scales, shares, proposal, rate = outputs.split_with_sizes([len(SCALES), len(SHARES), size, size], 1)
        change, birth, common, recall, weight, ridge, growth = (
            scales.clamp(-LOG_RANGE - 4, LOG_RANGE / 2).exp().unbind(1)
        )
        keep, *gains = shares.sigmoid().unbind(1)
        hidden = torch.lerp(hidden, proposal.tanh(), lifted((1 - SLOWEST_MEMORY) * rate.sigmoid(), SLOWEST_MEMORY))

        process = torch.addcmul(change * tracked, birth, level * pilots.present.unsqueeze(-1), value=1 / x.shape[-1])
        transition = aligned.gain * (keep if belief.doppler is None else torch.polar(keep, belief.doppler))
        mean, carried_variance = keep * x, keep.square() * belief.variance
        if may_be_clear(pilots.heard):
            heard = pilots.heard.unsqueeze(-1)
            coasted, variance = _coast(belief, mean, carried_variance + process)
            mean = torch.where(heard, mean, coasted)
            process = torch.where(heard, process, (variance - carried_variance).relu())
            common, recall = common * heard, recall * heard
        shared = self._shared_change(mean, belief.history, common, recall)
        process_total = process + column_energy(shared)
        covariance = None
        if x.shape[-1] > self.full_covariance_bins:
            independent = carried_variance + process
        elif belief.covariance is None:
            covariance, independent = shared.mT @ shared.conj(), carried_variance + process
        else:
            covariance, independent = propagated(belief.covariance, transition, shared), process
        return Forecast(
            mean=mean,
            variance=carried_variance + process_total,
            weights=weight * level.sqrt(),
            ridge=ridge,
            transition=transition,
            exact=covariance is not None,
            covariance=covariance,
            shared=shared,
            independent=independent,
            growth=growth,
            process=process_total,
            controls=(*gains, hidden, turn_trend.squeeze(1)),
        )

    def _shared_change(self, mean: Tensor, history: Tensor | None, common: Tensor, recall: Tensor) -> Tensor:
        """Directions [B,K,N] in which bins change together, as the leakage of one off-grid path does.

        A channel keeps to the span of its paths, and so do its past estimates. They enter without
        their part along the prediction, which has its own gate.
        """
        along = (mean * common.clamp_max(1)).unsqueeze(-2)
        if history is None:
            return along
        direction = mean.detach().unsqueeze(-2)
        overlap = torch.linalg.vecdot(direction, history) / lifted(energy(direction))
        across = torch.addcmul(history, direction, overlap.unsqueeze(-1), value=-1)
        return torch.cat([along, across * (self.lags.table(mean).T * recall.clamp_max(3).unsqueeze(-2))], -2)

    def blank(self, pilots: Pilots) -> Forecast:
        """The prior of a refresh: the measured energy, spread evenly."""
        flat, total, bins = flat_forecast(pilots), pilots.channel_energy(), pilots.phi.shape[-1]
        spread, growth, weight = self.factors.table(total).unbind()
        variance = flat.weights * (total / bins)
        level = lifted(total / pilots.count, 1)
        return flat._replace(
            variance=variance,
            weights=flat.weights * weight * level.sqrt(),
            exact=bins <= self.full_covariance_bins,
            independent=0.3 * spread * variance,
            growth=growth,
        )

    def store(
        self, belief: Belief, forecast: Forecast, outcome: Estimate, aligned: Aligned, decision: Tensor
    ) -> Belief:
        assert forecast.process is not None and outcome.posterior is not None and outcome.added is not None
        power_rate, doppler_gain, follow, drift_gain, drift_keep, hidden, turn_trend = forecast.controls
        x, posterior, before = forecast.mean, outcome.posterior, belief.tracked_power()
        correction = outcome.mean - x
        predicted, found, moved, score = power(torch.stack([x, outcome.mean, correction, posterior.score])).unbind()
        variance, seen = lifted(forecast.variance), found + outcome.variance
        strength, precision = predicted + variance, lifted(posterior.precision)
        tracked = torch.lerp(before, seen, power_rate)

        conjugate = x.conj_physical()
        along = posterior.score * conjugate * (precision * strength).rsqrt()
        in_phase, quadrature = torch.view_as_real(along).unbind(-1)
        # The sign of a turn must not matter, so the network gets products of signed values.
        evidence = [
            (score / precision).log1p(),
            in_phase.asinh(),
            (quadrature * turn_trend * 3).asinh(),
            _log((forecast.process + outcome.added) / lifted(tracked)),
            (moved / variance).log1p(),
            lifted(posterior.surprise.unsqueeze(-1) / aligned.pilots.all.count, 0.1).log().expand_as(x),
            torch.lerp(turn_trend, quadrature.asinh(), 0.25),
        ]
        memory = torch.cat([hidden, torch.stack(evidence, 1)], 1).mT  # see `_network` for the layout
        doppler = drift = None
        if self.settings.doppler:
            # A phase-locked loop per bin, with learned gains.
            turn_error = (correction * conjugate).imag / (strength + moved)
            doppler = torch.addcmul(follow * aligned.turn, doppler_gain, turn_error, value=2)
            drift = drift_gain * correction
            if belief.doppler is not None and belief.drift is not None:
                doppler = doppler + belief.doppler
                drift = torch.addcmul(drift, drift_keep * forecast.transition, belief.drift)
            doppler = lifted(lifted(doppler, math.pi) % (2 * math.pi), -math.pi)
        history = x.new_zeros(len(x), self.settings.history, x.shape[-1]) if belief.history is None else belief.history
        history = torch.cat([belief.mean.detach().unsqueeze(-2), history], -2)[:, :-1]
        confidence = activity(outcome.mean.detach())
        if may_be_set(held := decision == HOLD):
            confidence = pick(held, belief.confidence, confidence)
        past = doppler, drift, history, memory
        if may_be_set(refreshed := decision == REFRESH):
            tracked = pick(refreshed, seen, tracked)
            past = map_tensors(lambda part: pick(refreshed, torch.zeros_like(part), part), past)
        return Belief(outcome.mean, outcome.variance, confidence, tracked, posterior.covariance, *past)

    def _network(self, per_bin: Tensor, per_link: Tensor, share: Tensor) -> Tensor:
        """[B,C,N] -> [B,outputs,N]. With bins last, every feature and output is contiguous, which is far quicker."""

        def layer(module: nn.Linear, x: Tensor, offset: Tensor) -> Tensor:
            return torch.baddbmm(offset.to(x).unsqueeze(-1), module.weight.to(x).expand(x.shape[0], -1, -1), x)

        # Every bin also hears the link as a whole, in which strong bins count most.
        link = torch.cat([per_link, (per_bin * share.unsqueeze(1)).sum(-1)], -1)
        own, hidden, output = self.per_bin, self.hidden, self.output
        first = silu(layer(own, per_bin, linear(link, self.per_link.weight.to(link), own.bias.to(link))))
        return layer(output, first + silu(layer(hidden, first, hidden.bias)), output.bias)


def _coast(belief: Belief, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """A forecast's mean and variance [B,N] for an epoch without pilots.

    Nothing then checks the network's extrapolation, so each bin keeps its power, and what the
    variance gains the mean loses. A long silence ends at a zero estimate that claims to know nothing.
    """
    total, predicted = power(belief.mean) + belief.variance, power(mean)
    variance = variance.maximum(SILENT_GROWTH * belief.variance).maximum(total - predicted).minimum(total)
    return mean * (lifted(total - variance) / lifted(predicted)).sqrt(), variance


def _log(ratio: Tensor, scale: float = 1) -> Tensor:
    """A logarithm of order one, bounded below."""
    return lifted(ratio, 1e-5).log() * (scale / 3)


def _bin_features(
    belief: Belief, x: Tensor, r: Tensor, level: Tensor, share: Tensor, pilots: Pilots
) -> tuple[Tensor, Tensor]:
    """PER_BIN inputs, as two blocks [B,C,N], from the prediction x, its residual r and each bin's share of power."""
    tracked, matched = belief.tracked_power(), pilots.phi.adjoint(r)
    drift = torch.zeros_like(x) if belief.drift is None else belief.drift
    strength, drifting, match = power(torch.stack([x, drift, matched])).unbind()
    noise, prior = lifted(pilots.phi.column_energy) * level, lifted(strength + belief.variance)
    match = match / noise
    along = (matched * x.conj()).real * (noise * prior).rsqrt()
    ratios = [strength / level, belief.variance / level, tracked / level, share * x.shape[-1]]
    logs = _log(torch.stack([*ratios, lifted(drifting / lifted(tracked), 1e-3)], 1))
    return logs, torch.stack([match.log1p(), along.asinh(), (match * (strength / prior)).log1p()], 1)


def _link_features(belief: Belief, level: Tensor, share: Tensor, aligned: Aligned, age: Tensor) -> Tensor:
    """[B,PER_LINK]."""
    rows, total = aligned.pilots.all.count, lifted(belief.tracked_power().sum(-1, keepdim=True))
    unknown = belief.variance.sum(-1, keepdim=True) / rows
    spread = share.square().sum(-1, keepdim=True)
    jitter = torch.zeros_like(level) if aligned.alignment is None else aligned.alignment.phase_jitter.unsqueeze(-1)
    turns = lifted(10 * torch.cat([aligned.turn.square(), aligned.turn_variance, jitter], -1), 1e-2)
    ratios = [level, level / lifted(unknown, 1), total / (rows * level), rows / share.shape[-1], spread * rows, turns]
    youth = torch.ones_like(level).add(age.unsqueeze(-1), alpha=0.5).reciprocal()
    flags = [youth, torch.full_like(level, belief.covariance is None)]
    return torch.cat([_log(torch.cat(ratios, -1), 2), *flags], -1).detach()
