"""`unfolded-et export`: one epoch of a twin as an ONNX graph, for any number of links."""

import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_et.atomic import check_writable, replacing
from unfolded_et.errors import InputError
from unfolded_et.models.loading import load
from unfolded_et.settings import require

try:
    import onnx
    import onnxscript  # noqa: F401  torch's exporter needs it
    from onnx import helper, inliner, numpy_helper, shape_inference
except ImportError:
    raise InputError("export needs the extra: pip install '.[onnx]'") from None

# Tracing with a symbolic number of links takes five times as long. This one is a prime beyond every other size.
LINKS = 1_000_003


def export(model: str, out: Path, grid: tuple[int, int], **layout: Any) -> None:
    step: Any = load(model).as_step(grid, **layout)
    require(out.suffix.lower() == ".onnx", f"--out is {out}; name a .onnx file")
    check_writable(out)
    print(f"Tracing {model} on {grid[0]} antennas x {grid[1]} subcarriers, which takes about a minute.")
    graph = _for_any_links(_traced(step, grid))
    with replacing(out) as scratch:
        scratch.write_bytes(graph.SerializeToString())
    print(f"Wrote {out}. Inputs: y, mask, noise_var and memory.NAME, zeros at first. Outputs: H, variance, next.NAME.")


def _traced(step: Any, grid: tuple[int, int]) -> onnx.ModelProto:
    memory = {name: part.expand(LINKS, *part.shape[1:]) for name, part in step.initial(1).items()}
    y, mask = torch.zeros(()).expand(LINKS, *grid, 2), torch.tensor(False).expand(LINKS, grid[1])
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it reports on its own affairs
    with warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            step,
            (memory, y, mask, torch.zeros(LINKS)),
            input_names=[*(f"memory.{name}" for name in memory), "y", "mask", "noise_var"],
            output_names=[*(f"next.{name}" for name in memory), "H", "variance"],
            optimize=False,  # the optimiser drops the small terms that keep a division from zero
            verbose=False,
        )
    assert program is not None
    model = shape_inference.infer_shapes(inliner.inline_local_functions(program.model_proto))
    types = {value.name: value.type.tensor_type.elem_type for value in model.graph.value_info}
    for node in model.graph.node:
        if node.op_type == "CastLike":  # ONNX Runtime warns of each
            node.CopyFrom(helper.make_node("Cast", node.input[:1], node.output, to=types[node.output[0]]))
    return model


def _for_any_links(model: onnx.ModelProto) -> onnx.ModelProto:
    """With every size that is a multiple of LINKS worked out from the inputs."""
    graph = model.graph
    nodes = [helper.make_node("Size", ["noise_var"], ["links"])]
    for node in graph.node:
        del node.metadata_props[:]  # they hold this machine's paths
        value = helper.get_attribute_value(node.attribute[0]) if node.op_type == "Constant" else 0
        sizes = numpy_helper.to_array(value) if isinstance(value, onnx.TensorProto) else np.array(value)
        if sizes.dtype != np.int64 or not (times := np.where(sizes % LINKS == 0, sizes // LINKS, 0)).any():
            nodes.append(node)
            continue
        name = node.output[0]
        nodes += [
            helper.make_node("Constant", [], [f"{name}.times"], value=numpy_helper.from_array(times)),
            helper.make_node("Constant", [], [f"{name}.rest"], value=numpy_helper.from_array(sizes - times * LINKS)),
            helper.make_node("Mul", [f"{name}.times", "links"], [f"{name}.links"]),
            helper.make_node("Add", [f"{name}.links", f"{name}.rest"], [name]),
        ]
    for port in (*graph.input, *graph.output):
        port.type.tensor_type.shape.dim[0].dim_param = "links"
    model.graph.CopyFrom(helper.make_graph(nodes, "step", graph.input, graph.output, graph.initializer))
    return model
