"""Integers in kernels: their casts, bits and hashes."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchalign.kernels.cpu.runtime.jit import leaf

unsigned: Any = np.uint64
"""An unsigned index spares Numba's test for negative ones, which stops loops from vectorising."""
signed: Any = np.int64
SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)
"""The factor in every hash. Saved transducers depend on it."""


@leaf
def hashed(written: int, symbol: int) -> int:
    """The hash of a sequence with one more symbol."""
    written = (written + unsigned(symbol)) * SCRAMBLE
    return written ^ written >> unsigned(29)


@intrinsic
def bit_count(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, _, values: builder.ctpop(values[0])


@intrinsic
def trailing_zeros(typing: Any, word: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.cttz(values[0], cgutils.false_bit)

    return types.int64(types.uint64), generate
