"""What training minimises. All terms are natural logs, so that every SNR counts alike."""

import torch
from torch import Tensor

from unfolded_et.engines.unrolled import chains, radio
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.evaluation.scoring.expectation import Miss
from unfolded_et.sensing.tensors import energy, power

# No gain below -60 dB is worth a gradient.
FLOOR = 1e-6
PREDICTION_WEIGHT, RADIO_WEIGHT = 0.4, 0.25


def tracking_loss(x_hat: Tensor, variance: Tensor, x: Tensor, calibration: float, limit: float | None = None) -> Tensor:
    """For estimates, their claimed variance and the truth, all [B,T,N]. All-zero epochs are left out.

    The log of the mean NMSE is what gets reported, and hard epochs rule it; the mean of the log
    keeps the quiet epochs improving. The variance is held to the error by its likelihood, per bin
    and in total. There an error counts as at most `limit` times its claim.
    """
    size = energy(x)
    known = size > 0
    size = torch.where(known, size, 1).unsqueeze(-1)

    def over_epochs(values: Tensor) -> Tensor:
        return (values * known).sum(1) / known.sum(1).clamp_min(1)

    errors, claimed = power(x_hat - x) / size, variance / size
    nmse = errors.sum(-1) + FLOOR
    accuracy = 0.6 * (over_epochs(nmse) + FLOOR).log() + 0.4 * over_epochs(nmse.log())
    # Bins far below the mean error hardly matter, and their likelihood would swamp the rest.
    floor = 0.3 * nmse.detach().unsqueeze(-1) / x.shape[-1]
    per_bin = over_epochs(_likelihood(claimed + floor, errors + floor, limit).mean(-1))
    in_total = _likelihood(over_epochs(claimed.sum(-1)) + FLOOR, over_epochs(nmse), limit)
    return (accuracy + calibration * (0.2 * per_bin + in_total)).mean()


def forecast_loss(miss: Miss, calibration: float, limit: float | None = None) -> Tensor:
    """The negative log likelihood, per pilot, of the pilots under their forecast; each field of `miss` is [B,T].

    Its mean is judged at the variance that suits each epoch best, so that neither a wrong noise level nor a burst
    of interference bends it. The claimed variance is held to the miss as in `tracking_loss`.
    """
    actual, claimed = (torch.where(miss.valid, each, 1) for each in (miss.power, miss.claimed + miss.noise))
    terms = (actual + FLOOR * claimed.detach()).log() + calibration * _likelihood(claimed, actual, limit)
    return (terms * miss.valid).sum() / miss.valid.sum().clamp_min(1)


def _likelihood(claimed: Tensor, actual: Tensor, limit: float | None) -> Tensor:
    actual = actual if limit is None else actual.minimum(limit * claimed)
    return claimed.log() + actual.detach() / claimed


def smoothing_loss(smoothed: Tensor, x: Tensor) -> Tensor:
    """The log NMSE of a window [B,L,N], mostly of its oldest epoch, which is the one reported."""
    size = energy(x)
    logs = (energy(smoothed - x) / torch.where(size > 0, size, 1) + FLOOR).log() * (size > 0)
    return 0.8 * logs[:, 0].mean() + 0.2 * logs.mean()


def radio_loss(memory: Memory, wander: Tensor) -> Tensor:
    """The cross entropy of the unrolled twin's odds on its radio and its chains, against the true `wander` [B,5].

    The error alone hardly teaches them: a link that believes in a wandering timing makes its own timing wander.
    """
    odds = torch.cat([memory.odds, memory.chain_odds], 1)
    hypotheses, first = (
        torch.cat(pair).to(odds) for pair in ((radio.WANDER, chains.WANDER), (radio.CHANCES, chains.CHANCES))
    )
    floor = hypotheses[:, 1:2] / 8
    distance = ((wander.nan_to_num()[..., None] + floor) / (hypotheses + floor)).log()
    truth = (-distance.square()).softmax(-1) * wander.isfinite()[..., None]
    return -(truth * (odds + first.log()).log_softmax(-1)).sum(-1).mean()
