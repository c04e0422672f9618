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
    "ports, config_type, length, streams, times, worst_db",
    [
        ([0, 2], 1, 1, [[0], [1]], [2, 11], -200),
        ([0, 1], 1, 1, [[0, 1]], [2, 11], -200),
        ([0, 1, 2, 3], 2, 1, [[0, 1], [2, 3]], [2, 11], -200),
        ([0, 1], 1, 2, [[0, 1]], [2, 3, 10, 11], -200),
        ([0, 4], 1, 2, [[0], [1]], [2.5, 10.5], -35),
        ([0, 1, 4, 5], 1, 2, [[0, 1], [2, 3]], [2.5, 10.5], -33),
        ([0, 1, 6, 7], 2, 2, [[0, 1], [2, 3]], [2.5, 10.5], -33),
    ],
)
def test_each_sounding_is_the_sum_of_its_ports_where_and_when_it_says(
    ports, config_type, length, streams, times, worst_db
):
    pilots = dmrs(ports, config_type, length)
    h = paths(len(ports), torch.arange(14), torch.arange(48))
    groups = pilot_groups(pilots)
    assert [group.streams for group in groups] == streams
    for group in groups:
        soundings = group.soundings((pilots.unsqueeze(1) * h).sum(1), torch.ones(1))
        assert [sounding.time for sounding in soundings] == times
        for time, tones, values, symbols, _ in soundings:
            assert len(tones) == {1: 24, 2: 16}[config_type]
            truth = paths(len(ports), torch.tensor([time]), tones)[:, group.streams, :, 0]
            missed = values - (symbols.unsqueeze(2) * truth).sum(1)
            assert power(missed).mean() < power(symbols).sum(1).mean() * 10 ** (worst_db / 10)


def test_leakage_that_one_double_symbol_cannot_cancel_is_reported():
    pilots = dmrs([0, 4], length=2, additional_position=0)
    h = paths(2, torch.arange(14), torch.arange(48))
    for group in pilot_groups(pilots):
        assert torch.allclose(group.leakage(h), torch.tensor(math.sin(math.pi * 0.012) ** 2).double(), rtol=0.01)


def test_the_noise_is_that_of_the_despread_values():
    noise = torch.randn(500, 1, 14, 48, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    sounding = pilot_groups(dmrs([0, 4], length=2))[1].soundings(noise, torch.ones(500).double())[0]
    assert torch.allclose(power(sounding.values).mean(), sounding.noise.mean(), rtol=0.1)


def test_streams_that_cannot_be_told_apart_are_refused():
    with pytest.raises(InputError, match=r"streams \[0, 1\].*cannot tell them apart"):
        pilot_groups(dmrs([0]).expand(2, -1, -1))
    with pytest.raises(InputError, match="stream 0 has no pilots"):
        pilot_groups(torch.zeros(1, 14, 48, dtype=torch.complex64))
