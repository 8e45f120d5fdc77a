"""Short vectors for Numba, so that one pass over a sparse pattern serves several matrices.

Sparse kernels spend their time on indices, not on arithmetic. All our matrices share one pattern,
so an array holds `WIDTH` of them side by side, as (entries, lanes), and each step of a kernel is
one SIMD instruction. Numba does not vectorise so short a loop by itself, hence these intrinsics.

Kernels take ``lanes``, a tuple that is as long as the vectors: its length is part of its type,
and so is known when the kernel is compiled.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from sae_pymc._types import Array

WIDTH = 8  # one cache line
_CACHE_LINE = 64


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + _CACHE_LINE // 8)
    offset = -spare.ctypes.data % _CACHE_LINE // 8
    return spare[offset : offset + size].reshape(shape)


def pack(values: Array, width: int) -> Array:
    """(points, entries) as (blocks, entries, lanes). The last point fills any spare lanes."""
    if spare := -len(values) % width:
        values = np.concatenate([values, np.repeat(values[-1:], spare, axis=0)])
    packed = aligned_zeros(len(values) // width, values.shape[1], width)
    packed[:] = values.reshape(len(packed), width, values.shape[1]).transpose(0, 2, 1)
    return packed


def unpack(packed: Array, count: int) -> Array:
    """The inverse of `pack`, for ``count`` points."""
    blocks, entries, width = packed.shape
    return packed.transpose(0, 2, 1).reshape(blocks * width, entries)[:count]


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector({width})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.DoubleType(), vector.width))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, width: int) -> Any:
    """A pointer to row ``arguments[1]`` of the contiguous array ``arguments[0]``."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    first = builder.gep(data, [builder.mul(row, row.type(width))])
    return builder.bitcast(first, ir.VectorType(ir.DoubleType(), width).as_pointer())


@intrinsic
def load(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    """A row of an (entries, lanes) array, or an entry of a flat array in every lane."""
    width = len(lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = width if array.ndim == 2 else 1
        value = builder.load(_address(context, builder, signature, arguments, stored), align=8)
        if stored == width:
            return value
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), width), [0] * width)
        return builder.shuffle_vector(value, value, first_lane)

    return (_Vector(width)(array, row, lanes), generate) if array.layout == "C" else None


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """Set a row of an (entries, lanes) array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, value.width)
        builder.store(arguments[2], address, align=8)

    return (types.void(array, row, value), generate) if array.layout == "C" else None


@intrinsic
def constant(typing: Any, value: Any, lanes: Any) -> Any:
    """A float in every lane."""
    width = len(lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(ir.VectorType(ir.DoubleType(), width), None)
        for lane in range(width):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return _Vector(width)(types.float64, lanes), generate


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return left(left, right), generate

    def call(left: Any, right: Any) -> Any:
        return apply(left, right)

    def implementation(left: Any, right: Any) -> Any:
        return call if isinstance(left, _Vector) and left == right else None

    for each in operators:
        overload(each)(implementation)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
