"""`interpolate`, `denoise` and `wiener`: against NumPy and a dense solve, and under a receiver's faults."""

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import GRID_MODELS, assert_close, assert_finite, assert_same_track, during, link, model, normal, single

import unfolded_et as et
from unfolded_et.baselines.covariances import SiteCovariances, correlation, measure, toeplitz_averaged
from unfolded_et.baselines.on_grid import Readings
from unfolded_et.channels.sounding import Sounding, whole
from unfolded_et.evaluation.commands.fit_wiener import fit_wiener
from unfolded_et.sensing.grid import to_bins
from unfolded_et.settings import as_mapping
from unfolded_et.twin.state import HOLD, REFRESH

both = pytest.mark.parametrize("name", GRID_MODELS)
SCRAMBLED = (3, 4, 5, 7, 8, 9, -6, -5, -4, -3, -1, 0)
PATTERNS = {
    "comb": Sounding(kind="srs", comb=2),
    "moving": Sounding(kind="srs", comb=3, moving=True),
    "hops": Sounding(kind="srs", hops=6),
    "staggered": Sounding(7, kind="comb"),
    "random": Sounding(9, kind="random"),
}


def fading(links, epochs, antennas, tones, seed=0):
    """[B,T,A,K] from rays with Doppler shifts up to 0.03 and delays up to 0.05 cycles per tone."""
    rng = np.random.default_rng(seed)
    t, a, k = (axis[..., None] for axis in np.ogrid[:epochs, :antennas, :tones])
    draws = rng.uniform([-0.03, 0.1, -0.05, 0], [0.03, 0.2, 0, 1], (links, 12, 4)).transpose(0, 2, 1)
    return torch.tensor(np.stack([np.exp(2j * np.pi * (v * t + u * a + d * k + p)).sum(-1) for v, u, d, p in draws]))


def sounded(channels, sounding, **layout):
    return whole(sounding.epochs(to_bins(channels), tuple(channels.shape[2:]), 1, **layout))._asdict()


def decibels(ratio):
    return float(10 * ratio.log10())


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("ahead", [0, 1.5])
@pytest.mark.parametrize("uneven", [False, True])
def test_wiener_equals_a_dense_solve(pattern, ahead, uneven):
    rng = np.random.default_rng(0)
    root = normal(rng, 3, 3)
    site = SiteCovariances.of(rng.random(8) ** 4, rng.random(16) ** 4, root @ root.conj().T)
    loadings = {f"{axis}_loading": 0 for axis in ("time", "space", "band")}
    filter_alone = {"site": as_mapping(site), "window": 4, "noise_spread": 1, "synchronise": False}
    wiener = et.load("wiener", changes=filter_alone | loadings)
    pilots = sounded(fading(1, 7, 3, 12), PATTERNS[pattern], subcarrier_index=SCRAMBLED)
    # The second link meets factors that the first has left in the cache.
    pilots = {key: torch.cat([value, value]) if torch.is_tensor(value) else value for key, value in pilots.items()}
    # It must not take the first link's for its own times, though.
    times = np.array([np.arange(7), [0, 1, 1.375, 4, 4.5, 5.5, 8.25] if uneven else np.arange(7)])
    found = wiener.predict(wiener(**pilots | {"time": 1e9 + times if uneven else None}).state, ahead)

    index = pilots["pilot_index"][0].numpy()
    kept = [t for t in range(7) if t >= 3 or set(index[t] % 12) - set(index[t + 1 :].ravel() % 12)]
    assert len(kept) == 6 or pattern != "hops"
    t, entry = np.repeat(kept, index.shape[1]), index[kept].ravel()
    y, noise = pilots["y"][0, kept].ravel().numpy(), pilots["noise_var"][0, t].numpy()
    doppler, delay, space = site.arrays

    def integral(spectrum, lags):
        nodes, weights = np.polynomial.legendre.leggauss(24)
        frequency = (np.arange(len(spectrum))[:, None] + (nodes + 1) / 2) / len(spectrum) - 0.5
        waves = np.exp(-2j * np.pi * lags[..., None, None] * frequency)
        return waves @ weights @ spectrum / (2 * spectrum.sum())

    level = np.mean(abs(y) ** 2) - noise.mean()
    grid = level * np.kron(space, integral(delay, np.subtract.outer(SCRAMBLED, SCRAMBLED)))
    for row, time in enumerate(times):
        among = integral(doppler, time[t, None] - time[t]) * grid[entry][:, entry] + np.diag(noise)
        towards = integral(doppler, time[6] + ahead - time[t]) * grid[:, entry]
        variance = np.diag(grid - towards @ np.linalg.solve(among, towards.conj().T)).real
        assert_close(found[0][row].flatten(), towards @ np.linalg.solve(among, y), 1e-8)
        assert_close(found[1][row].flatten(), variance, 1e-8)


@pytest.mark.parametrize("sounding", [Sounding(kind="srs", comb=2, moving=True), Sounding(40, kind="random")], ids=str)
def test_cutting_the_band_into_stretches_costs_little(sounding):
    channels = fading(1, 4, 2, 96)
    exact, cut = (et.load("wiener", changes={"most_pilots": most})(**sounded(channels, sounding)) for most in (999, 60))
    assert 0 < (cut.H_hat - exact.H_hat).norm() < 0.25 * (exact.H_hat - channels).norm()
    assert (cut.H_variance >= exact.H_variance * (1 - 1e-9)).all()


def test_even_times_need_no_new_factor_in_wiener(monkeypatch):
    wiener, pilots = et.load("wiener"), sounded(fading(1, 9, 2, 12), PATTERNS["hops"])
    expected = wiener(**pilots)
    monkeypatch.delattr(scipy.linalg, "eigh")
    seconds = 1.7e9 + 0.005 * np.arange(9)
    assert np.ptp(np.diff(seconds)) > 0
    assert_same_track(wiener(**pilots | {"time": seconds / 0.005}), expected, 0)


@both
@pytest.mark.parametrize("known_noise", [True, False])
def test_a_gap_in_time_is_as_so_many_lost_packets(name, known_noise):
    pilots, came = sounded(fading(2, 12, 2, 24), Sounding(kind="srs", hops=3)), [0, 1, 2, 5, 6, 10, 11]
    pilots |= {} if known_noise else {"noise_var": None}
    lost = model(name)(**pilots | {"mask": torch.tensor([[t in came] * 16 for t in range(12)])}, ahead=2)
    # The first part has no times, as in a state from before they were given.
    state = model(name)(**during(pilots, came[:2])).state
    timed = model(name)(**during(pilots, came[2:]) | {"time": came[2:]}, state=state, ahead=2)
    for field in ("H_hat", "H_variance", "H_ahead", "H_ahead_variance"):
        assert_close(getattr(timed, field), getattr(lost, field)[:, came[2:]], 1e-7)


def test_wiener_outlives_a_failure_of_the_quick_eigensolver(monkeypatch):
    pilots, eigh = sounded(fading(1, 3, 2, 12), PATTERNS["hops"]), scipy.linalg.eigh
    expected = et.load("wiener")(**pilots)

    def failing(matrix, driver, **options):
        if driver == "evd":
            raise scipy.linalg.LinAlgError
        return eigh(matrix, driver=driver, **options)

    monkeypatch.setattr(scipy.linalg, "eigh", failing)
    assert_same_track(et.load("wiener")(**pilots), expected)


def test_measured_covariances_are_those_of_the_rays():
    ray, t, a, k = np.ogrid[0.005:1:0.01, :12, :4, :16]
    turns = 0.06 * (ray - 0.5) * t + 0.1 * (1 + ray) * a - 0.05 * ray * k
    doppler, delay, space = measure((1 + 9 * ray) * np.exp(2j * np.pi * turns), np.arange(16))
    lags = np.arange(8)
    assert_close(correlation(doppler, -0.5, 0.5, lags), np.sinc(0.06 * lags), 0.03)
    assert_close(correlation(delay, -0.5, 0.5, lags), np.sinc(0.05 * lags) * np.exp(-0.05j * np.pi * lags), 0.03)
    column = toeplitz_averaged(space, (4,))[:, 0]
    assert_close(column, np.sinc(0.1 * lags[:4]) * np.exp(0.3j * np.pi * lags[:4]), 1e-3)


def test_a_fitted_wiener_leads_and_both_rivals_know_their_error():
    sounding, channels = Sounding(kind="srs", comb=2, hops=2, noise="fixed"), fading(12, 20, 4, 24, seed=1)
    fitted = fit_wiener(fading(12, 16, 4, 24), sounding).tracker
    pilots, errors = sounded(channels, sounding), []
    for tracker in (fitted, model("interpolate")):
        for noise_var in (pilots["noise_var"], None):
            track = tracker(**pilots | {"noise_var": noise_var}, ahead=2)
            errors.append((track.H_hat - channels)[:, 8:].abs().square().mean())
            assert abs(decibels(track.H_variance[:, 8:].mean() / errors[-1])) < 2
            later = (track.H_ahead[:, 8:-2] - channels[:, 10:]).abs().square().mean()
            assert abs(decibels(track.H_ahead_variance[:, 8:-2].mean() / later)) < 2
    assert decibels(errors[1] / errors[0]) < 0.5 and decibels(errors[0] / errors[2]) < -4
    faded, variance = fitted.predict(fitted(**pilots).state, 1e6)
    assert faded.abs().max() < 0.01 and abs(decibels(variance.mean() / channels.abs().square().mean())) < 0.5
    with pytest.raises(et.InputError, match="fitted on 4 antennas"):
        fitted(**sounded(fading(1, 1, 2, 24), sounding))


@pytest.mark.parametrize("pattern", PATTERNS)
def test_interpolate_equals_numpy(pattern):
    pilots = sounded(fading(1, 4, 3, 12), PATTERNS[pattern], subcarrier_index=SCRAMBLED)
    last, order = np.full(36, np.nan, complex), np.argsort(SCRAMBLED)
    for index, y in zip(pilots["pilot_index"][0], pilots["y"][0], strict=True):
        last[index.numpy()] = y.numpy()
    rows = last.reshape(3, 12)[:, order]
    expected = [np.interp(SCRAMBLED, np.sort(SCRAMBLED)[~np.isnan(row)], row[~np.isnan(row)]) for row in rows]
    assert_close(model("interpolate")(**pilots).H_hat[0, -1], np.stack(expected))


@both
@pytest.mark.parametrize("known_noise", [True, False])
def test_masks_units_precision_batch_mates_and_a_state_file_change_nothing(name, known_noise, tmp_path):
    tracker, pilots = model(name), link(epochs=4, rows=12, kind="index")[2]
    pilots["y"][0, 0] = pilots["y"][1, 2] = 0
    noise = pilots.pop("noise_var")

    def run(given, noise, **more):
        return tracker(**given, noise_var=noise if known_noise else None, **more)

    expected = run(pilots, noise)
    assert expected.decision[0, :2].tolist() == [HOLD, REFRESH] and expected.decision[1, 2] == HOLD
    assert_close(expected.H_variance.sum((2, 3)), expected.variance.sum(-1))
    padded = {key: torch.cat([pilots[key][..., :3] * 0 + 1, pilots[key]], -1) for key in ("y", "pilot_index")}
    assert_same_track(run(pilots | padded, noise, mask=torch.arange(15) >= 3), expected)
    small = run(single(pilots | {"y": 1e-9 * pilots["y"]}), single(1e-18 * noise))
    assert small.x_hat.dtype == torch.complex64 and small.H_variance.dtype == torch.float32
    assert_same_track(small, expected, 5e-3, scale=1e-9)
    alone = run(pilots | {key: pilots[key][1:2] for key in ("y", "pilot_index")}, noise[1:2])
    assert_close(alone.H_variance, expected.H_variance[1:2])
    tracker.save_state(run(during(pilots, slice(2)), noise[:, :2]).state, tmp_path / "state")
    rest = run(during(pilots, slice(2, None)), noise[:, 2:], state=tracker.load_state(tmp_path / "state"))
    assert_close(rest.H_hat, expected.H_hat[:, 2:])
    assert_close(rest.H_variance, expected.H_variance[:, 2:])


@both
def test_a_long_silence_ends_in_honest_ignorance_and_tracking_resumes(name):
    channels = torch.cat([fading(4, 40, 2, 12), fading(4, 40, 2, 12, seed=1)], 1)
    pilots = sounded(channels, Sounding(snr_db=20, kind="srs"))
    pilots["y"][:, 6:78] = 0
    track = model(name)(**single(pilots))
    errors = (track.H_hat - channels).abs().square().mean((0, 2, 3))
    assert abs(decibels(track.H_variance[:, 77].mean() / errors[77])) < 3 and errors[-1] < 0.05 * errors[77]


@both
@pytest.mark.parametrize(("rows", "grid"), [(1, (2, 4)), (12, (2, 2)), (5, (8, 1)), (5, (1, 8)), (1, (1, 1))], ids=str)
def test_tiny_shapes_and_next_to_no_noise(name, rows, grid):
    _, x0, pilots = link(batch=1, epochs=3, rows=rows, grid=grid, kind="index", noise_var=1e-14)
    for noise_var in (1e-14, None):
        assert_finite(model(name)(**single(pilots) | {"noise_var": noise_var}, x0=single(x0), ahead=1e300))


def test_rounding_in_a_soundings_noise_does_not_pool_it_with_the_others():
    wiener, rng = model("wiener"), np.random.default_rng(0)
    index, value = torch.arange(24).expand(1, 3, 24), torch.from_numpy(normal(rng, 1, 3, 24))
    noise = torch.tensor([[[0.01], [0.1], [0.5]]]).double().expand(1, 3, 24)
    exact, rounded = (
        wiener.solve(Readings(index, value, noise * (1 + size * torch.from_numpy(rng.random(24)))), 2, tuple(range(12)))
        for size in (0, 1e-6)
    )
    assert_close(rounded.channel, exact.channel, 1e-5)


@both
def test_a_pilot_matrix_is_refused(name):
    with pytest.raises(et.InputError, match="give pilot_index"):
        model(name)(**link()[2])


@pytest.mark.parametrize("damage", [{"space": "1 0 0"}, {"delay": "1 x"}, {"doppler": "1 -1"}, {"delay": ""}])
def test_damaged_covariances_are_refused(damage):
    with pytest.raises(et.InputError, match="tune` again"):
        et.load("wiener", changes={"site": {"doppler": "1", "delay": "1", "space": "1 0"} | damage})
