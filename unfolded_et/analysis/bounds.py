"""Bayesian Cramér-Rao bounds for one update and for a window, in the caller's units.

Axes: B problems, L window epochs, M pilots, N bins, S bins of a known support.
"""

import torch
from torch import Tensor

from unfolded_et.sensing.checks import check_complex, check_finite, check_positive, check_shape
from unfolded_et.settings import require


def posterior_covariance(phi: Tensor, noise_var: Tensor, variance: Tensor, mu: float = 0.0) -> Tensor:
    """(V⁻¹ + ΦᴴΦ/σ² + μI)⁻¹ [B,N,N] for phi [B,M,N], noise_var [B] and V = diag(variance [B,N]).

    This is eq:posterior-covariance. A bin with zero variance stays exactly known.
    """
    information = _data_information(phi, noise_var, "BMN")
    _check_variance("variance", variance, phi, or_zero=True)
    require(mu >= 0, f"mu is {mu}; it must be at least 0")
    # In units of the prior's deviations the matrix is at least I, whatever the data's scale.
    deviation = (variance / (1 + mu * variance)).sqrt()
    scale = deviation.unsqueeze(-1) * deviation.unsqueeze(-2)
    return scale * torch.linalg.inv(scale * information + torch.eye(phi.shape[-1], device=phi.device))


def conditional_bcrlb(columns: Tensor, noise_var: Tensor, variance: Tensor) -> Tensor:
    """The least error covariance [B,S,S] of a correction whose support is known (eq:bcrlb-matrix).

    `columns` [B,M,S] are Φ's on that support, `variance` [B,S] is the prior's there, and noise_var is [B].
    See eq:data-prior-information, eq:online-bcrlb.
    """
    return posterior_covariance(columns, noise_var, variance)


def data_only_bound(columns: Tensor, noise_var: Tensor) -> Tensor:
    """The same without a prior: [B,S,S] for columns [B,M,S] and noise_var [B] (eq:data-only-crlb)."""
    information = _data_information(columns, noise_var, "BMS")
    independent = bool((torch.linalg.matrix_rank(columns) == columns.shape[-1]).all())
    require(independent, "the support's columns are dependent, so pilots alone bound nothing; use conditional_bcrlb")
    return torch.linalg.inv(information)


def normalized_bound(covariance: Tensor, channel_energy: Tensor | float) -> Tensor:
    """A bound [...,S,S] as a linear NMSE [...], given the mean of ‖x‖² (eq:normalized-bcrlb)."""
    return covariance.diagonal(0, -2, -1).real.sum(-1) / channel_energy


def window_information(
    phi: Tensor, noise_var: Tensor, anchor_variance: Tensor, process_variance: Tensor, transition: Tensor | None = None
) -> Tensor:
    """The information [B,LN,LN] on a window's states, oldest first (eq:window-information).

    Args:
        phi: [B,L,M,N]. An epoch of zeros has no pilots.
        noise_var: [B,L].
        anchor_variance: [B,N], of the first state about its prediction.
        process_variance: [B,N], of each later step.
        transition: F between neighbouring epochs, [B,L-1,N,N]. Default: the identity.
    """
    data = _data_information(phi, noise_var, "BLMN")
    batch, length, _, bins = phi.shape
    _check_variance("anchor_variance", anchor_variance, phi)
    _check_variance("process_variance", process_variance, phi)
    if transition is None:
        transition = torch.eye(bins, device=phi.device).expand(batch, length - 1, bins, bins)
    wanted = [batch, length - 1, bins, bins]
    require(list(transition.shape) == wanted, f"transition has shape {list(transition.shape)}; reshape it to {wanted}")
    blocks = phi.new_zeros(batch, length, bins, length, bins)
    for t in range(length):
        precision = (process_variance if t else anchor_variance).reciprocal()
        blocks[:, t, :, t] = data[:, t] + precision.diag_embed()
        if t:
            step = transition[:, t - 1].to(phi.dtype)
            coupling = precision.unsqueeze(-1) * step
            blocks[:, t - 1, :, t - 1] += step.mH @ coupling
            blocks[:, t, :, t - 1], blocks[:, t - 1, :, t] = -coupling, -coupling.mH
    return blocks.reshape(batch, length * bins, length * bins)


def window_bound(
    phi: Tensor, noise_var: Tensor, anchor_variance: Tensor, process_variance: Tensor, transition: Tensor | None = None
) -> Tensor:
    """The least error covariance [B,LN,LN] of a window (eq:window-bcrlb); arguments as in `window_information`."""
    return torch.linalg.inv(window_information(phi, noise_var, anchor_variance, process_variance, transition))


def window_marginals(bound: Tensor, length: int) -> Tensor:
    """Each epoch's own block [B,L,N,N] of a `window_bound` [B,LN,LN] (eq:marginal-window-bound)."""
    require(length >= 1 and bound.shape[-1] % length == 0, f"{length} epochs do not divide {bound.shape[-1]} rows")
    return bound.unflatten(-1, (length, -1)).unflatten(1, (length, -1)).diagonal(0, 1, 3).movedim(-1, 1)


def _data_information(phi: Tensor, noise_var: Tensor, axes: str) -> Tensor:
    check_complex("phi", phi)
    check_shape("phi", phi.shape, axes)
    check_shape("noise_var", noise_var.shape, axes[:-2], **dict(zip(axes[:-2], phi.shape, strict=False)))
    check_finite("phi", phi)
    check_positive("noise_var", noise_var)
    return phi.mH @ phi / noise_var[..., None, None]


def _check_variance(name: str, variance: Tensor, phi: Tensor, or_zero: bool = False) -> None:
    check_shape(name, variance.shape, "BN", B=len(phi), N=phi.shape[-1])
    check_positive(name, variance, or_zero)
