"""A young link's second look at its first rounds of hops, moving combs or beams.

Until such pilots have come round, a forecast cannot show that the radio's phase wanders. If it does, the spectra have
been learned from snapshots that do not fit together, and would hold them in those wrong phases for good.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.spectral import radio
from unfolded_et.engines.spectral.aliases import Onsets
from unfolded_et.engines.spectral.belief import Link, SpectralBelief, merged
from unfolded_et.engines.spectral.inference import Fit, Inference
from unfolded_et.engines.spectral.pattern import layout_of
from unfolded_et.engines.spectral.phases import searched
from unfolded_et.engines.spectral.revision import at_least, revised, unsteady, with_chances
from unfolded_et.engines.spectral.view import view_of
from unfolded_et.radio.receiver import Receiver
from unfolded_et.radio.synchroniser import Follows
from unfolded_et.radio.syncs import COMMON, PHASE
from unfolded_et.sensing.tensors import may_be_set, pick
from unfolded_et.twin.parts import map_tensors

AGES = 5, 8, 12, 18, 27, 40
BLUR = 0.25  # of the delays that one sounding tells apart; wrong phases spoil the spectra only within those
FILLED = 0.03  # with this share of the power expected beyond the range, the paths may lie at any image
LEANING = 0.05  # towards the earlier ones; it adds up over the paths, and so decides only if most of them agree
ALWAYS = 8  # up to this age even a radio that seems ideal is reviewed


def is_due(receiver: Receiver, age: Tensor, snapshots: int) -> Tensor:
    """[B], for a window of so many `snapshots`."""
    doubtful = (age <= ALWAYS) | unsteady(receiver).any(-1)
    return torch.isin(age, age.new_tensor(AGES)) & (age < snapshots) & doubtful


def reviewed(
    inference: Inference,
    belief: SpectralBelief,
    onsets: Onsets,
    receiver: Receiver,
    due: Tensor,
    iterations: Tensor,
    follows: Follows,
) -> tuple[Link, Receiver, Tensor]:
    """Search all phases under blurred spectra. Links [B] whose radio wanders learn the spectra anew in those phases."""
    link, band, layout = belief.link, belief.band, layout_of(belief.link.window)
    zeros, receiver = torch.zeros_like(belief.scale), at_least(receiver, link.window.age.shape[1])
    # Under a moving comb a phase rate passes for a delay of a whole range, and a full range cannot say which it is.
    images = max(round(band.delays / layout.stride / float(link.spectra.reach.min())), 1)
    doubt = ((1 - onsets.by_range(images)[:, :1]) / FILLED).clamp_max(1)
    later = torch.arange(images, device=zeros.device)
    shares = torch.lerp((later == 0).to(doubt), (-LEANING * later).to(doubt).softmax(-1), doubt)
    blank = link.spectra.blurred(BLUR * band.delays / (layout.template[-1] + 1), band, shares)
    anew = link._replace(spectra=blank).with_new_basis()

    with torch.no_grad():
        system = inference.at_newest(belief, anew)
        pilots = system.pilots(link.window)
        gram, free = radio.phase_gram(system, pilots, iterations), radio.free_snapshots(link.window, receiver)
        turn, chances = searched(receiver, gram, free, system.values, system.freedom.sum(-1), view_of(system))
    receiver = with_chances(receiver, PHASE, chances, due)
    if not may_be_set(due := due & unsteady(receiver).any(-1)):
        return link, receiver, due
    step = pad(turn.unsqueeze(-1), (0, COMMON - 1))
    anew, found = anew._replace(window=radio.resynced(link.window, system, pilots, step)[0]), revised(receiver, step)
    for layer in range(1, len(inference.learner.layer_values)):
        system = inference.at_newest(belief, anew)
        window, found, pilots, start, _ = radio.revision(
            anew.window, found, system, system.pilots(anew.window), iterations, follows, due
        )
        fit = Fit.of(system, pilots, iterations, layer, window.needs_gradient, start)
        anew = inference.learn(anew._replace(window=window), fit, zeros, zeros, layer).link.with_new_basis()
    return merged(due, anew, link), map_tensors(partial(pick, due), found, receiver), due
