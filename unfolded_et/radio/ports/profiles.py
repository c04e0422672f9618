"""Learn the ports' delay profiles, and the noise, on the likelihood of the pilots that they share."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_et.radio.ports.envelopes import Envelopes
from unfolded_et.radio.ports.mixture import Mixture
from unfolded_et.sensing.tensors import energy, may_be_set, pick

RATE = 0.2
DOUBT = 1.1  # what the noise could explain as well goes to the noise
NOISE_WORTH = 16.0  # values; so much counts the noise that was expected
FIRST_NOISE = 0.1  # of the pilots' power
SETTLED, MOST_STEPS, FIRST_STEPS = 0.25, 10, 5
ROUNDINGS = 1e4  # noise is taken as no less than so many roundings of the pilots' power


def least_noise(received: Tensor) -> Tensor:
    return ROUNDINGS * torch.finfo(received.dtype).eps * received


@torch.no_grad()
def learned(
    before: Mixture, y: Tensor, missing: Tensor, soundings: Tensor, is_stated: Tensor, envelopes: Envelopes
) -> Mixture:
    """The model after pilots y [B,S,R,W], for ports whose profiles have had so many `soundings` [B,P].

    One step moves a settled link's profiles a little. It is repeated while the pilots are not as the model expects.
    """
    rate = (1 / (soundings + 1)).clamp_min(RATE).unsqueeze(-1)
    sounded = before.symbols.any(2, keepdim=True)
    count = (sounded & ~missing).sum((1, 2, 3)).to(before.noise)
    rows, received = count / sounded.sum((1, 2, 3)), energy(y.flatten(1)) / count
    mixture, running, is_new = before, torch.ones_like(count).bool(), (soundings == 0).any(-1)
    if may_be_set(is_new):
        # The noise is approached from above, since a profile never gives back what it has taken of it.
        mixture = replace(before, noise=before.noise.maximum(is_new * FIRST_NOISE * received))
    for step in range(MOST_STEPS):
        dual = mixture.dual(mixture.completed(y, missing)[0])
        left = mixture.noise.square() * energy(dual.flatten(1))
        usual = torch.where(is_new & ~is_stated, mixture.noise, before.noise)
        noise = ((left + NOISE_WORTH * usual) / (rows * mixture.emptiness + NOISE_WORTH)).maximum(least_noise(received))
        if step:
            misfit = torch.linalg.vecdot(y.flatten(1), dual.flatten(1)).real / count
            unsettled = ((noise / mixture.noise).log().abs() > SETTLED) | (misfit > math.exp(SETTLED))
            running = running & (unsettled | (is_new & (step < FIRST_STEPS)))
            if not may_be_set(running):
                break
        wanted = mixture.profile * mixture.path_ratio(dual) / (DOUBT * rows.view(-1, 1, 1))
        profile, white = envelopes.without_floor(torch.lerp(before.profile, wanted, rate))
        profile, noise = envelopes.shared_out(profile, noise), noise + white
        mixture = Mixture(before.symbols, pick(running, profile, mixture.profile), pick(running, noise, mixture.noise))
    return mixture
