"""Checks what users pass, and brings it to the shapes that the operators take."""

import math
import numbers
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.recurrence import Step
from torchalign.lattice.operators import Settings, is_plain

Scores = Tensor | float
Lengths = Tensor | Sequence[int] | None


def grid(name: str, scores: Any, others: Sequence[Any] = ()) -> Tensor:
    """A [B, N, M] tensor in the dtype of the sweep: float64 if any tensor is, or else float32."""
    if not isinstance(scores, Tensor):
        raise TypeError(f"{name} must be a tensor of shape [B, N, M], got {type(scores).__name__}")
    if scores.dim() != 3:
        raise ValueError(f"{name} must have the shape [B, N, M], got {list(scores.shape)}")
    dtype = torch.float32
    for x in (scores, *others):
        if isinstance(x, Tensor) and x.dtype == torch.float64 and x.dim():
            dtype = torch.float64
    return _convert(name, scores, dtype, scores.device)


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
    """A number, a 0-d tensor or a [B] tensor as [B, 1, 1]."""
    batch = like.shape[0]
    if not isinstance(scores, Tensor):
        if is_plain(like) and like.is_cpu:
            return _constant(_number(name, scores), batch, like.dtype)
        return like.new_full((batch, 1, 1), _number(name, scores))
    if scores.dim() == 0:
        scores = scores.to(like.device)
    elif scores.shape != (batch,):
        raise ValueError(
            f"{name} must be a number or [{batch}], got the shape {list(scores.shape)}"
        )
    return _convert(name, scores, like.dtype, like.device).reshape(-1, 1, 1).expand(batch, 1, 1)


def lengths(name: str, values: Lengths, like: Tensor) -> Tensor | None:
    """Lengths as int64 [B] on the scores' device. The operators check their range."""
    if values is None:
        return None
    if not isinstance(values, Tensor):
        values = torch.tensor(values) if len(values) else torch.zeros(0, dtype=torch.int64)
    if values.shape != like.shape[:1]:
        raise ValueError(f"{name} must have the shape [{like.shape[0]}], got {list(values.shape)}")
    if values.dtype == torch.int64 and values.device == like.device:
        return values
    if values.is_floating_point() or values.is_complex() or values.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, got {values.dtype}")
    return values.to(like.device, torch.int64)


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
            values = [_temperature(x) for x in temperature.detach().reshape(-1).tolist()]
            if temperature.dim() == 0 and not (temperature.requires_grad and values[0]):
                scale, temperature = None, values[0]
    result = Settings(
        lengths("source_lengths", source_lengths, like),
        lengths("target_lengths", target_lengths, like),
        recurrence,
        size[0],
        size[1],
        _temperature(temperature) if scale is None else 1.0,
        band,
        costs,
    )
    return result, None if scale is None else scale.clamp(min=1e-15)


def divided(scores: list[Tensor], scale: Tensor | None) -> list[Tensor]:
    """Scores over a tensor temperature. Padding and masks stay out of its gradient."""
    if scale is None:
        return scores
    return [(x.nan_to_num(0, 0, 0) / scale).where(x.isfinite(), x) for x in scores]


def multiplied(value: Tensor, scale: Tensor | None) -> Tensor:
    """Undo ``divided`` on the values [B]."""
    if scale is None:
        return value
    return (value.nan_to_num(0, 0, 0) * scale[:, 0, 0]).where(value.isfinite(), value)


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


def _temperature(value: Any) -> float:
    value = _number("temperature", value)
    if not 0 <= value < math.inf:
        raise ValueError(f"temperature must be finite and not negative, got {value}")
    return value


def _number(name: str, value: Any) -> float:
    if not isinstance(value, (float, int, numbers.Real)):
        raise TypeError(f"{name} must be a number or a tensor, got {type(value).__name__}")
    return float(value)


def _convert(name: str, scores: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    if scores.device != device:
        raise ValueError(f"{name} is on {scores.device}, but the other scores are on {device}")
    if scores.dtype == dtype:
        return scores
    if scores.is_complex():
        raise TypeError(f"{name} must be real, got {scores.dtype}")
    return scores.to(dtype)
