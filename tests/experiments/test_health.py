"""The last line of `estimate`, on links whose trouble is known."""

import pytest
import torch
from recorded import paths, saved, sounded

from unfolded_et.cli import main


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
    pilots, state = sounded(paths(epochs=4)), ("--state", str(tmp_path / "link.state"))
    assert "not judged" in health(pilots, *state)
    assert "miss the forecast" in health(pilots, *state)
