"""Radios in training batches and in validation."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import yaml
from helpers import assert_close

from benchmarks.devices import fading
from unfolded_et import InputError
from unfolded_et.channels.radio import read_radio
from unfolded_et.channels.sounding import Sounding
from unfolded_et.cli import main
from unfolded_et.evaluation.scoring import sounded_chunks
from unfolded_et.sensing.grid import to_channel
from unfolded_et.sensing.tensors import energy, power
from unfolded_et.training.batches import Conditions
from unfolded_et.training.data import TrajectoryData
from unfolded_et.training.radios import draw_radio
from unfolded_et.training.sources import SimulatorSource
from unfolded_et.training.variations import varied

GRID = 8, 16
STILL = SimulatorSource(grid=GRID, paths=(1, 1), change_std=(1e-9, 1e-9), swap_rate=0, blockage_rate=0)
PLAIN = Conditions(pilot_kinds=("srs",), combs=(1,), hops=(1,), wifi_share=0, nominal_share=1)


def data(size=4, **conditions):
    return TrajectoryData([STILL], conditions=replace(PLAIN, **conditions), batch_size=size, trajectory_epochs=12)


@pytest.fixture
def jumpy(tmp_path):
    (tmp_path / "radio.yaml").write_text("{random_phase: true, timing_jitter_bins: 1, gain_jitter_db: 1.5}")
    return str(tmp_path / "radio.yaml")


def test_every_trajectory_gets_the_named_radio_and_keeps_its_channel(jumpy):
    plain, batch = data().batch(0, 0, 0), data(radio=jumpy).batch(0, 0, 0)
    assert torch.equal(batch.x0, plain.x0) and torch.equal(batch.pilots.pilot_index, plain.pilots.pilot_index)
    assert (energy(batch.x - plain.x).mean(1) > 0.5).all()
    assert_close(batch.later(2, 5, batch.x[:, 2]), batch.x[:, 2], 1e-5)
    assert torch.equal(plain.later(2, 5, plain.x[:, 2]), plain.x[:, 7])


def test_a_stored_config_with_jumps_and_losses_of_its_own_gets_radios(tmp_path, capsys):
    (tmp_path / "old.yaml").write_text("data: {conditions: {jumpy_share: 0.3, lossy_share: 0.2}}")
    with pytest.raises(SystemExit):
        main(["train", "fit", "--config", str(tmp_path / "old.yaml"), "--print_config"])
    conditions = yaml.safe_load(capsys.readouterr().out)["data"]["conditions"]
    assert (conditions["wifi_share"], conditions["radio_share"]) == (0.3, 0.2)


@pytest.mark.parametrize(
    "sounding", [Sounding(kind="beams", beams=2), Sounding(kind="srs", ports=2), Sounding(kind="srs")]
)
def test_varied_pilots_hear_the_same_channels(sounding):
    links = fading(4, 6, GRID)
    pilots = links.sounded(replace(sounding, snr_db=200), 0)
    for seed in range(8):
        given = varied(pilots, links.x, np.random.default_rng(seed)).arguments()
        heard = given.get("beams", torch.eye(GRID[0]) + 0j).to(links.x) @ to_channel(links.x, GRID)
        if "symbols" in given:
            heard = (heard.unflatten(0, (2, 2)).transpose(1, 2) * given["symbols"][..., None, :]).sum(2)
        assert_close(given["y"].flatten(2), heard.flatten(2) * given.get("mask", 1), 1e-8)
        assert not torch.equal(given["y"], pilots.arguments()["y"])


def test_a_share_of_the_trajectories_gets_a_random_radio():
    plain, batch = data(200).batch(0, 0, 0), data(200, radio_share=0.3).batch(0, 0, 0)
    changed = (batch.pilots.y != plain.pilots.y).flatten(1).any(-1)
    assert changed.float().mean() == pytest.approx(0.3, abs=0.08) and batch.pilots.y.isfinite().all()


def test_a_batch_of_one_has_a_fresh_neighbour(tmp_path):
    (tmp_path / "near.yaml").write_text("neighbour_db: 0")
    plain, near, turns = data(1), data(1, radio=str(tmp_path / "near.yaml")), set()
    for index in range(12):
        quiet = plain.batch(0, 0, index)
        heard = (near.batch(0, 0, index).pilots.y - quiet.pilots.y).unflatten(-1, GRID)
        assert_close(power(heard).mean(), quiet.pilots.noise_var.mean(), 1e-3)
        own, other = (
            power(torch.fft.fft(h, dim=2)).sum((0, 1, 3)).argmax() for h in (to_channel(quiet.x, GRID), heard)
        )
        turns.add(int(other - own) % GRID[0])
    assert len(turns) > 3


def test_validation_goes_through_the_named_radio_only():
    held = data(radio="handset", radio_share=1).held_back("validate")["simulator"].part(slice(2))
    sounding = PLAIN.nominal(128)
    _, pilots = next(sounded_chunks(held, sounding, 1, {}))
    assert torch.equal(pilots.y, held.through(read_radio("handset"), sounding, 1)[1].y)


def test_random_radios_keep_to_their_shares_and_to_the_resolved_delays():
    rng = np.random.default_rng(0)
    radios = [draw_radio(4.0, 40, rng) for _ in range(1000)]
    has = [
        (r.random_phase, r.neighbour_db is not None, r.noise_var != "total" or r.noise_var_error_db != 0)
        for r in radios
    ]
    assert np.mean(has, 0) == pytest.approx([0.5, 0.4, 0.3], abs=0.05)
    assert max(r.timing_jitter_bins for r in radios) == pytest.approx(0.6)
    assert max(r.timing_drift_bins for r in radios) * 40 == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("conditions", "saying"), [({"radio": "phone"}, "no radio"), ({"radio_share": 2}, "at most 1")]
)
def test_bad_radios_are_refused_before_training(conditions, saying):
    with pytest.raises(InputError, match=saying):
        data(**conditions)
