"""What a link's record says of its variance.

The Gaussian model knows nothing of how well it has lately foreseen its pilots, nor of how hard its radio is to follow.
A small network reads both, and scales the variance and the frames' share in it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.priors.spectral.belief import SpectralBelief
from unfolded_et.priors.spectral.learner import SUMMARY, Network
from unfolded_et.priors.spectral.system import WindowSystem
from unfolded_et.sensing.tensors import positive
from unfolded_et.tracking.receiver.frames import COMMON
from unfolded_et.tracking.receiver.record import Receiver, new_receiver

RECORD = 26  # features
LARGEST = 3.0  # of a factor's log
USUAL_SLACK = -3.0  # the log of what it adds before training, over the claimed error


class Verdict(NamedTuple):
    """Each is [B]."""

    on_variance: Tensor  # the log of a factor
    on_slack: Tensor  # a factor on the frames' slack
    slack: Tensor  # and more of it, which shrinks an estimate that may be mostly interference


class Audit(Network):
    def __init__(self, width: int) -> None:
        super().__init__(SUMMARY + RECORD, width, (0.0, 0.0, 0.0))

    def verdict(self, belief: SpectralBelief, system: WindowSystem, receiver: Receiver | None, age: Tensor) -> Verdict:
        error = positive(system.variance[0, :, 0].mean((1, 2)) / system.mode_power.mean(-1))
        record = _record(belief, system, receiver or new_receiver(belief.scale.detach()), age, error)
        found = LARGEST * (self(torch.cat([belief.summary, record], -1)).T / LARGEST).tanh()
        return Verdict(found[0], found[1].exp(), error * (2 * found[2] + USUAL_SLACK).exp())


@torch.no_grad()
def _record(belief: SpectralBelief, system: WindowSystem, receiver: Receiver, age: Tensor, error: Tensor) -> Tensor:
    """[B,RECORD], free of units, for a link whose blocks claim this relative `error` [B]."""
    window, layout = belief.link.window, system.layout
    shares = torch.stack([belief.slack.mean((1, 2)), receiver.error.mean(-1), system.relative_error], -1)
    level = window.usual_level
    burst = (window.level[:, 0] - level).mean(-1)
    signs = [belief.surprise, belief.excess, level.mean(-1), level.amax(-1) - level.mean(-1), burst / 2]
    steps = torch.cat([receiver.rung(parameter).variance for parameter in range(COMMON)], -1)
    unsteady = [1 - chances[:, 0] for chances in receiver.chances[1:]]
    flags = window.has_beams, system.regular, bool(layout.cuts), belief.noise_known
    sizes = len(layout.template) / 32, system.shape[2] / 8, system.soundings, layout.stride
    pattern = [torch.full_like(error, value) for value in (*flags, *(math.log(size) / 2 for size in sizes))]
    logs = [error.log() / 4, positive(system.snr).log() / 4, age.to(error).clamp_max(40).log1p() / 2]
    parts = torch.stack([*logs, *signs, *unsteady, *pattern], -1)
    return torch.cat([parts, (shares / error.unsqueeze(-1)).log1p() / 2, (300 * steps).log1p() / 4], -1).clamp(-3, 3)
