"""What a link's record says of its variance.

The Gaussian model knows nothing of how well it has lately foreseen its pilots, nor of how hard its radio is to follow.
A small network reads both, and scales the variances of the error and of the phase.
"""

import math

import torch
from torch import Tensor

from unfolded_et.engines.spectral.belief import SpectralBelief
from unfolded_et.engines.spectral.learner import SUMMARY, Network
from unfolded_et.engines.spectral.system import WindowSystem
from unfolded_et.radio.receiver import Receiver, new_receiver
from unfolded_et.radio.syncs import COMMON
from unfolded_et.sensing.tensors import positive

RECORD = 35  # features
LARGEST = 2.0  # of a factor's log


class Calibration(Network):
    def __init__(self, width: int) -> None:
        super().__init__(SUMMARY + RECORD, width, (0.0, 0.0))

    def log_factors(self, features: Tensor) -> Tensor:
        """[2,B]: on the error's variance, and on the phase's."""
        return LARGEST * (self(features).T / LARGEST).tanh()


@torch.no_grad()
def features_of(
    belief: SpectralBelief,
    before: SpectralBelief,
    system: WindowSystem,
    receiver: Receiver | None,
    aliased: Tensor,
    age: Tensor,
) -> Tensor:
    """[B, SUMMARY + RECORD], free of units. The belief's `phase_variance` is the syncs', and `aliased` the aliases'."""
    window, layout, receiver = belief.link.window, system.layout, receiver or new_receiver(belief.scale.detach())
    error, weights = positive(system.estimate_error), system.mode_power / positive(system.mode_power.sum(-1, True))
    synced, aliased = ((part.mean(-1) * weights).sum(-1) for part in (belief.phase_variance, aliased))
    shares = torch.stack([synced, receiver.error.mean(-1), system.relative_error, aliased], -1)
    level = window.usual_level
    burst = (window.level[:, 0] - level).mean(-1)
    signs = [belief.surprise, belief.excess, level.mean(-1), level.amax(-1) - level.mean(-1), burst / 2]
    steps = torch.cat([receiver.hypothesis(parameter).variance for parameter in range(COMMON)], -1)
    unsteady = [1 - chances[:, 0] for chances in receiver.chances[1:]]
    flags = window.has_beams, system.regular, bool(layout.cuts), belief.noise_known
    sizes = len(layout.template) / 32, system.shape[2] / 8, system.soundings, layout.stride
    pattern = [torch.full_like(error, value) for value in (*flags, *(math.log(size) / 2 for size in sizes))]
    logs = [error.log() / 4, positive(system.snr).log() / 4, age.to(error).clamp_max(40).log1p() / 2]
    parts = torch.stack([*logs, *signs, *unsteady, *pattern], -1)

    # What is new in this epoch, and how much evidence one sounding holds
    expected = 1 + system.relative_error * system.snr
    latest = [
        3 * (belief.surprise - before.surprise),
        (receiver.misfit / expected + 0.1).log(),
        (window.noise[:, 0] / positive(window.noise.median(1).values)).log() / 2,
        1 - system.live.to(error).mean(-1),
        positive(system.paths).log() / 2,
        system.freedom[:, 0].log1p() / 3,
        (system.freedom.sum(-1) / positive(system.values) + 0.01).log() / 2,
        ((weights * level.exp()).sum(-1).log() - level.mean(-1)) / 2,
    ]
    doubts = (shares / error.unsqueeze(-1)).log1p() / 2, (300 * steps).log1p() / 4
    return torch.cat([belief.summary, torch.cat([parts, *doubts, torch.stack(latest, -1)], -1).clamp(-3, 3)], -1)
