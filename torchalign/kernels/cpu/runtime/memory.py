"""Raw memory for kernels that are handed addresses, not arrays."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import helper
from torchalign.kernels.cpu.simd.vectors import I64, Pointer, Value


@intrinsic
def view(typing: Any, address: Any, count: Any, dtype: Any) -> Any:
    """The array of ``count`` elements at an address."""
    kind = types.Array(dtype.dtype, 1, "C")

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        array = context.make_array(kind)(context, builder)
        size = I64(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
        data = builder.inttoptr(values[0], array.data.type)
        layout = {"shape": [values[1]], "strides": [size], "itemsize": size}
        context.populate_array(array, data=data, meminfo=None, **layout)
        return array._getvalue()

    return kind(types.int64, types.int64, dtype), generate


@intrinsic
def itemsize(typing: Any, array: Any) -> Any:
    """``array.itemsize`` as a constant, which lets the compiler unroll loops and avoid division."""
    return types.int64(array), lambda *_: I64(array.dtype.bitwidth // 8)


@intrinsic
def call_address(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a compiled callback that takes a tuple's integers, and returns nothing."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        function = ir.FunctionType(ir.VoidType(), [I64] * len(arguments)).as_pointer()
        given = cgutils.unpack_tuple(builder, values[1])
        builder.call(builder.inttoptr(values[0], function), given)

    return types.void(types.int64, types.UniTuple(types.int64, len(arguments))), generate


@intrinsic
def word_at(typing: Any, array: Any, index: Any) -> Any:
    """The eight bytes that begin at any element."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        data = context.make_array(array)(context, builder, values[0]).data
        return Pointer(builder, builder.gep(data, [values[1]]), I64)[0].value

    return types.uint64(array, types.int64), generate


@helper
def end(array: NDArray) -> int:
    """The address that follows an array."""
    return int(np.int64(array.ctypes.data) + len(array) * array.itemsize)


@helper
def fill(array: NDArray, start: int, stop: int, value: float) -> None:
    for k in range(stop - start):
        array[unsigned(start + k)] = value


def addresses(context: Any, builder: ir.IRBuilder, kind: Any, value: Any) -> dict[str, ir.Value]:
    """In an intrinsic: where each array or record of a named tuple lies."""
    parts = zip(kind.fields, kind.types, cgutils.unpack_tuple(builder, value), strict=True)
    return {
        name: builder.ptrtoint(
            context.make_array(field)(context, builder, part).data
            if isinstance(field, types.Array)
            else part,
            I64,
        )
        for name, field, part in parts
    }


def read_record(records: Pointer, dtype: np.dtype, index: Value | int) -> dict[str, Value]:
    """In an intrinsic: the fields of one record of int64s."""
    names = dtype.names or ()
    return {name: records[index * len(names) + k] for k, name in enumerate(names)}
