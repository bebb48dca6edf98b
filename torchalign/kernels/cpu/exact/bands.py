"""Long pairs at unit costs: bit-parallel columns, in a band that widens until it holds the path.

The table is swept in stripes of 512 rows. Each lane holds 64 of them, and runs one column behind
the lane above, whose carries it takes. Between stripes, one row of values is kept. Nodes of that
row that cannot reach the end within the bound are dropped (Ukkonen, 1985).

Every node of every best path stays in the band and has its true value, so ties fall as in the
whole table. For a path, each stripe's first row is kept, and the stripe is swept again from the
first node there that can lead to the path.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.exact.bit_parallel import MARGIN, advance, table_ids
from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import helper, kernel, leaf
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.cpu.simd import bits
from torchalign.kernels.cpu.simd.bits import filled, lane, load_skewed, shifted_in, store
from torchalign.kernels.specs.exact import DELETE, INSERT, MATCH, SUBSTITUTE, Pairs, Traces, Unit
from torchalign.progress import counted

LANES, ROWS = 8, 512
FIRST_SLACK = 256
"""The edits that the first band has room for, beyond the difference of the lengths."""
KEPT_BYTES = 1 << 27
LAUNCH_CELLS = 1 << 37
TOO_WIDE = -1
"""In place of a distance, if the rows that a path needs would not fit."""


class Work(NamedTuple):
    """One thread's memory."""

    ids: NDArray
    equal: NDArray
    """A vector for each symbol: the rows of the stripe that have it."""
    row: NDArray
    """Column j is at ``MARGIN + j``."""
    kept: NDArray
    """The differences along each stripe's first row."""
    stripes: NDArray
    """[stripes, 4]: that row's first column, its value, its last column, and its place."""
    columns: NDArray
    """For each step of one stripe, two vectors: see `_stripe`."""

    @classmethod
    def of(cls, ids: NDArray, symbols: int, n: int, m: int, tracing: bool) -> "Work":
        stripes = (n // ROWS + 1) * tracing
        return cls(
            ids,
            bits.vectors(symbols, np.uint64),
            np.zeros(m + 1 + 2 * MARGIN, np.int32),
            np.empty(min(stripes * m, KEPT_BYTES), np.int8),
            np.empty((stripes, 4), np.int64),
            np.empty(2 * (m + LANES) * LANES * tracing, np.uint64),
        )


def solve(pairs: Pairs, chosen: NDArray, unit: Unit, bound: int, traces: Traces | None) -> NDArray:
    """The edits of the chosen pairs, or some number above the bound, or `TOO_WIDE`."""
    ids, symbols = table_ids(pairs.source, pairs.target)
    spans, found = pairs.spans[:, chosen].T.copy(), np.empty(len(chosen), np.int64)
    spans[:, ::2] += MARGIN, MARGIN + len(pairs.source)
    n, m = int(spans[:, 1].max()), int(spans[:, 3].max())
    moves, ends = (traces.moves, traces.offsets[chosen + 1]) if traces else (_NO_MOVES, found)
    options = unit.indel, unit.substitutes, bound, FIRST_SLACK, moves
    step = max(LAUNCH_CELLS // (n * m + 1), 16)
    for start in counted(range(0, len(chosen), step), "aligning", "batches"):
        part = [x[start : start + step] for x in (spans, ends, found)]

        def task(thread: int, threads: int, part: list[NDArray] = part) -> None:
            work = Work.of(ids, symbols, n, m, traces is not None)
            _solve(work, *options, *part, thread, threads)

        share(task, (len(part[0]) - 1) * (n + m) * 4)
    return found


def search(pattern: NDArray, text: NDArray, bound: int) -> tuple[int, NDArray, NDArray]:
    """The fewest edits to a part of the text. Within the bound, where such parts start and stop."""
    (ids, symbols), n, m = table_ids(pattern, text), len(pattern), len(text)
    work = Work.of(ids, symbols, n, m, False)
    _last_row(work, MARGIN, n, MARGIN + n, m, 0)
    row = work.row[MARGIN:][: m + 1]
    edits = int(row.min())
    stops = np.flatnonzero(row == edits) if edits <= bound else np.zeros(0, np.int64)
    starts, work = np.empty_like(stops), work._replace(ids=ids[::-1].copy())
    for k, stop in enumerate(stops.tolist()):  # backwards from each end
        reach = min(n + edits, stop)
        _last_row(work, MARGIN + m, n, MARGIN + m - stop, reach, 1)
        starts[k] = stop - reach + (row[reach::-1] == edits).argmax()
    return edits, starts, stops


_NO_MOVES = np.zeros(0, np.uint8)


@kernel
def _last_row(work: Work, x: int, n: int, y: int, m: int, insert: int) -> None:
    """``insert`` is the cost of a step along the first row."""
    for j in range(m + 1):
        work.row[unsigned(MARGIN + j)] = j * insert
    never = n < 0  # a literal would compile the stripe once more
    for i in range(0, n, ROWS):
        _stripe(work, x + i, min(ROWS, n - i), y, n - n, m, never, never)


@kernel
def _solve(
    work: Work,
    indel: bool,
    substitutes: bool,
    most: int,
    slack: int,
    moves: NDArray,
    spans: NDArray,
    ends: NDArray,
    found: NDArray,
    thread: int,
    threads: int,
) -> None:
    ids, tracing = work.ids, len(work.stripes) > 0
    for pair in range(thread, len(spans), threads):
        x, n, y, m, at = spans[pair, 0], spans[pair, 1], spans[pair, 2], spans[pair, 3], ends[pair]
        while n and m and ids[unsigned(x + n - 1)] == ids[unsigned(y + m - 1)]:
            n, m, at = n - 1, m - 1, at - 1
            if tracing:
                moves[unsigned(at)] = MATCH
        head = 0
        while head < min(n, m) and ids[unsigned(x + head)] == ids[unsigned(y + head)]:
            head += 1
        i, j = n - head, m - head
        found[pair] = edits = _widen(work, x + head, i, y + head, j, indel, most, slack)
        if tracing and edits != TOO_WIDE:
            i, j, at = _walk(work, x + head, i, y + head, j, edits, indel, substitutes, moves, at)
            i, j = i + head, j + head
            while i or j:  # one prefix begins the other, so a node's value is |i - j|
                move = DELETE if i > j else INSERT
                if i and j and ids[unsigned(x + i - 1)] == ids[unsigned(y + j - 1)]:
                    move = MATCH
                i, j, at = i - (move != INSERT), j - (move != DELETE), at - 1
                moves[unsigned(at)] = move


@leaf
def _widen(work: Work, x: int, n: int, y: int, m: int, indel: bool, most: int, slack: int) -> int:
    least = abs(n - m)
    if not n or not m or least > most:
        return least
    bound = least + slack if n > ROWS else n + m
    while True:
        bound = min(bound, most)
        rows, edits = _sweep(work, x, n, y, m, indel, bound)
        if edits <= bound or bound == most:
            return edits
        if rows == n:  # a path was found, so the best is no worse
            bound = edits
        else:  # guess that the edits go on as they began
            bound = least + 1 + int((bound - least) * min(max(1.1 * n / rows, 1.5), 8.0))


@leaf
def _sweep(work: Work, x: int, n: int, y: int, m: int, indel: bool, bound: int) -> tuple[int, int]:
    """The rows that the band got through, and the last node's value or more than the bound."""
    row, first, last, used = work.row, 0, 0, 0
    row[MARGIN] = 0
    for i in range(0, n, ROWS):
        goal = m - n + i  # the column on the last node's diagonal
        while first <= last and row[unsigned(MARGIN + first)] + abs(goal - first) > bound:
            first += 1
        if first > last:
            return i, bound + 1
        while row[unsigned(MARGIN + last)] + abs(goal - last) > bound:
            last -= 1
        if len(work.stripes):
            if used + last - first > len(work.kept):
                return i, TOO_WIDE
            stripes, k, at = work.stripes, i // ROWS, MARGIN + first
            stripes[k, 0], stripes[k, 1], stripes[k, 2], stripes[k, 3] = first, row[at], last, used
            for j in range(last - first):
                work.kept[unsigned(used + j)] = row[unsigned(at + j + 1)] - row[unsigned(at + j)]
            used += last - first
        rows = min(ROWS, n - i)
        reach = min(m, rows + (bound - row[MARGIN + last] + last + goal) // 2)
        _extend(row, last, reach)
        _stripe(work, x + i, rows, y, first, reach, indel, rows < 0)
        last = reach
    return n, row[MARGIN + m]


@leaf
def _extend(row: NDArray, last: int, reach: int) -> None:
    value = row[MARGIN + last]
    for j in range(reach - last):
        row[unsigned(MARGIN + last + 1 + j)] = value + 1 + j


@helper
def _stripe(
    work: Work, x: int, rows: int, y: int, first: int, last: int, indel: bool, keep: bool
) -> None:
    """Move the row down over the source's symbols from x on, between two columns.

    To ``keep`` is to store the rows that equal their neighbour on the diagonal, and ``plus``.
    """
    ids, equal, row, columns = work.ids, work.equal, work.row, work.columns
    for i in range(rows):
        equal[unsigned(ids[unsigned(x + i)] * LANES + (i >> 6))] |= unsigned(1) << unsigned(i & 63)
    bottom, bit = (rows - 1) >> 6, (rows - 1) & 63
    plus = filled(equal, -1)
    minus = rising = falling = started = filled(equal, 0)
    above = row[MARGIN + first]
    row[MARGIN + first] = value = above + rows
    for step in range(last - first + bottom):
        j = first + step + 1
        change, above = row[unsigned(MARGIN + j)] - above, row[unsigned(MARGIN + j)]
        started = shifted_in(started, -1)  # with no match and no carry, a lane stays as it is
        matches = load_skewed(equal, ids, y + j - 1) & started
        rises, falls = shifted_in(rising >> 63, change > 0), shifted_in(falling >> 63, change < 0)
        plus, minus, rising, falling, same = advance(matches, plus, minus, rises, falls, indel)
        value += lane((((rising >> bit) & 1) - ((falling >> bit) & 1)) & started, bottom)
        row[unsigned(MARGIN + j - bottom)] = value
        if keep:
            store(columns, 2 * step, same)
            store(columns, 2 * step + 1, plus)
    for i in range(rows):
        equal[unsigned(ids[unsigned(x + i)] * LANES + (i >> 6))] = 0


@leaf
def _walk(
    work: Work,
    x: int,
    i: int,
    y: int,
    j: int,
    value: int,
    indel: bool,
    substitutes: bool,
    moves: NDArray,
    at: int,
) -> tuple[int, int, int]:
    """Go back to the first row or column. The node reached, and where the moves now begin."""
    ids, row, stripes = work.ids, work.row, work.stripes
    while i and j:
        k = (i - 1) // ROWS
        top, first, last = k * ROWS, stripes[k, 0], min(stripes[k, 2], j)
        row[MARGIN + first] = total = stripes[k, 1]
        for column in range(last - first):
            total += work.kept[unsigned(stripes[k, 3] + column)]
            row[unsigned(MARGIN + first + column + 1)] = total
        _extend(row, last, j)
        while row[unsigned(MARGIN + first)] + abs(j - first - (i - top)) > value:
            first += 1
        _stripe(work, x + top, i - top, y, first, j, indel, i > 0)
        while i > top and j:
            move = DELETE
            if ids[unsigned(x + i - 1)] == ids[unsigned(y + j - 1)]:
                move = MATCH
            elif j > first:
                word, bit = (i - 1 - top) >> 6, unsigned(1) << unsigned((i - 1) & 63)
                place = 2 * LANES * (j - 1 - first + word) + word
                if substitutes and not work.columns[unsigned(place)] & bit:
                    move = SUBSTITUTE
                elif not work.columns[unsigned(place + LANES)] & bit:
                    move = INSERT
            value -= (move != MATCH) + (indel and move == SUBSTITUTE)
            i, j, at = i - (move != INSERT), j - (move != DELETE), at - 1
            moves[unsigned(at)] = move
    return i, j, at
