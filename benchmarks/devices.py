"""Check that a device gives the CPU's answers: every model, kind of pilots and query, and a training step."""

import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

import unfolded_et as et
from unfolded_et.channels.radio import Radio, read_radio
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.channels.sounding import Sounding
from unfolded_et.engines.spectral.belief import SpectralBelief
from unfolded_et.engines.twin import Twin
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.grid import Grid, to_bins
from unfolded_et.training.losses import smoothing_loss, tracking_loss
from unfolded_et.twin.base import BaseTwin
from unfolded_et.twin.parts import map_tensors
from unfolded_et.twin.state import TwinState
from unfolded_et.twin.track import PER_EPOCH
from unfolded_et.twin.tracker import Tracker

Case = Callable[[torch.device], list[Tensor]]
CPU, GRID = torch.device("cpu"), (4, 16)
TOLERANCE = 1e-5  # of a result's largest value; the cases run in double precision
PILOTS = {
    "matrix": Sounding(16),
    "scattered": Sounding(16, kind="random"),
    "comb": Sounding(kind="srs", comb=2),
    "hops": Sounding(kind="srs", hops=2),
    "beams": Sounding(kind="beams", beams=2),
}
ON_BINS = ("learned-scalars", "paper", "et-omp", "kalman", "sbl", "kf-cs", "static-fista", "static-omp", "stale", "ls")
ON_GRID = ("wiener", "interpolate", "denoise")


def fading(links: int, epochs: int, grid: Grid, dtype: torch.dtype = torch.cdouble) -> Trajectories:
    """Twelve rays a link, with Doppler shifts up to 0.02 cycles an epoch and delays up to 0.05 cycles a tone."""
    draws = torch.rand(4, links, 1, 1, 1, 12, dtype=torch.double, generator=torch.Generator().manual_seed(0))
    t, a, k = (axis.unsqueeze(-1) for axis in torch.meshgrid(*map(torch.arange, (epochs, *grid)), indexing="ij"))
    turns = 0.04 * (draws[0] - 0.5) * t + 0.3 * draws[1] * a - 0.05 * draws[2] * k + draws[3]
    return Trajectories(to_bins((2j * math.pi * turns).exp().sum(-1)).to(dtype), None, grid)


def sounded(
    device: torch.device, kind: str, epochs: int, radio: Radio | str = "ideal", grid: Grid = GRID
) -> tuple[Tensor, dict[str, Any]]:
    """The channels of two links, and a tracker's arguments. Both are drawn on the CPU."""
    radio = read_radio(radio) if isinstance(radio, str) else radio
    truth, pilots = fading(2, epochs, grid).through(radio, PILOTS[kind], 0)
    return truth.x.to(device), map_tensors(lambda part: part.to(device), pilots)._asdict()


def during(pilots: dict[str, Any], epochs: int | slice) -> dict[str, Any]:
    return {name: value[:, epochs] if isinstance(value, Tensor) else value for name, value in pilots.items()}


def answers(tracker: Tracker, state: TwinState) -> list[Tensor]:
    """To every query of a state."""
    found = [*tracker.predict(state, 1.5), state.beam(), state.csi()]
    is_on_bins = isinstance(tracker, Twin) and not isinstance(state.belief, SpectralBelief)
    if tracker.chooses_beams and not is_on_bins:
        for codebook in (None, dft_codebook(found[0].shape[1:2], found[0])):
            beams = tracker.next_beams(state, 2, codebook)
            found.append(beams.mH @ beams)  # a beam's phase is arbitrary
    return found


def tracked(
    model: str,
    kind: str,
    device: torch.device,
    epochs: int = 3,
    radio: str = "ideal",
    grid: Grid = GRID,
    **changes: Any,
) -> list[Tensor]:
    """A run, a step after it, and the queries of that state once it has been through a file."""
    tracker, pilots = et.load(model).to(device), sounded(device, kind, epochs, radio, grid)[1]
    pilots |= {name: value.to(device) if isinstance(value, Tensor) else value for name, value in changes.items()}
    track = tracker(**during(pilots, slice(-1)))
    state = tracker.step(track.state, **during(pilots, -1), lag=int(tracker.smooths), ahead=1)
    with tempfile.TemporaryDirectory() as folder:
        tracker.save_state(state, Path(folder) / "state")
        loaded = tracker.load_state(Path(folder) / "state")
    results = [getattr(source, name) for source in (track, state) for name in PER_EPOCH]
    return [result for result in (*results, state.smoothed) if result is not None] + answers(tracker, loaded)


def beams_after_chain_gains(device: torch.device) -> list[Tensor]:
    twin = et.load("learned").to(device)
    state = twin(**sounded(device, "comb", 6, Radio(chain_turns="any"))[1]).state
    return [twin(**sounded(device, "beams", 2)[1], state=state).x_hat]


def not_a_number(device: torch.device) -> list[Tensor]:
    """Whether `step` names a pilot that is NaN."""
    pilots = during(sounded(device, "comb", 1)[1], 0)
    pilots["y"][1, 3] = math.nan
    try:
        et.load("learned").to(device).step(None, **pilots)
    except et.InputError as error:
        return [torch.tensor("NaN or Inf at [1, 3]" in str(error)).to(device)]
    raise RuntimeError("a pilot that is NaN was accepted")


def with_a_failure(device: torch.device) -> list[Tensor]:
    """The first link's solve ends in NaN, which must cost it that packet and the other link nothing."""
    twin, spoil = et.load("paper").to(device), torch.tensor([[math.nan], [1]]).to(device)
    assert isinstance(twin, Twin)
    propose = twin.refresh.propose
    with patch.object(twin.refresh, "propose", lambda *given: spoil * propose(*given)), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        track = twin(**sounded(device, "matrix", 1)[1])
    return [track.x_hat, track.decision]


def trained(model: str, kind: str, device: torch.device) -> list[Tensor]:
    """The loss and gradient of a training step, and how it moves the weights."""
    twin, (x, pilots) = et.load(model).double().to(device).requires_grad_(), sounded(device, kind, 3)
    assert isinstance(twin, BaseTwin)
    with twin.ungated():
        track = twin(**pilots, lag=1)
    loss = tracking_loss(track.x_hat, track.variance, x, 0.1) + smoothing_loss(track.x_smoothed, x)
    loss.backward()
    before = torch.nn.utils.parameters_to_vector(twin.parameters()).detach()
    torch.optim.SGD(twin.parameters(), 0.01).step()
    return [loss.detach(), torch.nn.utils.parameters_to_vector(twin.parameters()).detach() - before]


def as_a_graph(device: torch.device) -> list[Tensor]:
    """A CUDA graph's replays, where there are any, against the CPU's eager steps."""
    twin = et.load("unrolled", compile=device.type == "cuda").to(device)
    track = twin(**sounded(device, "hops", 5, "handset")[1], lag=1)
    return [track.H_hat, track.H_variance, track.x_smoothed]


def solved(device: torch.device) -> list[Tensor]:
    pilots = sounded(device, "matrix", 3)[1]
    y, phi, noise_var = pilots["y"], pilots["phi"], pilots["noise_var"]
    weights = torch.ones_like(phi[:, :, 0].real)
    found = [*et.UETFISTA(tol=1e-2).to(device)(y[:, 0], phi[:, 0], noise_var[:, 0], weights[:, 0])]
    for solver in (et.ETADMM(tol=0.05, method="direct"), et.ETADMM(2, method="cg")):
        found += solver.to(device)(y, phi, noise_var, 0 * phi[:, 0, 0], weights)
    return found


def cases() -> Iterator[tuple[str, Case]]:
    yield "the solvers alone", solved
    for kind in PILOTS:
        yield f"learned, {kind}", partial(tracked, "learned", kind)
    # These share their loops and operators, so the kinds of pilots take turns.
    for models, kinds in ((ON_BINS, [*PILOTS] * 2), (ON_GRID, ["comb"] * 3), (ON_GRID, ["hops", "beams", "scattered"])):
        for model, kind in zip(models, kinds, strict=True):
            yield f"{model}, {kind}", partial(tracked, model, kind)
    on_comb, heard = partial(tracked, "learned", "comb"), torch.ones(2, 3, 32, dtype=torch.bool)
    yield "learned, comb, settled", partial(on_comb, epochs=19)
    yield "learned, hops, handset", partial(tracked, "learned", "hops", epochs=5, radio="handset")
    yield "learned, hops, a large array", partial(tracked, "learned", "hops", epochs=5, radio="handset", grid=(8, 16))
    yield "learned, scattered, wifi", partial(tracked, "learned", "scattered", radio="wifi")
    yield "learned, comb, no noise_var", partial(on_comb, noise_var=None)
    yield "learned, comb, uneven times", partial(on_comb, time=torch.tensor([[0, 1, 3.5], [0, 2, 3]]))
    yield "learned, comb, first packet masked", partial(on_comb, mask=heard & (torch.arange(3) > 0).unsqueeze(-1))
    yield "learned, comb, some pilots masked", partial(on_comb, mask=heard & (torch.arange(32) % 7 > 0))
    yield "learned, beams after chain gains", beams_after_chain_gains
    yield "unrolled, hops, handset", partial(tracked, "unrolled", "hops", radio="handset")
    yield "unrolled, beams", partial(tracked, "unrolled", "beams")
    yield "unrolled, compiled", as_a_graph
    yield "learned, a pilot that is NaN", not_a_number
    yield "paper, a solve that fails", with_a_failure
    trainable = ("learned", "matrix"), ("learned", "hops"), ("learned-scalars", "scattered"), ("unrolled", "hops")
    for model, kind in trainable:
        yield f"{model}, {kind}, a training step", partial(trained, model, kind)


def difference(case: Case, device: torch.device, context: Callable[[], Any] = nullcontext) -> float:
    """The largest between the device's results and the CPU's, each over its largest value. NaN if any is NaN."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # some models are given pilots that do not suit them
        expected = case(CPU)
        with context():
            found = case(device)
            if astray := [n for n, result in enumerate(found) if result.device.type != device.type]:
                raise RuntimeError(f"results {astray} are not on {device}")
            found = [result.cpu() for result in found]
    pairs = ((a.to(torch.cdouble), b.to(torch.cdouble)) for a, b in zip(found, expected, strict=True))
    return float(torch.stack([(a - b).abs().max() / (b.abs().max() + 1e-30) for a, b in pairs]).max())


def agrees(device: torch.device, context: Callable[[], Any] = nullcontext) -> bool:
    """Print each case's `difference`."""
    verdicts = []
    for name, case in cases():
        verdicts.append((found := difference(case, device, context)) <= TOLERANCE)
        print(f"{name:46} {found:8.1e}  {'as on the CPU' if verdicts[-1] else 'DIFFERS'}", flush=True)
    return all(verdicts)
