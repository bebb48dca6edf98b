"""Declares and starts kernels."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl


def kernel(function: Callable[..., None]) -> Any:
    """A kernel whose binary does not depend on the values of its arguments.

    Triton would compile another for each size that is 1 or a multiple of 16. This way the binary
    that was checked on its first use is the one that runs ever after.
    """
    names = [name for name, kind in function.__annotations__.items() if kind is not tl.constexpr]
    return triton.jit(function, do_not_specialize=names)


def start(kernel: Any, programs: int, warps: int, device: torch.device, **arguments: Any) -> None:
    """Launch on the device's current stream."""
    if not programs:
        return
    # The interpreter computes with NumPy, which would warn of what masked lanes hold.
    with torch.cuda.device(device if device.type == "cuda" else -1), np.errstate(all="ignore"):
        kernel[programs,](**arguments, num_warps=warps)
