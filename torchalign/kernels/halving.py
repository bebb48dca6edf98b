"""Going on with half a batch, when a GPU runs out of memory."""

from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils._pytree import tree_map_only

_Result = TypeVar("_Result")


class _Chosen(NamedTuple):
    """Pairs that are not on the device yet, by their numbers."""

    indices: NDArray

    def part(self, start: int, stop: int) -> "_Chosen":
        return _Chosen(self.indices[start:stop])


def by_halves(
    function: Callable[[NDArray], _Result], groups: Iterable[NDArray]
) -> Iterator[tuple[NDArray, _Result]]:
    """`halving`, for a function of the numbers of pairs. It gives those with each result."""
    return halving(lambda x: (x.indices, function(x.indices)), map(_Chosen, groups))


def halves(batch: Any) -> list[Any]:
    """Views of a batch of any kind. It has a method ``part``, or its tensors have pairs first."""
    size = len(batch.indices)
    bounds = (0, size // 2), (size // 2, size)
    if hasattr(batch, "part"):
        return [batch.part(*x) for x in bounds]
    return [tree_map_only(Tensor, itemgetter(slice(*x)), batch) for x in bounds]


def halving(function: Callable[[Any], _Result], items: Iterable[Any]) -> Iterator[_Result]:
    """A function of each batch or, where a GPU runs out of memory, of its halves."""
    for batch in items:
        try:
            results = [function(batch)]
        except torch.OutOfMemoryError:
            if len(batch.indices) < 2:
                raise
            results = []  # the error holds the tensors, so go on only once it is gone
        yield from results or halving(function, halves(batch))
