"""What a link's record says of its variance.

The Gaussian model knows nothing of how well it has lately foreseen its pilots, nor of how hard its radio is to follow.
A small network reads both, and scales the variance and the slack.
"""

import math

import torch
from torch import Tensor

from unfolded_et.priors.spectral.belief import SpectralBelief
from unfolded_et.priors.spectral.learner import SUMMARY, Network
from unfolded_et.priors.spectral.system import WindowSystem
from unfolded_et.sensing.tensors import positive
from unfolded_et.tracking.receiver.frames import COMMON
from unfolded_et.tracking.receiver.record import Receiver, new_receiver

RECORD = 26  # features
LARGEST = 2.0  # of a factor's log


class Audit(Network):
    def __init__(self, width: int) -> None:
        super().__init__(SUMMARY + RECORD, width, (0.0, 0.0))

    def log_factors(self, features: Tensor) -> Tensor:
        """[2,B]: on the variance, and on the slack."""
        return LARGEST * (self(features).T / LARGEST).tanh()


@torch.no_grad()
def features_of(belief: SpectralBelief, system: WindowSystem, receiver: Receiver | None, age: Tensor) -> Tensor:
    """[B, SUMMARY + RECORD], free of units."""
    window, layout, receiver = belief.link.window, system.layout, receiver or new_receiver(belief.scale.detach())
    error = positive(system.variance[0, :, 0].mean((1, 2)) / system.mode_power.mean(-1))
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
    record = torch.cat([parts, (shares / error.unsqueeze(-1)).log1p() / 2, (300 * steps).log1p() / 4], -1)
    return torch.cat([belief.summary, record.clamp(-3, 3)], -1)
