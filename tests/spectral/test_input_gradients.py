"""The twin as a differentiable estimator: gradients reach the pilots and the beams."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import model

from benchmarks.devices import fading
from unfolded_et.channels.radio import read_radio
from unfolded_et.channels.sounding import Sounding
from unfolded_et.sensing.grid import to_channel
from unfolded_et.sensing.tensors import phasor, power

GRID, EPOCHS = (4, 32), 20
COMB, BEAMS = Sounding(kind="srs", comb=2, noise="fixed"), Sounding(kind="beams", beams=2)
KINDS = {
    "comb": COMB,
    "comb, a pilot masked": COMB,
    "comb, handset": COMB,
    "hops": Sounding(kind="srs", hops=4),
    "swept beams": BEAMS,
    "random beams": BEAMS,
    "scattered": Sounding(60, kind="random"),
}


def sounded(kind):
    radio = read_radio("handset" if "handset" in kind else "ideal")
    truth, pilots = fading(2, EPOCHS, GRID).through(radio, KINDS[kind], 0, slice(1))
    if "masked" in kind:
        return pilots._replace(mask=(torch.arange(pilots.y.shape[-1]) != 5).expand(pilots.y.shape))
    if kind == "random beams":
        beams = (
            phasor(math.tau * torch.rand(pilots.beams.shape, generator=torch.Generator().manual_seed(0)).double()) / 2
        )
        return pilots._replace(
            y=pilots.y + ((beams - pilots.beams) @ to_channel(truth.x, GRID)).flatten(2), beams=beams
        )
    return pilots


def slope_over_difference(state, epoch, name):
    """The gradient's change of `H_hat` in a random direction, projected on a central difference."""

    def estimate(value):
        return model("learned").step(state, **epoch | {name: value}).H_hat

    value = epoch[name]
    direction = torch.randn(value.shape, dtype=value.dtype, generator=torch.Generator().manual_seed(1))
    difference = (estimate(value + 1e-5 * direction) - estimate(value - 1e-5 * direction)) / 2e-5
    (gradient,) = torch.autograd.grad(estimate(leaf := value.clone().requires_grad_()), leaf, difference)
    return (gradient * direction.conj()).real.sum() / power(difference).sum()


def assert_agrees(state, epoch):
    for name in ("y", "beams"):
        if epoch[name] is not None:
            assert slope_over_difference(state, epoch, name) == pytest.approx(1, abs=0.2), name


@pytest.mark.usefixtures("torch_solvers")
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_agree_with_finite_differences(kind):
    pilots, state = sounded(kind), None
    for t in range(EPOCHS):
        if t in (0, 1, 2, 3, 6, 9, 14, EPOCHS - 1) and (kind, t) != ("random beams", 0):
            assert_agrees(state, pilots.epoch(t)._asdict())
        state = model("learned").step(state, **pilots.epoch(t)._asdict())


@pytest.mark.usefixtures("torch_solvers")
@pytest.mark.xfail(
    strict=True, reason="the first spectra are ill-determined and follow the band's basis, which has no gradient"
)
def test_gradients_agree_in_the_first_sounding_through_random_beams():
    assert_agrees(None, sounded("random beams").epoch(0)._asdict())


@pytest.mark.parametrize("radio", ["ideal", "handset"])
def test_gradients_agree_on_a_large_arrays_hops(radio):
    pilots = fading(2, 15, (8, 32)).through(read_radio(radio), KINDS["hops"], 0, slice(1))[1]
    state = model("learned").follow(None, 14, lambda epoch, _: pilots.epoch(epoch)).state
    assert_agrees(state, pilots.epoch(14)._asdict())


@pytest.mark.parametrize(("kind", "radio"), [("swept beams", "wifi"), ("hops", "handset"), ("comb", "wifi")])
def test_a_whole_runs_gradients_are_finite_under_lost_packets(kind, radio):
    sounding = replace(KINDS[kind], snr_db=15)
    pilots = fading(2, 9, (8, 32), torch.cfloat).through(read_radio(radio), sounding, 0)[1]._asdict()
    pilots["y"][0, 0] = pilots["y"][:, 4] = pilots["y"][1, 6] = 0
    leaves = {name: pilots[name].clone().requires_grad_() for name in ("y", "beams") if pilots[name] is not None}
    track = model("learned")(**pilots | leaves, ahead=1)
    loss = (power(track.H_hat) + power(track.H_ahead) + track.H_variance).mean()
    assert all(each.isfinite().all() and each.any() for each in torch.autograd.grad(loss, [*leaves.values()]))


def test_beams_are_learned_through_the_twin():
    """Four beams start near broadside, and have to spread out to hear users in any direction."""
    draws = torch.Generator().manual_seed(0)

    def error(phases, links):
        channel = torch.randn(links, 1, 4, 1, dtype=torch.cfloat, generator=draws) * phasor(-0.1 * torch.arange(8))
        beams = phasor(phases) / 2
        y = (beams @ channel).flatten(2) + 0.1 * torch.randn(links, 1, 32, dtype=torch.cfloat, generator=draws)
        track = model("learned")(y, noise_var=0.01, beams=beams, grid=(4, 8))
        return power(track.H_hat - channel).mean()

    phases = (0.1 * torch.randn(4, 4, generator=draws)).requires_grad_()
    before, optimizer = error(phases.detach(), 16), torch.optim.Adam([phases], 0.2)
    for _ in range(8):
        optimizer.zero_grad()
        error(phases, 4).backward()
        optimizer.step()
    assert error(phases.detach(), 16) < 0.5 * before
