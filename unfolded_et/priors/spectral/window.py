"""The latest soundings, and the pattern that they form."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.priors.spectral.axes import Band
from unfolded_et.sensing.tensors import pick
from unfolded_et.tracking.parts import map_tensors, stored

REVISITS = 2.5  # how often the window should hold each sub-band
LONGEST = 48  # slots
LONGEST_MEMORY = 64  # epochs; the Doppler lines are too far apart to span more


@stored("pilot-window")
class PilotWindow(NamedTuple):
    """One slot per sounding, newest first, in the link's own phase and timing."""

    values: Tensor  # [B, W, R, L] by antenna or by beam; zero where not heard
    heard: Tensor  # [B, W, R, L]
    beams: Tensor  # [B, W, R, A] of about unit norm; [B, W, 0, A] where the rows are the antennas
    noise: Tensor  # [B, W] power per pilot
    age: Tensor  # [B, W] epochs before the newest
    frame: Tensor  # [B, W, 2] the phase and delay that were applied to the packet

    @property
    def has_beams(self) -> bool:
        return self.beams.shape[2] > 0

    def newest(self, slots: int) -> "PilotWindow":
        return PilotWindow._make(part[:, :slots] for part in self)

    def with_last_word(self, slots: int) -> "PilotWindow":
        """The `newest` slots, and for a while an older one, such as a preamble, that heard mostly what they do not."""
        older, covered = self.heard[:, slots:], self.heard[:, :slots].any(1, keepdim=True)
        alone = (2 * (older & ~covered).sum((2, 3)) > older.sum((2, 3))) & (self.age[:, slots:] < LONGEST_MEMORY)
        kept = [*range(slots), *(slots + alone.any(0).nonzero()[:1, 0]).tolist()]
        return PilotWindow._make(part[:, kept] for part in self)

    def delayed(self, delay: Tensor, band: Band) -> "PilotWindow":
        """In a frame where every path comes `delay` [B] later."""
        shift = torch.stack([torch.zeros_like(delay), delay], -1).unsqueeze(1)
        return self._replace(values=self.values * band.ramp(shift), frame=self.frame + shift)

    def after(self, earlier: "PilotWindow", interval: float) -> "PilotWindow":
        """These slots in front of `earlier` ones, whose newest came `interval` epochs before."""
        windows = self, earlier._replace(age=earlier.age + interval)
        if self.beams.shape[2] != earlier.beams.shape[2]:
            rows = max(self.values.shape[2], earlier.values.shape[2])
            windows = windows[0]._as_beams(rows), windows[1]._as_beams(rows)
        return map_tensors(lambda *parts: torch.cat(parts, 1), *windows)

    def _as_beams(self, rows: int) -> "PilotWindow":
        identity = torch.eye(self.beams.shape[-1], dtype=self.beams.dtype, device=self.beams.device)
        beams = self.beams if self.has_beams else identity.expand(*self.age.shape, -1, -1)
        values, heard, beams = (pad(part, (0, 0, 0, rows - part.shape[2])) for part in (self.values, self.heard, beams))
        return self._replace(values=values, heard=heard, beams=beams)

    def trimmed(self, least: int) -> "PilotWindow":
        """Without the beams beyond the `least`, if no slot uses them any more."""
        if not self.has_beams:
            return self
        rows = max(least, int(self.heard.any(-1).flatten(0, 1).any(0).cumsum(0).argmax()) + 1)
        return self._replace(
            values=self.values[:, :, :rows], heard=self.heard[:, :, :rows], beams=self.beams[:, :, :rows]
        )

    def without(self, slots: Tensor) -> "PilotWindow":
        """With `slots` [B,W] emptied."""
        kept = ~slots[..., None, None]
        return self._replace(values=self.values * kept, heard=self.heard & kept)

    def restarted(self, links: Tensor) -> "PilotWindow":
        """With all but the newest slot of `links` [B] emptied."""
        older = torch.arange(self.age.shape[1], device=links.device) > 0
        return self.without(pick(links, older.expand_as(self.age), torch.zeros_like(older)))

    def rescaled(self, ratio: Tensor) -> "PilotWindow":
        return self._replace(values=self.values * ratio.view(-1, 1, 1, 1), noise=self.noise * ratio.square()[:, None])


@dataclass(frozen=True, eq=False)
class Layout:
    """A window's soundings as shifts of one template of tones, and the indices that follow from that."""

    template: tuple[int, ...]
    whole_rows: bool  # every row of every slot is empty, or holds the whole template
    all_rows: bool  # and in a slot, either all are empty or none
    stride: int  # the largest number that divides every distance between two tones heard
    offsets: Tensor  # [O] those that occur
    tones: Tensor  # [B, W, 1, M] each slot's; the template may overhang the band
    ages: Tensor  # [W]
    lags: Tensor  # the distinct times between two slots
    lag_index: Tensor  # [W, W] which of them lies between two slots
    shifts: Tensor  # [J] the distinct distances between two offsets, ascending
    pairs: Tensor  # [B W W] for two slots, their row in a table [B, lag, shift]
    to_offsets: Tensor  # [B, O, W] the shift from each offset to each slot

    def on_template(self, slots: Tensor) -> Tensor:
        """[B,W,R,L] -> [B,W,R,M], for as many of the newest slots as are given."""
        tones, band = self.tones[:, : slots.shape[1]], slots.shape[-1]
        gathered = slots.gather(-1, tones.clamp_max(band - 1).expand(-1, -1, slots.shape[2], -1))
        return gathered if self.whole_rows else gathered * (tones < band)


def slots_needed(window: PilotWindow, layout: Layout, least: int) -> int:
    """A window must see each sub-band and beam more than twice to tell its Doppler shifts."""
    soundings = float(len(layout.offsets))
    if window.has_beams:
        soundings *= window.beams.shape[-1] / int(window.heard[:, :2].any(-1).sum(-1).max().clamp_min(1))
    return max(least, min(int(REVISITS * soundings) + 1, LONGEST))


def layout_of(window: PilotWindow) -> Layout:
    """This reads the pattern on the host, so on an accelerator it waits once."""
    heard, ages = window.heard.numpy(force=True), window.age.numpy(force=True).max(0)
    sounded = heard.any(2)
    counts = int(np.count_nonzero(heard)), int(np.count_nonzero(heard.any(-1))), heard.shape[2]
    return _layout(sounded.tobytes(), sounded.shape, counts, tuple(ages.tolist()), window.age.dtype, window.age.device)


@lru_cache(64)  # patterns repeat
def _layout(
    pattern: bytes,
    shape: tuple[int, ...],
    counts: tuple[int, int, int],
    ages: tuple[float, ...],
    real: torch.dtype,
    device: torch.device,
) -> Layout:
    pilots, heard_rows, rows_per_slot = counts
    sounded = np.frombuffer(pattern, bool).reshape(shape)
    live, starts = sounded.any(-1), sounded.argmax(-1)
    link, slot, tone = sounded.nonzero()
    anywhere = np.unique(tone) if len(tone) else np.zeros(1, int)
    template = np.unique(tone - starts[link, slot])
    if 0 < len(template) < len(anywhere):
        starts = np.where(live, starts, anywhere[0])
    else:
        template, starts = anywhere - anywhere[0], np.full_like(starts, anywhere[0])
    offsets, age = np.unique(starts), np.array(ages)
    shifts = np.unique(offsets[:, None] - offsets)
    lags, lag_of = np.unique((age - age[:, None]).round(4), return_inverse=True)
    rows = np.arange(len(starts))[:, None, None] * len(lags) + lag_of.reshape(len(age), -1)
    pairs = rows * len(shifts) + shifts.searchsorted(starts[:, :, None] - starts[:, None])

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(device, real if array.dtype.kind == "f" else torch.int64)

    return Layout(
        template=tuple(template.tolist()),
        whole_rows=pilots == heard_rows * len(template),
        all_rows=pilots == live.sum() * rows_per_slot * len(template),
        stride=max(int(np.gcd.reduce(anywhere - anywhere[0])), 1),
        offsets=tensor(offsets),
        tones=tensor(starts[..., None, None] + template),
        ages=tensor(age),
        lags=tensor(lags),
        lag_index=tensor(lag_of.reshape(len(age), -1)),
        shifts=tensor(shifts),
        pairs=tensor(pairs.ravel()),
        to_offsets=tensor(shifts.searchsorted(starts[:, None] - offsets[:, None])),
    )


def usual_gaps(heard: Tensor) -> Tensor:
    """The median distance [B] between an antenna's neighbouring pilots in `heard` [B,A,L]; one if there is none."""

    def median(link: np.ndarray) -> int:
        antenna, tone = link.nonzero()
        gaps = np.sort(np.diff(tone)[np.diff(antenna) == 0])
        return int(gaps[(len(gaps) - 1) // 2]) if len(gaps) else 1

    return torch.tensor([median(link) for link in heard.numpy(force=True)], device=heard.device)
