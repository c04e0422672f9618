"""Run a pure function of tensors without Python's overhead: as a CUDA graph on a GPU, and else compiled."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from unfolded_et.twin.parts import contents, map_tensors

Result = TypeVar("Result")
MOST_SHAPES = 64  # torch's own limit is 8

_graphs: WeakKeyDictionary[nn.Module, dict[object, "_Graph"]] = WeakKeyDictionary()
_uncompiled: set[Callable[..., Any]] = set()


def run_compiled(function: Callable[..., Result], module: nn.Module, fixed: tuple[Any, ...], inputs: Any) -> Result:
    """function(module, *fixed, *inputs). Each value of `fixed`, and each shape of the `inputs`, is prepared once."""
    tensors = [part for part in contents(inputs) if isinstance(part, Tensor)]
    trains = torch.is_grad_enabled() and any(part.requires_grad for part in (*tensors, *module.parameters()))
    if tensors[0].is_cuda and not trains:
        # A graph reads the weights where they lay when it was recorded.
        key = fixed, *((part.shape, part.dtype) for part in tensors), *(part.data_ptr() for part in module.parameters())
        graphs = _graphs.setdefault(module, {})
        if key not in graphs:
            graphs[key] = _Graph(lambda *parts: function(module, *fixed, *parts), inputs, tensors[0].device)
        return graphs[key](inputs)
    if function not in _uncompiled:
        try:
            with torch._dynamo.config.patch(recompile_limit=MOST_SHAPES), torch.set_grad_enabled(trains):
                return _compiled(function)(module, *fixed, *map_tensors(partial(_alike, trains), inputs))
        except torch._dynamo.exc.BackendCompilerFailed as error:
            _uncompiled.add(function)
            cause = str(error).splitlines()[0]
            warnings.warn(f"the step runs eagerly, as it did not compile ({cause})", RuntimeWarning, stacklevel=2)
    return function(module, *fixed, *inputs)


def _alike(trains: bool, part: Tensor) -> Tensor:
    """Other strides, even on an axis of one, or an input that needs no gradient for once, would be compiled anew."""
    if not part.is_contiguous() or part.stride(0) * len(part) != part.numel():
        part = part.clone(memory_format=torch.contiguous_format)
    return part.detach().requires_grad_() if trains and part.is_floating_point() and not part.requires_grad else part


@cache
def _compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """With hundreds of small kernels, calling them from Python would take as long as they do."""
    warnings.filterwarnings("ignore", module="torch._inductor")  # of the FFTs, which it leaves to torch
    # The code that calls them is one huge function, which would take far longer to optimise than all the kernels.
    options = {"cpp_wrapper": True, "cpp_wrapper_build_separate": True, "aot_inductor.compile_wrapper_opt_level": "O0"}
    return torch.compile(function, fullgraph=True, dynamic=False, options=options)  # type: ignore[arg-type]


class _Graph:
    """A replay reads and writes the same tensors each time, so values are copied in and out."""

    def __init__(self, function: Callable[..., Any], inputs: Any, device: torch.device) -> None:
        self._inputs, self._graph = map_tensors(Tensor.clone, inputs), torch.cuda.CUDAGraph()
        with torch.cuda.device(device), torch.no_grad():
            side = torch.cuda.Stream()
            side.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(side):  # FFT plans and workspaces cannot be made while recording
                function(*self._inputs)
            torch.cuda.current_stream().wait_stream(side)
            with torch.cuda.graph(self._graph, stream=side):
                self._outputs = function(*self._inputs)

    def __call__(self, inputs: Any) -> Any:
        map_tensors(Tensor.copy_, self._inputs, inputs)
        self._graph.replay()
        return map_tensors(Tensor.clone, self._outputs)
