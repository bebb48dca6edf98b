"""Atomic operations, by which the threads of a kernel share its work."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchalign.kernels.cpu.simd.vectors import I64


@intrinsic
def take_ticket(typing: Any, address: Any) -> Any:
    """Add one to the int64 at an address, atomically, and return its old value."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        counter = builder.inttoptr(values[0], I64.as_pointer())
        return builder.atomic_rmw("add", counter, I64(1), "monotonic")

    return types.int64(types.int64), generate


@intrinsic
def publish(typing: Any, address: Any, value: Any) -> Any:
    """Store an int64. A thread that reads it by `observe` also sees all that was written before."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        builder.store_atomic(values[1], builder.inttoptr(values[0], I64.as_pointer()), "release", 8)

    return types.void(types.int64, types.int64), generate


@intrinsic
def observe(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.load_atomic(builder.inttoptr(values[0], I64.as_pointer()), "acquire", 8)

    return types.int64(types.int64), generate
