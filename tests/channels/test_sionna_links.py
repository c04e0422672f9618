"""Sionna's scenarios, and the caller's Sionna settings."""

import pytest
import torch

from unfolded_et.channels.paths import Paths
from unfolded_et.channels.sionna_channels import SionnaScenario

config = pytest.importorskip("sionna.phy").config


def test_drawing_neither_reads_nor_changes_the_callers_settings():
    scenario = SionnaScenario(grid=(2, 4), epochs=2)
    expected = scenario.draw(1, seed=1)
    try:
        config.seed, config.precision = 5, "double"
        torch.set_default_dtype(torch.float64)
        numbers = torch.rand(2, generator=config.torch_rng("cpu"))
        config.seed = 5
        assert torch.rand(1, generator=config.torch_rng("cpu")) == numbers[0]
        assert torch.equal(scenario.draw(1, seed=1), expected)
        assert (config.seed, config.precision) == (5, "double")
        assert torch.rand(1, generator=config.torch_rng("cpu")) == numbers[1]
    finally:
        config.seed, config.precision = None, "single"
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("model", ["uma", "indoor"])
def test_paths_render_to_the_drawn_channel(model):
    scenario = SionnaScenario(model, "nlos", (8, 6), 2, 3.5e9, array=(2, 2, 2), subcarrier_spacing_hz=1e6)
    rendered = torch.cat([link.on_tones(torch.arange(-3.0, 3.0) * 1e6) for link in scenario.draw_paths(2, seed=1)])
    torch.testing.assert_close(rendered, scenario.draw(2, seed=1))


def test_the_longest_delay_leaves_out_weak_late_paths():
    paths = Paths(torch.tensor([0.01, 1.0, 0.5j]).reshape(1, 1, 3, 1), torch.tensor([[9.0, 0.0, 2.0]]))
    assert [paths.longest_delay(share).item() for share in (0.3, 1e-3, 1e-6)] == [0, 2, 9]


def test_a_cdl_user_moves_on_the_ground(monkeypatch):
    from sionna.phy.channel.tr38901 import CDL

    used, draw = [], CDL._get_velocity
    monkeypatch.setattr(CDL, "_get_velocity", lambda *given: used.append(draw(*given)) or used[-1])
    SionnaScenario("cdl", grid=(2, 4), epochs=2, speed_m_s=(3.0, 3.0)).draw(4, seed=1)
    torch.testing.assert_close(used[0][:, :2].norm(dim=-1), torch.full((4,), 3.0))
    assert not used[0][:, 2].any() and len(used[0][:, 0].unique()) == 4
