"""From a dense table of symbol pairs to a batch's edit scores, and from its marginals back.

The table is [source symbols, target symbols]. Row and column 0 belong to the empty symbol.
"""

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.batch import Batch
from torchalign.kernels.cpu.jit import kernel
from torchalign.kernels.cpu.memory import unsigned

BATCH_CELLS = 1 << 18
"""Scores and marginals then stay in the last level of cache."""


def gather(table: Tensor, batch: Batch) -> list[Tensor]:
    """The entries for pairs [B, N, M], deletions [B, N, 1] and insertions [B, 1, M]."""
    values = [torch.empty(shape, dtype=table.dtype, device="cpu") for shape in _shapes(batch)]
    _gather(*_arrays(table, batch, values))
    return values


def scatter_add(table: Tensor, batch: Batch, values: list[Tensor]) -> None:
    """Add values to the entries that `gather` reads. Their padding must be zero."""
    _scatter(*_arrays(table, batch, values))


def _shapes(batch: Batch) -> list[tuple[int, int, int]]:
    (count, height), width = batch.source.shape, batch.target.shape[1]
    return [(count, height, width), (count, height, 1), (count, 1, width)]


def _arrays(table: Tensor, batch: Batch, values: list[Tensor]) -> list[NDArray]:
    if [x.shape for x in values] != _shapes(batch) or len(batch.source) != len(batch.target):
        raise ValueError("the values do not have the shapes of the batch")
    arrays = [x.numpy() for x in (table, batch.source, batch.target, *values)]
    for ids, size in zip(arrays[1:3], table.shape, strict=True):
        if not 0 <= ids.min(initial=0) <= ids.max(initial=0) < size:
            raise ValueError(f"an id lies outside the table of shape {list(table.shape)}")
    return arrays


@kernel
def _gather(
    table: NDArray,
    source: NDArray,
    target: NDArray,
    pair: NDArray,
    delete: NDArray,
    insert: NDArray,
) -> None:
    for b in range(len(source)):
        for j in range(target.shape[1]):
            insert[b, 0, j] = table[0, unsigned(target[b, j])]
        for i in range(source.shape[1]):
            row = table[unsigned(source[b, i])]
            delete[b, i, 0] = row[0]
            for j in range(target.shape[1]):
                pair[b, i, j] = row[unsigned(target[b, j])]


@kernel
def _scatter(
    table: NDArray,
    source: NDArray,
    target: NDArray,
    pair: NDArray,
    delete: NDArray,
    insert: NDArray,
) -> None:
    for b in range(len(source)):
        for j in range(target.shape[1]):
            table[0, unsigned(target[b, j])] += insert[b, 0, j]
        for i in range(source.shape[1]):
            row = table[unsigned(source[b, i])]
            row[0] += delete[b, i, 0]
            for j in range(target.shape[1]):
                row[unsigned(target[b, j])] += pair[b, i, j]
