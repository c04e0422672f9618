"""A Numba type for eight real or complex numbers that are computed on at once.

On loops as short as a pilot count, LLVM's vectoriser spends its gain on set-up and remainders.
These are plain LLVM vectors, which it maps to whatever SIMD unit the processor has. Real and
imaginary parts sit in separate vectors. A scalar operand is repeated and takes the lanes' precision.
"""

import operator
import platform
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped, import-not-found, unused-ignore]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
INT32 = ir.IntType(32)
FUSABLE = ("contract",)
FLUSH_TO_ZERO = 0x8040  # the FTZ and DAZ bits of x86's MXCSR register
IS_X86 = platform.machine().lower() in ("x86_64", "amd64")

Parts = list[Any]  # LLVM vectors: the real part, then the imaginary part if there is one


class Lanes(types.Type):
    def __init__(self, real: Any, parts: int) -> None:
        self.real, self.parts = real, parts
        self.scalar = real if parts == 1 else getattr(types, f"complex{2 * real.bitwidth}")
        super().__init__(f"Lanes({self.scalar})")


@register_model(Lanes)
class LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        vector = ir.VectorType(manager.lookup(lanes.real).get_value_type(), WIDTH)
        # Packed, since Numba's allocator does not promise a wide vector's alignment.
        super().__init__(manager, lanes, ir.LiteralStructType([vector] * lanes.parts, packed=True))


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(INT32, len(order))(order))


def _split(context: Any, builder: Any, value: Any, kind: Any, real: Any) -> Parts:
    if isinstance(kind, Lanes):
        return cgutils.unpack_tuple(builder, value, kind.parts)
    scalars = [value]
    if isinstance(kind, types.Complex):
        scalars, kind = cgutils.unpack_tuple(builder, value, 2), kind.underlying_float
    empty = ir.VectorType(context.get_value_type(real), WIDTH)(None)
    firsts = [builder.insert_element(empty, context.cast(builder, s, kind, real), INT32(0)) for s in scalars]
    return [_shuffled(builder, first, [0] * WIDTH) for first in firsts]


def _joined(context: Any, builder: Any, parts: Parts, kind: Any) -> Any:
    if isinstance(kind, types.Float):
        return parts[0]
    return cgutils.make_anonymous_struct(builder, parts, context.get_value_type(kind))


def _operation(emit: Callable[..., Parts], parts: int | None = None, scalar: bool = False) -> Any:
    """Numba's typing and lowering rules for `emit`, whose result has `parts` parts or its widest operand's."""

    def result(*kinds: Any) -> Any:
        lanes = [kind for kind in kinds if isinstance(kind, Lanes)]
        if not lanes:
            return None
        is_complex = any(isinstance(getattr(kind, "scalar", kind), types.Complex) for kind in kinds)
        widest = Lanes(lanes[0].real, parts or 1 + is_complex)
        return widest.scalar if scalar else widest

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real = next(kind.real for kind in signature.args if isinstance(kind, Lanes))
        operands = [_split(context, builder, *pair, real) for pair in zip(values, signature.args, strict=True)]
        return _joined(context, builder, emit(builder, *operands), signature.return_type)

    return result, lower


def _unary(emit: Callable[..., Parts], parts: int | None = None, scalar: bool = False) -> Any:
    result, lower = _operation(emit, parts, scalar)
    return intrinsic(lambda typing, a: (result(a)(a), lower))


def _binary(emit: Callable[..., Parts], *functions: Any) -> None:
    result, lower = _operation(emit)
    for function in functions:
        type_callable(function)(lambda typing: lambda a, b: result(a, b))
        for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
            lower_builtin(function, *kinds)(lower)


def _partwise(instruction: str, builder: Any, a: Parts, b: Parts) -> Parts:
    pairs = zip([*a, a[0].type(None)], [*b, b[0].type(None)], strict=False)
    return [getattr(builder, instruction)(*pair, flags=FUSABLE) for pair in list(pairs)[: max(len(a), len(b))]]


def _multiply(builder: Any, a: Parts, b: Parts) -> Parts:
    terms = [builder.fmul(left, right, flags=FUSABLE) for left in a for right in b]
    if len(terms) < 4:
        return terms
    return [builder.fsub(terms[0], terms[3], flags=FUSABLE), builder.fadd(terms[1], terms[2], flags=FUSABLE)]


def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    (real_divisor,) = b
    return [builder.fdiv(part, real_divisor) for part in a]


def _at_least(builder: Any, a: Parts, bound: Parts) -> Parts:
    """A NaN in `a` survives, as it does in torch's clamp."""
    return [builder.select(builder.fcmp_ordered("<", a[0], bound[0]), bound[0], a[0])]


def _square_root(builder: Any, a: Parts) -> Parts:
    vector = a[0].type
    name = f"llvm.sqrt.v{WIDTH}{vector.element.intrinsic_name}"
    return [builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name), a)]


def _conjugate(builder: Any, a: Parts) -> Parts:
    return [a[0], builder.fneg(a[1])]


def _total(builder: Any, a: Parts) -> Parts:
    for distance in 4, 2, 1:
        a = [builder.fadd(part, _shuffled(builder, part, [lane ^ distance for lane in range(WIDTH)])) for part in a]
    return [builder.extract_element(part, INT32(0)) for part in a]


def at_least(lanes: Any, bound: Any) -> Any:
    """Real lanes, raised to `bound`. For compiled code only."""


_binary(partial(_partwise, "fadd"), operator.add, operator.iadd)
_binary(partial(_partwise, "fsub"), operator.sub, operator.isub)
_binary(_multiply, operator.mul, operator.imul)
_binary(_divide, operator.truediv, operator.itruediv)
_binary(_at_least, at_least)
conj = _unary(_conjugate)
sqrt = _unary(_square_root)
power = _unary(lambda builder, a: _multiply(builder, a, _conjugate(builder, a))[:1], parts=1)
total = _unary(_total, scalar=True)


def _lanes_dtype(parts: int) -> Any:
    def typer(typing: Any, like: Any) -> Any:
        real = like.dtype.real if isinstance(like.dtype, Lanes) else getattr(like.dtype, "underlying_float", like.dtype)
        return types.DType(Lanes(real, parts))(like), lambda context, *_: context.get_dummy_value()

    return intrinsic(typer)


# For `np.zeros`: the dtype of lanes in the precision of a given array.
real_lanes, complex_lanes = _lanes_dtype(1), _lanes_dtype(2)


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    """Zero, as one element of an array of lanes."""
    return array.dtype(array), lambda context, *_: context.get_value_type(array.dtype)(None)


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> Parts:
    lanes, index = signature.args[0].dtype, context.cast(builder, values[1], signature.args[1], types.intp)
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    scalars = builder.bitcast(data, context.get_value_type(lanes.real).as_pointer())
    if lanes.parts == 2:
        index = builder.add(index, builder.and_(index, index.type(-WIDTH)))
    first = builder.gep(scalars, [index])
    return [builder.gep(first, [INT32(part * WIDTH)]) for part in range(lanes.parts)]


@intrinsic
def entry(typing: Any, vector: Any, index: Any) -> Any:
    """One number of a contiguous array of lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.load(address) for address in _addresses(context, builder, signature, values)]
        return _joined(context, builder, parts, signature.return_type)

    return vector.dtype.scalar(vector, index), lower


@intrinsic
def set_entry(typing: Any, vector: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        parts = cgutils.unpack_tuple(builder, values[2], 2) if vector.dtype.parts == 2 else [values[2]]
        for part, address in zip(parts, _addresses(context, builder, signature, values), strict=True):
            builder.store(part, address)

    return types.none(vector, index, vector.dtype.scalar), lower


def _float_mode(builder: Any, instruction: str, mode: Any) -> Any:
    """Run x86's load or store of MXCSR on `mode`. Other processors handle denormals at full speed."""
    address = cgutils.alloca_once_value(builder, mode)
    if IS_X86:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t)])
    return builder.load(address)


@intrinsic
def flush_denormals(typing: Any) -> Any:
    """Make this thread treat denormals as zero, and return the mode to restore. Decaying iterates reach them."""

    def lower(context: Any, builder: Any, *_: Any) -> Any:
        mode = _float_mode(builder, "stmxcsr", INT32(0))
        _float_mode(builder, "ldmxcsr", builder.or_(mode, INT32(FLUSH_TO_ZERO)))
        return mode

    return types.int32(), lower


@intrinsic
def restore_float_mode(typing: Any, mode: Any) -> Any:
    return types.int32(types.int32), lambda context, builder, _, values: _float_mode(builder, "ldmxcsr", values[0])
