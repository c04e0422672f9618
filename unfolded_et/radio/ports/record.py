"""What a state keeps of a port that shares its pilots."""

from typing import NamedTuple

from torch import Tensor

from unfolded_et.twin.parts import stored

DELAYS = 480  # NR's cyclic shifts, in sixths, eighths and twelfths, move a profile by whole ones


@stored("port")
class PortRecord(NamedTuple):
    """One row for each port of each receiver, in the user's units."""

    profile: Tensor  # [B, D] the power delay profile, over the range that the comb resolves
    comb: Tensor  # [B] that comb's spacing in tones
    soundings: Tensor  # [B] how many have shaped the profile
    noise: Tensor  # [B] per pilot, as the last sounding showed it
    stated: Tensor  # [B] and as the user gave it; zero if they did not
    leak: Tensor  # [B, K] the error variance that the other ports add to each subcarrier


def new_record(like: Tensor, subcarriers: int) -> PortRecord:
    """For the links of the real `like` [B]."""
    zeros = like.new_zeros(len(like))
    profile, leak = (like.new_zeros(len(like), size) for size in (DELAYS, subcarriers))
    return PortRecord(profile, zeros, zeros, zeros, zeros, leak)
