"""Soundings against channels that are known in closed form."""

import math

import pytest
import torch

from unfolded_et import InputError
from unfolded_et.link.pilots import pilot_groups
from unfolded_et.sensing.tensors import power

nr = pytest.importorskip("sionna.phy.nr")


def dmrs(ports, config_type=1, length=1, additional_position=1):
    """[port, symbol, tone]."""
    pusch = nr.PUSCHConfig(num_layers=len(ports), num_antenna_ports=len(ports), n_size_bwp=4)
    pusch.dmrs.config_type, pusch.dmrs.length, pusch.dmrs.additional_position = config_type, length, additional_position
    pusch.dmrs.dmrs_port_set = ports
    return torch.tensor(pusch.dmrs_grid).mT


def paths(ports, times, tones):
    """One path per port, [1, port, 1, time, tone]: up to 0.7 µs at 30 kHz, and about 120 km/h at 3.5 GHz."""
    port = torch.arange(ports, dtype=torch.float64).view(1, -1, 1, 1, 1)
    cycles = 0.012 * (-1) ** port * times.unsqueeze(-1) - 0.02 * (port + 1) / ports * tones + port / 7
    return torch.exp(2j * math.pi * cycles)


@pytest.mark.parametrize(
    "ports, config_type, length, times, pilots_per_sounding, worst_db",
    [
        ([0, 2], 1, 1, [2, 11], 24, -200),
        ([0, 1], 1, 1, [2, 11], 12, -40),  # despreading alone leaves -18 dB
        ([0, 1, 2, 3], 2, 1, [2, 11], 8, -35),
        ([0, 1], 1, 2, [2, 3, 10, 11], 12, -40),
        ([0, 4], 1, 2, [2.5, 10.5], 24, -35),
        ([0, 1, 4, 5], 1, 2, [2.5, 10.5], 12, -33),
        ([0, 1, 6, 7], 2, 2, [2.5, 10.5], 8, -33),
    ],
)
def test_each_port_is_sounded_where_and_when_it_says(ports, config_type, length, times, pilots_per_sounding, worst_db):
    pilots = dmrs(ports, config_type, length)
    h = paths(len(ports), torch.arange(14), torch.arange(48))
    y = (pilots.unsqueeze(1) * h).sum(1)
    groups = pilot_groups(pilots)
    assert sorted(stream for group in groups for stream in group.streams) == list(range(len(ports)))
    for group in groups:
        soundings = group.soundings(y)
        assert [sounding.time for sounding in soundings] == times
        for time, tones, values, _ in soundings:
            assert len(tones) == pilots_per_sounding
            truth = paths(len(ports), torch.tensor([time]), tones)[:, group.streams, :, 0]
            assert power(values - truth).mean() < 10 ** (worst_db / 10)


def test_leakage_that_one_double_symbol_cannot_cancel_is_reported():
    pilots = dmrs([0, 4], length=2, additional_position=0)
    h = paths(2, torch.arange(14), torch.arange(48))
    (group,) = pilot_groups(pilots)
    assert torch.allclose(group.leakage(h), torch.tensor(math.sin(math.pi * 0.012) ** 2).double(), rtol=0.01)


@pytest.mark.parametrize("shared", [False, True])
def test_noise_gain_is_that_of_the_band_s_smooth_part(shared):
    generator = torch.Generator().manual_seed(0)
    pilots = dmrs([0, 1]) if shared else dmrs([0]) * torch.linspace(0.5, 2, 48)
    (group,) = pilot_groups(pilots)
    sounding = group.soundings(torch.randn(2000, 1, 14, 48, dtype=torch.complex128, generator=generator))[0]
    found = power(sounding.values.mean(-1)).mean((0, 2)) * len(sounding.tones)
    assert torch.allclose(found, sounding.noise_gain, rtol=0.1)


def test_a_faint_pilot_is_left_out():
    pilots = torch.tensor([[[1, 1e-3, 0, 1j]]])
    (sounding,) = pilot_groups(pilots)[0].soundings(pilots[None])
    assert sounding.tones.tolist() == [0, 3] and sounding.noise_gain == 1


def test_streams_that_cannot_be_told_apart_are_refused():
    with pytest.raises(InputError, match=r"streams \[0, 1\].*without orthogonal codes"):
        pilot_groups(dmrs([0]).expand(2, -1, -1))
    with pytest.raises(InputError, match="stream 0 has no pilots"):
        pilot_groups(torch.zeros(1, 14, 48, dtype=torch.complex64))
