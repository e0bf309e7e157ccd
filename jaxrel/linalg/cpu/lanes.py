"""Eight designs in one vector register, as a Numba type with its loads, stores and arithmetic.

Each design is in one *lane* of the register. Plain Numba loops over the eight run several times slower. Kernels
annotate such a register as `float`. They cannot branch on one lane, so they select with `where_below` and
`unless_below`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, overload, register_model

from jaxrel.linalg.arrays import ByDesign, Vectors
from jaxrel.linalg.jit import intrinsic

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)  # LLVM splits it on narrower processors


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _Lanes()


def aligned(shape: tuple[int, ...], boundary: int = 64) -> np.ndarray:
    """An uninitialised array that begins on a multiple of this many bytes: by default, a cache line."""
    count = math.prod(shape)
    spare = np.empty(count + boundary // 4)
    return spare[-spare.ctypes.data % boundary // 8 :][:count].reshape(shape)


def to_lanes(rows: ByDesign, lanes: int = LANES) -> Vectors:
    """The last design fills any lanes that are left over."""
    chosen = np.minimum(np.arange(len(rows) + -len(rows) % lanes), len(rows) - 1).reshape(-1, lanes)
    return np.ascontiguousarray(rows[chosen].swapaxes(1, 2))


def from_lanes(vectors: Vectors, designs: int) -> ByDesign:
    return vectors.swapaxes(1, 2).reshape(-1, vectors.shape[1])[:designs]


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.int64)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous array whose last axis is the lanes, counting through all its other axes."""
    return _lanes(array, row), lambda *call: call[1].load(_row(*call), align=8)


@intrinsic
def load_at(_: Any, array: Any, offset: Any) -> Any:
    """As `load`, by the offset of the row's first number, which an x86 address can scale for free."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.load(builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer()), align=8)

    return _lanes(array, types.uint64), emit


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row(context, builder, signature, arguments), align=8)

    return types.void(array, row, value), emit


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """The same number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float64), emit


@intrinsic
def magnitude(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = ir.VectorType(ir.IntType(64), LANES)
        return builder.bitcast(builder.and_(builder.bitcast(arguments[0], bits), bits([2**63 - 1] * LANES)), _VECTOR)

    return _lanes(value), emit


@intrinsic
def unless_below(_: Any, value: Any, size: Any, floor: Any) -> Any:
    """`value`, or 0 in the lanes where `size` is less than `floor`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[1:]), _VECTOR(None), arguments[0])

    return _lanes(value, size, floor), emit


@intrinsic
def where_below(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `left` is less than `right`, and `otherwise` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return _lanes(left, right, then, otherwise), emit


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        # "contract" lets a product and a sum fuse.
        return _lanes(left, right), lambda *call: getattr(call[1], instruction)(*call[3], flags=("contract",))

    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (Numba compares the signatures)
        return (lambda left, right: apply(left, right)) if left == right == _lanes else None

    overload(symbol)(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
