"""In which epochs a link gets the work that a settled one needs only now and then."""

from typing import NamedTuple

from torch import Tensor

from unfolded_et.radio.front_end import EXAMINED_EVERY

ALARM = 0.7  # at this surprise a link is unsettled


class Due(NamedTuple):
    """In one epoch, for a settled link."""

    step: bool  # on the spectra
    look: bool  # at the radio, the noise and the basis

    @staticmethod
    def after(epochs: int, period: int) -> "Due":
        """For spectra that step once in a `period`."""
        return Due(epochs % period == 0, epochs % max(period, EXAMINED_EVERY) == 0)


def is_unsettled(age: Tensor, surprise: Tensor, snapshots: int) -> Tensor:
    """[B]: all of that is due in every epoch, for a link that will have this `age` and a window of so many `snapshots`."""
    return (age < snapshots) | (surprise > ALARM)
