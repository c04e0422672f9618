"""Keep a link's first paths among the delays in use.

Those begin just before zero. A receiver whose timing is late sees paths earlier still, and on a comb
they would pass for very late ones, with the opposite sign between the pilots.
"""

import torch
from torch import Tensor

from unfolded_et.priors.spectral.spectra import zero_delay
from unfolded_et.priors.spectral.window import PilotWindow
from unfolded_et.sensing.band import Band
from unfolded_et.sensing.tensors import may_be_set, phase, phasor, positive, power, wrapped

SLOTS = 4
SEARCHING_AGE = 8
EARLIEST = -0.27  # in shares of the reach; beyond this a late path is likelier than an early one
TOLERATED, ROOM = 0.03, 0.06  # of the reach: how early it may lie, and where it is put, with room for weaker paths
STANDING_OUT = 0.25  # by this much of the strongest path's amplitude, a path must exceed the pilots' sidelobes
SILENCE, SILENT_SHARE = 0.4, 0.03  # a stretch of the reach, and the most of the power that it may hold
ON_TIME, FAR = (-0.015, 0.06), -0.15  # of the reach: where good timing puts a path, and where no drift has taken one
WELL_PLACED = 0.25  # of the reach: where a mean delay is put
TOO_EARLY, TOO_LATE = 0.12, 0.3  # how far from there it may lie; the delays in use reach far later than earlier
COMPACT = 0.4  # the coherence of a profile that has a mean delay
LOBE = 0.72  # bins from a path to where its lobe first does so


def needed_delay(
    window: PilotWindow, reach: Tensor, age: Tensor, suspect: Tensor, adrift: Tensor, band: Band
) -> Tensor | None:
    """The whole delays [B] by which a frame must move for its link's first strong path to be late enough, or None.

    Only young links are searched, and those that are `suspect` [B]. Where the timing is `adrift` [B], the first
    sounding's says nothing of where the paths belong, and their mean is put in a good place instead.
    """
    due = (age < SEARCHING_AGE) | suspect
    early = _after_early_paths(window, reach, age, due & ~adrift, band)
    if not may_be_set(due & adrift):
        return early
    turns = torch.arange(band.delays, device=reach.device) * (2 * torch.pi / reach.unsqueeze(-1))
    profile = _by_delay(window.values[:, :SLOTS].detach(), band)
    centre = (profile * phasor(turns)).sum(-1)
    away = wrapped(WELL_PLACED - phase(centre) / (2 * torch.pi), 1)
    astray = due & adrift & (centre.abs() > COMPACT * profile.sum(-1)) & ((away > TOO_EARLY) | (away < -TOO_LATE))
    return (away * reach).round() * astray + (0 if early is None else early) if astray.any() else early


def _after_early_paths(window: PilotWindow, reach: Tensor, age: Tensor, due: Tensor, band: Band) -> Tensor | None:
    if not may_be_set(due):
        return None
    window, reach = window.newest(SLOTS), reach.unsqueeze(-1)
    lag = torch.fft.fftfreq(band.delays, 1 / band.delays, dtype=reach.dtype, device=reach.device)
    position, one_bin = (lag - zero_delay(reach)) / reach, band.delays / (_narrowest(window.heard.any(2)) * reach)
    profile = _by_delay(window.values.detach(), band).masked_fill(position.abs() > 0.5, torch.nan)

    # The median stands for the noise. Where paths fill the range it is high too, and nothing counts as first.
    rows = window.heard.any(-1).sum((1, 2)).clamp_min(1).unsqueeze(-1)
    floor = profile.nanmedian(-1, keepdim=True).values
    chance = floor * (1 + 4 / rows.sqrt() + 9 / rows)
    early = (position < -TOLERATED - 1.2 * LOBE * one_bin) & (profile > chance) & due.unsqueeze(-1)
    early = early & (position >= EARLIEST)
    strongest, peak = profile.nan_to_num().max(-1, keepdim=True)
    if not (early & (profile > STANDING_OUT**2 * strongest)).any():
        return None

    # Uneven or sparse pilots show every path at other delays too.
    ambiguity, distance = _by_delay(window.heard.to(window.values), band), lag.abs() / reach
    sidelobes = ambiguity * ((distance >= one_bin) & (distance <= 0.5)) / positive(ambiguity[:, :1])
    early = early & (profile > (sidelobes.amax(-1, keepdim=True).sqrt() + STANDING_OUT).square() * strongest)
    first = position.masked_fill(~early, 0).amin(-1, keepdim=True) + LOBE * one_bin

    # It may be a late path after all, unless a long silence comes before it.
    signal, lead = (profile - floor).nan_to_num(), (first - position) % 1 - 2 * one_bin
    before = (signal * ((lead > 0) & (lead < SILENCE))).sum(-1)
    # A path far ahead is an echo too if the strongest lies on time, or if the link has long done without it.
    main = position.gather(-1, peak)
    on_time = (main > ON_TIME[0]) & (main < ON_TIME[1])
    echo = (first < FAR) & (on_time | (age >= SEARCHING_AGE).unsqueeze(-1))
    moved = early.any(-1) & (before < SILENT_SHARE * signal.sum(-1)) & ~echo[:, 0]
    return ((ROOM - first) * reach).round()[:, 0] * moved if moved.any() else None


def _by_delay(slots: Tensor, band: Band) -> Tensor:
    """The power [B, delays] of `slots` [B,W,R,L]."""
    return power(band.to_delays(slots)).sum((1, 2))


def _narrowest(heard: Tensor) -> Tensor:
    """The tones [B,1] from first to last in the narrowest of the soundings `heard` [B,W,L]."""
    tones = heard.shape[-1]
    return (tones - heard.byte().argmax(-1) - heard.flip(-1).byte().argmax(-1)).amin(1, keepdim=True)
