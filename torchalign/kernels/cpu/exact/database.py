"""Scores of each query against a database, with a matrix and affine gaps (Rognes, 2011).

    H[i, j] = min(H[i-1, j-1] + substitute, D[i, j], I[i, j]), and at most 0 in local mode
    D[i, j] = min(H[i-1, j] + start, D[i-1, j]) + gap, and I likewise

Each lane has one target, and all share the query. So the costs of a column are one vector for each
letter of the alphabet, which every row that has the letter reads.
"""

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.exact.sweeper import PROFILED_SYMBOLS
from torchalign.kernels.cpu.runtime.integers import signed, unsigned
from torchalign.kernels.cpu.runtime.jit import kernel
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.cpu.simd import bits, registers
from torchalign.kernels.cpu.simd.bits import joined, load, saturated_sum, store
from torchalign.kernels.cpu.simd.lanes import smaller
from torchalign.kernels.specs.exact import Costs, Side
from torchalign.progress import counted

LANES, HALF = 32, 16
LIMIT = (1 << 15) - 1
ROWS, COLUMNS = 64, 4
"""A tile. It stays in the first cache, where a whole column of a long query would not."""


def takes(queries: Side, targets: Side, costs: Costs) -> bool:
    """Global and local alignments whose values fit 16 bits."""
    affine = costs.gap_start is not None and costs.gap_start >= 0 and costs.whole
    if not affine or costs.mode not in ("global", "local") or len(targets.lengths) < HALF // 2:
        return False
    gaps = np.append(costs.delete, costs.insert)
    lengths = queries.lengths.max(), targets.lengths.max()
    fits = max(lengths) <= costs.longest(LIMIT)
    if costs.mode == "local":  # no value is above the start of a gap
        fits = min(lengths) * -min(costs.substitute.min(), 0) + 10 * costs.step <= LIMIT
    symbols = max(x.ids.max(initial=0) for x in (queries, targets))
    return bool(fits and symbols < PROFILED_SYMBOLS and gaps.min() == gaps.max() >= 0)


def matrix(queries: Side, targets: Side, costs: Costs) -> NDArray:
    """float64 [queries, targets]."""
    count = 1 + int(max(x.ids.max(initial=0) for x in (queries, targets)))
    columns = np.zeros((count + 1, -(-count // HALF) * HALF), np.int16)  # the last row pads
    columns[:-1, :count] = costs.substitutions(np.arange(count), np.arange(count)).T
    out, order = np.empty((len(queries.lengths), len(targets.lengths))), targets.lengths.argsort()
    targets = targets._replace(ids=targets.ids.astype(np.uint8, copy=False))
    options = np.int16(costs.gap_start or 0), np.int16(costs.delete[0]), costs.mode == "local"
    for k in counted(range(len(out)), "comparing", "queries"):
        query = queries.ids[queries.starts[k] :][: queries.lengths[k]].astype(np.uint8)

        def task(thread: int, threads: int, query: NDArray = query, row: NDArray = out[k]) -> None:
            sizes = 2 * len(query) + 2, 3 * COLUMNS, COLUMNS * columns.shape[1]
            memory = [bits.vectors(x, np.int16) for x in sizes]
            memory.append(np.zeros(LANES, np.int64))
            _search(query, targets, order, columns, *options, *memory, row, thread, threads)

        share(task, len(query) * len(targets.ids) // LANES)
    return out


@kernel
def _search(
    query: NDArray,
    targets: Side,
    order: NDArray,
    columns: NDArray,
    start: int,
    gap: int,
    local: bool,
    nodes: NDArray,
    edges: NDArray,
    profile: NDArray,
    places: NDArray,
    out: NDArray,
    thread: int,
    threads: int,
) -> None:
    """``nodes`` has H and the next I of each row.

    ``edges`` has what each column of a tile hands to the tile below: H on its left, D, and H.
    In local mode a cost of 0 is stored as `LIMIT`, so that a saturated sum never goes above it.
    """
    n, (padding, symbols) = len(query), columns.shape
    zero, slope = (LIMIT, 0) if local else (0, 1)
    for first in range(thread * LANES, len(order), threads * LANES):
        count, done = min(LANES, len(order) - first), 0
        for i in range(n + 1):
            store(nodes, 2 * i, zero + slope * (start + i * gap) if i else zero)
            store(nodes, 2 * i + 1, zero + slope * (2 * start + i * gap + gap))
        best = load(nodes, 0)
        while done < count and targets.lengths[order[first + done]] == 0:
            out[order[first + done]], done = nodes[2 * n * LANES] - zero, done + 1
        for left in range(0, targets.lengths[order[first + count - 1]], COLUMNS):
            for j in range(COLUMNS):
                for lane in range(LANES):
                    symbol, target = padding - 1, order[unsigned(first + min(lane, count - 1))]
                    if left + j < targets.lengths[unsigned(target)]:
                        symbol = targets.ids[unsigned(targets.starts[unsigned(target)] + left + j)]
                    places[lane] = symbol * symbols
                for x in range(0, 2 * symbols, HALF):  # each half of the lanes has its own profile
                    at, half = 2 * symbols * j + x, places[x // symbols * HALF :]
                    registers.interleave(profile, at, columns, half, x % symbols)
                store(edges, 3 * j, load(nodes, 0))
                store(nodes, 0, zero + slope * (start + (left + j + 1) * gap))
                store(edges, 3 * j + 1, saturated_sum(load(nodes, 0), start + gap))
                store(edges, 3 * j + 2, load(nodes, 0))
            for top in range(0, n, ROWS):
                bottom = min(top + ROWS, n)
                for j in range(COLUMNS):
                    corner, deleting = load(edges, 3 * j), load(edges, 3 * j + 1)
                    for i in range(top + 1, bottom + 1):
                        x = signed(query[unsigned(i - 1)]) + 2 * symbols * j
                        low, high = registers.load(profile, x), registers.load(profile, symbols + x)
                        inserting = load(nodes, 2 * i + 1)
                        value = smaller(saturated_sum(corner, joined(low, high)), inserting)
                        best, corner = smaller(best, value), load(nodes, 2 * i)
                        store(nodes, 2 * i, smaller(value, deleting))
                        # No gap need start after a deletion: an insertion can as well come first.
                        opened = saturated_sum(value, start)
                        deleting = saturated_sum(smaller(opened, deleting), gap)
                        store(nodes, 2 * i + 1, saturated_sum(smaller(opened, inserting), gap))
                    store(edges, 3 * j, corner)
                    store(edges, 3 * j + 1, deleting)
                    store(edges, 3 * j + 2, load(nodes, 2 * bottom))
            while done < count and targets.lengths[order[first + done]] <= left + COLUMNS:
                j = targets.lengths[order[first + done]] - left - 1
                store(profile, 0, best if local else load(edges, 3 * j + 2))
                out[order[first + done]], done = profile[done] - zero, done + 1
