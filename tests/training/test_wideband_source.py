"""The pool of links that is rendered afresh for every batch."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_et.channels.paths import Paths
from unfolded_et.evaluation.scoring import sounded_chunks
from unfolded_et.sensing.grid import to_channel
from unfolded_et.training.batches import Conditions
from unfolded_et.training.data import TrajectoryData
from unfolded_et.training.sources import SimulatorSource
from unfolded_et.training.wideband import STORED_DOPPLER, Layout, ValidationCase, WidebandSource

SMALL = WidebandSource(
    links=4,
    models=("cdl",),
    panel=(2, 2),
    epochs=6,
    most_bins=256,
    batch_bins=300,
    validation_links=1,
    validation=(ValidationCase(2, 1, 1, 24, comb=3), ValidationCase(tones=32, hops=4)),
)


@pytest.mark.parametrize("polarisation_last", [False, True])
def test_a_plane_wave_is_rendered_with_the_stated_doppler_delay_and_order(polarisation_last):
    source = replace(SMALL, doppler=(0.37, 0.37), delay_fill=(0.6, 0.6), timing_offset=(0.05, 0.05))
    elements = torch.tensor([1, 3.0])[:, None, None] * torch.tensor([1, 1j])[:, None] * torch.ones(2)
    wave = torch.exp(2j * torch.pi * STORED_DOPPLER * torch.arange(source._samples))
    link = Paths(elements.reshape(1, 8, 1, 1) * wave, torch.tensor([[1e-6]]))
    layout = Layout(2, 2, 1, 24, polarisation_last)
    channel = to_channel(source.render(link, layout, 2, 6, np.random.default_rng(0)), layout.grid)[0]
    turns = (channel[1:] / channel[:-1]).log() / (2j * torch.pi)
    assert (turns * turns.real.sign() - 0.37).abs().max() < 1e-3
    assert ((channel[..., 2:] / channel[..., :-2]).angle() / (-2 * torch.pi) % 1 - 0.65).abs().max() < 1e-4
    order = [1, 3, 1j, 3j] if polarisation_last else [1, 1j, 3, 3j]
    torch.testing.assert_close(channel[0, :, 0] / channel[0, 0, 0], torch.tensor(order))


def test_batches_vary_within_their_caps_and_the_cache_gives_the_same(tmp_path):
    pytest.importorskip("sionna")
    data, cached = (
        TrajectoryData(wideband=[replace(SMALL, cache=cache)], batch_size=3) for cache in (None, str(tmp_path))
    )
    batches = [data.batch(0, 0, index) for index in range(12)]
    assert len({batch.pilots.grid for batch in batches}) > 8 and {len(batch.x) for batch in batches} == {1, 2, 3}
    assert all(batch.x.shape[-1] <= 256 and batch.x[:, 0].numel() <= 300 for batch in batches)
    assert torch.equal(cached.batch(0, 0, 0).pilots.y, batches[0].pilots.y) and len(list(tmp_path.iterdir())) == 1
    held = data.held_back("validate")
    assert list(held) == list(data.val_dataloader()) == ["wideband", "wideband-2"]
    _, pilots = next(sounded_chunks(held["wideband-2"], data.conditions.nominal(32), 0, {}))
    assert pilots.pilot_index[0, :4, 0].tolist() == [0, 16, 8, 24]


def test_srs_pilots_in_training_fit_the_grid():
    conditions = Conditions(pilot_kinds=("srs",), combs=(2, 8), hops=(1, 17))
    data = TrajectoryData([SimulatorSource(grid=(2, 16))], conditions=conditions, batch_size=1, trajectory_epochs=2)
    for index in range(4):
        assert (data.batch(0, 0, index).pilots.pilot_index.diff() == 2).all()
    assert conditions.nominal(32).rows((2, 16)) == 16
