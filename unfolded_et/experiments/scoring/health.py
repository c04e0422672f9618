"""Whether a tracker's pilots surprise it as much as its variance says, and the likely cause if not."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.experiments.recording import arrived, mean_over
from unfolded_et.experiments.scoring.expectation import claimed_error, forecast_miss
from unfolded_et.sensing.tensors import positive, power
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.state import TwinState
from unfolded_et.tracking.tracker import Tracker

CHECK_EVERY = 7  # epochs; a forecast can cost more than a step, and few cycles of hops or beams are multiples of this
SETTLING = 5  # epochs after a start that are not judged
LEAST_PILOTS = 32
CAUTIOUS, SURPRISED = 1 / 3, 2.0  # between these ratios, miss and claim agree
BELOW_NOISE = 0.7  # no forecast can miss by less than the noise; this share of it is beyond chance
FAR_ABOVE_NOISE = 5.0
UNFORESEEN = 0.5  # of the signal
JUMPY, BURSTY = 0.2, 0.02  # shares of the epochs
BURST = 2.0  # times the usual power, and the expected one
WHITE = 0.11  # how far a white miss may gather on the paths, as a share of how far the pilots do


class Checks(NamedTuple):
    """One entry for each link and checked epoch. Powers are per pilot."""

    miss: Tensor
    claimed: Tensor
    noise: Tensor
    received: Tensor
    miss_on_paths: Tensor  # the miss's power as the estimate's strong bins hear it; white noise gives `miss`
    received_on_paths: Tensor
    jumped: Tensor
    pilots: Tensor


class Health:
    """Collects evidence while a tracker runs."""

    def __init__(self, tracker: Tracker, noise_given: bool, resumed: bool) -> None:
        self.tracker, self.noise_given, self.first = tracker, noise_given, 0 if resumed else SETTLING
        self.checks: list[Checks] = []
        self.bursts = self.epochs = 0

    def __str__(self) -> str:
        if sum(int(each.pilots.sum()) for each in self.checks) < LEAST_PILOTS:
            return "Health: not judged; too few pilots came after the start."
        checks = Checks._make(torch.cat(column).double() for column in zip(*self.checks, strict=True))
        surprise = _typical(checks.miss, checks.claimed + checks.noise)
        noise = "noise_var" if self.noise_given else "the estimated noise"
        finding = f"the pilots miss the forecast by {surprise:.2g} times what its variance and {noise} claim"
        if (jumped := checks.jumped.mean()) > JUMPY:
            finding += f", after undoing steps in phase or timing in {jumped:.0%} of the epochs"
        cause = self._cause(checks, surprise)
        return f"Health: OK; {finding}." if cause is None else f"Health: {finding}; likely cause: {cause}."

    def _cause(self, checks: Checks, surprise: float) -> str | None:
        """Models that adapt take a wrong noise level for change in the channel, so `surprise` alone can miss it."""
        over_noise, signal = _typical(checks.miss, checks.noise), checks.received - checks.noise
        unforeseen = _typical(checks.miss - checks.noise, signal.maximum(checks.noise))
        # Errors of the channel gather on its paths, as the pilots themselves do. Noise does not.
        gathered = _typical(checks.miss_on_paths, checks.miss) - 1
        is_white = gathered < WHITE * (_typical(checks.received_on_paths, checks.received) - 1)
        is_jumpy, too_fast = checks.jumped.mean() > JUMPY, "a channel faster than the pilots or this model can follow"
        if self.bursts >= max(2, BURSTY * self.epochs):
            return f"interference or jumps in gain, in {self.bursts / self.epochs:.0%} of the epochs"
        if self.noise_given and over_noise < BELOW_NOISE:
            return f"noise_var is too high, by a factor of {1 / over_noise:.1f} or more"
        if unforeseen > UNFORESEEN:
            jumps = ", or jumps that it misses" if is_jumpy else ""
            return f"{too_fast}{jumps}, as the forecast misses {min(unforeseen, 1):.0%} of the signal"
        if self.noise_given and is_white and over_noise > (FAR_ABOVE_NOISE if surprise < SURPRISED else SURPRISED):
            return f"noise_var is too low, or weak paths are missed: the miss is white and {over_noise:.0f} times it"
        follows_jumps = getattr(getattr(self.tracker.settings, "predictor", None), "timing", False)
        if is_jumpy and (surprise > SURPRISED or (not follows_jumps and over_noise > SURPRISED)):
            return "jumps in phase or timing that this model misses"
        if surprise > SURPRISED:
            return too_fast
        return "a channel steadier than this model assumes; tune or train it" if surprise < CAUTIOUS else None


class Watch:
    """Hands `Tracker.follow` each epoch of `pilots` [B,T,...], and first tries some on the state."""

    def __init__(self, health: Health, pilots: Observation) -> None:
        self.health, self.pilots, self.present = health, pilots, arrived(pilots)
        count = self.present.sum(-1)
        self.received = mean_over(power(pilots.y), self.present)
        # A few pilots' power scatters more.
        self.limit = BURST * (1 + 4 / count.clamp_min(1))
        usual = self.received.masked_fill(count == 0, torch.nan).nanmedian(1, keepdim=True).values
        self.loud = self.received > self.limit * usual
        health.epochs += int(count[:, health.first :].count_nonzero())

    def __call__(self, t: int, state: TwinState | None) -> Observation:
        epoch = self.pilots.epoch(t)
        if state is None or t < self.health.first or state.started.logical_not().all():
            return epoch
        state = state if t else state.like(epoch.y)
        if self.loud[:, t].any():
            expected = _expected_power(state, epoch, self.present[:, t])
            self.health.bursts += int((self.loud[:, t] & (self.received[:, t] > self.limit[:, t] * expected)).sum())
        if (self.present.shape[1] - 1 - t) % CHECK_EVERY == 0:
            self.health.checks.append(self._check(t, state, epoch))
        return epoch

    def _check(self, t: int, state: TwinState, epoch: Observation) -> Checks:
        miss, phi = forecast_miss(self.health.tracker, state, epoch), epoch.operator().scaled(self.present[:, t])
        strength = power(state.x_hat / state.unit.unsqueeze(-1))

        def on_paths(values: Tensor) -> Tensor:
            return (strength * power(phi.adjoint(values))).sum(-1) / positive((strength * phi.column_energy).sum(-1))

        powers = miss.power, miss.claimed, miss.noise, self.received[:, t], on_paths(miss.residual), on_paths(epoch.y)
        return Checks._make(each[miss.valid].cpu() for each in (*powers, miss.jumped, self.present[:, t].sum(-1)))


def _expected_power(state: TwinState, epoch: Observation, present: Tensor) -> Tensor:
    """Per pilot [B], whatever the phase. A sweep may at any time meet the beam that holds the whole channel."""
    phi = epoch.operator()
    if epoch.beams is None:
        return mean_over(power(phi.apply(state.x_hat)), present) + claimed_error(state, epoch, present)
    return phi.spectral_norm_squared() * (power(state.x_hat) + state.variance).sum(-1) / present.sum(-1).clamp_min(1)


def _typical(values: Tensor, references: Tensor) -> float:
    """The median ratio, which an event in the channel does not move."""
    return float((values / positive(references)).median())
