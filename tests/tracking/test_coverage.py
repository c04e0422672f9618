"""Combs, hops and beams: what they leave unresolved, and that their moves are no jumps."""

from functools import cache

import numpy as np
import pytest
import torch
from helpers import assert_close, assert_same_track, channel_matrix, during, link, nmse_db, normal, tensors

import unfolded_et as et
from unfolded_et.engines.bins.coverage import is_patterned
from unfolded_et.sensing.operators import DenseOperator, SubsampledDFT
from unfolded_et.twin.parts import map_tensors

GRID = ANTENNAS, TONES = 4, 16
NOISE = 0.01
TO_ENTRIES = channel_matrix(GRID)
TO_BEAMS = np.kron(np.eye(ANTENNAS), np.fft.fft(np.eye(TONES), norm="ortho"))
ANTENNA, TONE = np.divmod(np.arange(64), TONES)
PATTERNS = {
    "comb": lambda t: TONE % 2 == 0,
    "sub-band": lambda t: TONE < 10,
    "beams": lambda t: ANTENNA < 2,
    "moving comb": lambda t: t % 4 == TONE % 4,
    "hops": lambda t: [0, 2, 1, 3][t % 4] == TONE // 4,
    "sweep": lambda t: t % 4 == ANTENNA,
}
FILTERS = ["learned", "kalman-offgrid", "sbl-offgrid", "kf-cs-offgrid"]


def load(name, **changes):
    """`learned` without its spectral prior, which would take most of these links from the controller."""
    tracker = et.load(name, changes=changes)
    tracker.spectral = None
    return tracker


model = cache(load)


def channel(epochs):
    """[4,T,N] flat entries of unit power: eight slowly turning paths off the grid."""
    rng = np.random.default_rng(0)
    angle, delay, doppler = rng.random((3, 4, 1, 1, 8))
    turns = angle * ANTENNA[:, None] - 3 * delay * TONE[:, None] / TONES
    turns = turns + 0.01 * (doppler - 0.5) * np.arange(epochs)[:, None, None]
    return torch.from_numpy((normal(rng, 4, 1, 1, 8) * np.exp(2j * np.pi * turns)).sum(-1) / 8**0.5)


def sounded(entries, pattern, dense=False):
    index = np.stack([np.flatnonzero(PATTERNS[pattern](t)) for t in range(entries.shape[1])])
    of_beams = pattern in ("beams", "sweep")
    phi = (TO_BEAMS if of_beams else TO_ENTRIES)[index]
    clean = np.einsum("tmn,btn->btm", phi, entries.numpy() @ TO_ENTRIES.conj())
    y, phi, index = tensors(clean + NOISE**0.5 * normal(np.random.default_rng(1), *clean.shape), phi, index)
    return {"y": y, "noise_var": NOISE, "grid": GRID} | ({"phi": phi} if dense or of_beams else {"pilot_index": index})


@pytest.mark.parametrize("pattern", ["comb", "sub-band", "beams"])
@pytest.mark.parametrize(
    "name", ["learned", "learned-scalars", "kalman", "sbl", "kf-cs", "static-fista", "static-omp", "et-omp", "ls"]
)
def test_an_unresolved_part_shows_in_the_variance(name, pattern):
    entries = channel(4)
    track = model(name)(**sounded(entries, pattern))
    error = (track.H_hat.flatten(2) - entries)[:, -1].abs().square()
    assert error.sum() < 2 * track.variance[:, -1].sum()
    unsounded = ~PATTERNS[pattern](0)
    assert error[:, unsounded].sum() < 2 * track.H_variance[:, -1].flatten(1)[:, unsounded].sum()


@pytest.mark.parametrize("name", ["kalman", "ls"])
def test_the_same_pilots_as_a_matrix_claim_as_much_even_without_the_grid(name):
    entries = channel(3)
    by_index, dense = (sounded(entries, "comb", dense) for dense in (False, True))
    tracker = model(name)
    expected = tracker(**by_index)
    assert_close(tracker(**dense).H_variance, expected.H_variance, 1e-3)
    assert_close(tracker(**dense | {"grid": None}).variance.sum(-1), expected.variance.sum(-1), 0.25)


def test_a_gap_closes_once_it_is_sounded_and_survives_a_file(tmp_path):
    twin, entries = model("learned"), channel(8)
    pilots = sounded(entries, "moving comb")
    pilots["pilot_index"] = pilots["pilot_index"].expand(4, -1, -1)
    track = twin(**pilots)
    claimed = track.variance.sum((0, 2)) / entries[:, 0].abs().square().sum()
    assert claimed[0] > 0.5 and claimed[-1] < 0.1
    twin.save_state(twin(**during(pilots, slice(2))).state, tmp_path / "state")
    rest = twin(**during(pilots, slice(2, None)), state=twin.load_state(tmp_path / "state"))
    assert_close(rest.H_variance, track.H_variance[:, 2:])


def test_a_fresh_map_counts_as_sounded():
    entries = channel(1)
    track = model("learned")(**sounded(entries, "comb"), x0=entries[:, 0] @ torch.from_numpy(TO_ENTRIES.conj()))
    assert track.variance.sum() < 0.1 * entries.abs().square().sum()


def test_a_patterned_link_leaves_the_others_in_its_batch_alone():
    pilots = link(kind="index", grid=GRID, rows=32, epochs=3)[2]
    alone = model("learned")(**{key: value[1:] if torch.is_tensor(value) else value for key, value in pilots.items()})
    pilots["pilot_index"][0] = torch.arange(0, 64, 2)
    together = model("learned")(**pilots)
    assert together.state.coverage.patterned.tolist() == [True, False, False]
    assert_same_track(map_tensors(lambda part: part[1:], together), alone)


def test_random_gaussian_and_complete_pilots_have_no_pattern():
    rng = np.random.default_rng(0)
    gaussian, index = tensors(normal(rng, 300, 34, 128), rng.random((300, 128)).argsort(-1))
    for matrix in (gaussian, gaussian.real.sign().to(gaussian)):
        assert not is_patterned(DenseOperator(matrix)).any()
    for rows in (17, 34, 100, 128):
        assert not is_patterned(SubsampledDFT(index[:, :rows], torch.ones(300, rows).cfloat(), (16, 8))).any()


@pytest.mark.filterwarnings("error")
def test_paper_mode_keeps_its_variance_and_warns_once_of_a_lasting_gap():
    paper, entries = et.load("paper"), channel(6)
    paper(**sounded(entries, "moving comb"))
    with pytest.warns(UserWarning, match="unresolved") as caught:
        state = paper(**sounded(entries, "comb")).state
    assert len(caught) == 1
    assert_close(state.variance, state.belief.variance * state.unit[:, None] ** 2)


@pytest.mark.parametrize("name", FILTERS)
def test_moving_pilots_are_no_jumps(name):
    entries, trackers = channel(10), (model(name), load(name, predictor={"common": "identity"}))
    for pattern in ("moving comb", "hops", "sweep"):
        pilots = sounded(entries, pattern)
        on, off = (nmse_db(tracker(**pilots).H_hat.flatten(2)[:, 4:], entries[:, 4:]) for tracker in trackers)
        assert on < off + 0.1, pattern


@pytest.mark.parametrize("name", FILTERS)
def test_a_real_jump_is_followed_on_a_moving_comb(name):
    entries = channel(11)
    entries[:, 9:] *= torch.from_numpy(np.exp(2j - 2j * np.pi * TONE / TONES))
    track = model(name)(**sounded(entries, "moving comb"))
    # kf-cs still mispredicts the first link so badly that nothing counts as a jump there.
    links = slice(name == "kf-cs-offgrid", None)
    assert (track.state.receiver.sync[links, 1] - 1).abs().max() < 0.1
    assert nmse_db(track.H_hat.flatten(2)[links, 9:], entries[links, 9:]) < -9


@pytest.mark.parametrize("name", ["learned", "sbl-offgrid"])
def test_jumps_on_every_packet_are_followed_on_an_uneven_comb(name, shared_data):
    with np.load(shared_data / "measured" / "intel5300_3x1_1ms.npz") as capture:
        entries = torch.from_numpy(capture["H"][:4, :16]).flatten(2)
    index = (torch.arange(24) * 90 // 24 + torch.arange(16)[:, None]) % 90
    entries = entries / entries.abs().square().mean().sqrt()
    y = entries.gather(-1, index.expand(4, -1, -1)) + 0.1 * tensors(normal(np.random.default_rng(0), 4, 16, 24))[0]
    track = model(name)(y, noise_var=NOISE, pilot_index=index, grid=(3, 30))
    assert nmse_db(track.H_hat.flatten(2)[:, 8:], entries[:, 8:]) < -10
