"""A Numba type that holds a number in each lane of a SIMD vector: eight, by default.

It has the arithmetic operators, and mixes with scalars. An array [rows, WIDTH] is read and written
a row at a time. Nothing here checks an index.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from torchalign.kernels.cpu.simd.vectors import I64, Pointer, Value, transpose

WIDTH = 8


class Lanes(types.Type):
    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"lanes({dtype}, {width})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def vector_of(context: Any, builder: ir.IRBuilder, value: Any, kind: Any, like: Lanes) -> Value:
    if isinstance(kind, Lanes):
        return Value(builder, value)
    return Value(builder, context.cast(builder, value, kind, like.dtype)).spread(like.width)


def lane_operator(function: Any, apply: Callable[[Value, Value], Value]) -> None:
    @type_callable(function)
    def typing(context: Any) -> Any:
        return lambda a, b: next((x for x in (a, b) if isinstance(x, Lanes)), None)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        like, operands = signature.return_type, zip(values, signature.args, strict=True)
        return apply(*(vector_of(context, builder, *x, like) for x in operands)).value

    for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(function, *kinds)(generate)


def larger(a: Any, b: Any) -> Any:
    """In a kernel: the maximum in each lane."""


def smaller(a: Any, b: Any) -> Any:
    """In a kernel: the minimum in each lane."""


for _name in "add", "sub", "mul", "truediv":
    lane_operator(getattr(operator, _name), getattr(operator, _name))
    lane_operator(getattr(operator, f"i{_name}"), getattr(operator, _name))
lane_operator(larger, Value.maximum)
lane_operator(smaller, Value.minimum)


def memory_of(context: Any, builder: ir.IRBuilder, kind: Any, array: Any, width: int) -> Pointer:
    data = context.data_model_manager[kind].get(builder, array, "data")
    return Pointer(builder, data, context.get_data_type(kind.dtype), width)


def _rows(context: Any, builder: ir.IRBuilder, kind: Any, array: Any, row: Any) -> Pointer:
    return memory_of(context, builder, kind, array, WIDTH) + Value(builder, row) * WIDTH


@intrinsic
def get(typing: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return _rows(context, builder, array, *values)[0].value

    return Lanes(array.dtype)(array, types.int64), generate


@intrinsic
def put(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        vector = vector_of(context, builder, values[2], signature.args[2], Lanes(array.dtype))
        _rows(context, builder, array, *values[:2])[0] = vector

    return types.void(array, types.int64, value), generate


@intrinsic
def spread(typing: Any, like: Any, number: Any) -> Any:
    """A number in every lane, in an array's dtype."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return vector_of(context, builder, values[1], signature.args[1], Lanes(like.dtype)).value

    return Lanes(like.dtype)(like, number), generate


@intrinsic
def root(typing: Any, value: Any) -> Any:
    return value(value), lambda context, builder, _, values: Value(builder, values[0]).sqrt().value


@intrinsic
def dot(typing: Any, factors: Any, array: Any, row: Any, step: Any) -> Any:
    """The sum of ``factors[k] * get(array, row + k * step)``."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        rows, stride = _rows(context, builder, array, *values[1:3]), Value(builder, values[3])
        sums: list[Value] = []  # two, so that each addition need not wait for the last
        for k, factor in enumerate(cgutils.unpack_tuple(builder, values[0])):
            x = rows[stride * (k * WIDTH)]
            sums.append(
                x * Value(builder, factor) if k < 2 else x.fma(Value(builder, factor), sums[-2])
            )
        return (sums[-1] + sums[-2]).value

    return factors.dtype(factors, array, types.int64, types.int64), generate


@intrinsic
def accumulate(typing: Any, sums: Any, factor: Any, array: Any, row: Any) -> Any:
    """The tuple of ``sums[k] + factor * get(array, row + k)``."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        rows, x = _rows(context, builder, array, *values[2:]), Value(builder, values[1])
        terms = enumerate(cgutils.unpack_tuple(builder, values[0]))
        found = [rows[k * WIDTH].fma(x, Value(builder, term)).value for k, term in terms]
        return context.make_tuple(builder, sums, found)

    return sums(sums, factor, array, types.int64), generate


def _pieces(
    context: Any, builder: ir.IRBuilder, signature: Any, values: Any, count: int
) -> list[list[Pointer]]:
    """For a table [rows, count], its indices and their row: each lane's row, in vectors."""
    indices = memory_of(context, builder, signature.args[1], values[1], 0)
    first = indices + Value(builder, values[2]) * WIDTH
    rows = [first[lane].cast("sext", I64) * count for lane in range(WIDTH)]
    table = signature.args[0], values[0]
    return [
        [memory_of(context, builder, *table, min(count - k, WIDTH)) + (x + k) for x in rows]
        for k in range(0, count, WIDTH)
    ]


@intrinsic(prefer_literal=True)
def gather(typing: Any, table: Any, indices: Any, row: Any, count: Any) -> Any:
    """The ``count`` columns of a table, at the rows that ``indices[row]`` gives the lanes."""
    kind = types.UniTuple(Lanes(table.dtype), count.literal_value)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        columns = []
        for piece in _pieces(context, builder, signature, values, len(kind)):
            width, rows = piece[0].width, [pointer[0] for pointer in piece]
            blank = Value(builder, ir.Constant(piece[0].type, ir.Undefined))
            square = [x.shuffle(blank, [min(k, width) for k in range(WIDTH)]) for x in rows]
            columns += transpose(square)[:width]
        return context.make_tuple(builder, kind, [x.value for x in columns])

    return kind(table, indices, types.int64, count), generate


@intrinsic(prefer_literal=True)
def scatter(typing: Any, table: Any, indices: Any, row: Any, columns: Any, count: Any) -> Any:
    """Add the first ``count`` rows of ``columns`` to a float64 table: the opposite of `gather`."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        source = memory_of(context, builder, columns, values[3], WIDTH)
        for k, piece in enumerate(
            _pieces(context, builder, signature, values, count.literal_value)
        ):
            width = piece[0].width
            square = [source[(k * WIDTH + min(c, width - 1)) * WIDTH] for c in range(WIDTH)]
            for pointer, x in zip(piece, transpose(square), strict=True):
                pointer[0] += x.shuffle(x, range(width)).cast("fpext", ir.DoubleType())

    return types.void(table, indices, types.int64, columns, count), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to read an element of a contiguous array into cache."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        (memory_of(context, builder, array, values[0], 0) + Value(builder, values[1])).prefetch()

    return types.void(array, types.int64), generate


def aligned(rows: int, dtype: Any) -> NDArray:
    """[rows, WIDTH], with no row across two lines of cache."""
    memory = np.empty((rows + 2) * WIDTH, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + rows * WIDTH].reshape(rows, WIDTH)
