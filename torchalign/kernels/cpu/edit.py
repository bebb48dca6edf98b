"""The edit model's E step for short pairs, in plain probabilities::

    forward[i, j] = forward[i-1, j-1] p(y|x) + forward[i-1, j] p(ε|x) + forward[i, j-1] p(y|ε)

A word's lattice fits in the first level of cache and far inside the range of a float64, so it needs
no exponential and no tensor of scores. The general sweep takes hard EM, and the pairs that are too
long or too unlikely for this.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.runtime import threads
from torchalign.kernels.cpu.runtime.jit import helper, kernel
from torchalign.kernels.cpu.runtime.memory import unsigned
from torchalign.kernels.reference import edit as general
from torchalign.kernels.specs.batch import Batch

BATCH_CELLS = 1 << 19
SHORT = 64
"""The longest side that is handled here. Paths then number less than 1e48."""
LEAST = 1e-200
"""With a total above this, whatever underflowed on the way was too small to count."""

scores = general.scores


def expect(table: Tensor, batch: Batch, hard: bool, counts: Tensor) -> Tensor:
    """Add the expected count of each edit, and return the log-likelihood. Stops are left out."""
    if hard:
        return general.expect(table, batch, hard, counts)
    source, target, n, m = batch.arrays()
    ids = source.max(initial=0), target.max(initial=0)
    if table.shape != counts.shape or ids[0] >= table.shape[0] or ids[1] >= table.shape[1]:
        raise ValueError(f"the batch or the counts do not fit a table of shape {list(table.shape)}")
    # Each further thread needs its own counts, which must be small beside its share of the work.
    count = max(1, min(torch.get_num_threads(), int(n @ m) // max(4 * table.numel(), 1 << 15)))
    shares = [counts.numpy(), *np.zeros((count - 1, *counts.shape))]
    logs = np.full(len(n), math.nan)

    def run(thread: int) -> None:
        work = np.zeros((SHORT + 5, SHORT + 2))
        _expect(table.numpy(), source, target, n, m, thread, count, work, shares[thread], logs)

    threads.each(run, count)
    for share in shares[1:]:
        shares[0] += share
    rest = np.isnan(logs)
    total = table.new_tensor(logs[~rest].sum())
    if rest.any():
        total += general.expect(
            table, Batch(*(x[torch.from_numpy(rest)] for x in batch)), hard, counts
        )
    return total


@kernel
def _expect(
    table: NDArray,
    source: NDArray,
    target: NDArray,
    n: NDArray,
    m: NDArray,
    first: int,
    step: int,
    work: NDArray,
    counts: NDArray,
    logs: NDArray,
) -> None:
    for b in range(first, len(n), step):
        if max(n[b], m[b]) <= SHORT:
            x, y = source[b, : n[b]], target[b, : m[b]]
            total = _forward(table, x, y, work)
            if total > LEAST:
                logs[b] = math.log(total)
                _backward(table, x, y, work, 1 / total, counts)


@helper
def _forward(table: NDArray, source: NDArray, target: NDArray, work: NDArray) -> float:
    """Fill the first rows of the workspace, and its last with the insertions' probabilities."""
    insert = work[-1]
    work[0, 0] = value = 1.0
    for j in range(len(target)):
        insert[j] = table[0, unsigned(target[j])]
        work[0, unsigned(j + 1)] = value = value * insert[j]
    for i in range(len(source)):
        probs, above, row = table[unsigned(source[i])], work[i], work[unsigned(i + 1)]
        delete = probs[0]
        row[0] = value = above[0] * delete
        for j in range(len(target)):
            right = unsigned(j + 1)
            value = (
                above[j] * probs[unsigned(target[j])] + above[right] * delete + value * insert[j]
            )
            row[right] = value
    return value


@helper
def _backward(
    table: NDArray, source: NDArray, target: NDArray, work: NDArray, scale: float, counts: NDArray
) -> None:
    """Sweep back with one row, counting each move as forward × its probability × backward."""
    insert, below, inserted = work[-1], work[-2], work[-3]
    m = unsigned(len(target))
    below[m] = value = scale
    for back in range(len(target)):
        j = unsigned(len(target) - 1 - back)
        below[j] = value = value * insert[j]
        inserted[j] = work[len(source), j] * value
    for i in range(len(source) - 1, -1, -1):
        probs, row, tally = table[unsigned(source[i])], work[i], counts[unsigned(source[i])]
        delete, corner = probs[0], below[m]
        below[m] = value = corner * delete
        deleted = row[m] * value
        for back in range(len(target)):
            j = unsigned(len(target) - 1 - back)
            symbol, forward = unsigned(target[j]), row[j]
            pair, down, across = corner * probs[symbol], below[j] * delete, value * insert[j]
            corner, value = below[j], pair + down + across
            below[j] = value
            tally[symbol] += forward * pair
            inserted[j] += forward * across
            deleted += forward * down
        tally[0] += deleted
    for j in range(len(target)):
        counts[0, unsigned(target[j])] += inserted[j]
