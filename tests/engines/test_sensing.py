"""The unrolled twin's operator and FISTA's problem on it, against dense algebra."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import assert_close, normal

import unfolded_et as et
from unfolded_et.engines.unrolled.correction import Correction
from unfolded_et.engines.unrolled.layout import layout_of
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.pilots import Pilots, Sounding
from unfolded_et.engines.unrolled.sensing import Crosstalk, Sensing
from unfolded_et.sensing.planes import Planes

ANTENNAS, TONES = 3, 20
KINDS = "comb", "masks", "beams", "ports", "all"


def real(values):
    return None if values is None else torch.view_as_real(torch.from_numpy(np.array(values, complex)))


def drawn(kind, delay_range=(0, 0.2)):
    """The sensing of one receiver, its pilots y [N] and their dense Φ [N,P,M,D], in the first link's units."""
    rng = np.random.default_rng(0)
    layout = layout_of((ANTENNAS, TONES), None, None, delay_range, torch.double, torch.device("cpu"))
    ports, rows = 1 + (kind in ("ports", "all")), 2 if kind in ("beams", "all") else ANTENNAS
    beams = 5 * normal(rng, rows, ANTENNAS) if rows < ANTENNAS else None
    symbols = normal(rng, 1, ports, TONES) * [[1], [4]] if ports > 1 else None
    mask = rng.random((rows, TONES)) < 0.6 if kind in ("masks", "all") else np.arange(TONES)[None] % 2 == 0
    y, modes = normal(rng, rows, TONES) * mask, np.linalg.qr(normal(rng, ports, ANTENNAS, ANTENNAS))[0]
    cold = Memory.cold(ports, layout, 1)
    memory = cold._replace(
        modes=Planes.of(torch.from_numpy(modes)).packed() - layout.dft,
        centre=cold.centre + torch.from_numpy(rng.normal(size=(ports, 3, 1))),
        chains=torch.from_numpy(rng.normal(size=(ports, 2, ANTENNAS)) * [[1], [0]]),
        unit=cold.unit + 1,
    )
    each = [None if part is None else np.stack([part] * ports) for part in (y, mask, beams)]
    ones = torch.ones(ports, dtype=torch.double)
    pilots = Pilots.of(
        Sounding(real(each[0]), torch.from_numpy(each[1]), ones, ones, real(each[2]), real(symbols)), layout
    )

    sent = np.ones((1, TONES)) if symbols is None else symbols[0]
    phase, timing = memory.centre.numpy()[:, 0], memory.centre.numpy()[:, 1]
    radio = np.exp(1j * (phase - 2 * np.pi * timing * (np.arange(TONES) - (TONES - 1) / 2) / TONES))
    paths = np.exp(-2j * np.pi * np.outer(layout.places, layout.delay)) / layout.tones**0.5
    mixed = (np.eye(ANTENNAS) if beams is None else beams) @ (np.exp(1j * memory.chains.numpy()[:, 0, :, None]) * modes)
    heard = np.broadcast_to(mask, y.shape)
    scale = np.abs(pilots.y.complex()[0].numpy()).max() / np.abs(y).max()
    return (
        Sensing.of(pilots, memory),
        scale * y[heard],
        scale * np.einsum("prm,pk,kd->rkpmd", mixed, sent * radio, paths)[heard],
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_layers_reach_the_minimum_that_cvxpy_finds(kind):
    (phi, y, dense), rng = drawn(kind), np.random.default_rng(1)
    prior, weights = rng.uniform(0.2, 2, (2, *dense.shape[1:]))
    # A louder port has less of the receiver's noise in its own units.
    lam, mu, loudness = 0.3, 1.5, (phi.size / phi.size[0]).square().numpy()
    noise = 0.5 * np.mean(np.abs(y) ** 2) / loudness
    problem = Correction.of(Crosstalk.of(phi), phi.heard, *map(torch.from_numpy, (prior, noise, weights)))
    solver = et.UETFISTA(1500, lam, mu)
    solver.factors.step.fill_(-0.7)  # under a momentum near one, whole steps would circle about the minimum
    found = problem.solved(solver).complex()

    u, ridge, sparse = cp.Variable(prior.size, complex=True), mu * noise / prior, lam * problem.scale.numpy() * weights
    fit = cp.sum_squares(y - dense.reshape(len(y), -1) @ u) + (loudness * ridge).ravel() @ cp.square(cp.abs(u))
    cp.Problem(cp.Minimize(fit / 2 + (loudness * sparse).ravel() @ cp.abs(u))).solve(cp.CLARABEL)
    assert 0 < found.count_nonzero() < found.numel()
    assert_close(found.flatten(), u.value, 3e-3)


@pytest.mark.parametrize("kind", KINDS[:4])
def test_blur_and_crosstalk_are_the_power_that_each_bin_sees(kind):
    phi, _, dense = drawn(kind, None)
    pattern, prior = phi.pilots.pattern, torch.from_numpy(np.random.default_rng(1).exponential(size=dense.shape[1:]))
    if kind == "ports":  # the pattern's blur is that of symbols with one size, so only the others' part is exact
        prior[0] = 0
    columns = dense.reshape(len(dense), -1)
    seen = np.abs(columns.conj().T @ columns) ** 2 @ prior.flatten().numpy() / (np.abs(columns) ** 2).sum(0)
    own, spilled = pattern.blurred(prior, 2 * prior), Crosstalk.of(phi).spilled(prior, 2 * prior)
    for times, blur, spill in zip((1, 2), own, spilled, strict=True):
        # Of masks that differ by antenna, it keeps the mean over their phases.
        tolerance = 0.15 if kind == "masks" else 1e-3
        assert_close((phi.coverage * blur + spill)[0], times * seen.reshape(prior.shape)[0], tolerance)


@pytest.mark.parametrize(
    ("codes", "rooms"),
    [
        (np.exp(-2j * np.pi * np.outer([0, 1 / 8], range(16))), [(7 / 8, 1 / 8), (1 / 8, 7 / 8)]),
        (np.tile([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1]], 4), [(1 / 4, 1 / 4)] * 3),
        (np.exp(2j * np.pi * np.random.default_rng(0).random((2, 16))), [(1, 1)] * 2),
    ],
    ids=["shifts", "Walsh", "sequences"],
)
def test_symbols_tell_where_the_next_ports_paths_appear(codes, rooms):
    layout, ports = layout_of((1, 32), None, None, None, torch.double, torch.device("cpu")), len(codes)
    symbols, ones = np.zeros((1, ports, 32), complex), torch.ones(ports, dtype=torch.double)
    symbols[..., ::2] = codes
    y = real(np.ones((ports, 1, 1)) * (symbols[0, 0] != 0))
    pilots = Pilots.of(Sounding(y, y.any(-1), ones, ones, None, real(symbols)), layout)
    assert_close(pilots.pattern.room[..., 0], np.array(rooms, float), 1e-5)
