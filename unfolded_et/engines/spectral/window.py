"""The latest soundings."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.sensing.band import Band
from unfolded_et.sensing.tensors import may_be_set, wrapped
from unfolded_et.twin.parts import map_tensors, stored

LONGEST_MEMORY = 64  # epochs; the Doppler lines are too far apart to span more


@stored("pilot-window")
class PilotWindow(NamedTuple):
    """One snapshot per sounding, newest first, of the link's own channel: without the radio's syncs."""

    values: Tensor  # [B, W, R, L] by antenna or by beam; zero where not heard
    heard: Tensor  # [B, W, R, L]
    beams: Tensor  # [B, W, R, A] of about unit norm; [B, W, 0, A] where the rows are the antennas
    noise: Tensor  # [B, W] power per pilot, as stated
    age: Tensor  # [B, W] epochs before the newest
    sync: Tensor  # [B, W, 2] a phase and a delay that were applied besides, to make room for early paths
    level: Tensor  # [B, W, A] the log of each mode's noise over the stated

    @property
    def noise_by_mode(self) -> Tensor:
        """[B,W,A]."""
        return self.noise.unsqueeze(-1) * self.level.exp()

    @property
    def usual_level(self) -> Tensor:
        """[B,A], whatever one burst has done."""
        return self.level[:, :3].sort(1).values[:, (min(self.level.shape[1], 3) - 1) // 2]

    def restated(self, level: Tensor) -> "PilotWindow":
        """The same noise, with a common `level` [B] moved into the stated one."""
        return self._replace(noise=self.noise * level.exp().unsqueeze(-1), level=self.level - level[:, None, None])

    def unpadded(self) -> "PilotWindow":
        """Without the snapshots that only a longer window of another link had added."""
        return self if self.noise[:, -1].any() else self.newest(int(self.noise.any(0).sum()))

    @property
    def has_beams(self) -> bool:
        return self.beams.shape[2] > 0

    @property
    def needs_gradient(self) -> bool:
        """Whether one is to reach the pilots or beams. Training the weights does without the work that this takes."""
        return torch.is_grad_enabled() and (self.values.requires_grad or self.beams.requires_grad)

    def newest(self, snapshots: int) -> "PilotWindow":
        return PilotWindow._make(part[:, :snapshots] for part in self)

    def without_tones(self, tones: Tensor) -> "PilotWindow":
        """As if no snapshot had heard these `tones` [B,L]."""
        kept = ~tones[:, None, None]
        return self._replace(values=self.values * kept, heard=self.heard & kept)

    def only(self, snapshots: tuple[int, ...]) -> "PilotWindow":
        return PilotWindow._make(part[:, list(snapshots)] for part in self)

    def delayed(self, delay: Tensor, band: Band) -> "PilotWindow":
        """With a sync under which every path comes `delay` [B] later."""
        shift = torch.stack([torch.zeros_like(delay), delay], -1).unsqueeze(1)
        return self._replace(values=self.values * band.ramp(shift), sync=self.sync + shift)

    def relabelled(self, delay: Tensor, tone: Tensor, band: Band) -> "PilotWindow":
        """The same values as an image of the channel, by a `delay` [B] that turns all pilots as it does one `tone`."""
        turn = delay * (tone - (band.tones - 1) / 2) * (2 * torch.pi / band.delays)
        return self._replace(sync=self.sync + torch.stack([wrapped(turn), delay], -1).unsqueeze(1))

    def after(self, earlier: "PilotWindow", interval: Tensor) -> "PilotWindow":
        """These snapshots in front of `earlier` ones, whose newest came `interval` [B] epochs before."""
        earlier = earlier._replace(age=earlier.age + interval.unsqueeze(-1))
        forgotten = earlier.age > LONGEST_MEMORY
        windows = self, earlier.without(forgotten) if may_be_set(forgotten) else earlier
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
        """Without the beams beyond the `least`, if no snapshot uses them any more."""
        if not self.has_beams:
            return self
        rows = max(least, int(self.heard.any(-1).flatten(0, 1).any(0).cumsum(0).argmax()) + 1)
        values, heard, beams = (part[:, :, :rows] for part in (self.values, self.heard, self.beams))
        return self._replace(values=values, heard=heard, beams=beams)

    def without(self, snapshots: Tensor) -> "PilotWindow":
        """With `snapshots` [B,W] or [W] emptied."""
        kept = ~snapshots[..., None, None]
        return self._replace(values=self.values * kept, heard=self.heard & kept)

    def rescaled(self, ratio: Tensor) -> "PilotWindow":
        return self._replace(values=self.values * ratio.view(-1, 1, 1, 1), noise=self.noise * ratio.square()[:, None])
