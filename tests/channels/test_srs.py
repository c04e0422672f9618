"""Combs and hopping sub-bands."""

import math
from itertools import product

import pytest
import torch
from helpers import assert_close

from unfolded_et.channels.sounding import Sounding, hop_order, whole
from unfolded_et.channels.srs import BANDWIDTHS, NrSrs
from unfolded_et.errors import InputError
from unfolded_et.sensing.grid import to_bins


def test_hops_follow_the_standard():
    assert [hop_order(n, 4) for n in range(6)] == [0, 2, 1, 3, 0, 2]
    assert [hop_order(n, 6) for n in range(6)] == [0, 3, 1, 4, 2, 5]
    assert [hop_order(n, 17) for n in range(5)] == [0, 8, 16, 7, 15]


@pytest.mark.parametrize(
    "settings, blocks",
    [
        ({"c_srs": 9, "b_srs": 3}, [0, 16, 8, 24, 4, 20, 12, 28]),  # 2 x 2 x 2
        ({"c_srs": 7, "b_srs": 2}, [0, 12, 4, 16, 8, 20]),  # 2 x 3
        ({"c_srs": 10, "b_srs": 2, "n_rrc": 4}, [16, 28, 4, 20, 32, 8, 12, 24, 0]),  # 3 x 3, from the middle
        ({"c_srs": 9, "b_srs": 3, "b_hop": 1, "n_rrc": 5, "n_shift": 2}, [22, 30, 18, 26]),  # in the upper half
        ({"c_srs": 9, "b_srs": 2, "b_hop": 3, "n_rrc": 3}, [8]),  # no hopping
    ],
)
def test_nr_hops_through_its_tree_in_orders_worked_out_on_paper(settings, blocks):
    sounding = Sounding(kind="srs", comb=4, comb_offset=3, repetition=2, **settings)
    assert sounding.cycle(1) == 2 * len(blocks)
    width = 12 * BANDWIDTHS[sounding.c_srs][sounding.b_srs]
    for epoch in range(4 * len(blocks)):
        first = 12 * blocks[epoch // 2 % len(blocks)]
        assert sounding.tones(432, epoch).tolist() == list(range(first + 3, first + width, 4))


def first_block_as_printed(c_srs, b_srs, b_hop, n_rrc, n):
    """The formulas of TS 38.211, 6.4.1.4.3, with their products written out."""
    m = BANDWIDTHS[c_srs]
    N = [1, *(m[b - 1] // m[b] for b in (1, 2, 3))]
    block = 0
    for b in range(b_srs + 1):
        F = 0
        if b > b_hop:
            below, through = math.prod(N[b_hop + 1 : b]), math.prod(N[b_hop + 1 : b + 1])
            even = N[b] // 2 * (n % through // below) + n % through // (2 * below)
            F = N[b] // 2 * (n // below) if N[b] % 2 else even
        block += m[b] * ((F + 4 * n_rrc // m[b]) % N[b])
    return block


def test_every_nr_configuration_follows_the_standard_and_tiles_its_band():
    for c_srs, b_srs, b_hop, n_rrc in product(range(64), range(4), range(4), (0, 13, 67)):
        srs, widths = NrSrs(c_srs, b_srs, b_hop, n_rrc, 0, 2), BANDWIDTHS[c_srs]
        blocks = [srs.first_block(n) for n in range(srs.hops + 2)]
        assert blocks == [first_block_as_printed(c_srs, b_srs, b_hop, n_rrc, n) for n in range(srs.hops + 2)]
        tiles = range(min(blocks), min(blocks) + widths[min(b_hop, b_srs)], widths[b_srs])
        assert sorted(blocks[: srs.hops]) == list(tiles)


def test_plain_hops_take_an_offset_and_repetition():
    sounding = Sounding(kind="srs", comb=4, hops=2, comb_offset=3, repetition=2)
    assert [sounding.tones(18, t).tolist() for t in range(5)] == [[3, 7], [3, 7], [11, 15], [11, 15], [3, 7]]


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"c_srs": 64}, "c_srs"),
        ({"c_srs": 9, "comb": 3}, "NR has no comb 3"),
        ({"c_srs": 9, "ports": 3}, "give --ports 1, 2, 4 or 8"),
        ({"c_srs": 9, "hops": 2}, "leave out --hops"),
        ({"b_srs": 1}, "add --c-srs"),
        ({"comb_offset": 2}, "comb_offset"),
        ({"c_srs": 7, "n_shift": 1}, "needs 300 tones, and the grid has 288"),
        ({"kind": "random", "comb": 1, "repetition": 2}, "--repetition describes srs pilots"),
    ],
)
def test_nr_settings_that_cannot_be_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Sounding(**{"kind": "srs", "comb": 2, **settings}).rows((2, 288))


@pytest.mark.parametrize("tones, comb, hops", [(64, 1, 4), (48, 2, 2), (30, 4, 3), (816, 2, 17), (25, 1, 8), (9, 8, 1)])
@pytest.mark.parametrize("moving", [False, True])
def test_shifts_of_one_template_cover_the_comb(tones, comb, hops, moving):
    sounding = Sounding(kind="srs", comb=comb, hops=hops, moving=moving)
    cycle = torch.stack([sounding.tones(tones, t) for t in range(hops * comb if moving else hops)])
    assert (cycle.diff() == comb).all()
    expected = range(tones // comb * comb) if moving else range(0, tones, comb)
    assert cycle.unique().tolist() == list(expected)
    assert cycle.numel() == len(expected) or tones % (comb * hops)


def test_all_antennas_hear_the_same_tones_in_the_order_of_their_numbers():
    channel = torch.randn(1, 2, 2, 8, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    sounding, fft_order = Sounding(None, 100.0, "srs", comb=2, hops=2), (0, 1, 2, 3, -4, -3, -2, -1)
    pilots = whole(sounding.epochs(to_bins(channel), (2, 8), 0, subcarrier_index=fft_order))
    assert pilots.pilot_index[0].tolist() == [[4, 6, 12, 14], [0, 2, 8, 10]]
    assert_close(pilots.y, channel.flatten(2).gather(2, pilots.pilot_index), 1e-4)


def test_settings_that_do_not_go_together_are_refused():
    with pytest.raises(InputError, match="add --pilot-kind srs"):
        Sounding(kind="comb", comb=2)
    with pytest.raises(InputError, match="leave out --pilots"):
        Sounding(8, kind="srs")
    with pytest.raises(InputError, match="does not fit 8 tones"):
        Sounding(kind="srs", comb=4, hops=3).rows((2, 8))


@pytest.mark.parametrize(
    "comb, offset, offsets, shifts",
    [
        (2, 1, [1] * 8, range(8)),
        (4, 3, [3] * 4, [0, 3, 6, 9]),
        (4, 3, [3, 1] * 4, [0, 0, 3, 3, 6, 6, 9, 9]),
        (8, 5, [5, 5], [0, 3]),
        (8, 0, [0, 4, 0, 4], [0, 0, 3, 3]),
        (8, 5, [5, 1, 5, 1], [0, 0, 3, 3]),
        (8, 5, [5, 7, 1, 3] * 2, [0, 0, 0, 0, 3, 3, 3, 3]),
    ],
)
def test_ports_lie_on_the_standards_combs_and_cyclic_shifts(comb, offset, offsets, shifts):
    ports, most = len(offsets), {2: 8, 4: 12, 8: 6}[comb]
    sounding = Sounding(kind="srs", comb=comb, comb_offset=offset, c_srs=0, ports=ports)
    pilots = next(sounding.epochs(to_bins(torch.ones(ports, 1, 1, 48, dtype=torch.cdouble)), (1, 48), 0))
    sent, expected = torch.zeros(2, ports, 48, dtype=torch.cdouble)
    sent[:, pilots.pilot_index[0]] = pilots.symbols[0]
    for port, (first, shift) in enumerate(zip(offsets, shifts, strict=True)):
        expected[port, first::comb] = torch.exp(2j * torch.pi * shift / most * torch.arange(48 // comb).double())
    assert_close(sent, expected)
    assert_close(sent @ sent.mH, torch.eye(ports) * 48 / comb)
    assert_close(pilots.noise_var, torch.full((ports,), 0.1), 1e-6)
