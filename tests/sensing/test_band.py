"""The band's delays against its columns' DFT bins."""

import numpy as np
import pytest
import torch
from helpers import assert_close

from unfolded_et.sensing.band import band_of

CPU = torch.device("cpu")
LAYOUTS = {
    "one": [0],
    "in order": range(14),
    "FFT order": [*range(1, 9), *range(-8, 0)],
    "shuffled": np.random.default_rng(0).permutation(40)[:17].tolist(),
}


@pytest.mark.parametrize("tones", LAYOUTS.values(), ids=LAYOUTS)
def test_powers_leak_as_each_paths_transform_has_it(tones):
    band, rng = band_of(len(tones), tuple(tones), CPU), np.random.default_rng(1)
    paths = np.exp(-2j * np.pi * np.outer(np.arange(band.delays), band.places.numpy()) / band.delays)
    leakage = abs(np.fft.ifft(paths)) ** 2
    by_delay, by_bin = rng.random((2, band.delays)), rng.random((2, len(tones)))
    assert_close(band.to_bin_powers(torch.from_numpy(by_delay)), by_delay @ leakage)
    assert_close(band.to_delay_powers(torch.from_numpy(by_bin)), by_bin @ leakage.T)


def test_a_wide_band_needs_no_matrix():
    """That would take 80 GB."""
    band = band_of(100_000, None, CPU)
    assert_close(band.to_bin_powers(torch.ones(band.delays)), torch.full((100_000,), 2.0), 1e-3)
