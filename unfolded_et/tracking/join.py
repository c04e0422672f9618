"""One state from those of links that were tracked apart."""

import warnings
from collections.abc import Sequence

from torch import Tensor

from unfolded_et.tracking.parts import contents, map_tensors
from unfolded_et.tracking.state import TwinState


def joined_states(states: Sequence[TwinState]) -> TwinState:
    """Their links side by side, on the CPU. Beliefs of different kinds can only be joined as maps."""
    states = [map_tensors(Tensor.cpu, state) for state in states]
    if len({tuple(map(type, contents(state))) for state in states}) > 1:
        warnings.warn(
            "the trajectories' pilots needed different priors, so the state keeps only their estimates, as maps; "
            "put trajectories with different pilot patterns in separate files",
            stacklevel=2,
        )
        states = [state.as_map() for state in states]
    return map_tensors(_side_by_side, *states)


def _side_by_side(*tensors: Tensor) -> Tensor:
    """Along the first axis. In a belief, zeros at the end of any other axis stand for nothing."""
    largest = [max(sizes) for sizes in zip(*(tensor.shape[1:] for tensor in tensors), strict=True)]
    joined = tensors[0].new_zeros(sum(map(len, tensors)), *largest)
    for rows, tensor in zip(joined.split([len(tensor) for tensor in tensors]), tensors, strict=True):
        rows[tuple(map(slice, tensor.shape))] = tensor
    return joined
