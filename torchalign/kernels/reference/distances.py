"""Squared Euclidean distances between the rows of x [B, N, D] and y [B, M, D], by matrix products.

The terms of ``|x|² + |y|² - 2 x·y`` cancel each other's digits, more so far from the origin. So the
vectors are moved near it, and taken in float64, which autocast also leaves alone.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


def squared(x: Tensor, y: Tensor) -> Tensor:
    """[B, N, M]."""
    dtype, (x, y) = x.dtype, _centred(x, y)
    norms = (x * x).sum(2, keepdim=True) + (y * y).sum(2).unsqueeze(1)
    return norms.baddbmm_(x, y.mT, alpha=-2).to(dtype)


def gradients(x: Tensor, y: Tensor, upstream: Tensor, wanted: Sequence[bool]) -> list[Tensor]:
    """Of ``squared(x, y) · upstream``, for those of x and y that are wanted. Differentiable."""
    dtype, (x, y) = x.dtype, _centred(x, y)
    upstream = upstream.to(x.dtype)
    sides = (x, y, upstream), (y, x, upstream.mT)
    return [
        torch.baddbmm(own * weights.sum(2, keepdim=True), weights, other, beta=2, alpha=-2).to(
            dtype
        )
        for (own, other, weights), want in zip(sides, wanted, strict=True)
        if want
    ]


def _centred(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    if not x.is_mps:
        x, y = x.double(), y.double()
    if not x.shape[1]:
        return x, y
    centre = x[:, :1]
    return x - centre, y - centre
