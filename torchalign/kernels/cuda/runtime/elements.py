"""Kernels that do the same to each element of some vectors.

A program is one warp, and takes a stretch of elements. Within it positions are 32-bit, and most are
constants, which halves the instructions of such a short kernel.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl

from torchalign.kernels.cuda.runtime import launch

STRETCH = tl.constexpr(512)


def start(kernel: Any, size: int, device: torch.device, /, **arguments: Any) -> None:
    launch.start(kernel, math.ceil(size / STRETCH.value), 1, device, size=size, **arguments)


@triton.jit
def stretch(size: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Where it begins, the places from there, and which of those exist."""
    first, places = tl.program_id(0).to(tl.int64) * STRETCH, tl.arange(0, STRETCH)
    return first, places, places < tl.minimum(size - first, STRETCH).to(tl.int32)
