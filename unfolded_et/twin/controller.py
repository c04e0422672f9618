"""The learned prior: one small recurrent network, shared by all bins.

It reads only ratios that are free of units and of phase, so that one set of weights serves any
N, M, SNR and pilot kind. It sets the prior; the solver and the posterior do the estimating.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from unfolded_et.sensing.tensors import NEGLIGIBLE, energy, phasor, pick, power
from unfolded_et.settings import require_within
from unfolded_et.solvers.factors import Factors
from unfolded_et.solvers.gaussian import propagated
from unfolded_et.twin.align import Aligned
from unfolded_et.twin.pilots import Pilots
from unfolded_et.twin.prior import Estimate, Forecast, flat_forecast
from unfolded_et.twin.state import HOLD, REFRESH, Belief
from unfolded_et.twin.tracker import activity

# Each output's value before training: the log of a scale, or the logit of a share.
SCALES = {"change": -3.0, "birth": -5.0, "common": -3.0, "recall": -2.0, "weight": 0.0, "ridge": 0.0, "growth": 0.0}
SHARES = {"keep": 4.0, "power_rate": -1.5, "doppler_gain": -1.5, "follow": -2.0, "drift_gain": -3.0, "drift_keep": 1.0}
LOG_RANGE = 10.0
SLOWEST_MEMORY = 0.03  # everything is forgotten in the end, so a long run stays like a training run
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
        pilots = aligned.pilots.fitting
        x = aligned.gain * carried
        r = pilots.residual(x)
        # Interference plus noise per pilot. Without pilots, the stored variance stands in.
        level = (energy(r) / pilots.present.clamp_min(1)).clamp_min(0.5).unsqueeze(-1)
        tracked = _tracked_power(belief)
        memory = belief.memory
        if memory is None:
            memory = tracked.new_zeros(*x.shape, self.settings.memory + EVIDENCE)
        outputs = self._network(*_features(belief, x, r, level, aligned, age), memory, tracked)

        scales, shares, proposal, rate = outputs.split([len(SCALES), len(SHARES), *[self.settings.memory] * 2], -1)
        change, birth, common, recall, weight, ridge, growth = (
            scales.clamp(-LOG_RANGE - 4, LOG_RANGE / 2).exp().unbind(-1)
        )
        shares = shares.sigmoid()
        rate = SLOWEST_MEMORY + (1 - SLOWEST_MEMORY) * rate.sigmoid()
        hidden = torch.lerp(memory[..., : self.settings.memory], proposal.tanh(), rate)

        keep, heard = shares[..., 0], pilots.present.unsqueeze(-1) > 0
        process = change * tracked + birth * level * (pilots.present.unsqueeze(-1) / x.shape[-1])
        # Through a long silence the variance approaches the bin's power; it must not compound.
        process = torch.where(heard, process, process.minimum((tracked - belief.variance).relu()))
        transition = aligned.gain * keep
        if belief.doppler is not None:
            transition = transition * phasor(belief.doppler)
        mean, carried_variance = keep * x, keep.square() * belief.variance
        shared = self._shared_change(mean, belief.history, common * heard, recall * heard)
        process_total = process + power(shared).sum(-2)
        variance = carried_variance + process_total
        covariance, independent = None, carried_variance + process
        if x.shape[-1] <= self.full_covariance_bins:
            if belief.covariance is None:
                covariance = shared.mT @ shared.conj()
            else:
                covariance, independent = propagated(belief.covariance, transition, shared), process
        return Forecast(
            mean=mean,
            variance=variance,
            weights=weight * level.sqrt(),
            ridge=ridge,
            transition=transition,
            exact=covariance is not None,
            covariance=covariance,
            shared=shared,
            independent=independent,
            growth=growth,
            process=process_total,
            controls=torch.cat([shares[..., 1:], hidden], -1),
        )

    def _shared_change(self, mean: Tensor, history: Tensor | None, common: Tensor, recall: Tensor) -> Tensor:
        """Directions [B,K,N] in which bins change together, as the leakage of one off-grid path does.

        A channel keeps to the span of its paths, and so do its past estimates. They enter without
        their part along the prediction, which has its own gate.
        """
        along = (mean * common.clamp_max(1)).unsqueeze(-2)
        if history is None:
            return along
        direction = (mean * (energy(mean) + NEGLIGIBLE).rsqrt().unsqueeze(-1)).detach().unsqueeze(-2)
        across = history - direction * torch.linalg.vecdot(direction, history).unsqueeze(-1)
        return torch.cat([along, across * (self.lags.table(mean).T * recall.clamp_max(3).unsqueeze(-2))], -2)

    def blank(self, pilots: Pilots) -> Forecast:
        """The prior of a refresh: the measured energy, spread evenly."""
        flat, total = flat_forecast(pilots), pilots.channel_energy()
        spread, growth, weight = self.factors.table(total)
        variance = flat.weights * (total / pilots.phi.shape[-1])
        level = 1 + total / pilots.present.clamp_min(1).unsqueeze(-1)
        return flat._replace(
            variance=variance,
            weights=flat.weights * weight * level.sqrt(),
            exact=pilots.phi.shape[-1] <= self.full_covariance_bins,
            independent=0.3 * spread * variance,
            growth=growth * flat.ridge,
        )

    def store(
        self, belief: Belief, forecast: Forecast, outcome: Estimate, aligned: Aligned, decision: Tensor
    ) -> Belief:
        assert forecast.controls is not None and forecast.process is not None
        assert outcome.posterior is not None and outcome.added is not None
        power_rate, doppler_gain, follow, drift_gain, drift_keep = forecast.controls[..., :5].unbind(-1)
        x, posterior, refreshed = forecast.mean, outcome.posterior, decision == REFRESH
        correction, strength = outcome.mean - x, power(x) + forecast.variance + NEGLIGIBLE
        seen = power(outcome.mean) + outcome.variance
        tracked = pick(refreshed, seen, torch.lerp(_tracked_power(belief), seen, power_rate))

        precision = posterior.precision + NEGLIGIBLE
        along = posterior.score * x.conj() * (precision * strength).rsqrt()
        turn_trend = torch.zeros_like(tracked) if belief.memory is None else belief.memory[..., -1]
        # The sign of a turn must not matter, so the network gets products of signed values.
        evidence = [
            (power(posterior.score) / precision).log1p(),
            along.real.asinh(),
            (along.imag * turn_trend * 3).asinh(),
            _log((forecast.process + outcome.added) / (tracked + NEGLIGIBLE)),
            (power(correction) / (forecast.variance + NEGLIGIBLE)).log1p(),
            (posterior.surprise / aligned.pilots.all.present.clamp_min(1) + 0.1).log().unsqueeze(-1).expand(x.shape),
            torch.lerp(turn_trend, along.imag.asinh(), 0.25),
        ]
        memory = torch.cat([forecast.controls[..., 5:], torch.stack(evidence, -1)], -1)
        fresh = (~refreshed).unsqueeze(-1)
        doppler = drift = None
        if self.settings.doppler:
            # A phase-locked loop per bin, with learned gains.
            turn_error = (correction * x.conj()).imag / (strength + power(correction))
            doppler, drift = 2 * doppler_gain * turn_error + follow * aligned.turn, drift_gain * correction
            if belief.doppler is not None and belief.drift is not None:
                doppler, drift = doppler + belief.doppler, drift + drift_keep * forecast.transition * belief.drift
            doppler, drift = ((doppler + math.pi) % (2 * math.pi) - math.pi) * fresh, drift * fresh
        confidence = pick(decision == HOLD, belief.confidence, activity(outcome.mean.detach()))
        memory = memory * fresh.unsqueeze(-1)
        history = x.new_zeros(len(x), self.settings.history, x.shape[-1]) if belief.history is None else belief.history
        history = torch.cat([belief.mean.detach().unsqueeze(-2), history], -2)[:, :-1] * fresh.unsqueeze(-1)
        known = outcome.mean, outcome.variance, confidence, tracked, posterior.covariance
        return Belief(*known, doppler, drift, history, memory)

    def _network(self, per_bin: Tensor, per_link: Tensor, memory: Tensor, tracked: Tensor) -> Tensor:
        def layer(module: nn.Linear, x: Tensor) -> Tensor:
            return linear(x, module.weight.to(x), None if module.bias is None else module.bias.to(x))

        inputs = torch.cat([per_bin, memory[..., :-1], memory[..., -1:].abs()], -1)
        # Every bin also hears the link as a whole, in which strong bins count most.
        share = (tracked / (tracked.sum(-1, keepdim=True) + NEGLIGIBLE)).detach().unsqueeze(-2)
        link = torch.cat([per_link.unsqueeze(-2), share @ inputs], -1)
        first = silu(layer(self.per_bin, inputs) + layer(self.per_link, link))
        return layer(self.output, first + silu(layer(self.hidden, first)))


def _tracked_power(belief: Belief) -> Tensor:
    return power(belief.mean) + belief.variance if belief.power is None else belief.power


def _log(ratio: Tensor) -> Tensor:
    """A logarithm of order one, bounded below."""
    return (ratio + 1e-5).log() / 3


def _features(
    belief: Belief, x: Tensor, r: Tensor, level: Tensor, aligned: Aligned, age: Tensor
) -> tuple[Tensor, Tensor]:
    """The network's inputs, [B,N,PER_BIN] and [B,PER_LINK], from the prediction x and its fitting residual r."""
    pilots, bins = aligned.pilots.fitting, x.shape[-1]
    tracked, strength = _tracked_power(belief), power(x)
    matched = pilots.phi.adjoint(r) * ((pilots.phi.column_energy + NEGLIGIBLE) * level).rsqrt()
    along = matched * x.conj() * (strength + belief.variance + NEGLIGIBLE).rsqrt()
    total = tracked.sum(-1, keepdim=True) + NEGLIGIBLE
    drift = torch.zeros_like(strength) if belief.drift is None else power(belief.drift)
    ratios = [strength / level, belief.variance / level, tracked / level, tracked * (bins / total)]
    logs = _log(torch.stack([*ratios, drift / (tracked + NEGLIGIBLE) + 1e-3], -1))
    per_bin = torch.cat([logs, torch.stack([power(matched).log1p(), along.real.asinh(), power(along).log1p()], -1)], -1)

    rows = aligned.pilots.all.present.clamp_min(1).unsqueeze(-1)
    unknown = belief.variance.sum(-1, keepdim=True) / rows
    spread = (tracked / total).square().sum(-1, keepdim=True)
    jitter = torch.zeros_like(level) if aligned.alignment is None else aligned.alignment.phase_jitter.unsqueeze(-1)
    link_ratios = [level, level / (1 + unknown), total / (rows * level), rows / bins, spread * rows]
    link_ratios += [10 * turn + 1e-2 for turn in (aligned.turn.square(), aligned.turn_variance, jitter)]
    flags = [1 / (1 + 0.5 * age.to(level.dtype).unsqueeze(-1)), torch.full_like(level, belief.covariance is None)]
    return per_bin, torch.cat([2 * _log(torch.cat(link_ratios, -1)), *flags], -1).detach()
