"""Revise the syncs of a window's soundings on its likelihood."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.spectral.descent import Start, Unsolved, descend, first_step
from unfolded_et.engines.spectral.inference import tolerance
from unfolded_et.engines.spectral.moves import Moves
from unfolded_et.engines.spectral.revision import (
    Likelihood,
    SyncPrior,
    at_least,
    reconsidered,
    revised,
    sync_prior,
    unsteady,
)
from unfolded_et.engines.spectral.system import WindowSystem
from unfolded_et.engines.spectral.view import view_of
from unfolded_et.engines.spectral.window import PilotWindow
from unfolded_et.radio.receiver import Receiver
from unfolded_et.radio.synchroniser import Follows
from unfolded_et.radio.syncs import DELAY, GAIN, PHASE
from unfolded_et.sensing.tensors import any_along, lifted, may_be_set, pick

SOLVED_AT_ONCE, GRAM_TOLERANCE = 6, 1e-4
LONGEST_STEP = 1.5  # radians, bins or nepers; the likelihood is a parabola no further
JOINT_EFFORT, JOINT_TOLERANCE = 2, 0.1  # against a plain solve; the syncs converge last
# The blocks know only like components of two sub-bands. The cleaner the pilots, the more curvature they miss.
BLOCKS_SNR, BETWEEN_BLOCKS = 2.5, (0.3, 30.0)


class Revision(NamedTuple):
    """A window after a step on its snapshots' syncs."""

    window: PilotWindow
    receiver: Receiver
    pilots: Tensor  # z
    start: Start | None  # for solving that
    phase_variance: Tensor  # [B, A, L] by mode; see `SpectralBelief`


def revision(
    window: PilotWindow,
    receiver: Receiver,
    system: WindowSystem,
    pilots: Tensor,
    iterations: Tensor,
    follows: Follows,
    asked: Tensor,
) -> Revision:
    """One Gauss-Newton step on all snapshots' syncs and the channel, for those `asked` links [B] that wander.

    A step (φ, τ, g) of a snapshot's sync multiplies its pilots by exp(−jφ + jτf − g), for the tones' slopes f.
    On a fixed pattern the blocks stand for K.
    """
    receiver = at_least(receiver, system.shape[1])
    free, uncertain = free_snapshots(window, receiver), torch.zeros_like(system.variance[0, :, 0])
    with torch.set_grad_enabled(window.needs_gradient):
        moves, likelihood = _linearised(system, pilots)
    with torch.no_grad():
        receiver = reconsidered(receiver, follows, asked, free, likelihood, view_of(system))
        if not may_be_set(moving := unsteady(receiver).any(-1) & asked):
            return Revision(window, receiver, pilots, None, uncertain)
        prior = sync_prior(receiver, free & moving.unsqueeze(-1))
        if system.soundings > 1:
            between = (system.snr / BLOCKS_SNR).sqrt().clamp(*BETWEEN_BLOCKS)
            uncertain = _phase_variance(system, prior.relative_covariance(likelihood.curvature, between))
    with torch.set_grad_enabled(window.needs_gradient):
        if system.layout.fixed:
            step, dual = prior.posterior(likelihood.curvature, likelihood.gradient)[0], None
        else:
            step, dual = jointly(system, pilots, moves, likelihood, prior, iterations, moving)
        step = step.nan_to_num(0, 0, 0)
        step = step / (step.abs().amax((1, 2), keepdim=True) / LONGEST_STEP).clamp_min(1)
    window, moved = resynced(window, system, pilots, step.mT)
    moved = pick(moving, moved, pilots)
    with torch.set_grad_enabled(window.needs_gradient):
        start = None if dual is None else Start(dual, moved - system.covariance_times(dual), moving)
    return Revision(window, revised(receiver, step.mT), moved, start, uncertain)


def jointly(
    system: WindowSystem,
    pilots: Tensor,
    moves: Moves,
    likelihood: Likelihood,
    prior: SyncPrior,
    iterations: Tensor,
    links: Tensor,
) -> tuple[Tensor, Tensor]:
    """The step δ [B,3,W] of some `links` [B], and the dual.

    On hops the blocks underrate the curvature many times over, so they only precondition.
    """
    dual, residual = first_step(system, pilots, links)
    step, covariance = prior.posterior(likelihood.curvature, likelihood.determinant + moves.slope(dual))
    following, enough = system.by_blocks(moved := moves.times(step)), tolerance(system)
    if (modes := Unsolved.of(system, residual, enough, links)) is None:
        return step, dual + following
    left = modes.taken(residual + moved) - modes.covariance_times(modes.taken(following))
    more, further = modes.with_moves(left, moves, covariance, JOINT_EFFORT * iterations, JOINT_TOLERANCE * enough)
    return step + further, dual + following + more


def _linearised(system: WindowSystem, pilots: Tensor) -> tuple[Moves, Likelihood]:
    """J, and the likelihood as the blocks have it. In log det K, the spectra's own scale is left free."""
    dual = system.by_blocks(pilots)
    signal = (pilots - system.noise * dual) * (system.filled > 0)
    moves = Moves(torch.stack([-1j * signal, 1j * system.along_tones(signal, _slopes(system)), -signal], 1))
    slope, freedom = moves.slope(dual), system.freedom.sum(-1)
    by_gain = -system.freedom * (slope[:, GAIN].sum(-1) / lifted(freedom)).unsqueeze(-1)
    determinant, curvature = pad(by_gain.unsqueeze(1), (0, 0, GAIN, 0)), moves.curvature(system.inverse)
    excess = (pilots.conj() * dual).real.sum((1, 2, 3)) - system.values
    fading = excess, freedom, system.relative_error, system.paths
    return moves, Likelihood(slope + determinant, determinant, curvature, *fading)


def free_snapshots(window: PilotWindow, receiver: Receiver) -> Tensor:
    """Those whose syncs the `receiver` holds, [B,W]. A map has none, and a sounding that is kept long has lost it."""
    snapshots = window.age.shape[1]
    same = (window.age - receiver.age[:, :snapshots]).abs() < 1e-3
    return any_along(window.heard.flatten(2)) & receiver.heard[:, :snapshots] & same


@torch.no_grad()
def phase_gram(system: WindowSystem, pilots: Tensor, iterations: Tensor) -> Tensor:
    """z_iᴴ K⁻¹ z_j [B,W,W] between the snapshots' own pilots."""
    alone = torch.eye(system.shape[1], device=pilots.device)[:, None, :, None, None]
    solved = [descend(system, part * pilots, iterations, GRAM_TOLERANCE) for part in alone.split(SOLVED_AT_ONCE)]
    dual, residual = (torch.cat(parts).flatten(2).transpose(0, 1) for parts in zip(*solved, strict=True))
    # With the second term, the error is of the second order in what the iterations have left.
    by_snapshot = dual.unflatten(-1, (system.shape[1], -1)).transpose(1, 2)
    gram = torch.linalg.vecdot(pilots.flatten(2).unsqueeze(2), by_snapshot) + dual.conj() @ residual.mT
    return (gram + gram.mH) / 2


def resynced(window: PilotWindow, system: WindowSystem, pilots: Tensor, step: Tensor) -> tuple[PilotWindow, Tensor]:
    """The window and its z, once the snapshots' syncs have taken a `step` [B,W,3]."""
    turn, delay, rise = step[..., None, None].unbind(2)

    def factor(slopes: Tensor) -> Tensor:
        return torch.polar((-rise).exp(), delay * slopes - turn)

    values = window.values * factor(system.band.slopes(step.dtype))
    window = window._replace(values=values, noise=window.noise * (-2 * step[..., GAIN]).exp())
    return window, system.along_tones(pilots, factor(_slopes(system)))


def _phase_variance(system: WindowSystem, covariance: Tensor) -> Tensor:
    """[B,A,L]: the variance of the phase between the newest sounding and the surest that heard a mode and a tone."""
    band, slopes = system.band, system.band.slopes(covariance.dtype)
    own, shared = covariance.diagonal(0, 2, 4), covariance[..., 0].transpose(2, 3)
    apart = (own + own[..., :1] - shared - shared.transpose(1, 2)).unsqueeze(-1)
    by_tone = apart[:, PHASE, PHASE] - 2 * slopes * apart[:, PHASE, DELAY] + slopes.square() * apart[:, DELAY, DELAY]
    # Each tone goes with the nearest of a snapshot's template, if that is no further off than half a gap.
    template, tones = system.layout.template, system.layout.tones
    tone = torch.arange(band.tones, device=slopes.device).expand(*tones.shape[:3], -1)
    margin = template[-1] // max(len(template) - 1, 1) // 2
    nearest = torch.searchsorted(tones.contiguous(), tone - margin).clamp_max(len(template) - 1)
    hears = (tone >= tones[..., :1] - margin) & (tone <= tones[..., -1:] + margin) & (system.shares.unsqueeze(-1) > 0)
    if system.layout.cuts:
        hears = hears & system.heard.any(2, keepdim=True).gather(-1, nearest)
    return by_tone.unsqueeze(2).masked_fill(~hears, torch.inf).amin(1).nan_to_num(posinf=0).relu()


def _slopes(system: WindowSystem) -> Tensor:
    """Of each snapshot's tones, [B,W,1,M]."""
    band = system.band
    return (system.layout.tones - (band.tones - 1) / 2).to(system.noise) * band.turn_per_bin
