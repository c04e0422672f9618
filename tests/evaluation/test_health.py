"""The last line of `estimate`, on links whose trouble is known."""

import pytest
import torch
from recorded import GRID, paths, saved, sounded

from unfolded_et.cli import main
from unfolded_et.sensing.grid import delayed
from unfolded_et.twin.tracker import Tracker


@pytest.fixture
def health(tmp_path, capsys):
    def line(pilots, *flags):
        assert main(["estimate", saved(tmp_path / "p.npz", pilots), "--out", str(tmp_path / "o.npz"), *flags]) == 0
        return capsys.readouterr().out.splitlines()[-1]

    return line


def with_bursts(pilots):
    noise = torch.randn(pilots.y.shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    return pilots._replace(y=pilots.y + 6 * noise * (torch.arange(pilots.y.shape[1]) % 10 == 8).unsqueeze(-1))


@pytest.mark.parametrize("kind", ["random", "srs"])
@pytest.mark.parametrize(
    ("change", "saying"),
    [
        (lambda p: p, "Health: OK"),
        (lambda p: p._replace(noise_var=None), "Health: OK"),
        (lambda p: p._replace(noise_var=p.noise_var / 10), "noise_var is too low"),
        (lambda p: p._replace(noise_var=p.noise_var * 5), "noise_var is too high"),
        (with_bursts, "interference"),
    ],
)
def test_a_fault_is_named_and_a_clean_link_passes(health, kind, change, saying):
    assert saying in health(change(sounded(paths(3, 27), kind, **({"pilots": 32} if kind == "random" else {}))))


def test_a_channel_that_outruns_its_pilots(health):
    assert "a channel faster than the pilots" in health(sounded(paths(doppler=0.5, number=30)))


def test_jumps_are_a_cause_only_for_a_model_that_misses_them(health):
    pilots = sounded(paths(3, jumps=True))
    assert "Health: OK" in (line := health(pilots)) and "steps in phase or timing" in line
    assert "jumps" in health(pilots, "--model", "paper-offgrid").partition("likely cause")[2]


def test_a_short_file_is_judged_only_where_it_goes_on_from_a_state(health, tmp_path):
    channel, state = paths(epochs=8), ("--state", str(tmp_path / "link.state"))
    assert "not judged" in health(sounded(channel[:, :4]), *state)
    assert "miss the forecast" in health(sounded(channel[:, 4:]), *state)


def test_a_few_sure_and_wrong_epochs_are_not_averaged_away(health, monkeypatch):
    pilots, observe = sounded(paths(2, 14), "srs", snr_db=20), Tracker.observe
    assert "Health: OK;" in health(pilots)

    def wrong_at_the_end(self, state, observation, lag=0):
        """The second link's last estimate has the wrong sign, and as little variance as ever."""
        is_last = observation.y.equal(pilots.y[:, -1])
        return observe(self, state, observation._replace(y=observation.y * torch.tensor([[1], [1 - 2 * is_last]])), lag)

    monkeypatch.setattr(Tracker, "observe", wrong_at_the_end)
    assert health(pilots).startswith("Health: sure and wrong in 1 epoch, at worst epoch 13 of trajectory 1")


def test_an_event_is_no_fault_unless_the_model_stays_sure_of_its_past(health, tmp_path):
    x = paths(2, 24)
    x = torch.cat([x[:1, :18], x[1:, 18:]], 1)
    assert "Health: OK" in health(sounded(x, "srs", snr_db=25))
    # It takes every link for a slow one, and so trusts the sub-bands that it heard before the event.
    (slow := tmp_path / "slow.yaml").write_text("{base: wiener, doppler: 0.01}")
    assert "sure and wrong" in health(sounded(x, "srs", hops=4, snr_db=25), "--model", str(slow))


def test_ok_says_what_the_pilots_cannot_check(health):
    assert "leaves 50% of the channel unchecked" in health(sounded(paths(1, 12), "srs", comb=2), "--model=denoise")


def test_paths_that_a_comb_may_alias_are_never_ok(health):
    x = paths(2, 12)
    x[1] = delayed(x[1], torch.tensor(-4.0).expand(12), GRID)
    pilots = sounded(x, "srs", comb=2)
    assert "Health: in trajectory 1 the paths lie so early or late" in health(pilots)
    assert "alias" not in health(pilots._replace(delay_range=(-0.3, 0.0)))


def test_an_estimate_that_its_own_variance_gives_up_is_not_ok(health):
    x = paths(2, 12)
    x[1] = torch.randn(x[1].shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0))
    assert "in trajectory 1 the variance admits" in health(sounded(x, "srs", hops=4), "--model=interpolate")
