"""Combs and hopping sub-bands."""

import pytest
import torch
from helpers import assert_close

from unfolded_et.channels.sounding import Sounding, hop_order, whole
from unfolded_et.errors import InputError
from unfolded_et.sensing.grid import to_bins


def test_hops_follow_the_standard():
    assert [hop_order(n, 4) for n in range(6)] == [0, 2, 1, 3, 0, 2]
    assert [hop_order(n, 6) for n in range(6)] == [0, 3, 1, 4, 2, 5]
    assert [hop_order(n, 17) for n in range(5)] == [0, 8, 16, 7, 15]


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
