"""Gradients for back ends that compute their marginals together with the values."""

from collections.abc import Callable

from torch import Tensor

Pullback = Callable[[Tensor], list[Tensor]]
"""Takes the gradients of the values [B], and gives those of the scores. It can be called once."""


def scaled(marginals: list[Tensor], upstream: Tensor) -> list[Tensor]:
    """The marginals become the gradients, which saves a tensor of the input's size."""
    shared = upstream.stride(0) == 0 or upstream.shape[0] == 1
    if shared and upstream.is_cpu and upstream.tolist()[:1] == [1]:  # as from a sum
        return marginals
    weights = upstream.view(-1, 1, 1)
    return [x.mul_(weights) for x in marginals]
