"""Sparse tables of word pairs. The reference back end says what each function gives.

A target word's keys are adjacent. Each function spreads them over an array indexed by source word,
or by its class or letter, and so needs no search and no sort of the keys.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.runtime import threads
from torchalign.kernels.cpu.runtime.integers import bit_count, unsigned
from torchalign.kernels.cpu.runtime.jit import compact_kernel, kernel
from torchalign.kernels.cpu.simd.lanes import prefetch
from torchalign.kernels.cpu.word_align import inverted_index
from torchalign.kernels.cpu.word_align.inverted_index import Index
from torchalign.kernels.specs.batch import SOURCE_BITS, Batch
from torchalign.kernels.specs.word_align import (
    SPELLING,
    TIE,
    Cells,
    Classes,
    Spellings,
    cell_offsets,
)

BATCH_CELLS = 1 << 21
BATCH_JUMPS = None
"""These kernels take one pair at a time, and hold no table of its jumps."""
_SOURCE = (1 << SOURCE_BITS) - 1


def arrays(cells: Cells) -> tuple[NDArray, NDArray]:
    """The offsets and entries, made safe to index with the lengths."""
    n, m = cells.batch.arrays()[2:]
    offsets = np.concatenate([[0], (n * m).cumsum()])
    if cells.entries.shape != (offsets[-1],):
        raise ValueError("the entries do not fit the batch")
    return offsets, cells.entries.numpy()


def zeros(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """NumPy asks for huge pages, which make reading a large table at random much faster."""
    return torch.from_numpy(np.zeros(shape, str(dtype).removeprefix("torch.")))


def locate(keys: Tensor, batch: Batch) -> Cells:
    """Find each cell's entry."""
    index, offsets = inverted_index.invert(batch, False), cell_offsets(batch)
    cells = Cells(batch, offsets, torch.empty(int(offsets[-1]), dtype=torch.int32, device="cpu"))
    table = inverted_index.firsts(keys, len(index.starts)), keys.numpy(), *arrays(cells)

    def run(first: int, stop: int) -> None:
        _locate(index, first, stop, *table, np.full(index.source_words + 1, -1, np.int32))

    inverted_index.share(index, run)
    return cells


def add(counts: Tensor, entries: Tensor, values: Tensor) -> None:
    """Each entry has one thread, which adds in the cells' order however many threads there are."""
    if entries.shape != values.shape:
        raise ValueError("each value needs an entry")
    tables = counts.numpy(), entries.numpy(), values.numpy()
    threads.share(
        lambda *part: _add(*tables, np.empty(2048, np.int64), np.empty(2048, np.uint8), *part),
        len(entries),
    )


def totals(keys: Tensor, reverse: bool, counts: Tensor, words: int) -> Tensor:
    """The sum of the counts for each source word or, in reverse, for each target word."""
    if counts.shape != keys.shape:
        raise ValueError("a table needs one value for each key")
    found = counts.new_zeros(words)
    _totals(keys.numpy(), SOURCE_BITS * reverse, counts.numpy(), found.numpy())
    return found


def divide(keys: Tensor, reverse: bool, counts: Tensor, totals: Tensor, out: Tensor) -> None:
    """Each count over its word's total."""
    if not counts.shape == keys.shape == out.shape:
        raise ValueError("a table needs one value for each key")
    _divide(keys.numpy(), SOURCE_BITS * reverse, counts.numpy(), totals.numpy(), out.numpy())


def best(posteriors: Tensor, cells: Cells, reverse: bool) -> Tensor:
    """Which cells are their output's likeliest, unless NULL is likelier."""
    (offsets, entries), (n, m) = arrays(cells), cells.batch.arrays()[2:]
    chosen, values = np.zeros(len(entries), np.bool_), posteriors.view(len(entries)).numpy()
    lengths = (m, n) if reverse else (n, m)
    threads.share(
        lambda *part: _best(values, offsets, *lengths, reverse, chosen, *part), len(entries)
    )
    return torch.from_numpy(chosen)


def back_off(table: Classes, wanted: Classes) -> Callable[[Tensor, Tensor], None]:
    """For each wanted key, it sums the counts of the table's keys with the same two classes."""
    return partial(_pool, table, wanted)


def _pool(table: Classes, wanted: Classes, counts: Tensor, out: Tensor) -> None:
    if counts.shape != table.keys.shape or out.shape != wanted.keys.shape:
        raise ValueError("a table needs one value for each key")
    sources, targets = (
        1 + max(int(a.max()), int(b.max())) for a, b in zip(table[1:], wanted[1:], strict=True)
    )

    def grouped(x: Classes) -> tuple[NDArray, ...]:
        order = x.target.numpy().argsort(kind="stable")
        starts = np.searchsorted(x.target.numpy()[order], np.arange(targets + 1))
        return (
            x.keys.numpy(),
            x.source.numpy(),
            inverted_index.firsts(x.keys, len(order) + 1),
            order,
            starts,
        )

    arguments = grouped(table), counts.numpy(), grouped(wanted), out.numpy()
    threads.share(lambda *part: _back_off(*arguments, np.zeros(sources), *part), len(out))


def common_letters(keys: Tensor, source: Spellings, target: Spellings) -> Tensor:
    """The length of the longest common subsequence of each key's two words, as uint8."""
    found, firsts = (
        np.zeros(len(keys), np.uint8),
        inverted_index.firsts(keys, len(target.lengths) + 1),
    )
    sides = [(x.letters.numpy(), x.lengths.numpy().clip(0, SPELLING)) for x in (source, target)]
    letters = 1 + max(int(x.max()) for x, _ in sides)
    table = keys.numpy(), firsts, *sides[0], *sides[1], found
    threads.share(lambda *part: _common(*table, np.zeros(letters, np.int64), *part), len(keys))
    return torch.from_numpy(found)


@kernel
def _totals(keys: NDArray, shift: int, counts: NDArray, totals: NDArray) -> None:
    for entry in range(len(keys)):
        totals[unsigned(min(keys[entry] >> shift & _SOURCE, len(totals) - 1))] += counts[entry]


@kernel
def _divide(keys: NDArray, shift: int, counts: NDArray, totals: NDArray, out: NDArray) -> None:
    for entry in range(len(keys)):
        total = totals[unsigned(min(keys[entry] >> shift & _SOURCE, len(totals) - 1))]
        out[entry] = counts[entry] / total


@kernel
def _locate(
    index: Index,
    first: int,
    stop: int,
    firsts: NDArray,
    keys: NDArray,
    offsets: NDArray,
    entries: NDArray,
    dense: NDArray,
) -> None:
    for word in range(first, stop):
        if index.starts[word] == index.starts[word + 1]:
            continue
        own = firsts[word]  # what earlier words left in `dense` is below this
        for entry in range(own, firsts[word + 1]):
            dense[inverted_index.source(index, keys[entry])] = entry
        for k in range(index.starts[word], index.starts[word + 1]):
            inverted_index.look_ahead(index, k)
            sentence = inverted_index.sentence(index, k)
            start = offsets[index.pairs[k]] + index.positions[k] * len(sentence)
            for i in range(len(sentence)):
                entry = dense[unsigned(sentence[i])]
                entries[unsigned(start + i)] = entry if entry >= own else -1


@kernel
def _add(
    counts: NDArray,
    entries: NDArray,
    values: NDArray,
    kept: NDArray,
    wanted: NDArray,
    thread: int,
    threads: int,
) -> None:
    """Selects this thread's cells without branching, prefetches their counts, and then adds."""
    low, high = 256 * thread // threads, 256 * (thread + 1) // threads
    for start in range(0, len(entries), len(kept)):
        count, size = 0, min(len(kept), len(entries) - start)
        for k in range(size):  # apart from the next loop, this one vectorises
            entry = entries[unsigned(start + k)]
            part = entry >> 6 & 255
            mine = (part >= low) & (part < high) & (entry >= 0) & (entry < len(counts))
            wanted[k] = mine & (values[unsigned(start + k)] != 0)
        for k in range(size):
            kept[unsigned(count)] = start + k
            count += wanted[k]
        for k in range(count):
            prefetch(counts, entries[unsigned(kept[unsigned(min(k + 24, count - 1))])])
            cell = kept[k]
            counts[unsigned(entries[unsigned(cell)])] += values[unsigned(cell)]


@compact_kernel
def _best(
    posteriors: NDArray,
    offsets: NDArray,
    n: NDArray,
    m: NDArray,
    reverse: bool,
    chosen: NDArray,
    thread: int,
    threads: int,
) -> None:
    for b in range(len(n) * thread // threads, len(n) * (thread + 1) // threads):
        for j in range(m[b]):
            start, step = (offsets[b] + j, m[b]) if reverse else (offsets[b] + j * n[b], 1)
            total, top, link, nearest = 0.0, 0.0, -1, 0
            for i in range(n[b]):
                value = posteriors[unsigned(start + i * step)]
                distance = abs((2 * i + 1) * m[b] - (2 * j + 1) * n[b])
                if value > top or (value == top and distance < nearest):
                    top, link, nearest = value, i, distance
                total += value
            if link >= 0 and top + TIE >= 1 - total:
                chosen[start + link * step] = True


@compact_kernel
def _back_off(
    table: tuple,
    counts: NDArray,
    wanted: tuple,
    out: NDArray,
    dense: NDArray,
    thread: int,
    threads: int,
) -> None:
    keys, classes, firsts, order, starts = table
    their_keys, their_classes, their_firsts, their_order, their_starts = wanted
    last, their_last = len(classes) - 1, len(their_classes) - 1
    for kind in range(thread, len(starts) - 1, threads):
        if their_starts[kind] == their_starts[kind + 1]:
            continue
        for word in order[starts[kind] : starts[kind + 1]]:
            for entry in range(firsts[word], firsts[word + 1]):
                dense[classes[min(keys[entry] & _SOURCE, last)]] += counts[entry]
        for word in their_order[their_starts[kind] : their_starts[kind + 1]]:
            for entry in range(their_firsts[word], their_firsts[word + 1]):
                source = min(their_keys[unsigned(entry)] & _SOURCE, their_last)
                out[unsigned(entry)] = dense[unsigned(their_classes[unsigned(source)])]
        for word in order[starts[kind] : starts[kind + 1]]:
            for entry in range(firsts[word], firsts[word + 1]):
                dense[classes[min(keys[entry] & _SOURCE, last)]] = 0


@compact_kernel
def _common(
    keys: NDArray,
    firsts: NDArray,
    sources: NDArray,
    n: NDArray,
    targets: NDArray,
    m: NDArray,
    found: NDArray,
    places: NDArray,
    thread: int,
    threads: int,
) -> None:
    """A row of the table of subsequences is one word, with a 0 bit where the row steps up."""
    for word in range(thread, len(m), threads):
        for j in range(m[word]):
            places[targets[word, j]] |= 1 << j
        for entry in range(firsts[word], firsts[word + 1]):
            source, row = unsigned(min(keys[entry] & _SOURCE, len(n) - 1)), -1
            for i in range(n[source]):
                matches = row & places[unsigned(sources[source, i])]
                row = (row + matches) | (row - matches)
            found[entry] = bit_count(unsigned(~row & (1 << SPELLING) - 1))
        for j in range(m[word]):
            places[targets[word, j]] = 0
