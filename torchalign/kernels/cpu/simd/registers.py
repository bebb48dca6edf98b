"""Lanes that fill 256 bits, whatever their type: 16 int16, 8 int32 or 4 float64.

A flat array is read and written as a run of such vectors. Nothing here checks an index.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchalign.kernels.cpu.simd import extended_range
from torchalign.kernels.cpu.simd.lanes import Lanes, memory_of, vector_of
from torchalign.kernels.cpu.simd.vectors import I64, Pointer, Value, transpose

BYTES = 32


def _kind(array: Any, size: int = BYTES) -> Lanes:
    return Lanes(array.dtype, 8 * size // array.dtype.bitwidth)


def _at(
    context: Any, builder: ir.IRBuilder, kind: Any, array: Any, index: Any, size: int = BYTES
) -> Pointer:
    lanes = _kind(kind, size).width
    return memory_of(context, builder, kind, array, lanes) + Value(builder, index) * lanes


@intrinsic
def width(typing: Any, array: Any) -> Any:
    return types.int64(array), lambda *_: I64(_kind(array).width)


def accessors(size: int) -> tuple[Any, Any]:
    """``load(array, index)`` and ``store(array, index, value)``, for vectors of so many bytes."""

    def load(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
            return _at(context, builder, array, values[0], values[1], size)[0].value

        return _kind(array, size)(array, types.int64), generate

    def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
            vector = vector_of(context, builder, values[2], signature.args[2], _kind(array, size))
            _at(context, builder, array, values[0], values[1], size)[0] = vector

        return types.void(array, types.int64, value), generate

    return intrinsic(load), intrinsic(store)


load, store = accessors(BYTES)


@intrinsic
def load_at(typing: Any, array: Any, element: Any) -> Any:
    """The vector that begins at any element."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return _at(context, builder, array, values[0], I64(0))[Value(builder, values[1])].value

    return _kind(array)(array, types.int64), generate


@intrinsic
def store_at(typing: Any, array: Any, element: Any, value: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        vector = vector_of(context, builder, values[2], signature.args[2], _kind(array))
        _at(context, builder, array, values[0], I64(0))[Value(builder, values[1])] = vector

    return types.void(array, types.int64, value), generate


def _selection(test: Callable[[Value, Value], Value]) -> Any:
    def select(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
            operands = zip(values, signature.args, strict=True)
            x, y, first, second = (vector_of(context, builder, *z, a) for z in operands)
            return first.where(test(x, y), second).value

        return a(a, b, then, otherwise), generate

    return intrinsic(select)


if_equal, if_less = _selection(Value.equals), _selection(Value.__lt__)


@intrinsic
def transpose_between(typing: Any, like: Any, source: Any, target: Any) -> Any:
    """Copy a square of vectors like an array's, transposed.

    Each side is an address, or an array of one for each vector, and then the bytes from one vector
    to the next, or from each of those addresses to its vector.
    """
    lanes = _kind(like).width

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        sides, element = [], context.get_data_type(like.dtype)
        for kind, value in zip(signature.args[1:], values[1:], strict=True):
            first, step = cgutils.unpack_tuple(builder, value)
            if isinstance(kind[0], types.Array):
                starts = memory_of(context, builder, kind[0], first, 0)
                found = [starts[k] + Value(builder, step) for k in range(lanes)]
            else:
                found = [Value(builder, first) + Value(builder, step) * k for k in range(lanes)]
            sides.append([Pointer(builder, x.value, element, lanes) for x in found])
        for out, column in zip(sides[1], transpose([x[0] for x in sides[0]]), strict=True):
            out[0] = column

    return types.void(like, source, target), generate


@intrinsic
def exp(typing: Any, vector: Any) -> Any:
    """For float64 whose result is a normal number."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        exponent, mantissa = extended_range.split(Value(builder, values[0]) * (1 / math.log(2)))
        power = (exponent + (2.0**52 + 1023)).cast("bitcast", I64) << 52
        return (mantissa * power.cast("bitcast", mantissa.element)).value

    return vector(vector), generate


@intrinsic
def summed(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        x = Value(builder, values[0])
        while x.width > 1:
            x = x.shuffle(x, range(x.width // 2)) + x.shuffle(x, range(x.width // 2, x.width))
        return builder.extract_element(x.value, I64(0))

    return vector.dtype(vector), generate


@intrinsic
def interleave(typing: Any, out: Any, index: Any, array: Any, starts: Any, skip: Any) -> Any:
    """Fill a square of vectors from ``index`` on. Lane k reads from ``starts[k] + skip`` on.

    A lane that would run off the array reads its last elements instead.
    """
    lanes = _kind(out).width

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        last = Value(builder, context.make_array(array)(context, builder, values[2]).nitems) - lanes
        source = memory_of(context, builder, array, values[2], lanes)
        places = memory_of(context, builder, starts, values[3], 0)
        rows = [source[(places[k] + Value(builder, values[4])).minimum(last)] for k in range(lanes)]
        first = _at(context, builder, out, *values[:2])
        for k, column in enumerate(transpose(rows)):
            first[k * lanes] = column

    return types.void(out, types.int64, array, starts, types.int64), generate
