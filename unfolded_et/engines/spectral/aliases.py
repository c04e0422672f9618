"""Which of a comb's aliases the paths are.

A path and its image one range later give the same pilots. But a power delay profile begins somewhere, most likely near
zero, and decays from there. Each hypothesis of that onset unfolds the profile in its own way. The likeliest places the
window, and the others count in the variance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.spectral.belief import SpectralBelief
from unfolded_et.engines.spectral.spectra import LEAD, first_path
from unfolded_et.radio.receiver import TREND_SOUNDINGS, Receiver
from unfolded_et.radio.syncs import DELAY
from unfolded_et.radio.wander import ADRIFT_VARIANCE
from unfolded_et.sensing.tensors import positive, wrapped

# Delays are in shares of the range that a sounding resolves.
PLACES = 64
DECAYS = 0.01, 0.03, 0.1, 0.3, 1.0
PATHS = 8.0  # a profile counts as so many independent draws
ON_TIME, JITTER, OFFSET = 0.9, 0.02, 0.07  # the chance of good timing, its spread, and that of any other
LATENESS = 0.17  # receivers open their window early, so a late onset is the likelier
EARLIEST, LATEST = -0.02, 0.42  # how far an onset may stray; moving to a late one cuts off weak paths before it
RISE, LONGEST_LEAD = 4.0, 0.35  # in delays, and as a share
SURE = 0.7  # the chance that it does not, at which the window moves
OUT_OF_RANGE = 100.0  # the log-likelihood that a whole profile loses outside the user's `delay_range`
# The share of the power beyond the range, as fitted on Sionna's links. A weak tail is about as strong there as it is
# well after LATE, up to TAIL. A profile that fills the range adds (rms delay / FULL) ** STEEPNESS.
LATE, TAIL, FULL, STEEPNESS = 0.5, 0.005, 0.55, 6
PARTS = 8  # of the range; the emptiest shows what is white
BLIND, MOST_BEYOND = 3.0, 0.4  # a range of so few delays shows nothing of how its profile goes on


class Onsets(NamedTuple):
    """Hypotheses [B, image, place] of where a link's first path lies."""

    chance: Tensor
    place: Tensor  # among the delays held, which begin at zero
    profile: Tensor  # [B, place] each one's share of the power
    resolved: Tensor  # [B,1] how many delays make a range
    open_ended: Tensor  # [B,1] whether paths may come more than a range after the first

    def needed_shift(self, reach: Tensor) -> tuple[Tensor, Tensor]:
        """The delays [B] by which the paths must move within a range, and the whole ranges [B] that they are off."""
        late = self.place - (first_path(reach).unsqueeze(-1) / self.resolved).unsqueeze(-1)
        within = wrapped(late, 1)
        astray = (within < EARLIEST - 1 / self.resolved.unsqueeze(-1)) | (within > LATEST)
        moves = (self.chance * astray).sum((1, 2)) > SURE
        best = (self.chance * (astray == moves[:, None, None])).flatten(1).argmax(-1, keepdim=True)
        late, within = (part.flatten(1).gather(-1, best) for part in (late, within))
        return (-within * self.resolved).round()[:, 0] * moves, (late - within).round()[:, 0]

    def beyond(self, error: Tensor) -> Tensor:
        """[B,1,place]: the share of the power that comes over a range after each onset.

        A profile that is still strong late in the range probably goes on. The estimate's own relative `error` [B]
        fills the range too, and does not count.
        """
        places = torch.arange(PLACES, device=error.device)
        after = ((places.unsqueeze(-1) - places) / PLACES + self._lead) % 1 - self._lead
        mean_square = (self.profile.unsqueeze(1) @ after.relu().square() - error[:, None, None] / 3).relu()
        lateness = ((after - LATE) / (1 - LATE)).relu() * 2
        late = (self.profile.unsqueeze(1) @ lateness - error[:, None, None] * lateness.mean(1, True) / 2).relu()
        share = late / (1 + late / TAIL) + (mean_square / FULL**2).pow(STEEPNESS / 2)
        return (share * self.open_ended.unsqueeze(-1)).maximum(self.white(error)).clamp_max(MOST_BEYOND)

    def white(self, error: Tensor) -> Tensor:
        """[B,1,1]: the share that lies at every delay. It has no onset, and is as likely to lie in any other range."""
        least = self.profile.unflatten(-1, (PARTS, -1)).sum(-1).amin(-1)
        return (PARTS * least - error).clamp(0, MOST_BEYOND).view(-1, 1, 1)

    def by_range(self, ranges: int) -> Tensor:
        """[B, ranges]: the share of the power that should lie in each, by how much the first one's profile leaves."""
        beyond = (self.chance * self.beyond(torch.zeros_like(self.resolved[:, 0]))).sum((1, 2))
        beyond = beyond.maximum((BLIND / self.resolved[:, 0]) ** 3).clamp_max(MOST_BEYOND)
        return (beyond.log().unsqueeze(-1) * torch.arange(ranges, device=beyond.device)).clamp_min(-20).softmax(-1)

    @property
    def _lead(self) -> Tensor:
        """[B,1,1]: how long before its onset a profile may show, which on a narrow band is longer."""
        return (RISE / self.resolved).clamp(LEAD, LONGEST_LEAD).unsqueeze(-1)

    def coherence(self, turn: Tensor, error: Tensor) -> Tensor:
        """[B,L]: what is left of the channel on average, on tones that an image one range later would `turn` [L]."""
        cut = self.place - self._lead
        index = (cut.nan_to_num() % 1 * PLACES).long().flatten(1)
        passed = pad(self.profile.cumsum(-1), (1, 0)).gather(-1, index).view_as(cut)
        beyond = self.beyond(error)
        shares = torch.cat([(1 - passed) * (1 - beyond), passed + beyond - 2 * passed * beyond, passed * beyond], 1)
        images = torch.cat([cut.floor() + later for later in range(3)], 1)
        weights = (self.chance.repeat(1, 3, 1) * shares).flatten(1).unsqueeze(1)
        return (weights @ (images.flatten(1).unsqueeze(-1) * turn).cos()).squeeze(1)


@torch.no_grad()
def onsets_of(
    belief: SpectralBelief, stride: int, receiver: Receiver | None, delay_range: tuple[float, float] | None
) -> Onsets:
    """For a window in which `stride` divides all distances between tones."""
    spectra, band = belief.link.spectra, belief.band
    resolved = spectra.reach.clamp_max(band.delays / stride).unsqueeze(-1)
    profile = _folded(spectra.by_mode_and_delay().sum(1), resolved)
    place = torch.arange(PLACES, dtype=profile.dtype, device=profile.device) / PLACES
    weights = evidence_of(profile)

    # Where timing jumps by many bins, the packets' mean timing takes the place of the first one's.
    zero, spread = belief.link.window.sync[:, 0, 1:] / resolved, torch.zeros_like(resolved)
    now, usual, per_range = spread, spread, band.bins_per_delay * resolved
    if receiver is not None:
        variance = _timing_scatter(receiver)
        spread = (variance * (variance > ADRIFT_VARIANCE)).sqrt() / per_range
        now = receiver.sync[:, DELAY, None] / per_range
        usual = receiver.trend().mean[:, DELAY, None] / per_range * (spread > 0)
    own, images = now * (spread > 0), torch.arange(-1, 2, device=place.device).unsqueeze(-1)
    zero, mean_onset = (zero - own).unsqueeze(-1), wrapped(place - (zero - usual).unsqueeze(-1), 1)
    onset, open_ended = wrapped(place - zero, 1) + images, torch.ones_like(resolved, dtype=torch.bool)
    ruled_out = torch.zeros_like(onset)
    if delay_range is not None:
        # The range only rules onsets out. Those that it leaves are as likely as they would be without it.
        ends = (end * band.spacing * band.delays / resolved + own - now for end in delay_range)
        earliest, latest = (end.unsqueeze(-1) for end in ends)
        onset = onset + torch.zeros_like(zero).clamp(earliest, latest).round()
        ruled_out = _outside(onset, earliest, latest, profile, resolved.unsqueeze(-1))
        open_ended = (latest - earliest > 1)[:, 0]
    prior = _usual_onsets(onset, mean_onset, spread.unsqueeze(-1), resolved.unsqueeze(-1)) - OUT_OF_RANGE * ruled_out
    chance = (prior + _log_likelihood(weights, place, resolved).unsqueeze(1)).flatten(1).softmax(-1).view_as(prior)
    return Onsets(chance, onset + zero, profile, resolved, open_ended)


def _timing_scatter(receiver: Receiver) -> Tensor:
    """The variance [B,1] of the latest delays about their line."""
    syncs, age, known = (part[:, :TREND_SOUNDINGS] for part in (receiver.syncs, receiver.age, receiver.known))
    trend = receiver.trend()
    line = trend.mean[:, DELAY, None] + receiver.steady_rates()[:, DELAY, None] * (trend.mean_age - age)
    return ((syncs[..., DELAY] - line).square() * known).sum(1, keepdim=True) / (trend.soundings - 1).clamp_min(1)


def _folded(power: Tensor, period: Tensor) -> Tensor:
    """The shares [B, PLACES] of a `power` [B,D] by delay, modulo a `period`."""
    place = (torch.arange(power.shape[-1], device=power.device) / period * PLACES).round().long() % PLACES
    sums = power.new_zeros(len(power), PLACES).scatter_add(-1, place.expand_as(power), power)
    return sums / positive(sums.sum(-1, keepdim=True))


def evidence_of(profile: Tensor) -> Tensor:
    """Weights that sum to one. A weak path tells nearly as much of the spread as a strong one, but noise does not."""
    usual = profile.masked_fill(profile == 0, math.nan).nanmedian(-1, keepdim=True).values.nan_to_num()
    amplitude = (profile - usual).relu().sqrt()
    return amplitude / positive(amplitude.sum(-1, keepdim=True))


def _log_likelihood(weights: Tensor, place: Tensor, resolved: Tensor) -> Tensor:
    """[B, place] of an onset, over profiles that decay at any rate and rise as sharply as the band shows it."""
    decay, rise = place.new_tensor(DECAYS)[:, None, None], (1 / resolved).clamp_min(0.5 / PLACES)[..., None, None]
    after = place + torch.arange(-1, 3, device=place.device).unsqueeze(-1)
    density = ((1 + after.relu() / (decay + rise)) ** -3 * (after.clamp_max(0) / rise).exp()).sum(-2)
    template = torch.fft.rfft((density / density.sum(-1, keepdim=True)).log())
    return (PATHS * torch.fft.irfft(torch.fft.rfft(weights).unsqueeze(1) * template.conj())).logsumexp(1)


def _usual_onsets(onset: Tensor, mean_onset: Tensor, spread: Tensor, resolved: Tensor) -> Tensor:
    def laplace(value: Tensor, scale: Tensor) -> Tensor:
        return -value.abs() / scale - scale.log()

    on_time = laplace(onset, (0.5 / resolved).clamp(JITTER, OFFSET)) + math.log(ON_TIME / (1 - ON_TIME))
    jumping = -0.5 * ((onset - mean_onset) / positive(spread)).square() + laplace(mean_onset, spread.clamp_min(OFFSET))
    off_time = laplace(onset * torch.where(onset > 0, 1 - LATENESS, 1 + LATENESS), onset.new_tensor(OFFSET))
    return torch.where(spread > 0, jumping, on_time.logaddexp(off_time))


def _outside(onset: Tensor, earliest: Tensor, latest: Tensor, profile: Tensor, resolved: Tensor) -> Tensor:
    """The share of the power that each onset puts outside the range, by more than the band can tell."""
    after = torch.arange(PLACES, device=onset.device)
    inside = pad(profile[:, (after.unsqueeze(-1) + after) % PLACES].cumsum(-1), (1, 0))
    room = ((latest + 2 / resolved - onset) * PLACES).long().clamp(0, PLACES)
    return 1 - inside.gather(-1, room.mT).mT + (onset < earliest - 2 / resolved)
