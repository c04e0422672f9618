"""In which epochs a link gets the work that a settled one needs only now and then."""

from typing import NamedTuple

from torch import Tensor

ALARM = 0.7  # at this surprise all of it is done in every epoch
LOOK = 12  # epochs between two looks at the radio, the noise and the basis, at the least


class Schedule(NamedTuple):
    """For one epoch."""

    epochs: int  # before it
    age: Tensor  # [B] once it is stored
    surprise: Tensor  # [B]
    slots: int

    def is_due(self, period: int) -> Tensor:
        """[B]: the `period` has come round, or the link is unsettled."""
        return (self.age < self.slots) | (self.surprise > ALARM) | (self.epochs % period == 0)
