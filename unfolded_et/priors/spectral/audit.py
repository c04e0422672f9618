"""What a link's record says of its variance.

The Gaussian model knows nothing of how well it has lately foreseen its pilots, nor of how hard its radio is to follow.
A small network reads both, and scales the variance and the frames' share in it.
"""

import torch
from torch import Tensor

from unfolded_et.priors.spectral.belief import SpectralBelief
from unfolded_et.priors.spectral.learner import SUMMARY, Network
from unfolded_et.priors.spectral.system import WindowSystem
from unfolded_et.sensing.tensors import positive
from unfolded_et.tracking.receiver.frames import COMMON
from unfolded_et.tracking.receiver.record import Receiver, new_receiver

RECORD = 18  # features
LARGEST = 3.0  # of a factor's log


class Audit(Network):
    def __init__(self, width: int) -> None:
        super().__init__(SUMMARY + RECORD, width, (0.0, 0.0))

    def log_factors(self, belief: SpectralBelief, system: WindowSystem, receiver: Receiver | None) -> Tensor:
        """[2,B]: on the variance, and on the slack."""
        record = _record(belief, system, receiver or new_receiver(belief.scale.detach()))
        return LARGEST * (self(torch.cat([belief.summary, record], -1)).T / LARGEST).tanh()


@torch.no_grad()
def _record(belief: SpectralBelief, system: WindowSystem, receiver: Receiver) -> Tensor:
    """[B,RECORD], free of units."""
    window, layout = belief.link.window, system.layout
    error = positive(system.variance[0, :, 0].mean((1, 2)) / system.mode_power.mean(-1))
    shares = torch.stack([belief.slack.mean((1, 2)), receiver.error.mean(-1), system.relative_error], -1)
    level = window.usual_level
    signs = [belief.surprise, belief.excess, level.mean(-1), level.amax(-1) - level.mean(-1)]
    steps = torch.cat([receiver.rung(parameter).variance for parameter in range(COMMON)], -1)
    unsteady = [1 - chances[:, 0] for chances in receiver.chances[1:]]
    pattern = [torch.full_like(error, flag) for flag in (window.has_beams, system.regular, bool(layout.cuts))]
    parts = torch.stack([error.log() / 4, *signs, *unsteady, *pattern], -1)
    return torch.cat([parts, (shares / error.unsqueeze(-1)).log1p() / 2, (300 * steps).log1p() / 4], -1).clamp(-3, 3)
