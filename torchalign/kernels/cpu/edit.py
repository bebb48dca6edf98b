"""The edit model's E step for short pairs, in plain probabilities::

    forward[i, j] = forward[i-1, j-1] p(y|x) + forward[i-1, j] p(ε|x) + forward[i, j-1] p(y|ε)

A word's lattice fits in the first level of cache and far inside the range of a float64, so it needs
no exponential and no tensor of scores. The general sweep takes hard EM, and the pairs that are too
long or too unlikely for this.

Eight pairs advance together, one in each lane. Both sides begin with the empty symbol, so that one
grid holds the probabilities of all edits, with insertions in row 0 and deletions in column 0. Their
counts then take their place. Cell (i, j) is row i (m + 1) + j of an array [cells, WIDTH].
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.runtime import threads
from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import kernel, leaf
from torchalign.kernels.cpu.simd.lanes import WIDTH, aligned, get, put, spread
from torchalign.kernels.cpu.simd.registers import if_equal
from torchalign.kernels.reference import edit as general
from torchalign.kernels.specs.batch import Batch, by_length

BATCH_CELLS = 1 << 19
SOFT_BATCH_CELLS = 1 << 22
"""Soft EM takes larger batches: it stores no scores, so only the ids take memory."""
SHORT = 64
"""The longest side that is handled here. Paths then number less than 1e48."""
LEAST = 1e-200
"""With a total above this, whatever underflowed on the way was too small to count."""

scores = general.scores


class _Pairs(NamedTuple):
    source: NDArray
    target: NDArray
    n: NDArray
    m: NDArray
    totals: NDArray
    """Each pair's probability, or 0 if it is left to the general sweep."""


class _Work(NamedTuple):
    rows: NDArray
    """By place in the source: where its symbol's row begins in the table."""
    columns: NDArray
    entries: NDArray
    """By cell: its edit's place in the table."""
    edits: NDArray
    forward: NDArray
    backward: NDArray
    """What the row below passes up."""
    inserted: NDArray
    ends: NDArray
    """Each lane's last cell, and the reciprocal of its probability."""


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
    shares = [counts.view(-1).numpy(), *np.zeros((count - 1, counts.numel()))]
    pairs = _Pairs(source, target, n, m, np.zeros(len(n)))
    height, width = (min(x.shape[1], SHORT) + 1 for x in (source, target))

    def run(thread: int) -> None:
        cells, probs = height * width, table.flatten().numpy()
        ids = (aligned(x, np.uint32) for x in (height, width, cells))
        work = _Work(*ids, *(aligned(x, np.float64) for x in (cells, cells, width, width, 2)))
        _expect(probs, table.shape[1], pairs, work, thread, count, shares[thread])

    threads.each(run, count)
    for share in shares[1:]:
        shares[0] += share
    rest = np.flatnonzero(pairs.totals == 0)
    pairs.totals[rest] = 1
    total = table.new_tensor(np.log(pairs.totals, out=pairs.totals).sum())
    for part in (rest[x] for x in by_length(n[rest], m[rest], BATCH_CELLS)):
        sides = source[part, : n[part].max()], target[part, : m[part].max()], n[part], m[part]
        total += general.expect(table, Batch(*map(torch.from_numpy, (part, *sides))), hard, counts)
    return total


@kernel
def _expect(
    probs: NDArray,
    symbols: int,
    pairs: _Pairs,
    work: _Work,
    thread: int,
    threads: int,
    counts: NDArray,
) -> None:
    entries, edits = work.entries, work.edits
    for first in range(thread * WIDTH, len(pairs.n), threads * WIDTH):
        height, width = _assign_lanes(pairs, work, first, symbols)
        for cell in range(height * width):
            for lane in range(WIDTH):
                edits[cell, lane] = probs[entries[cell, lane]]
        _forward(work, height, width)
        for lane in range(WIDTH):
            b, end, scale = first + lane, -1, 0.0
            if _is_short(pairs, b):
                end = pairs.n[b] * width + pairs.m[b]
                total = work.forward[end, lane]
                if total > LEAST:
                    pairs.totals[b], scale = total, 1 / total
            work.ends[0, lane], work.ends[1, lane] = end, scale
        _backward(work, height, width)
        for cell in range(1, height * width):
            for lane in range(WIDTH):
                counts[entries[unsigned(cell), lane]] += edits[unsigned(cell), lane]


@leaf
def _is_short(pairs: _Pairs, b: int) -> bool:
    return b < len(pairs.n) and pairs.n[b] <= SHORT and pairs.m[b] <= SHORT


@leaf
def _assign_lanes(pairs: _Pairs, work: _Work, first: int, symbols: int) -> tuple[int, int]:
    """Give the lanes to the pairs from ``first`` on. Returns the shape of their grid."""
    n = m = 0
    for b in range(first, first + WIDTH):
        if _is_short(pairs, b):
            n, m = max(n, pairs.n[b]), max(m, pairs.m[b])
    put(work.rows, 0, 0)
    put(work.columns, 0, 0)
    for lane in range(WIDTH):
        b = unsigned(min(first + lane, len(pairs.n) - 1))
        for i in range(n):
            work.rows[unsigned(i + 1), lane] = pairs.source[b, i] * symbols
        for j in range(m):
            work.columns[unsigned(j + 1), lane] = pairs.target[b, j]
    for i in range(n + 1):
        for j in range(m + 1):
            put(work.entries, i * (m + 1) + j, get(work.rows, i) + get(work.columns, j))
    return n + 1, m + 1


@leaf
def _forward(work: _Work, height: int, width: int) -> None:
    edits, forward, value = work.edits, work.forward, spread(work.edits, 1)
    put(forward, 0, value)
    for j in range(1, width):
        value *= get(edits, j)
        put(forward, j, value)
    for i in range(1, height):
        here = i * width
        delete, corner = get(edits, here), get(forward, here - width)
        value = corner * delete
        put(forward, here, value)
        for j in range(1, width):
            above = get(forward, here - width + j)
            value = corner * get(edits, here + j) + above * delete + value * get(edits, j)
            put(forward, here + j, value)
            corner = above


@leaf
def _backward(work: _Work, height: int, width: int) -> None:
    """Count each move as forward × its probability × backward. Past a pair's end, that is 0."""
    edits, forward, backward, inserted = work.edits, work.forward, work.backward, work.inserted
    end, scale, zero = get(work.ends, 0), get(work.ends, 1), spread(edits, 0)
    for j in range(width):
        put(backward, j, 0)
        put(inserted, j, 0)
    for i in range(height - 1, 0, -1):
        here, above = i * width, (i - 1) * width
        delete, pair, across, deleted = get(edits, here), zero, zero, zero
        for j in range(width - 1, 0, -1):
            value = get(backward, j) + if_equal(end, here + j, scale, 0) + across
            down = value * delete
            put(backward, j, down + pair)
            pair, across = value * get(edits, here + j), value * get(edits, j)
            put(edits, here + j, get(forward, above + j - 1) * pair)
            put(inserted, j, get(inserted, j) + get(forward, here + j - 1) * across)
            deleted += get(forward, above + j) * down
        down = (get(backward, 0) + if_equal(end, here, scale, 0) + across) * delete
        put(backward, 0, down + pair)
        put(edits, here, deleted + get(forward, above) * down)
    across = zero
    for j in range(width - 1, 0, -1):
        across = (get(backward, j) + if_equal(end, j, scale, 0) + across) * get(edits, j)
        put(edits, j, get(inserted, j) + get(forward, j - 1) * across)
