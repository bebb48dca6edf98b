"""Each of many sequences against each of many others, at unit costs.

Thirty-two patterns of like length share a vector, and a lane holds 16 rows of one. The table of
their matches is made once, and then every text runs through it. Longer patterns take several
blocks of rows, each of which leaves its carries for the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.exact.bit_parallel import MARGIN, advance, table_ids
from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import kernel, leaf
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.cpu.simd import bits
from torchalign.kernels.cpu.simd.bits import bit_counts, filled, least, load, store
from torchalign.kernels.specs.exact import Side, Unit
from torchalign.progress import counted

LANES, ROWS = 32, 16
LONGEST = (1 << 15) - 1
TABLE_BYTES = 1 << 26
FEW_TEXTS = 16
SCREENED = 2048
"""With so many patterns, a single text first rules out those that share too few of its symbols."""
LAUNCH_CELLS = 1 << 34


class Work(NamedTuple):
    """One thread's memory."""

    equal: NDArray
    """A vector for each block and symbol: the rows that have the symbol."""
    rows: NDArray
    """A vector for each block: the rows that the patterns have. One more holds the results."""
    carries: NDArray


class Comparison:
    """The texts are one side, and the patterns the other."""

    def __init__(self, texts: Side, patterns: Side, unit: Unit) -> None:
        ids, self._symbols = table_ids(texts.ids, patterns.ids)
        self._texts = Side(ids, texts.lengths, texts.starts + MARGIN)
        self._patterns = Side(ids, patterns.lengths, patterns.starts + (MARGIN + len(texts.ids)))
        self._longest = int(texts.lengths.max()), int(patterns.lengths.max())
        self._blocks, self._unit = -(-self._longest[1] // ROWS), unit

    @property
    def fits(self) -> bool:
        table = self._symbols * self._blocks * bits.BYTES
        return max(self._longest) <= LONGEST and table <= TABLE_BYTES

    def matrix(self, out: NDArray, bound: int) -> None:
        """Write int64 [texts, patterns] edits, leaving out some that are above the bound."""
        steps = out.strides[0] // out.itemsize, out.strides[1] // out.itemsize
        self._run(lambda _: out.ravel("K"), steps, 0, bound)

    def nearest(self, k: int, bound: int) -> tuple[NDArray, NDArray]:
        """The edits and indices [texts, k] of the nearest. Beyond the bound they mean nothing."""
        if len(self._texts.lengths) > 1 or len(self._patterns.lengths) < SCREENED:
            return self._nearest(k, bound, None)
        fewest = np.empty(len(self._patterns.lengths), np.int16)
        shared, sums = np.zeros(self._symbols, np.uint8), np.empty(len(self._texts.ids), np.uint16)
        _lower_bounds(self._texts, self._patterns, shared, sums, fewest)
        tried = int(fewest.min()) + 1
        edits, indices = self._nearest(k, bound, np.flatnonzero(fewest <= tried))
        if (bound := min(bound, int(edits[0, -1]))) <= tried:
            return edits, indices
        return self._nearest(k, bound, np.flatnonzero(fewest <= bound))

    def _nearest(self, k: int, bound: int, chosen: NDArray | None) -> tuple[NDArray, NDArray]:
        shape, heaps = (len(self._texts.lengths), k), dict[int, NDArray]()

        def own(thread: int) -> NDArray:
            if thread not in heaps:
                heaps[thread] = np.full(shape, (bound + 1) << 32)
            return heaps[thread].ravel()

        self._run(own, (k, 1), k, bound, chosen)
        keys = np.sort(np.hstack([*heaps.values()]))[:, :k]
        return keys >> 32, keys & 0xFFFFFFFF

    def _run(
        self,
        out: Callable[[int], NDArray],
        steps: tuple,
        k: int,
        bound: int,
        chosen: NDArray | None = None,
    ) -> None:
        # Sorting by length lets a text skip whole vectors. Where it would skip none, or texts are
        # few, it is better to read and write memory in order, and sort only by the blocks.
        lengths = self._patterns.lengths if chosen is None else self._patterns.lengths[chosen]
        keys = lengths.astype(np.int16)
        skips = (k or bound < LONGEST) and len(self._texts.lengths) > FEW_TEXTS
        order = (keys if skips else (keys - 1) >> 4).argsort(kind="stable")
        order = order if chosen is None else chosen[order]
        columns = int(self._texts.lengths.sum()) + len(self._texts.lengths) + 4 * LANES
        rows = int(lengths.sum()) // len(order) + ROWS
        step = (LAUNCH_CELLS // (columns * rows * 8 * LANES) + 1) * 8 * LANES
        sides, options = (self._texts, self._patterns), (*steps, k, bound, self._unit.indel)
        for start in counted(range(0, len(order), step), "comparing", "batches"):

            def task(thread: int, threads: int, part: NDArray = order[start:][:step]) -> None:
                counts = self._symbols * self._blocks, self._blocks + 1, 2 * self._longest[0]
                work = Work(*(bits.vectors(x, np.uint16) for x in counts))
                _compare(*sides, part, work, self._symbols, out(thread), *options, thread, threads)

            share(task, (min(step, len(order) - start) - 1) // LANES * columns * (rows // ROWS))


@kernel
def _lower_bounds(text: Side, patterns: Side, shared: NDArray, sums: NDArray, out: NDArray) -> None:
    """The fewest edits that each pattern could need: only the text's own symbols can match.

    Running sums count those symbols without a branch for each pattern. They may wrap around.
    """
    ids, m, total = text.ids, text.lengths[0], 0
    for j in range(text.starts[0], text.starts[0] + m):
        shared[ids[j]] = 1
    for at in range(len(ids)):
        sums[at] = total
        total += shared[unsigned(ids[at])]
    for k in range(len(out)):
        start, n = patterns.starts[k], patterns.lengths[k]
        matches = np.uint16(sums[unsigned(start + n)] - sums[unsigned(start)])
        out[k] = max(n, m) - min(np.int64(matches), m)


@kernel
def _compare(
    texts: Side,
    patterns: Side,
    order: NDArray,
    work: Work,
    symbols: int,
    out: NDArray,
    down: int,
    across: int,
    k: int,
    bound: int,
    indel: bool,
    thread: int,
    threads: int,
) -> None:
    """``out`` is the matrix or, given k, a heap for each text of its k best ``edits, index``."""
    ids, equal, rows = texts.ids, work.equal, work.rows
    results = len(rows) - LANES
    for first in range(thread * LANES, len(order), threads * LANES):
        count, shortest, longest = min(LANES, len(order) - first), LONGEST, 0
        for lane in range(count):
            pattern = unsigned(order[unsigned(first + lane)])
            start, n = patterns.starts[pattern], patterns.lengths[pattern]
            shortest, longest = min(shortest, n), max(longest, n)
            for block in range((n + ROWS - 1) >> 4):
                bit, base = 1, block * symbols * LANES + lane
                for i in range(start + block * ROWS, start + min(n, block * ROWS + ROWS)):
                    equal[unsigned(base + ids[unsigned(i)] * LANES)] |= bit
                    bit += bit
                rows[unsigned(block * LANES + lane)] = bit - 1
        blocks = (longest + ROWS - 1) >> 4
        for text in range(len(texts.lengths)):
            m, most = texts.lengths[text], out[unsigned(text * down)] >> 32 if k else bound
            if max(shortest - m, m - longest) > most:
                continue
            edits = _edits(work, symbols, blocks, ids, texts.starts[text], m, indel)
            if k and least(edits) > most:
                continue
            store(rows, results // LANES, edits)
            for lane in range(count):
                index, value = order[unsigned(first + lane)], rows[unsigned(results + lane)]
                if k:
                    _offer(out, text * down, k, np.int64(value) << 32 | index)
                else:
                    out[unsigned(text * down + index * across)] = value
        for block in range(blocks):
            store(rows, block, 0)
        if symbols <= LANES * ROWS:
            for at in range(blocks * symbols):
                store(equal, at, 0)
            continue
        for lane in range(count):
            start = patterns.starts[order[first + lane]]
            for i in range(patterns.lengths[order[first + lane]]):
                store(equal, (i >> 4) * symbols + ids[unsigned(start + i)], 0)


@leaf
def _edits(
    work: Work, symbols: int, blocks: int, ids: NDArray, start: int, m: int, indel: bool
) -> NDArray:
    equal, carries = work.equal, work.carries
    edits = filled(equal, m)
    for block in range(blocks):
        plus, minus = filled(equal, -1), filled(equal, 0)
        rises, falls = filled(equal, 1), minus
        for j in range(m):
            if block:
                rises, falls = load(carries, 2 * j), load(carries, 2 * j + 1)
            matches = load(equal, block * symbols + ids[unsigned(start + j)])
            plus, minus, rising, falling, _ = advance(matches, plus, minus, rises, falls, indel)
            if block + 1 < blocks:
                store(carries, 2 * j, rising >> 15)
                store(carries, 2 * j + 1, falling >> 15)
        rows = load(work.rows, block)
        edits = edits + bit_counts(plus & rows) - bit_counts(minus & rows)
    return edits


@leaf
def _offer(heaps: NDArray, root: int, k: int, key: int) -> None:
    """Replace the largest key of a heap, if this one is smaller."""
    if key >= heaps[unsigned(root)]:
        return
    at = 0
    while 2 * at + 1 < k:
        child = 2 * at + 1
        child += child + 1 < k and heaps[unsigned(root + child + 1)] > heaps[unsigned(root + child)]
        if heaps[unsigned(root + child)] <= key:
            break
        heaps[unsigned(root + at)], at = heaps[unsigned(root + child)], child
    heaps[unsigned(root + at)] = key
