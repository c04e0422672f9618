"""Fit the Wiener filter's covariances to true channels."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_et.analysis.metrics import interval_db, nmse
from unfolded_et.baselines.covariances import SiteCovariances, measure, toeplitz_averaged
from unfolded_et.baselines.on_grid import BeamReadings, Readings
from unfolded_et.baselines.wiener import Wiener, WienerSettings
from unfolded_et.channels.impairments import interfere, neighbours_of
from unfolded_et.channels.radio import IDEAL, Radio
from unfolded_et.channels.sounding import Sounding, whole
from unfolded_et.evaluation.search import Tuned
from unfolded_et.sensing.grid import to_bins
from unfolded_et.sensing.tensors import recorded_epochs
from unfolded_et.settings import require

FOLDS = 3
LEAST_TRIALS = 8  # per fold: few links are sounded several times, so that the noise is not fitted
# Each search starts from the first value, and moves on along the list for as long as that helps.
LOADINGS = (1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0)
BLURS = (0.0, 0.1, 0.2, 0.4, 0.8, 1.6)  # how far a cell of a spectrum spreads, over its distance from zero
CHOICES = {
    "averaging": (0.0, 0.5, 1.0),  # the share of the spatial covariance that is Toeplitz
    "space_loading": LOADINGS[2:],
    "delay_blur": BLURS,
    "doppler_blur": BLURS,
    "band_loading": LOADINGS,
    "time_loading": LOADINGS,
}
TRIAL_PILOTS = 400  # per solve: each trial factors anew, and the choices hardly depend on it
TOLERANCE_DB = 0.02


def fit_wiener(
    channels: Tensor,
    sounding: Sounding,
    *,
    array: tuple[int, ...] | None = None,
    subcarrier_index: tuple[int, ...] | None = None,
    radio: Radio = IDEAL,
    start: WienerSettings | None = None,
    seed: int = 0,
    advance: Callable[[int], None] = lambda evaluations: None,
) -> Tuned:
    """Measure the covariances of channels [B,T,A,K], and choose their loading for `sounding` by cross-validation.

    The trials have the noise of `radio`, but not its phase, timing and gains: `Wiener.solve` does not synchronise.
    Its errors are those of a settled filter, on links that were left out of the covariances.
    """
    require(
        sounding.kind != "gaussian", "wiener reads single grid entries; add --pilot-kind srs, comb, random or beams"
    )
    sounding = replace(sounding, ports=1)  # the filter gets each port's pilots once they are despread
    channels, start = channels[channels.flatten(1).any(-1)].cpu(), start or WienerSettings()
    count, epochs, antennas, subcarriers = channels.shape
    way_out = "cut a long recording into several along a trajectory axis"
    require(count >= 2 and epochs >= 2, f"fitting wiener takes at least 2 trajectories of 2 epochs; {way_out}")
    tones = subcarrier_index or tuple(range(subcarriers))
    folds = [np.arange(count) % FOLDS == fold for fold in range(min(FOLDS, count))]
    measured = [measure(channels.numpy()[~fold], np.array(tones)) for fold in folds]
    length = min(int(recorded_epochs(channels.flatten(2)).median()), max(start.window, sounding.cycle(antennas)))
    trials = [_trials(channels, fold, length, sounding, radio, array, tones, seed + n) for n, fold in enumerate(folds)]

    def settings(found: tuple[np.ndarray, np.ndarray, np.ndarray], choices: dict[str, float]) -> WienerSettings:
        doppler, delay, space = found
        space = space + choices["averaging"] * (toeplitz_averaged(space, array or (antennas,)) - space)
        doppler, delay = _blurred(doppler, choices["doppler_blur"]), _blurred(delay, choices["delay_blur"])
        loadings: dict[str, Any] = {name: value for name, value in choices.items() if name.endswith("loading")}
        return replace(start, site=SiteCovariances.of(doppler, delay, space), **loadings)

    def error_db(per_fold: list[WienerSettings]) -> float:
        errors = []
        for each, (history, truth) in zip(per_fold, trials, strict=True):
            found = Wiener(replace(each, most_pilots=TRIAL_PILOTS)).solve(history, antennas, tones)[0]
            errors.append(nmse(found.flatten(1), truth.flatten(1)))
        advance(1)
        return interval_db(torch.cat(errors)).mean

    best = {name: values[0] for name, values in CHOICES.items()}
    least = error_db([settings(found, best) for found in measured])
    for name, values in CHOICES.items():
        for value in values[1:]:
            error = error_db([settings(found, best | {name: value}) for found in measured])
            if error > least + TOLERANCE_DB:
                break
            if error < least:
                best, least = best | {name: value}, error
    tracker = Wiener(settings(measure(channels.numpy(), np.array(tones)), best))
    tracker.name = "wiener (fitted)"
    return Tuned(tracker, best, error_db([replace(start, site=None)] * len(folds)), least)


def _trials(
    site: Tensor,
    fold: np.ndarray,
    length: int,
    sounding: Sounding,
    radio: Radio,
    array: tuple[int, ...] | None,
    tones: tuple[int, ...],
    seed: int,
) -> tuple[Readings, Tensor]:
    """Full windows of pilots from `length` epochs of the `fold`'s links, and the channel [trial,A,K] at their ends."""
    grid = site.shape[2], site.shape[3]
    latest = (recorded_epochs(site.flatten(2)) - length).relu()
    shares = np.linspace(0, 1, math.ceil(LEAST_TRIALS / fold.sum()))
    starts = [(b, int(share * int(latest[b]))) for share in shares for b in np.flatnonzero(fold)]

    def cut(links: Tensor) -> Tensor:
        return torch.stack([links[b, first : first + length] for b, first in starts])

    stretches = cut(site)
    x = to_bins(stretches)
    pilots = whole(sounding.epochs(x, grid, seed, array=array, subcarrier_index=tones))
    # A fold may hold a single link, so neighbours come from the whole site.
    neighbours = None if radio.neighbour_db is None else cut(neighbours_of(to_bins(site), grid))
    pilots, _ = interfere(pilots, x, None, neighbours, [radio] * len(x), seed)
    assert pilots.pilot_index is not None and pilots.noise_var is not None
    noise = pilots.noise_var.unsqueeze(-1) * (pilots.y != 0)
    index, y, noise = (part.flip(1) for part in (pilots.pilot_index, pilots.y, noise))
    history = Readings(index, y, noise) if pilots.beams is None else BeamReadings(index, y, noise, pilots.beams.flip(1))
    return history, stretches[:, -1]


def _blurred(spectrum: np.ndarray, blur: float) -> np.ndarray:
    """Other links of a site have other paths, the more so the later or faster those are."""
    centres = np.arange(len(spectrum)) + 0.5 - len(spectrum) / 2
    kernel = np.exp(-abs(centres[:, None] - centres) / (blur * (abs(centres) + 1) + 1e-9))
    return kernel @ (spectrum / kernel.sum(0))
