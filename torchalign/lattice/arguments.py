"""Checks what users pass, and brings it to the shapes that the operators take."""

import math
import numbers
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchalign.kernels.specs.recurrence import Step, on_device
from torchalign.lattice.operators import Settings, check_lengths, is_plain, needs_gradient

Scores = Tensor | float
Lengths = Tensor | Sequence[int] | None


def grid(name: str, scores: Any, others: Sequence[Any] = ()) -> Tensor:
    """A [B, N, M] tensor in the dtype of the sweep: float64 if any tensor is, or else float32."""
    if not isinstance(scores, Tensor):
        raise TypeError(f"{name} must be a tensor of shape [B, N, M], got {type(scores).__name__}")
    if scores.dim() != 3:
        raise ValueError(f"{name} must have the shape [B, N, M], got {list(scores.shape)}")
    dtype = torch.float64 if scores.dtype == torch.float64 else torch.float32
    for x in others:
        if isinstance(x, Tensor) and x.dtype == torch.float64 and x.dim():
            dtype = torch.float64
    return _convert(name, scores, dtype)


def step_scores(name: str, scores: Any, step: Step, like: Tensor, size: Step) -> Tensor:
    """A step's scores as [B, H, W], with an axis of size 1 where rows or columns share them."""
    if not isinstance(scores, Tensor) or scores.dim() == 0:
        return per_pair(name, scores, like)
    batch = like.shape[0]
    height, width = max(size[0] + 1 - step[0], 0), max(size[1] + 1 - step[1], 0)
    scores = _convert(name, scores, like.dtype, like.device)
    if scores.shape == (batch, height, width):
        return scores
    if step[1] == 0 and scores.shape == (batch, height):
        return scores[:, :, None]
    if step[0] == 0 and scores.shape == (batch, width):
        return scores[:, None, :]
    symbols = f"[{batch}, {width if step[1] else height}] per symbol, " if 0 in step else ""
    raise ValueError(
        f"{name} must be a number, {symbols}or [{batch}, {height}, {width}] per cell, "
        f"got the shape {list(scores.shape)}"
    )


def per_pair(name: str, scores: Any, like: Tensor) -> Tensor:
    """A number, a 0-d tensor or a [B] tensor as [B, 1, 1]. A number may stay on the CPU."""
    batch = like.shape[0]
    if not isinstance(scores, Tensor):
        if is_plain(like) and batch:
            return _constant(_number(name, scores), batch, like.dtype)
        return like.new_full((batch, 1, 1), _number(name, scores))
    if scores.dim() == 0 or scores.is_cpu:
        scores = moved(scores, like.device)
    if scores.dim() and scores.shape != (batch,):
        raise ValueError(
            f"{name} must be a number or [{batch}], got the shape {list(scores.shape)}"
        )
    return _convert(name, scores, like.dtype, like.device).reshape(-1, 1, 1).expand(batch, 1, 1)


def lengths(name: str, values: Lengths, like: Tensor, size: int) -> Tensor | None:
    """Lengths as int64 [B] on the scores' device. Their range is checked if they are on the CPU."""
    if values is None:
        return None
    if isinstance(values, int):
        raise TypeError(f"{name} must have a length for each pair, got the number {values}")
    if not isinstance(values, Tensor):
        values = torch.tensor(values, dtype=None if len(values) else torch.int64, device="cpu")
    if values.shape != like.shape[:1]:
        raise ValueError(f"{name} must have the shape [{like.shape[0]}], got {list(values.shape)}")
    if values.dtype == torch.int64 and values.device == like.device:
        return values
    if values.is_floating_point() or values.is_complex() or values.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, got {values.dtype}")
    values = values.long()
    if is_plain(values) and not like.is_cpu:  # otherwise the operators check it
        check_lengths(name, values, size)
    return moved(values, like.device)


def settings(
    recurrence: str,
    like: Tensor,
    size: Step,
    source_lengths: Lengths,
    target_lengths: Lengths,
    temperature: Scores,
    band: int | None,
    costs: bool,
) -> tuple[Settings, Tensor | None]:
    """The operators' settings, and the temperature [B, 1, 1] if it has to stay a tensor.

    In that case the settings have a temperature of 1, and the scores are to be ``divided`` by it.
    """
    if band is not None:
        band = count("band", band, 0)
    scale = None
    if isinstance(temperature, Tensor):
        scale = per_pair("temperature", temperature, like)
        if temperature.is_cpu and not torch.compiler.is_compiling():
            values = [checked_temperature(x) for x in temperature.detach().reshape(-1).tolist()]
            if temperature.dim() == 0 and not (temperature.requires_grad and values[0]):
                scale, temperature = None, values[0]
    result = Settings(
        lengths("source_lengths", source_lengths, like, size[0]),
        lengths("target_lengths", target_lengths, like, size[1]),
        recurrence,
        size[0],
        size[1],
        checked_temperature(temperature) if scale is None else 1.0,
        band,
        costs,
    )
    if scale is not None and needs_gradient([scale]):
        scale = precise(scale)  # and with it the sweep, since its gradient is minus the entropy
    return result, None if scale is None else scale.clamp(min=1e-15)


def precise(x: Tensor) -> Tensor:
    """For a small difference of two large sums, which float32 would lose."""
    return x if x.is_mps else x.double()


def divided(scores: list[Tensor], scale: Tensor | None) -> list[Tensor]:
    """Scores over a tensor temperature. Padding and masks stay out of its gradient."""
    if scale is None:
        return scores
    return [(x.nan_to_num(0, 0, 0) / scale).where(x.isfinite(), x) for x in on_device(scores)]


def multiplied(value: Tensor, scale: Tensor | None, dtype: torch.dtype) -> Tensor:
    """Undo ``divided`` on the values [B]."""
    if scale is None:
        return value
    return (value.nan_to_num(0, 0, 0) * scale[:, 0, 0]).where(value.isfinite(), value).to(dtype)


def count(name: str, value: Any, least: int) -> int:
    """A whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


@lru_cache(maxsize=256)
def _constant(value: float, batch: int, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):  # it may next be used where gradients are recorded
        return torch.tensor(value, dtype=dtype, device="cpu").expand(batch, 1, 1)


def moved(x: Tensor, device: torch.device) -> Tensor:
    """A copy to a GPU need not wait for it. One to the host must, as it is read at once."""
    if (
        x.is_cpu
        and device.type == "cuda"
        and is_plain(x)
        and torch.cuda.is_current_stream_capturing()
    ):
        raise ValueError("to capture a CUDA graph, lengths and tensor costs must be on the device")
    return x.to(device, non_blocking=device.type == "cuda")


def checked_temperature(value: Any) -> float:
    value = _number("temperature", value)
    if not 0 <= value < math.inf:
        raise ValueError(f"temperature must be finite and not negative, got {value}")
    return value


def _number(name: str, value: Any) -> float:
    if not isinstance(value, (float, int, numbers.Real)):
        raise TypeError(f"{name} must be a number or a tensor, got {type(value).__name__}")
    return float(value)


def _convert(
    name: str, scores: Tensor, dtype: torch.dtype, device: torch.device | None = None
) -> Tensor:
    if device is not None and scores.device != device:
        raise ValueError(f"{name} is on {scores.device}, but the other scores are on {device}")
    # Operators with no rule for it would give a tangent of zero.
    if not torch.compiler.is_compiling() and unpack_dual(scores).tangent is not None:
        raise NotImplementedError(
            f"torchalign has no forward-mode derivative; {name} has a tangent"
        )
    if scores.dtype == dtype:
        return scores
    if scores.is_complex():
        raise TypeError(f"{name} must be real, got {scores.dtype}")
    return scores.to(dtype)
