"""Resource blocks that share a precoder, each such bundle as a link of its own."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.link.continuity import Memory, tracked
from unfolded_et.link.pilots import Sounding
from unfolded_et.link.slots import Estimate, SlotTracker
from unfolded_et.sensing.tensors import positive, power
from unfolded_et.twin.symbols import are_dependent

BLOCK = 12  # subcarriers
FINEST = 2  # blocks in NR's smallest bundle; its others are made of these
POOR = 0.25  # of a single pilot's error
SURER = 0.7


class Bundles(NamedTuple):
    """N bundles of W subcarriers whose pilots lie alike, so that they are one batch of B N links."""

    track: SlotTracker
    columns: Tensor  # [N, W]
    soundings: list[Sounding]

    def can_tell_streams(self) -> bool:
        sent = [each.symbols[: len(self.columns)] for each in self.soundings]
        return bool(sent) and bool(torch.cat(sent, -1).any(-1).all()) and not any(are_dependent(s).any() for s in sent)


def in_bundles(track: SlotTracker, soundings: list[Sounding], blocks: int | None) -> list[Bundles]:
    """Of so many resource `blocks` from the first subcarrier on, the last of what is left. None is the whole band."""
    index, device = track.subcarrier_index, soundings[0].tones.device
    width, tones = BLOCK * blocks if blocks else len(index), [each.tones.numpy(force=True) for each in soundings]
    alike: dict[tuple[tuple[int, ...], ...], list[int]] = {}
    for first in range(0, len(index), width):
        own = tuple(tone - index[first] for tone in index[first : first + width])
        heard = (tuple((each[(first <= each) & (each < first + width)] - first).tolist()) for each in tones)
        alike.setdefault((own, *heard), []).append(first)
    found = []
    for (own, *pilots), firsts in alike.items():
        columns = torch.tensor(firsts, device=device).unsqueeze(-1) + torch.arange(len(own), device=device)
        cut = [_cut(each, columns, columns.new_tensor(at)) for each, at in zip(soundings, pilots, strict=True) if at]
        found.append(Bundles(replace(track, subcarrier_index=own), columns, cut))
    return found


def _cut(sounding: Sounding, columns: Tensor, tones: Tensor) -> Sounding:
    places = torch.searchsorted(sounding.tones.contiguous(), columns[:, tones])
    values, symbols = (part[..., places].transpose(1, 2).flatten(0, 1) for part in (sounding.values, sounding.symbols))
    return Sounding(sounding.time, tones, values, symbols, sounding.noise.repeat_interleave(len(columns)))


def tracked_in(
    bundles: list[Bundles], memories: tuple[Memory, ...] | None, slot: int
) -> tuple[tuple[Memory, ...], Estimate]:
    """`tracked`, with the bundles' estimates side by side along the band."""
    following, parts = [], []
    for (track, columns, soundings), memory in zip(bundles, memories or [None] * len(bundles), strict=True):
        memory, estimate = tracked(track, memory, soundings, slot)
        following.append(memory)
        parts.append([part.unflatten(0, (-1, len(columns))).movedim(1, -2).flatten(-2) for part in estimate])
    order = torch.cat([each.columns.flatten() for each in bundles]).argsort()
    return tuple(following), Estimate._make(torch.cat(part, -1)[..., order] for part in zip(*parts, strict=True))


def or_in_bundles(estimate: Estimate, track: SlotTracker, soundings: list[Sounding]) -> Estimate:
    """A precoder's steps along the band look like paths at every delay, and leave the `estimate` little surer than
    the pilots themselves. For such links the slot is also read in the finest bundles, and the surer reading counts."""

    def variance(of: Estimate) -> Tensor:
        return torch.stack([of.at(each.time).variance.flatten(1).mean(1) for each in soundings]).mean(0)

    of_pilots = torch.stack([each.noise / positive(power(each.symbols).mean((1, 2))) for each in soundings]).mean(0)
    poor = (variance(estimate) > POOR * of_pilots).nonzero()[:, 0]
    if not len(poor) or len(track.subcarrier_index) <= BLOCK * FINEST:
        return estimate
    of_poor = [each.of(poor) for each in soundings]
    bundles = in_bundles(track, of_poor, FINEST)
    if not all(each.can_tell_streams() for each in bundles):
        return estimate
    narrow = tracked_in(bundles, None, 0)[1]
    surer = variance(narrow) < SURER * variance(estimate)[poor]
    if surer.any():
        # The bundles start cold. Against the whole band from cold, they win only by what its width costs.
        surer &= variance(narrow) < SURER * variance(track(None, of_poor, 0)[1])
    return estimate.with_links(poor, narrow, surer)
