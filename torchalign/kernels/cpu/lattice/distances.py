"""Squared distances between few vectors, where each of torch's calls would take longer than all the
arithmetic. Anything larger goes to the reference, whose matrix products are faster."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.runtime.jit import kernel
from torchalign.kernels.reference.lattice import distances as reference

MOST_TERMS = 1 << 16


def squared(x: Tensor, y: Tensor) -> Tensor:
    """[B, N, M] from [B, N, D] and [B, M, D]."""
    if x.numel() * y.shape[1] > MOST_TERMS:
        return reference.squared(x, y)
    a, b = _array(x), _array(y)
    result = np.empty((*a.shape[:2], b.shape[1]), a.dtype)
    _squared(a, b, result)
    return torch.from_numpy(result)


def gradients(x: Tensor, y: Tensor, upstream: Tensor, wanted: Sequence[bool]) -> list[Tensor]:
    """Of ``squared(x, y) · upstream``, for those of x and y that are wanted."""
    if x.numel() * y.shape[1] > MOST_TERMS:
        return reference.gradients(x, y, upstream, wanted)
    a, b = _array(x), _array(y)
    found = np.zeros(a.shape, a.dtype), np.zeros(b.shape, a.dtype)
    _gradients(a, b, _array(upstream), *found)
    return [torch.from_numpy(z) for z, want in zip(found, wanted, strict=True) if want]


def _array(x: Tensor) -> NDArray:
    return np.ascontiguousarray(x.numpy(force=True))


@kernel
def _squared(x: NDArray, y: NDArray, result: NDArray) -> None:
    for b in range(len(x)):
        for i in range(x.shape[1]):
            for j in range(y.shape[1]):
                total = 0.0
                for k in range(x.shape[2]):
                    difference = np.float64(x[b, i, k]) - y[b, j, k]
                    total += difference * difference
                result[b, i, j] = total + 0 * total  # NaN for an infinite input


@kernel
def _gradients(x: NDArray, y: NDArray, upstream: NDArray, of_x: NDArray, of_y: NDArray) -> None:
    for b in range(len(x)):
        for i in range(x.shape[1]):
            for j in range(y.shape[1]):
                weight = upstream[b, i, j] + upstream[b, i, j]
                for k in range(x.shape[2]):
                    term = weight * (x[b, i, k] - y[b, j, k])
                    of_x[b, i, k] += term
                    of_y[b, j, k] -= term
