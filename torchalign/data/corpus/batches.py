"""Padded batches of pairs of like length."""

from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchalign.data.corpus.encoded import Corpus
from torchalign.kernels.allocation import affordable, uploaded
from torchalign.kernels.specs.batch import Batch, by_length

_Result = TypeVar("_Result")


def batches(
    corpus: Corpus, cells: int, device: torch.device, squares: int | None = None
) -> Iterator[Batch]:
    """Every pair once, block by block, under the budgets of `by_length` for each batch.

    On a GPU a batch also fits the free memory, and has little padding.
    """
    for start, stop in corpus.blocks():
        most, gpu = affordable(cells, device), device.type == "cuda"
        lengths = corpus.source.lengths(start, stop), corpus.target.lengths(start, stop)
        for indices in by_length(*lengths, most, squares, tight=gpu):
            yield pad(corpus, start + indices, device)


def pad(corpus: Corpus, indices: NDArray, device: torch.device) -> Batch:
    source, source_lengths = corpus.source.padded(indices)
    target, target_lengths = corpus.target.padded(indices)
    tensors = torch.from_numpy(indices), source, target, source_lengths, target_lengths
    return Batch(*(uploaded(x, device) for x in tensors))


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
