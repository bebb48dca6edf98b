"""Memory for a gradient as large as a network's output."""

import ctypes
import mmap
from functools import cache
from typing import Any

from torch import Tensor

FRESH_BYTES = 32 << 20
"""From this size on, the C library maps new memory for each allocation."""


def empty(like: Tensor) -> Tensor:
    """A contiguous tensor like another.

    Touching new memory 4 kB at a time takes longer than computing a gradient. So on Linux this asks
    for huge pages, as NumPy does for its own arrays.
    """
    result = like.new_empty(like.shape)
    if result.is_cpu and result.nbytes >= FRESH_BYTES and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -result.data_ptr() % mmap.PAGESIZE
        length = (result.nbytes - skipped) // mmap.PAGESIZE * mmap.PAGESIZE
        _advise()(result.data_ptr() + skipped, length, mmap.MADV_HUGEPAGE)
    return result


@cache
def _advise() -> Any:
    function = ctypes.CDLL(None).madvise
    function.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    return function
