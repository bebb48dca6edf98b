"""IBM Model 1 on padded batches. Each target word picks one source word, all equally likely::

    P(f_j | source)  = sum_i t(f_j | e_i) / n
    posterior(i | j) = t(f_j | e_i) / sum_i t(f_j | e_i)

The table is sparse: sorted ``keys``, one for each pair of words that met, and their ``probs``.
NULL is source word 0, and comes before the first word.
"""

import operator
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.halving import halving
from torchalign.kernels.specs.batch import SOURCE_BITS, Batch

BATCH_CELLS = 1 << 21


class Trainer:
    """The steps of EM on a table with so many source words. They change ``probs`` in place."""

    def __init__(self, keys: Tensor, probs: Tensor, null: bool, words: int) -> None:
        self.keys, self.probs, self.null, self.words = keys, probs, null, words
        self._tables = kernel("tables", keys.device)
        self._counts = self._tables.zeros(probs.shape, probs.dtype, probs.device)

    def prepare(self, batch: Batch) -> Any:
        """What `expect` takes in place of a batch, in all iterations."""
        return batch

    def new_counts(self) -> list[Tensor]:
        return [self._counts.zero_()]

    def expect(self, batch: Any, counts: list[Tensor]) -> Tensor:
        model1 = kernel("model1", self.keys.device)
        return model1.expect(self.keys, self.probs, batch, self.null, counts[0])

    def maximize(self, counts: list[Tensor]) -> None:
        totals = self._tables.totals(self.keys, False, counts[0], self.words)
        self._tables.divide(self.keys, False, counts[0], totals.where(totals > 0, 1), self.probs)


trainer = Trainer


def cooccurrences(batches: Iterable[Batch], null: bool) -> Tensor:
    """The sorted keys of all pairs of words that meet in the batches."""
    found: list[Tensor] = []
    for keys in halving(lambda x: operator.getitem(*_cells(x, null)).unique(), batches):
        found.append(keys)
        if sum(map(len, found)) > 2 * len(found[0]):  # merging costs a constant factor in all
            found = [torch.cat(found).unique()]
    return torch.cat(found).unique() if found else torch.zeros(0, dtype=torch.int64, device="cpu")


def expect(keys: Tensor, probs: Tensor, batch: Batch, null: bool, counts: Tensor) -> Tensor:
    """Add the posteriors to ``counts``, and return the log-likelihood.

    Target words that the table cannot explain are left out of both.
    """
    entries, weights = _lookup(keys, probs, batch, null)
    totals = weights.sum(1, keepdim=True)
    counts.index_add_(0, entries.flatten(), (weights / totals.where(totals > 0, 1)).flatten())
    return (
        (totals[:, 0] / (batch.source_lengths[:, None] + null))
        .where(totals[:, 0] > 0, 1)
        .log()
        .sum()
    )


def decode(keys: Tensor, probs: Tensor, batch: Batch, null: bool) -> tuple[Tensor, Tensor]:
    """Each target word's probability [B, M], and its best source position or -1 for none.

    Of equally good words, the one nearest the diagonal wins, then the first. NULL loses ties.
    """
    _, weights = _lookup(keys, probs, batch, null)
    n, m = batch.source_lengths[:, None, None], batch.target_lengths[:, None, None]
    likelihood = weights.sum(1) / (n[:, 0] + null).clamp(min=1)
    words = weights[:, int(null) :]
    if not words.shape[1]:
        return likelihood, torch.full_like(batch.target, -1)
    i, j = (torch.arange(size, device=keys.device) for size in words.shape[1:])
    distances = ((2 * i[:, None] + 1) * m - (2 * j + 1) * n).abs()
    best = (words == weights.amax(1, keepdim=True)) & (words > 0)
    links = distances.where(best, torch.iinfo(torch.int64).max).argmin(1)
    return likelihood, links.where(best.any(1), -1).int()


def _cells(batch: Batch, null: bool) -> tuple[Tensor, Tensor]:
    """Each cell's key [B, N + null, M], and whether it lies within the lengths."""
    source = torch.nn.functional.pad(batch.source, (int(null), 0))[:, :, None].long()
    target = batch.target[:, None].long()
    i, j = (torch.arange(size, device=source.device) for size in (source.shape[1], target.shape[2]))
    rows = i[:, None] < batch.source_lengths[:, None, None] + null
    return target << SOURCE_BITS | source, rows & (j < batch.target_lengths[:, None, None])


def _lookup(keys: Tensor, probs: Tensor, batch: Batch, null: bool) -> tuple[Tensor, Tensor]:
    wanted, present = _cells(batch, null)
    entries = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
    return entries, probs[entries].where(present & (keys[entries] == wanted), 0)
