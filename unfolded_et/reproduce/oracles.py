"""Estimators that are told part of the truth. They mark limits in experiments; no receiver can run them."""

import torch
from torch import Tensor

from unfolded_et.analysis.bounds import conditional_bcrlb
from unfolded_et.channels.simulator import SparseScenario, Trajectories
from unfolded_et.engines.bins.align import AlignSettings, align
from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.pilots import split_pilots
from unfolded_et.solvers.debias import Support, debias
from unfolded_et.solvers.gaussian import exact_posterior
from unfolded_et.twin.inputs import Observation


def support_of(mask: Tensor) -> Support:
    """The bins that `mask` [B,N] marks."""
    marked, index = mask.int().topk(max(1, int(mask.sum(-1).max())))
    return Support(index, marked.bool())


def innovation_least_squares(y: Tensor, phi: PilotOperator, prediction: Tensor, changed: Tensor) -> Tensor:
    """Correct `prediction` [B,N] by least squares on pilots y [B,M], in the bins that truly `changed` [B,N]."""
    return prediction + debias(y - phi.apply(prediction), phi, support_of(changed))


def posterior_mean(y: Tensor, phi: PilotOperator, noise_var: Tensor, prediction: Tensor, variance: Tensor) -> Tensor:
    """Correct `prediction` [B,N], told its error's true `variance` [B,N], zero off the support.

    This is eq:oracle-posterior, for y [B,M] and noise_var [B].
    """
    index = support_of(variance > 0).index
    covariance = conditional_bcrlb(phi.columns(index), noise_var, variance.gather(-1, index))
    match = phi.adjoint(y - phi.apply(prediction)).gather(-1, index) / noise_var.unsqueeze(-1)
    return prediction.scatter_add(-1, index, (covariance @ match.unsqueeze(-1)).squeeze(-1))


def track_innovations(truth: Trajectories, pilots: Observation, rows: int | None = None) -> Tensor:
    """[B,T,N] from each epoch's first `rows` pilots, told the last true channel and which bins have changed since."""
    assert truth.x0 is not None
    estimates = []
    for t, x in enumerate(truth.x.unbind(1)):
        epoch, previous = pilots.epoch(t), truth.x[:, t - 1] if t else truth.x0
        phi = epoch.operator().at((slice(None), slice(rows)))
        estimates.append(innovation_least_squares(epoch.y[:, :rows], phi, previous, x != previous))
    return torch.stack(estimates, 1)


def support_kalman(truth: Trajectories, pilots: Observation, scenario: SparseScenario, aligns: bool = False) -> Tensor:
    """[B,T,N] from a Kalman filter that is told each epoch's support and the variances of ordinary change and birth.

    It is not told of a blockage. If it `aligns`, it follows the common phase from the pilots, as our filters do.
    """
    assert truth.x0 is not None and pilots.noise_var is not None
    drift = scenario.change_std**2 * scenario.changing_paths / scenario.paths
    mean, known, jitter = truth.x0, truth.x0 != 0, None
    covariance = (known * 10 ** (scenario.start_error_db / 10) / scenario.paths).to(mean.dtype).diag_embed()
    estimates = []
    for t, support in enumerate((truth.x != 0).unbind(1)):
        whitening = pilots.noise_var[:, t, None].rsqrt()
        phi = pilots.epoch(t).operator().scaled(whitening)
        white = split_pilots(pilots.y[:, t] * whitening, phi, None, 0)
        aligned = align(AlignSettings("phase" if aligns else "identity"), mean * support, white, jitter)
        mean, covariance = aligned.gain * mean * support, covariance * (support.unsqueeze(-1) & support.unsqueeze(-2))
        process = support * torch.where(known, drift, scenario.birth_variance)
        found = exact_posterior(white.all.residual(mean), phi, process, covariance, full=True)
        assert found.covariance is not None
        mean, covariance, known, jitter = mean + found.mean, found.covariance, support, aligned.jitter
        estimates.append(mean)
    return torch.stack(estimates, 1)
