"""Distances between the rows of x [B, N, D] and y [B, M, D].

Squared distances are matrix products. The terms of ``|x|² + |y|² - 2 x·y`` cancel each other's
digits, more so far from the origin. So the vectors are moved near it, and taken in float64, which
autocast also leaves alone. The other metrics take the differences of one coordinate at a time.
"""

from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor


def matrix(x: Tensor, y: Tensor, metric: str) -> Tensor:
    """[B, N, M]. Torch can differentiate it."""
    if metric != "sqeuclidean":
        total = x.new_zeros(x.shape[0], x.shape[1], y.shape[1])
        for a, b in zip(x.unbind(2), y.unbind(2), strict=True):
            total = total + _term(a[:, :, None] - b[:, None], metric)
        return _finished(total, metric)
    dtype, (x, y) = x.dtype, _centred(x, y)
    left = torch.cat([-2 * x, _norms(x), _ones(x)], 2)
    right = torch.cat([y, _ones(y), _norms(y)], 2)
    return (left @ right.mT).to(dtype)


def paired(x: Tensor, y: Tensor, metric: str) -> Tensor:
    """[...]: between the vectors [..., D] in the same places."""
    return _finished(_term(x - y, metric).sum(-1), metric)


def gradients(
    x: Tensor, y: Tensor, metric: str, upstream: Tensor, wanted: Sequence[bool]
) -> list[Tensor]:
    """Of ``matrix(x, y) · upstream``, for those of x and y that are wanted."""
    if metric == "euclidean":
        distances = matrix(x, y, metric)
        upstream = (upstream / distances / 2).where(distances != 0, 0)
    dtype, found = x.dtype, []
    if metric != "manhattan":
        x, y = _centred(x, y)
    upstream = upstream.to(x.dtype)
    for own, other, weights in compress([(x, y, upstream), (y, x, upstream.mT)], wanted):
        if metric == "manhattan":
            found.append(own.new_empty(own.shape))
            for k in range(own.shape[2]):
                signs = (own[:, :, None, k] - other[:, None, :, k]).sign()
                found[-1][..., k] = (signs * weights).sum(2)
        else:  # the product is taken transposed, which is faster for short vectors
            sums = (torch.cat([other, _ones(other)], 2).mT @ weights.mT).mT
            found.append((2 * (own * sums[..., -1:] - sums[..., :-1])).to(dtype).contiguous())
    return found


def _term(difference: Tensor, metric: str) -> Tensor:
    return difference.abs() if metric == "manhattan" else difference.square()


def _finished(total: Tensor, metric: str) -> Tensor:
    total = total + 0 * total
    return (
        total.where(total != 0, 1).sqrt().where(total != 0, 0) if metric == "euclidean" else total
    )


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
    centre = x[:, :1].detach()
    return x - centre, y - centre
