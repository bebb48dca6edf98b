"""Sorting and counting more rows than memory holds, by merging sorted runs from scratch files.

A row is uint64: the columns of its key, and then a count. Rows with the same key become one.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import IO

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.store import Store
from torchalign.kernels import load

MEMORY, LEAST_MEMORY = 128 << 20, 1 << 20
COPIES = 6
"""How often a run's worth of rows may be in memory, while one sort feeds another."""
FAN_IN = 64
"""So many runs of one size are merged into a longer one, which bounds the open files."""
BLOCK_ROWS = 1 << 13


def sorted_rows(blocks: Iterable[NDArray], store: Store) -> Iterator[NDArray]:
    """All rows in order, in small blocks. Those given are overwritten."""
    budget = MEMORY if store.memory is None else store.memory
    room = max(budget - store.used, budget // 2, LEAST_MEMORY) // COPIES
    parts: list[NDArray] = []
    runs: list[tuple[int, IO[bytes]]] = []
    held = width = 0
    with ExitStack() as stack:

        def spill(level: int, pieces: Iterable[NDArray]) -> None:
            with store.writing():
                file = stack.enter_context(store.file())
                file.writelines(x.data for x in pieces)
                file.seek(0)
            runs.append((level, file))

        for block in filter(len, blocks):
            parts.append(load("merge_sort", "cpu").merged(block, np.arange(len(block) + 1)).copy())
            held, width = held + parts[-1].nbytes, block.shape[1]
            if held > room:
                spill(0, [merged(parts)])
                held = 0
            while len(runs) >= FAN_IN and runs[-FAN_IN][0] == (level := runs[-1][0]):
                spill(level + 1, _read([runs.pop()[1] for _ in range(FAN_IN)], width, room))
        if runs and parts:
            spill(0, [merged(parts)])
        for rows in [merged(parts)] if parts else _read([x for _, x in runs], width, room):
            yield from (rows[k : k + BLOCK_ROWS] for k in range(0, len(rows), BLOCK_ROWS))


def whole_groups(blocks: Iterable[NDArray], columns: int) -> Iterator[NDArray]:
    """The same sorted rows, cut only where their first columns change."""
    held: list[NDArray] = []
    for rows in blocks:
        if last := group_bounds(rows, columns)[-2]:
            yield np.concatenate([*held, rows[:last]])
            held = []
        held.append(rows[last:].copy())
    if held:
        yield np.concatenate(held)


def group_bounds(rows: NDArray, columns: int) -> NDArray:
    """Where each group of rows with the same first columns begins, and where the last one ends."""
    changes = np.zeros(len(rows) + 1, np.bool_)
    changes[[0, -1]] = True
    for column in rows.T[:columns]:
        changes[1:-1] |= column[1:] != column[:-1]
    return np.flatnonzero(changes)


def group_totals(rows: NDArray, columns: int) -> NDArray:
    """For each row, the sum of its group's counts."""
    bounds = group_bounds(rows, columns)
    return np.add.reduceat(rows[:, -1], bounds[:-1]).repeat(np.diff(bounds))


def merged(parts: list[NDArray]) -> NDArray:
    """Empties the list, so that its rows are freed before the merge."""
    rows, bounds = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
    parts.clear()
    return load("merge_sort", "cpu").merged(rows, bounds)


def _read(files: list[IO[bytes]], width: int, room: int) -> Iterator[NDArray]:
    """The merged runs. No file has unread rows before the least of the last keys read."""
    while files:
        size = max(room // (8 * width * len(files)), 1) * 8 * width
        parts = [np.frombuffer(x.read(size), np.uint64).reshape(-1, width) for x in files]
        limit = min((_key(x[-1]) for x in parts if x.nbytes == size), default=[np.inf])
        for k, file in enumerate(files):
            taken = bisect_right(parts[k], limit, key=_key)
            if taken == len(parts[k]) and parts[k].nbytes < size:
                file.close()
            else:
                file.seek(-parts[k][taken:].nbytes, 1)
            parts[k] = parts[k][:taken]
        files = [x for x in files if not x.closed]
        yield merged(parts)


def _key(row: NDArray) -> list:
    return row[:-1].tolist()
