"""The gate's risk, and the independence of held-out pilots that it rests on."""

import numpy as np
import pytest
import torch
from helpers import assert_close, during, every_twin, link, model, normal, tensors
from scipy.stats import norm

import unfolded_et as et
from unfolded_et.engines.bins.engine import BinEngine
from unfolded_et.engines.twin import Twin, TwinSettings
from unfolded_et.sensing.beams import BeamSounding, dft_codebook
from unfolded_et.sensing.operators import DenseOperator, SubsampledDFT
from unfolded_et.sensing.pilots import split_pilots
from unfolded_et.sensing.tensors import energy
from unfolded_et.twin.gate import GateSettings, decide
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.state import HOLD, REFRESH, UPDATE

incumbents = pytest.mark.parametrize(("incumbent", "code"), [("hold", HOLD), ("update", UPDATE)])


@incumbents
def test_decisions_follow_the_papers_rule(incumbent, code):
    rng, noise_var = np.random.default_rng(0), 0.3
    residuals = normal(rng, 400, 3, 8) * rng.uniform(0.3, 1.5, (400, 3, 1))
    expected = []
    for each in residuals:
        score = np.linalg.norm(each, axis=1) ** 2 / (8 * noise_var)
        margin = np.sqrt(2) * norm.ppf(0.975) * np.linalg.norm(each - each[code], axis=1) / (8 * np.sqrt(noise_var))
        eligible = [c for c in range(3) if score[c] + margin[c] < score[code]]
        expected.append(min(eligible, key=score.__getitem__, default=code))
    assert set(expected) == {UPDATE, REFRESH, HOLD}
    assert decide(GateSettings(incumbent), *tensors(residuals), noise_var).tolist() == expected


@incumbents
@pytest.mark.parametrize("risk", [0.05, 0.2])
def test_an_equally_good_candidate_is_accepted_at_half_the_risk(incumbent, code, risk):
    rng, trials = np.random.default_rng(1), 40_000
    errors = normal(rng, trials, 3, 8)
    errors *= 2 / np.linalg.norm(errors, axis=-1, keepdims=True)
    rival, bystander = (c for c in range(3) if c != code)
    noise, settings = normal(rng, trials, 1, 8), GateSettings(incumbent, risk)
    assert (decide(settings, *tensors(errors + noise)) != code).float().mean() <= risk
    errors[:, bystander] = errors[:, code]
    decisions = decide(settings, *tensors(errors + noise))
    assert (decisions == rival).float().mean() == pytest.approx(risk / 2, abs=4 * (risk / 2 / trials) ** 0.5)
    assert not (decisions == bystander).any()


@incumbents
def test_the_predictive_margin_overrides_only_where_the_papers_does(incumbent, code):
    _, x0, pilots = link(batch=200, epochs=1, step=0.15, noise_var=3e-3)
    x0[::4] = x0[::4].roll(1, -1)
    overrides = {}
    for margin in ("noise", "predictive"):
        twin = Twin(TwinSettings(gate=GateSettings(incumbent, margin=margin)))
        overrides[margin] = twin(**pilots, x0=x0).decision != code
    assert not (overrides["predictive"] & ~overrides["noise"]).any()
    assert 0 < overrides["predictive"].sum() < overrides["noise"].sum()


def paper_split(y, operator, mask):
    return split_pilots(y, operator, mask, 8 / 34)


def held_out_rows(operator, mask, split_by):
    """[B,M] flags, found by splitting pilots whose values are their row numbers."""
    batch, rows = operator.shape[:2]
    numbers = torch.arange(1, rows + 1).to(torch.complex128).expand(batch, rows)
    split = split_by(numbers, operator, mask)
    held, fitting = ((part.y[:, None] == numbers[..., None]).any(-1) for part in (split.held_out, split.fitting))
    assert torch.equal(held ^ fitting, torch.ones_like(held) if mask is None else mask)
    assert torch.equal(held.sum(-1), split.held_out.present.long())
    return held


def test_the_last_8_of_34_matrix_rows_are_held_out():
    held = held_out_rows(DenseOperator(torch.ones(1, 34, 4, dtype=torch.complex128)), None, paper_split)
    assert held[0].tolist() == [False] * 26 + [True] * 8


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("grid", [(1, 136), (4, 34)], ids=str)
def test_held_out_positions_are_spread_over_the_band(grid, masked):
    rng = np.random.default_rng(0)
    index = torch.from_numpy(np.stack([np.arange(0, 136, 4), rng.permutation(136)[:34]]))
    mask = torch.from_numpy(rng.random((2, 34)) < 0.7) if masked else torch.ones(2, 34, dtype=torch.bool)
    operator = SubsampledDFT(index, torch.ones(2, 34, dtype=torch.complex128), grid)
    held = held_out_rows(operator, mask if masked else None, paper_split)
    for b in range(2):
        along_band = held[b, mask[b]][(index[b, mask[b]] % grid[1]).argsort(stable=True)]
        assert along_band.sum() == round(len(along_band) * 8 / 34)
        assert along_band.unfold(0, 7, 1).any(-1).all()


@every_twin
@pytest.mark.parametrize("kind", ["dense", "index"])
@pytest.mark.parametrize("case", ["plain", "masked", "estimated-noise"])
def test_held_out_pilots_change_no_candidate(name, kind, case, monkeypatch):
    rng, twin = np.random.default_rng(0), model(name)
    _, x0, pilots = link(epochs=3, kind=kind)
    if case == "masked":
        pilots["mask"] = torch.from_numpy(rng.random((3, 3, 17)) < 0.8)
    if case == "estimated-noise":
        del pilots["noise_var"]
    state, now = twin(**during(pilots, slice(2)), x0=x0).state, during(pilots, 2)
    ones = torch.ones_like(now["y"])
    operator = DenseOperator(now["phi"]) if kind == "dense" else SubsampledDFT(now["pilot_index"], ones, now["grid"])
    held = held_out_rows(operator, now.get("mask"), twin.prior.split)
    assert held.any(-1).all()

    seen, candidates = [], BinEngine.candidates

    def spy(*arguments):
        found = candidates(*arguments)
        seen.append(torch.stack(found))
        return found

    monkeypatch.setattr(BinEngine, "candidates", spy)
    other = {"y": torch.where(held, 30 * tensors(normal(rng, 3, 17))[0], now["y"])}
    if kind == "dense":
        other["phi"] = torch.where(held[..., None], 9 * tensors(normal(rng, 3, 17, 32))[0], now["phi"])
    for change in ({}, other, {"y": torch.where(held, now["y"], 0.5 * now["y"])}):
        twin.step(state, **now | change)
    assert len(seen) == 3
    assert torch.equal(seen[1], seen[0])
    assert not torch.equal(seen[2], seen[0])


@pytest.mark.parametrize(("antennas", "tones"), [(2, 16), (4, 8), (4, 6), (2, 8), (4, 36)])
def test_on_a_comb_several_antennas_share_the_held_out_pilots(antennas, tones):
    twin, rows = model("learned"), antennas * tones
    operator = Observation(
        torch.zeros(1, rows, dtype=torch.complex128), None, None, torch.arange(rows)[None], None, (antennas, tones)
    ).operator()
    held = held_out_rows(operator, None, twin.spectral.split)
    assert held.view(antennas, tones).any(-1).sum() > 1


def test_the_risk_holds_when_the_twin_chooses_its_beams(monkeypatch):
    """Each epoch is taken twice. Without noise on the held-out pilots, the residuals are the true errors."""
    rng, links, grid, risk, seen, twice = np.random.default_rng(0), 48, (8, 8), 0.05, [], []
    twin = et.load("learned", changes={"gate.incumbent": "hold", "gate.margin": "noise", "gate.risk": risk})
    monkeypatch.setattr(
        "unfolded_et.engines.spectral.engine.decide", lambda s, r, noise: seen.append(r) or decide(s, r, noise)
    )
    channel = tensors(normal(rng, links, 8, 1))[0].expand(-1, *grid)
    book = dft_codebook((8,), channel)
    state = twin.step(
        None, (book @ channel).flatten(1) + tensors(normal(rng, links, 64))[0], None, 1.0, beams=book, grid=grid
    )
    for _ in range(6):
        beams, (noise,) = twin.next_beams(state, 2, book), tensors(normal(rng, links, 16))
        operator = BeamSounding(torch.arange(16).expand(links, -1), torch.ones_like(noise), grid, beams)
        clean = (beams @ channel).flatten(1)
        held = held_out_rows(operator, None, twin.spectral.split)
        twin.step(state, clean + noise * ~held, None, 1.0, beams=beams)
        state = twin.step(state, clean + noise, None, 1.0, beams=beams)
        twice.append(torch.cat(seen).chunk(2))  # links that have held different packets are run apart
        seen.clear()
    true, noisy = map(torch.cat, zip(*twice, strict=True))
    assert len(true) == 6 * links
    assert_close(noisy - noisy[:, HOLD:], true - true[:, HOLD:])  # the candidates are the same

    def wrong_overrides(decision):
        errors = energy(true)
        return ((decision != HOLD) & (errors.gather(1, decision[:, None])[:, 0] >= errors[:, HOLD])).float().mean()

    assert wrong_overrides(decide(twin.settings.gate, noisy)) <= risk < wrong_overrides(energy(noisy).argmin(-1))
