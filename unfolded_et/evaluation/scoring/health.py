"""Whether a tracker's pilots surprise it as much as its variance says, in the usual epoch and in each one."""

import cmath
import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.evaluation.recording import arrived, mean_over
from unfolded_et.evaluation.scoring.expectation import Miss, claimed_error, forecast_miss, noise_of
from unfolded_et.evaluation.scoring.withholding import NOTABLE_GAP, never_sounded, tone_numbers
from unfolded_et.sensing.tensors import energy, positive, power
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.parts import map_tensors
from unfolded_et.twin.state import TwinState
from unfolded_et.twin.tracker import Tracker

CHECK_EVERY = 7  # epochs stand for the usual one; few cycles of hops or beams are multiples of this
SETTLING = 5  # epochs after a start that say nothing of the usual one
LEAST_PILOTS = 32
CAUTIOUS, SURPRISED = 1 / 3, 2.0  # between these ratios, miss and claim agree
BELOW_NOISE = 0.7  # no forecast can miss by less than the noise; this share of it is beyond chance
FAR_ABOVE_NOISE = 5.0
UNFORESEEN = 0.5  # of the signal
JUMPY, BURSTY = 0.2, 0.02  # shares of the epochs
BURST = 2.0  # times the usual power, and the expected one
WHITE = 0.11  # how far a white miss may gather on the paths, as a share of how far the pilots do
TOO_SURE = 10.0  # times its claimed error; where a few paths make the error, less comes about by chance
RECOVERY = 8  # epochs; a forecast that fails again within these was not just surprised by an event
USUAL_DELAY = 0.1  # a link's mean delay, over the range that a comb resolves


class Wrong(NamedTuple):
    """An epoch whose error the pilots show to be far above its claim."""

    ratio: float
    trajectory: int
    epoch: int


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
        self.wrong: dict[tuple[int, int], Wrong] = {}
        self.lost: list[int] = []  # trajectories whose variance admits that the estimate is poor
        self.far: list[int] = []  # and those whose paths may be a comb's aliases
        self.bursts = self.epochs = 0
        self.never_sounded = 0.0

    def __str__(self) -> str:
        troubles = self._troubles()
        if sum(int(each.pilots.sum()) for each in self.checks) < LEAST_PILOTS:
            return f"Health: {'; '.join(troubles) or 'not judged; too few pilots came after the start'}."
        checks = Checks._make(torch.cat(column).double() for column in zip(*self.checks, strict=True))
        surprise = _typical(checks.miss, checks.claimed + checks.noise)
        noise = "noise_var" if self.noise_given else "the estimated noise"
        finding = "usually " * bool(troubles)
        finding += f"the pilots miss the forecast by {surprise:.2g} times what its variance and {noise} predict"
        if (jumped := checks.jumped.mean()) > JUMPY:
            finding += f", after undoing steps in phase or timing in {jumped:.0%} of the epochs"
        cause = self._cause(checks, surprise)
        if troubles or cause:
            return "Health: " + "; ".join([*troubles, finding, *[f"likely cause: {cause}"] * bool(cause)]) + "."
        unseen = f" on what is sounded, which leaves {self.never_sounded:.0%} of the channel unchecked"
        return f"Health: OK{unseen * (self.never_sounded > NOTABLE_GAP)}; {finding}."

    def _troubles(self) -> list[str]:
        """What single epochs and links show, which the usual one would hide."""
        troubles = []
        if self.wrong:
            (ratio, trajectory, epoch), count = max(self.wrong.values()), len(self.wrong)
            troubles.append(
                f"sure and wrong in {count} epoch{'s' * (count > 1)}, at worst epoch {epoch} of trajectory "
                f"{trajectory} (0-based), with {10 * math.log10(ratio):.0f} dB more error than predicted"
            )
        if self.lost:
            troubles.append(f"in {_named(self.lost)} the variance admits an error of over half the estimate's power")
        if self.far:
            troubles.append(
                f"in {_named(self.far)} the paths lie so early or late that the comb may alias them; give delay_range"
            )
        return troubles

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
        predictor = getattr(self.tracker.settings, "predictor", None)
        follows_jumps = self.tracker.kind == "unrolled" or getattr(predictor, "timing", False)
        if is_jumpy and (surprise > SURPRISED or (not follows_jumps and over_noise > SURPRISED)):
            return "jumps in phase or timing that this model misses"
        if surprise > SURPRISED:
            return too_fast
        return "a channel steadier than this model assumes; tune or train it" if surprise < CAUTIOUS else None


class Watch:
    """Hands `Tracker.follow` each epoch of `pilots` [B,T,...], and first tries some on the state."""

    def __init__(self, health: Health, pilots: Observation, first_trajectory: int = 0) -> None:
        self.first_trajectory = first_trajectory
        self.health, self.pilots, self.present = health, pilots, arrived(pilots)
        count = self.present.sum(-1)
        self.received = mean_over(power(pilots.y), self.present)
        # A few pilots' power scatters more.
        self.limit = BURST * (1 + 4 / count.clamp_min(1))
        usual = self.received.masked_fill(count == 0, torch.nan).nanmedian(1, keepdim=True).values
        self.loud = self.received > self.limit * usual
        self.surprised_at = torch.full_like(count[:, 0], -RECOVERY - 1)
        self.admitted: list[Tensor] = []  # [B] each epoch's claimed error, over the estimate's power
        health.epochs += int(count[:, health.first :].count_nonzero())

    def __call__(self, t: int, state: TwinState | None) -> Observation:
        epoch = self.pilots.epoch(t)
        if state is None or state.started.logical_not().all():
            return epoch
        if t:
            self._judge(t - 1, state)
        else:
            state = state.like(epoch.y)
        if t >= self.health.first and self.loud[:, t].any():
            expected = _expected_power(state, epoch, self.present[:, t])
            self.health.bursts += int((self.loud[:, t] & (self.received[:, t] > self.limit[:, t] * expected)).sum())
        is_usual = t >= self.health.first and (self.present.shape[1] - 1 - t) % CHECK_EVERY == 0
        if is_usual or self._reaches_further(t):
            miss = forecast_miss(self.health.tracker, state, epoch)
            ratio = self._over_claim(t, miss.power, miss.claimed, miss.noise) * miss.valid
            # No model foresees an event. One that has met it must own up to what it no longer knows.
            self._note(t, ratio * (t - self.surprised_at <= RECOVERY))
            self.surprised_at = self.surprised_at.masked_fill(ratio > TOO_SURE, t)
            self.health.checks += [self._check(t, state, epoch, miss)] if is_usual else []
        return epoch

    def _reaches_further(self, t: int) -> bool:
        """Whether epoch t sounds other places than the last. If not, a forecast would cost much and add little."""
        places = (self.pilots.phi, self.pilots.pilot_index, self.pilots.beams, self.present)
        return t == 0 or any(part is not None and not part[:, t].equal(part[:, t - 1]) for part in places)

    def finish(self, state: TwinState) -> None:
        """With the `state` after the last epoch."""
        health, pilots = self.health, map_tensors(Tensor.cpu, self.pilots)
        self._judge(self.present.shape[1] - 1, state)
        if settled := self.admitted[health.first :]:
            health.lost += self._numbers(torch.stack(settled).nanmedian(0).values > UNFORESEEN)
        health.never_sounded = max(health.never_sounded, unseen := never_sounded(pilots))
        is_open = pilots.pilot_index is not None and pilots.delay_range is None and pilots.y.shape[-1] > 1
        if unseen > NOTABLE_GAP and is_open:
            health.far += self._numbers(_lie_far(pilots).sum(1) >= max(2, BURSTY * pilots.y.shape[1]))

    def _numbers(self, links: Tensor) -> list[int]:
        return (self.first_trajectory + links.nonzero()[:, 0]).tolist()

    def _judge(self, t: int, state: TwinState) -> None:
        """Hold the `state` after epoch t to that epoch's own pilots."""
        epoch, present = self.pilots.epoch(t), self.present[:, t]
        missed = mean_over(power(epoch.y - epoch.operator().apply(state.x_hat)), present)
        self._note(t, self._over_claim(t, missed, claimed_error(state, epoch, present), noise_of(state, epoch)))
        admitted = state.variance.sum(-1) / positive(energy(state.x_hat))
        self.admitted.append(torch.where(present.any(-1), admitted, torch.nan))

    def _over_claim(self, t: int, missed: Tensor, claimed: Tensor, noise: Tensor) -> Tensor:
        """The error [B] that is left of a miss however the noise fell, over its claim."""
        count = self.present[:, t].sum(-1).clamp_min(1)
        most_noise = SURPRISED * noise * (1 + 4 * count.rsqrt())
        return (missed - most_noise) / positive(claimed)

    def _note(self, t: int, ratio: Tensor) -> None:
        for link in (ratio > TOO_SURE).nonzero()[:, 0].tolist():
            found = Wrong(float(ratio[link]), self.first_trajectory + link, t)
            self.health.wrong[found[1:]] = max(found, self.health.wrong.get(found[1:], found))

    def _check(self, t: int, state: TwinState, epoch: Observation, miss: Miss) -> Checks:
        phi = epoch.operator().scaled(self.present[:, t])
        strength = power(state.x_hat / state.unit.unsqueeze(-1))

        def on_paths(values: Tensor) -> Tensor:
            return (strength * power(phi.adjoint(values))).sum(-1) / positive((strength * phi.column_energy).sum(-1))

        powers = miss.power, miss.claimed, miss.noise, self.received[:, t], on_paths(miss.residual), on_paths(epoch.y)
        return Checks._make(each[miss.valid].cpu() for each in (*powers, miss.jumped, self.present[:, t].sum(-1)))


def _named(trajectories: list[int]) -> str:
    return f"trajectory {trajectories[0]}" + f" and {len(trajectories) - 1} more" * (len(trajectories) > 1)


def _lie_far(pilots: Observation) -> Tensor:
    """[B,T]: whether the mean delay, the phase between a comb's teeth, is clearly over a quarter turn from usual.

    No later pilot on that comb could show that a model had taken such paths for their aliases.
    """
    assert pilots.grid is not None and pilots.pilot_index is not None
    numbers, index = tone_numbers(pilots), pilots.pilot_index
    place, order = (index // len(numbers) * 3 * numbers.abs().max() + numbers[index % len(numbers)]).sort()
    y, gap = (pilots.y * arrived(pilots)).gather(-1, order), place.diff()
    pairs = y[..., :-1] * y[..., 1:].conj() * ((gap == gap.median()) & (gap > 1) & (gap <= numbers.abs().max()))
    return (pairs.sum(-1) * cmath.exp(-2j * math.pi * USUAL_DELAY)).real < -2 * energy(pairs).sqrt()


def _expected_power(state: TwinState, epoch: Observation, present: Tensor) -> Tensor:
    """Per pilot [B], whatever the phase. A sweep may at any time meet the beam that holds the whole channel."""
    phi = epoch.operator()
    if epoch.beams is None:
        return mean_over(power(phi.apply(state.x_hat)), present) + claimed_error(state, epoch, present)
    return phi.spectral_norm_squared() * (power(state.x_hat) + state.variance).sum(-1) / present.sum(-1).clamp_min(1)


def _typical(values: Tensor, references: Tensor) -> float:
    """The median ratio, which an event in the channel does not move."""
    return float((values / positive(references)).median())
