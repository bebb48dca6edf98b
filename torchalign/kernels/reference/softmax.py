"""A few entries of each row's log-softmax, without the whole of it in memory.

Rows are taken a part at a time. On the CPU a part stays in cache, which is also faster.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchalign.kernels import allocation

Select = Callable[[Tensor, Tensor, Tensor, Tensor | None], Tensor]
"""A function like `selected`."""

PART = {True: 1 << 17, False: 1 << 24}
"""The entries in a part: for each CPU thread, and on other devices."""


def whole(logits: Tensor, index: Tensor, real: Tensor, skipped: Tensor | None) -> Tensor:
    """`selected` in one piece, which torch can differentiate and compile."""
    return _log_softmax(logits.where(real, 0), skipped).gather(-1, index).where(real, 0)


def selected(logits: Tensor, index: Tensor, real: Tensor, skipped: Tensor | None) -> Tensor:
    """[..., K]: ``log_softmax(logits)`` at the index, in at least float32.

    Args:
        logits: [..., V].
        index: int64 [..., K].
        real: bool [..., 1]. Other rows may hold anything, and give 0.
        skipped: int64 [..., 1], the classes at the start of each row to leave out.
    """
    result = logits.new_empty(index.shape, dtype=precision(logits))
    for own, places, out, left in _parts(logits, index, result, skipped):
        torch.gather(_log_softmax(own, left), -1, places, out=out)
    return result.where(real, 0)


def gradient(
    logits: Tensor, index: Tensor, real: Tensor, skipped: Tensor | None, upstream: Tensor
) -> Tensor:
    """Of ``selected(logits, ...) · upstream``, in the dtype of the logits."""
    result, upstream = allocation.empty(logits), upstream.where(real, 0)
    factors = -upstream.sum(-1, keepdim=True)
    padding = None if real.is_cpu and real.all() else ~real
    parts = _parts(logits, index, result, skipped, upstream, factors, padding)
    for own, places, out, left, weights, factor, padded in parts:
        part = _masked(own, left).softmax(-1, dtype=upstream.dtype)
        part = torch.mul(part, factor, out=out if out.dtype == part.dtype else part)
        part.scatter_add_(-1, places, weights)
        if left is not None:
            part.masked_fill_(_classes(own) < left, 0)
        if padded is not None and (not own.is_cpu or padded.any()):
            part.masked_fill_(padded, 0)
        if part is not out:
            out.copy_(part)
    return result


def precision(x: Tensor) -> torch.dtype:
    """The dtype in which to compute with a tensor."""
    return torch.float64 if x.dtype == torch.float64 else torch.float32


def _log_softmax(logits: Tensor, skipped: Tensor | None) -> Tensor:
    return _masked(logits, skipped).log_softmax(-1, dtype=precision(logits))


def _masked(logits: Tensor, skipped: Tensor | None) -> Tensor:
    return logits if skipped is None else logits.masked_fill(_classes(logits) < skipped, -math.inf)


def _classes(logits: Tensor) -> Tensor:
    return torch.arange(logits.shape[-1], device=logits.device)


def _parts(logits: Tensor, *others: Tensor | None) -> Iterator[list]:
    """Views of the same rows of tensors that differ only in their last axis."""
    most = PART[logits.is_cpu] * (torch.get_num_threads() if logits.is_cpu else 1)
    tensors = [logits, *others]
    if logits.numel() <= most or logits.dim() == 1:
        yield tensors
    elif (count := most // logits[0].numel()) > 1:
        for k in range(0, len(logits), count):
            yield [x if x is None else x[k : k + count] for x in tensors]
    else:
        for k, own in enumerate(logits):
            yield from _parts(own, *(x if x is None else x[k] for x in others))
