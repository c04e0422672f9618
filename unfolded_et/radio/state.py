"""The state of a model whose belief is about the channel before the radio. Its queries put the radio back."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from unfolded_et.radio import syncs
from unfolded_et.radio.ports.record import PortRecord
from unfolded_et.radio.receiver import Receiver
from unfolded_et.sensing.grid import is_evenly_spaced
from unfolded_et.sensing.tensors import may_be_set, power
from unfolded_et.twin.belief import Belief
from unfolded_et.twin.layout import LinkLayout
from unfolded_et.twin.parts import stored
from unfolded_et.twin.state import TwinState


@stored("radio-state")
@dataclass(frozen=True, eq=False, repr=False)
class RadioState(TwinState):
    noise_weight: Tensor | None = None  # [B] how many epochs back the noise level that `unit` implies; None is none
    receiver: Receiver | None = None  # kept by a model that follows the radio
    port: PortRecord | None = None  # kept by one that solves for ports together, while they share pilots

    @property
    def noise_epochs(self) -> Tensor:
        """`noise_weight`, [B]."""
        return torch.zeros_like(self.unit) if self.noise_weight is None else self.noise_weight

    def with_layout(self, given: LinkLayout) -> Self:
        # A delay that was measured on other tone numbers would now turn the estimate differently.
        if self.subcarrier_index or is_evenly_spaced(given.subcarrier_index) or self.receiver is None:
            return super().with_layout(given)
        is_delayed = may_be_set(self.receiver.sync[:, syncs.DELAY].bool())
        return self.as_map().with_layout(given) if is_delayed else super().with_layout(given)

    def as_map(self) -> Self:
        return replace(super().as_map(), noise_weight=self.noise_weight)

    def as_received(self, channels: Tensor, skipped: int = 0) -> Tensor:
        """The link's `channels` [B,L,N] in their syncs: oldest first, up to so many soundings before the newest."""
        if self.receiver is None or not may_be_set(self.receiver.syncs.flatten(1).any(-1)):
            return channels
        latest = self.receiver.syncs[:, skipped : skipped + channels.shape[1]].flip(1)
        return syncs.on_bins(latest, channels, self.grid, self.subcarrier_index)

    def later(self, belief: Belief, epochs: float) -> Self:
        return replace(self, belief=belief, receiver=self.receiver and self.receiver.later(epochs))

    @cached_property
    def _moved(self) -> Receiver | None:
        """The receiver, if it has anything to put back."""
        receiver = self.receiver
        return receiver if receiver and may_be_set(receiver.sync.any(-1) | receiver.error.any(-1)) else None

    def _mean(self) -> Tensor:
        moved, mean = self._moved, self.belief.mean
        return syncs.on_bins(moved.sync, mean, self.grid, self.subcarrier_index) if moved else mean

    def _leaked(self, per_bin: Tensor) -> Tensor:
        return syncs.leaked(self._moved.sync, per_bin, self.grid, self.subcarrier_index) if self._moved else per_bin

    def _own_variance(self) -> Tensor:
        return self._leaked(self.belief.variance) * self.unit.square().unsqueeze(-1)

    def _variance(self) -> Tensor:
        claimed = self._own_variance()
        if receiver := self._moved:
            gain, own = power(syncs.gains(receiver.sync)), self.belief.mean.detach() * self.unit.unsqueeze(-1)
            added = syncs.error_on_bins(receiver.error * gain, own)
            claimed = claimed * gain.mean(-1, keepdim=True) + self._leaked(added)
        return claimed if self.port is None else claimed + self.port.leak.mean(-1, keepdim=True)

    def _confidence(self) -> Tensor:
        return self._leaked(self.belief.confidence)

    def _channel(self) -> Tensor:
        moved, channel = self._moved, super()._channel()
        return syncs.on_entries(moved.sync, channel, self.subcarrier_index) if moved else channel

    def _own_channel_variance(self) -> Tensor:
        return super()._channel_variance()

    def _channel_variance(self) -> Tensor:
        claimed = self._own_channel_variance()
        if receiver := self._moved:
            own = power(self.belief.channel(self.grid).detach()) * self.unit.square()[:, None, None]
            claimed = (claimed + receiver.error.unsqueeze(-1) * own) * power(syncs.gains(receiver.sync)).unsqueeze(-1)
        return claimed if self.port is None else claimed + self.port.leak.unsqueeze(1)

    def _coherence(self) -> Tensor | None:
        return self.receiver and self.receiver.coherence()
