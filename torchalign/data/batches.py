"""Padded batches of pairs of like length."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray

from torchalign.data.corpus import Corpus
from torchalign.kernels.batch import Batch


def by_length(source_lengths: NDArray, target_lengths: NDArray, cells: int) -> Iterator[NDArray]:
    """Split pairs into groups whose padded lattices have at most ``cells`` nodes in all.

    A pair that is larger than that by itself is a group of one.
    """
    order = np.lexsort((target_lengths, source_lengths))
    rows, columns = source_lengths[order] + 1, target_lengths[order] + 1
    start = 0
    while start < len(order):
        most = slice(start, start + cells // (rows[start] * columns[start]))
        sizes = rows[most] * np.maximum.accumulate(columns[most])
        count = max(1, int((sizes * np.arange(1, len(sizes) + 1) <= cells).sum()))
        yield order[start : start + count]
        start += count


def batches(corpus: Corpus, cells: int, device: torch.device) -> Iterator[Batch]:
    """Every pair once, block by block, under a budget of cells for each batch."""
    for start, stop in corpus.blocks():
        lengths = corpus.source.lengths(start, stop), corpus.target.lengths(start, stop)
        for indices in by_length(*lengths, cells):
            yield pad(corpus, start + indices, device)


def pad(corpus: Corpus, indices: NDArray, device: torch.device) -> Batch:
    source, source_lengths = corpus.source.padded(indices)
    target, target_lengths = corpus.target.padded(indices)
    tensors = torch.from_numpy(indices), source, target, source_lengths, target_lengths
    return Batch(*(x.to(device) for x in tensors))
