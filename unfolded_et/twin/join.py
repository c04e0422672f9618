"""Track links apart, and make one state of theirs."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.settings import require
from unfolded_et.twin.parts import contents, map_tensors
from unfolded_et.twin.state import TwinState

Result = TypeVar("Result")


def apart(groups: list[list[int]] | None, work: Callable[..., Result], state: TwinState, *others: Any) -> Result:
    """`work` on the state and the `others`, done for each of the `groups` of links by itself."""
    if groups is None or len(groups) == 1:
        return work(state, *others)
    rows = [torch.tensor(group, device=state.unit.device) for group in groups]
    results, order = (
        [work(*map_tensors(itemgetter(each), (state, *others))) for each in rows],
        torch.cat(rows).argsort(),
    )
    return map_tensors(lambda *parts: _side_by_side(*parts)[order.to(parts[0].device)], *results)


def joined_states(states: Sequence[TwinState]) -> TwinState:
    """Their links side by side, on the CPU. They must be of one prior."""
    states = [map_tensors(Tensor.cpu, state) for state in states]
    require(
        len({tuple(map(type, contents(state))) for state in states}) == 1,
        "the trajectories' states are of different kinds; put those with different pilot patterns in separate files",
    )
    return map_tensors(_side_by_side, *states)


def _side_by_side(*tensors: Tensor) -> Tensor:
    """Along the first axis. In a belief, zeros at the end of any other axis stand for nothing."""
    largest = [max(sizes) for sizes in zip(*(tensor.shape[1:] for tensor in tensors), strict=True)]

    def padded(tensor: Tensor) -> Tensor:
        spare = [most - size for most, size in zip(largest, tensor.shape[1:], strict=True)]
        return pad(tensor, [width for missing in reversed(spare) for width in (0, missing)]) if any(spare) else tensor

    return torch.cat([padded(tensor) for tensor in tensors])
