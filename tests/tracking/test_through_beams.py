"""Every model through analog beams, and the twin's choice of them."""

import numpy as np
import pytest
import torch
from helpers import GRID_MODELS, assert_close, assert_finite, assert_same_track, during, link, model, normal, tensors

import unfolded_et as et
from unfolded_et.baselines.covariances import SiteCovariances, correlation
from unfolded_et.sensing.beams import BeamSounding, dft_codebook
from unfolded_et.sensing.grid import to_bins, to_channel
from unfolded_et.sensing.pilots import split_pilots
from unfolded_et.settings import as_mapping
from unfolded_et.twin.join import joined_states

A, K, R = 8, 6, 2
BOOK = dft_codebook((2, 4), torch.zeros(1, dtype=torch.cdouble))


def heard(kind="swept", epochs=6, rows=R * K, noise_var=1e-2, drift=0.02):
    """Two links [B,T,A,K] of three paths, and a tracker's arguments."""
    rng = np.random.default_rng(0)
    t, a, k = (axis[..., None] for axis in np.ogrid[:epochs, :A, :K])
    draws = rng.uniform([-drift, 0, -0.1, 0], [drift, 1, 0, 1], (2, 3, 4)).transpose(0, 2, 1)
    (channel,) = tensors([np.exp(2j * np.pi * (v * t + u * a + d * k + p)).sum(-1) for v, u, d, p in draws])
    beams = BOOK[(torch.arange(epochs)[:, None] * R + torch.arange(R)) % A].expand(2, -1, -1, -1)
    if kind == "random":
        (beams,) = tensors(normal(rng, 2, epochs, R, A))
    index = (torch.arange(rows) * R * K // rows).expand(2, epochs, -1)
    y = (beams @ channel).flatten(2).gather(-1, index) + noise_var**0.5 * tensors(normal(rng, *index.shape))[0]
    picked = {"pilot_index": index} if rows < R * K else {}
    return channel, {"y": y, "beams": beams, "noise_var": noise_var, "grid": (A, K), **picked}


@pytest.mark.parametrize("name", ["paper", "kalman", "static-fista"])
def test_models_on_the_bins_take_beams_as_they_take_their_matrix(name):
    _, pilots = heard("random", epochs=3, rows=9)
    beams, index = pilots.pop("beams"), pilots.pop("pilot_index")
    rows = (beams.unsqueeze(2) @ to_channel(torch.eye(A * K, dtype=torch.cdouble), (A, K))).flatten(-2).mT
    phi = rows.take_along_dim(index.unsqueeze(-1), 2)
    # A matrix's last rows are held out, so its rows take the order in which the beams' pilots are split.
    numbers = torch.arange(9).to(beams).expand(2, -1)
    first = BeamSounding(index[:, 0], torch.ones_like(numbers), (A, K), beams[:, 0])
    order = (
        split_pilots(numbers, first, None, model(name).settings.gate.held_out_share if model(name).smooths else 0)
        .all.y[0]
        .real.long()
    )
    expected = model(name)(**pilots | {"y": pilots["y"][..., order]}, phi=phi[:, :, order])
    assert_same_track(model(name)(**pilots, beams=beams, pilot_index=index), expected, 1e-4)


@pytest.mark.parametrize("name", ["learned", "paper", "sbl", *GRID_MODELS])
def test_a_saved_state_goes_on_through_other_beams_and_antennas(name, tmp_path):
    (channel, pilots), tracker = heard(epochs=4), model(name)
    options = {"lag": 2} if tracker.smooths else {}
    whole = tracker(**pilots, **options)
    assert_finite(whole)
    tracker.save_state(tracker(**during(pilots, slice(2)), **options).state, tmp_path / "state")
    rest = tracker(**during(pilots, slice(2, 4)), **options, state=tracker.load_state(tmp_path / "state"))
    assert_close(rest.x_hat, whole.x_hat[:, 2:], 1e-6)
    if options:
        assert_close(rest.x_smoothed, whole.x_smoothed[:, 2:], 1e-6)
    last, state = channel[:, -1], rest.state
    for sensing in ({"beams": BOOK[:3]}, {"pilot_index": torch.arange(A * K)}):
        y = (sensing["beams"] @ last if "beams" in sensing else last).flatten(1)
        state = tracker.step(state, y, noise_var=1e-2, **sensing, **options)
    assert (state.H_hat - last).norm() < 0.5 * last.norm()


@pytest.mark.parametrize("name", ["paper", "kalman", *GRID_MODELS])
def test_the_variance_admits_the_beams_that_were_never_sounded(name):
    channel, pilots = heard(drift=0)
    pilots |= {"beams": BOOK[::2], "y": (BOOK[::2] @ channel).flatten(2)}
    track = model(name)(**pilots)
    missed = (track.H_hat - channel)[:, -1].abs().square().sum()
    assert track.H_variance[:, -1].sum() > missed / 3 and track.variance[:, -1].sum() > missed / 3


def test_interpolate_keeps_each_beams_last_value():
    _, pilots = heard()
    last = torch.zeros(2, A, K, dtype=torch.cdouble)
    track = model("interpolate")(**pilots | {"y": 3 * pilots["y"], "beams": 3 * pilots["beams"]})
    for t in range(6):
        last[:, R * t % A : R * t % A + R] = pilots["y"][:, t].view(2, R, K)
        assert_close(track.H_hat[:, t], BOOK.mH @ last)


@pytest.mark.parametrize("name", GRID_MODELS)
@pytest.mark.parametrize("known_noise", [True, False])
def test_the_rivals_find_a_still_channel_through_any_beams(name, known_noise):
    channel, pilots = heard("random", epochs=8, noise_var=1e-4, drift=0)
    tracker = et.load(name, changes={"doppler": 0.001} if name == "wiener" else None)
    track = tracker(**pilots | ({} if known_noise else {"noise_var": None}))
    assert (track.H_hat - channel)[:, -1].norm() < 0.5 * channel[:, -1].norm()


@pytest.mark.parametrize(("kind", "masked"), [("swept", False), ("random", False), ("swept", True)])
def test_wiener_through_beams_equals_a_dense_solve(kind, masked):
    rng, (_, pilots) = np.random.default_rng(0), heard(kind)
    root = normal(rng, A, A)
    site = SiteCovariances.of(rng.random(8) ** 4, rng.random(16) ** 4, root @ root.conj().T)
    loadings = {f"{axis}_loading": 0 for axis in ("time", "space", "band")}
    # The window is shorter than the sweep, so it keeps each beam's last epoch beyond it.
    wiener = et.load(
        "wiener", changes={"site": as_mapping(site), "window": 2, "noise_spread": 1, "synchronise": False, **loadings}
    )
    mask = rng.random((6, R * K)) < (0.8 if masked else 1)
    track = wiener(**pilots, mask=mask)

    (doppler, delay, space), (t, row) = site.arrays, mask[2:].nonzero()
    for b in range(2):
        beams, y = pilots["beams"][b, 2:].numpy()[t, row // K], pilots["y"][b, 2:].numpy()[t, row]
        size = np.linalg.norm(beams, axis=-1)
        beams, y, noise, tone = beams / size[:, None], y / size, pilots["noise_var"] / size**2, row % K
        across = beams @ space @ beams.conj().T
        level = (np.mean(abs(y) ** 2) - noise.mean()) / across.diagonal().real.mean()
        among = (
            across
            * correlation(doppler, -0.5, 0.5, t[:, None] - t)
            * correlation(delay, -0.5, 0.5, tone[:, None] - tone)
        )
        in_band = correlation(delay, -0.5, 0.5, np.arange(K)[:, None] - tone)
        towards = (space @ beams.conj().T)[:, None] * in_band * correlation(doppler, -0.5, 0.5, 3 - t)
        assert_close(track.H_hat[b, -1], towards @ np.linalg.solve(among + np.diag(noise / level), y), 1e-6)


def test_next_beams_are_different_rows_of_the_codebook_or_else_orthonormal():
    twin = model("learned")
    state = twin(**heard(epochs=2)[1], array=(2, 4)).state
    likeness = (twin.next_beams(state, 3, codebook=BOOK.numpy()) @ BOOK.mH).abs()
    assert_close(likeness.amax(-1), torch.ones(2, 3))
    assert likeness.sum(1).max() < 1.001
    free = twin.next_beams(state, 5)
    assert_close(free @ free.mH, torch.eye(5).expand(2, -1, -1), 1e-6)


def test_bad_beams_get_one_line():
    twin, (_, pilots) = model("learned"), heard(epochs=1)
    state, scattered = twin(**pilots).state, twin(**link(epochs=1)[2]).state
    assert twin.chooses_beams and not et.load("learned", predictor=torch.clone).chooses_beams
    for saying, call in {
        "with B=2, T=1, A=8": lambda: twin(**pilots | {"beams": BOOK[:, :2]}),
        "3 beams on 6 subcarriers give 18": lambda: twin(**pilots | {"beams": BOOK[:3]}),
        "beams needs the grid": lambda: twin(**pilots | {"grid": None}),
        "either phi or beams": lambda: twin(**pilots, phi=torch.ones(12, 48)),
        "from 0 to 11": lambda: twin(**pilots, pilot_index=torch.arange(1, 13)),
        "beams holds NaN": lambda: twin(**pilots | {"beams": BOOK[:2] * torch.nan}),
        "more than the codebook's 3": lambda: twin.next_beams(state, 4, BOOK[:3]),
        "codebook has shape": lambda: twin.next_beams(state, 2, BOOK[:, :3]),
        "do not fit 8 antennas": lambda: twin.next_beams(state, 9),
        "count is 1.5": lambda: twin.next_beams(state, 1.5),
        "sound any beams first, such": lambda: twin.next_beams(None, 2),
        "has had none": lambda: twin.next_beams(twin.initial_state(torch.ones(2, 48)), 2),
        "tracked from phi": lambda: twin.next_beams(scattered, 2),
        "paper cannot choose": lambda: model("paper").next_beams(model("paper")(**pilots).state, 2),
        "wiener cannot choose": lambda: model("wiener").next_beams(state, 2),
    }.items():
        with pytest.raises(et.InputError, match=saying):
            call()


def test_states_of_different_sizes_join():
    rng, twin, grid = np.random.default_rng(0), model("learned"), (2, 32)
    channel = torch.exp(-0.2j * torch.arange(32).double()).expand(1, 2, 32)

    def sounded(index, state=None, epochs=1):
        y = channel.flatten(1)[:, None, index] + 0.05 * tensors(normal(rng, 1, epochs, len(index)))[0]
        return twin(y, None, 0.0025, pilot_index=index, grid=grid, state=state).state

    comb = torch.arange(0, 64, 2)
    unequal = [sounded(comb, epochs=3), sounded(torch.arange(0, 64, 8))]
    assert unequal[0].belief.link.window.age.shape != unequal[1].belief.link.window.age.shape
    both = joined_states(unequal)
    assert_close(both.H_hat, torch.cat([state.H_hat for state in unequal]))
    later = twin.step(both, channel.flatten(1)[:, comb].expand(2, -1), None, 0.0025, pilot_index=comb)
    assert (later.x_hat - to_bins(channel)).norm() < 0.15 * channel.norm()

    unlike = [unequal[0], sounded(torch.from_numpy(rng.permutation(64)[:20]))]
    with pytest.raises(et.InputError, match="different kinds"):
        joined_states(unlike)
