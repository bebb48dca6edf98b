"""Squared Euclidean distances between the rows of x [B, N, D] and y [B, M, D], by matrix products.

The terms of ``|x|² + |y|² - 2 x·y`` cancel each other's digits, more so far from the origin. So the
vectors are moved near it, and taken in float64, which autocast also leaves alone.
"""

from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor


def squared(x: Tensor, y: Tensor) -> Tensor:
    """[B, N, M]."""
    dtype, (x, y) = x.dtype, _centred(x, y)
    left = torch.cat([-2 * x, _norms(x), _ones(x)], 2)
    right = torch.cat([y, _ones(y), _norms(y)], 2)
    return (left @ right.mT).to(dtype)


def gradients(x: Tensor, y: Tensor, upstream: Tensor, wanted: Sequence[bool]) -> list[Tensor]:
    """Of ``squared(x, y) · upstream``, for those of x and y that are wanted. Differentiable."""
    dtype, (x, y) = x.dtype, _centred(x, y)
    upstream, found = upstream.to(x.dtype), []
    for own, other, weights in compress([(x, y, upstream), (y, x, upstream.mT)], wanted):
        # The product is taken transposed, which is faster for short vectors.
        sums = (torch.cat([other, _ones(other)], 2).mT @ weights.mT).mT
        found.append((own * sums[..., -1:]).sub_(sums[..., :-1]).to(dtype).mul_(2))
    return found


def _norms(x: Tensor) -> Tensor:
    """NaN for an infinite vector, whose gradient would be NaN whatever the loss made of it."""
    norms = (x * x).sum(2, keepdim=True)
    return norms + 0 * norms


def _ones(x: Tensor) -> Tensor:
    return x.new_ones(*x.shape[:2], 1)


def _centred(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    if not x.is_mps:
        x, y = x.double(), y.double()
    if not x.shape[1]:
        return x, y
    centre = x[:, :1]
    return x - centre, y - centre
