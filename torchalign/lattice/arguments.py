"""Checks what users pass, and brings it to the shapes that the operators take."""

import math
import numbers
import operator
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.reference.softmax import precision
from torchalign.kernels.specs.recurrence import Step, on_device
from torchalign.lattice.derivatives import is_plain, needs_gradient
from torchalign.lattice.operators import Settings, check_labels, check_lengths

Scores = Tensor | float
Lengths = Tensor | Sequence[int] | None
Band = Lengths | int

IGNORED = -100
"""The label of padding, as in torch's own losses."""


def check_shape(name: str, x: Any, axes: str) -> None:
    """``axes`` is as in ``"B, N, D"``."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor of shape [{axes}], got {type(x).__name__}")
    if x.dim() != axes.count(",") + 1:
        raise ValueError(f"{name} must have the shape [{axes}], got {list(x.shape)}")


def check_step(step: Any) -> None:
    whole = isinstance(step, tuple) and all(isinstance(x, int) and x >= 0 for x in step)
    if not whole or len(step) != 2 or step == (0, 0):
        raise ValueError(f"a move is two counts of symbols, not both 0; got {step!r}")


def grid(name: str, scores: Any, others: Sequence[Any] = (), axes: str = "B, N, M") -> Tensor:
    """A tensor in the dtype of the sweep: float64 if any tensor is, or else float32."""
    check_shape(name, scores, axes)
    dtype = precision(scores)
    for x in others:
        if isinstance(x, Tensor) and x.dtype == torch.float64 and x.dim():
            dtype = torch.float64
    return converted(name, scores, dtype)


def extent(scores: Sequence[tuple[str, Step, Any]]) -> tuple[Tensor, Step]:
    """From scores with their names and spans: a tensor as `grid` gives it, and the size."""
    cells = [(span, x) for _, span, x in scores if isinstance(x, Tensor) and x.dim() == 3]
    if not cells:
        raise ValueError("at least one move needs scores of shape [B, N + 1 - a, M + 1 - b]")
    # The shortest span tells the size even of a lattice too small for the longer ones.
    size = []
    for axis in 0, 1:
        least = min([span[axis] for span, _ in cells])
        first = next(x for span, x in cells if span[axis] == least)
        size.append(max(first.shape[axis + 1] + least - 1, 0))
    return grid("moves", cells[0][1], [x for _, _, x in scores]), (size[0], size[1])


def step_scores(name: str, scores: Any, step: Step, like: Tensor, size: Step) -> Tensor:
    """A step's scores as [B, H, W], with an axis of size 1 where rows or columns share them."""
    if not isinstance(scores, Tensor) or scores.dim() == 0:
        return per_pair(name, scores, like)
    batch = like.shape[0]
    height, width = max(size[0] + 1 - step[0], 0), max(size[1] + 1 - step[1], 0)
    scores = converted(name, scores, like.dtype, like.device)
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
    scores = converted(name, scores, precision(like), like.device)
    return scores.reshape(-1, 1, 1).expand(batch, 1, 1)


def lengths(name: str, values: Lengths, like: Tensor, size: int | None) -> Tensor | None:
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
    check_integers(name, values)
    values = values.long()
    # Otherwise the operators check it.
    if size is not None and is_plain(values) and not like.is_cpu:
        check_lengths(name, values, size)
    return moved(values, like.device)


def settings(
    recurrence: str,
    like: Tensor,
    size: Step,
    source_lengths: Lengths,
    target_lengths: Lengths,
    temperature: Scores,
    band: Band,
    costs: bool,
) -> tuple[Settings, Tensor | None]:
    """The operators' settings, and the temperature [B, 1, 1] if it has to stay a tensor.

    In that case the settings have a temperature of 1, and the scores are to be ``divided`` by it.
    """
    band, bands = (None, None) if band is None else _band(band, like)
    scale = factor = None
    if isinstance(temperature, Tensor):
        scale = per_pair("temperature", temperature, like)
        if temperature.is_cpu and is_plain(temperature):
            values = [checked_temperature(x) for x in temperature.detach().reshape(-1).tolist()]
            if temperature.dim() == 0 and not (temperature.requires_grad and values[0]):
                scale, temperature = None, values[0]
    elif torch.compiler.is_compiling() and not _is_constant(temperature) and temperature > 0:
        # An operator's argument would be a constant of the graph, which is then compiled again.
        factor, temperature = torch.ones((), dtype=torch.float64, device="cpu") * temperature, 1.0
    result = Settings(
        lengths("source_lengths", source_lengths, like, size[0]),
        lengths("target_lengths", target_lengths, like, size[1]),
        None,
        bands,
        factor,
        recurrence,
        size[0],
        size[1],
        checked_temperature(temperature) if scale is None else 1.0,
        band,
        costs,
    )
    if scale is not None and needs_gradient([scale]):
        scale = precise(scale)  # and with it the sweep, since its gradient is minus the entropy
    return result, None if scale is None else scale.clamp(min=1e-15).where(scale >= 0, math.nan)


def _is_constant(number: Any) -> bool:
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return not isinstance(number, float) or has_static_value(number)


def _band(band: Band, like: Tensor) -> tuple[int | None, Tensor | None]:
    """The widest band, and each pair's own if they differ. Reading a GPU's would wait for it."""
    if isinstance(band, Tensor) and band.dim() == 0:
        band = band.expand(like.shape[0])
    if not isinstance(band, Tensor | Sequence) or isinstance(band, str):
        return count("band", band, 0), None
    bands, widest = lengths("band", band, like, None), 2**30
    if not isinstance(band, Tensor) or (band.is_cpu and is_plain(band)):
        known = band.tolist() if isinstance(band, Tensor) else band
        widest = max([0, *[count("band", x, 0) for x in known]])
    return min(widest, 2**30), bands


def within(name: str, given: Lengths, like: Tensor, size: int) -> Tensor:
    """[B, size]: which places lie before each pair's length."""
    places = torch.arange(size, device=like.device)
    checked = lengths(name, given, like, size)
    return (
        (places >= 0).expand(like.shape[0], size) if checked is None else places < checked[:, None]
    )


def blank(index: int, classes: int) -> int:
    """A negative one counts from the end."""
    if not -classes <= count("blank", index, -(2**62)) < classes:
        raise ValueError(f"blank is {index}, but there are {classes} classes")
    return operator.index(index if index >= 0 else index + classes)


def check_integers(name: str, values: Tensor) -> None:
    if values.is_floating_point() or values.is_complex() or values.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, got {values.dtype}")


def check_ids(targets: Any, like: Tensor) -> None:
    check_shape("targets", targets, "B, M")
    check_integers("targets", targets)
    if targets.shape[0] != like.shape[0]:
        raise ValueError(
            f"there are scores for {like.shape[0]} pairs but {targets.shape[0]} targets. The batch "
            "is the first axis"
        )


def labels(targets: Any, given: Lengths, logits: Tensor, blank: int) -> tuple[Tensor, Lengths]:
    """Targets as int64 on the logits' device, and their lengths: by default, up to -100."""
    check_ids(targets, logits)
    ids = targets.long()
    given = (ids != IGNORED).sum(1) if given is None else given
    if ids.is_cpu and is_plain(ids) and not (isinstance(given, Tensor) and not given.is_cpu):
        check_labels(ids, lengths("target_lengths", given, ids, None), logits.shape[-1], blank)
    return moved(ids, logits.device), given


def noise(like: Tensor, n: int, steps: int, generator: torch.Generator | None) -> Tensor:
    """[B, n, steps], uniform in [0, 1): what n samples are drawn with."""
    shape, dtype = (like.shape[0], count("n", n, 1), steps), torch.float64
    dtype = torch.float32 if like.is_mps else dtype
    return like.new_empty(shape, dtype=dtype).uniform_(generator=generator)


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


def converted(
    name: str, scores: Tensor, dtype: torch.dtype, device: torch.device | None = None
) -> Tensor:
    if device is not None and scores.device != device:
        raise ValueError(f"{name} is on {scores.device}, but the other scores are on {device}")
    if scores.dtype == dtype:
        return scores
    if scores.is_complex():
        raise TypeError(f"{name} must be real, got {scores.dtype}")
    return scores.to(dtype)
