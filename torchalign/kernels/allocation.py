"""Large tensors: where their memory comes from, and how they reach a GPU."""

import ctypes
import mmap
import sys
from functools import cache
from typing import Any

import torch
from torch import Tensor

FRESH_BYTES = 32 << 20
"""From this size on, the C library maps new memory for each allocation."""
CELL_BYTES = 384
"""The GPU memory that is set aside for each cell of a batch: three times what any E step takes."""
FIXED_CELLS = 1 << 23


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


def trim_heap() -> None:
    """Have the C library return freed memory to the system, where it keeps some for itself."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def free_memory(device: torch.device) -> int:
    """The bytes that a GPU has left, with those that torch holds for later."""
    held = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + held


def affordable(cells: int, device: torch.device) -> int:
    """As many of a batch's cells as a GPU has room for.

    The size of batches decides the order of sums, so deterministic algorithms get a fixed one.
    """
    if device.type != "cuda":
        return cells
    if torch.are_deterministic_algorithms_enabled():
        return min(cells, FIXED_CELLS)
    return min(cells, 1 << (free_memory(device) // CELL_BYTES).bit_length() >> 1 or 1)


def pinned(tensor: Tensor) -> Tensor | None:
    """A copy that a GPU can read and write by itself; None if the system allows no more such."""
    try:
        return tensor.pin_memory()
    except RuntimeError:
        return None


def uploaded(tensor: Tensor, device: torch.device) -> Tensor:
    """On a device. A copy to a GPU goes through pinned memory, so that the host need not wait."""
    if device.type != "cuda" or not tensor.is_cpu:
        return tensor.to(device)
    staged = pinned(tensor)
    return (tensor if staged is None else staged).to(device, non_blocking=True)


@cache
def _advise() -> Any:
    function = ctypes.CDLL(None).madvise
    function.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    return function
