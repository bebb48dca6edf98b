"""Declares and starts kernels."""

import struct
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

# Products and sums are fused only where a kernel says so: the backward sweep repeats the forward
# one, and must round as that did.
_OPTIONS = {"enable_fp_fusion": False}
_REGISTERS = 1 << 16
"""Of a program. A thread can have 255."""


def kernel(function: Callable[..., None]) -> Any:
    """A kernel whose binary does not depend on the values of its arguments.

    Triton would compile another for each size that is 1 or a multiple of 16. This way the binary
    that was checked on its first use is the one that runs ever after.
    """
    kinds = function.__annotations__.items()
    names = [name for name, kind in kinds if kind is not tl.constexpr and name != "return"]
    return triton.jit(function, do_not_specialize=names)


def start(kernel: Any, programs: int, warps: int, device: torch.device, **arguments: Any) -> None:
    """Launch on the device's current stream, with those of the arguments that the kernel takes."""
    if not programs:
        return
    # The interpreter computes with NumPy, which would warn of what masked lanes hold.
    on_gpu = device.type == "cuda"
    context: AbstractContextManager[Any]
    context = torch.cuda.device(device.index) if on_gpu else np.errstate(all="ignore")
    with context:
        values = [arguments[name] for name in kernel.arg_names]
        # With no limit on registers given, ptxas spills to save a few.
        limit = {} if torch.version.hip else {"maxnreg": min(255, _REGISTERS // (32 * warps))}
        kernel[programs,](*values, num_warps=warps, **_OPTIONS, **limit)


def number(value: float, dtype: torch.dtype) -> float | int:
    """A real argument. Older Tritons round them all to float32, so a float64 goes as its bits."""
    return value if dtype == torch.float32 else struct.unpack("q", struct.pack("d", value))[0]


def capturing(device: torch.device) -> bool:
    """Whether launches are being recorded in a CUDA graph."""
    if device.type != "cuda":
        return False
    with torch.cuda.device(device.index):
        return torch.cuda.is_current_stream_capturing()


def strided(name: str, tensors: Sequence[Tensor]) -> dict[str, Any]:
    """The arguments for some tensors of three dimensions, any of which may be broadcast."""
    found: dict[str, Any] = {}
    for k, x in enumerate(tensors):
        found[f"{name}{k}"] = x
        found |= {f"{name}{k}_{axis}": x.stride(axis) * (x.shape[axis] > 1) for axis in range(3)}
    return found
