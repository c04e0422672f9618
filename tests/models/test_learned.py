"""The shipped learned models keep their published accuracy, and their files are safe to open."""

import pickle
from dataclasses import replace

import pytest
import torch

import unfolded_et as et
from unfolded_et.analysis.metrics import interval_db
from unfolded_et.channels.protocol import read_protocol
from unfolded_et.channels.simulator import SparseScenario
from unfolded_et.channels.sounding import Sounding
from unfolded_et.evaluation.scoring import score_all
from unfolded_et.evaluation.source import open_source
from unfolded_et.models.checkpoint import ENTRY
from unfolded_et.settings import changed, read_yaml, shipped, shipped_models

QUADRIGA_AXES = "antenna,subcarrier,epoch,trajectory"


def run(model, source, changes=None, **options):
    return score_all({model: et.load(model, changes=changes)}, source.truth, source.sounding, source.seed, **options)[
        model
    ]


def db(ratios):
    return interval_db(ratios).mean


@pytest.fixture(scope="module")
def tracking():
    return open_source()


def test_learned_on_the_tracking_protocol(tracking):
    scores = run("learned", tracking, lag=3)
    assert db(scores.nmse[:, tracking.smooth_epochs()]) <= -17.5
    assert db(scores.nmse[:, 27]) <= -13
    assert db(scores.lagged_nmse) <= -19
    assert abs(db(scores.claimed_nmse) - db(scores.nmse)) <= 1.5


def test_learned_scalars_on_the_tracking_protocol(tracking):
    scores = run("learned-scalars", tracking)
    assert db(scores.nmse[:, tracking.smooth_epochs()]) <= -16.5
    assert abs(db(scores.claimed_nmse) - db(scores.nmse)) <= 1.5


def test_learned_on_quadriga_with_and_without_timing_alignment(shared_data):
    source = open_source(shared_data / "quadriga" / "umi_nlos_test.mat", QUADRIGA_AXES)
    scores = run("learned", source)
    assert db(scores.nmse) <= -5.0
    assert abs(db(scores.claimed_nmse) - db(scores.nmse)) <= 1.5
    assert db(scores.nmse) <= db(run("learned", source, {"predictor.timing": False}).nmse) + 0.1


@pytest.mark.parametrize(("name", "target"), [("intel5300_3x1_1ms", -11.5), ("atheros_3x2", -10.5)])
def test_learned_on_wifi_captures(shared_data, name, target):
    assert db(run("learned", open_source(shared_data / "measured" / f"{name}.npz")).nmse) <= target


@pytest.mark.parametrize(("sight", "speed", "snr_db"), [("nlos", 0.2, 30), ("los", 0.2, 0), ("nlos", 5.0, 10)])
def test_learned_keeps_up_with_the_baselines_on_sionna(sight, speed, snr_db):
    protocol = changed(read_protocol("umi"), {"sionna.sight": sight, "sionna.speed_m_s": [speed, speed]})
    trackers = {name: et.load(name) for name in ("learned", "kalman", "kalman-offgrid", "sbl-offgrid")}
    scores = score_all(trackers, protocol.draw(8, protocol.seed), Sounding(snr_db=snr_db), protocol.seed)
    errors = {name: db(result.nmse) for name, result in scores.items()}
    assert errors.pop("learned") <= min(errors.values()) + 0.3


@pytest.mark.parametrize("model", ["learned", "kalman"])
def test_the_error_does_not_drift_over_1000_epochs(model):
    # The same 40 epochs, forwards and backwards, so that the channel itself never gets harder.
    truth = SparseScenario(epochs=40, blockage_epochs=()).draw(1, seed=3)
    repeated = replace(truth, x=torch.cat([truth.x, truth.x.flip(1)], 1).repeat(1, 13, 1))
    errors = score_all({model: et.load(model)}, repeated, Sounding(), seed=3)[model].nmse
    assert db(errors[:, -400:]) <= db(errors[:, :400]) + 0.75


@pytest.mark.parametrize("name", ["learned", "learned-scalars"])
def test_shipped_checkpoints_are_small_and_say_how_they_were_made(name):
    path, twin = shipped_models()[name], et.load(name)
    assert path.stat().st_size < 1e6 and sum(parameter.numel() for parameter in twin.parameters()) <= 50_000
    assert max(twin.update.solver.layers, twin.refresh.solver.layers) <= 12
    record = torch.load(path, weights_only=True)[ENTRY]["training"]
    runs = [*record.get("earlier", []), record]
    configs = [name, "learned-spectral", "learned-variance"] if twin.spectral else [name]
    starts = [read_yaml(shipped("configs") / "train" / f"{config}.yaml")["model"]["twin"] for config in configs]
    assert [run["twin"] for run in runs] == starts + ["runs/learned-variance/model.pt"] * bool(twin.spectral)
    assert (
        twin.settings
        == et.load(
            f"{name}-untrained", changes={"spectral.audited": True, "spectral.wide_band": 48} if twin.spectral else {}
        ).settings
    )


def test_a_checkpoint_cannot_run_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    (tmp_path / "model.pt").write_bytes(pickle.dumps({ENTRY: Payload()}, protocol=2))
    with pytest.raises(et.InputError, match="pickled code"):
        et.load(tmp_path / "model.pt")
    assert not (tmp_path / "ran").exists()


def test_a_damaged_or_newer_checkpoint_is_refused(tmp_path):
    source = shipped_models()["learned"]
    (tmp_path / "cut.pt").write_bytes(source.read_bytes()[:5000])
    with pytest.raises(et.InputError, match="damaged"):
        et.load(tmp_path / "cut.pt")
    torch.save({ENTRY: {**torch.load(source)[ENTRY], "format_version": 99}}, tmp_path / "new.pt")
    with pytest.raises(et.InputError, match="version 99"):
        et.load(tmp_path / "new.pt")


def test_learned_scalars_copes_with_orthogonal_rows():
    channel = torch.exp(2j * torch.pi * (torch.arange(8)[:, None] / 8 + torch.arange(6) / 3))
    state = et.load("learned-scalars").step(
        None, channel.view(1, -1), None, 0.01, pilot_index=torch.arange(48), grid=(8, 6)
    )
    assert (state.H_hat - channel).norm() < 0.2 * channel.norm()
