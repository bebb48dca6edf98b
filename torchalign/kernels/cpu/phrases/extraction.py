"""Koehn's phrase extraction.

Source words a..b and target words c..d are a pair if a link joins them, and no link joins either
to a word outside the other.

A pair is a row of 64-bit columns with three fields, and then a count. The fields are the target's
words, the source's words, and for each target word a mask of the source words that it is linked to.
Each has ``longest`` symbols, the first in the highest bits, so that rows sort as phrases do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.jit import compact_kernel, kernel, leaf

ROWS = 1 << 13
"""The rows of a block: few enough to be sorted within the processor's cache."""


class Field(NamedTuple):
    longest: int
    bits: int
    """Of one symbol."""
    padding: int
    """The symbol that fills a short phrase."""

    @property
    def columns(self) -> int:
        return -(-self.longest // (64 // self.bits))

    def unpacked(self, columns: NDArray) -> NDArray:
        """The symbols [rows, longest] in this field's columns."""
        symbols = np.empty((len(columns), self.longest), np.int32)
        _unpack(np.ascontiguousarray(columns).view(np.int64), self.bits, symbols)
        return symbols


class Words(NamedTuple):
    """One side of some sentence pairs, end to end. Each array has an item for each word."""

    symbols: NDArray
    sentences: NDArray
    first: NDArray
    """The first word of the other side that it is linked to; huge if there is none."""
    last: NDArray
    """The last; -1 if there is none."""


def extract(
    source: Words, target: Words, i: NDArray, j: NDArray, fields: tuple[Field, Field, Field]
) -> Iterator[NDArray]:
    """A row for each occurrence of a pair. The links (i, j) are sorted."""
    offsets, longest = np.searchsorted(i, np.arange(len(source.symbols) + 1)), fields[0].longest
    width, masks, done = sum(x.columns for x in fields) + 1, np.empty(longest, np.int64), 0
    while done < len(source.symbols):
        rows = np.empty((ROWS + longest**3, width), np.int64)
        done, used = _extract(source, target, offsets, j, fields, masks, done, rows)
        yield rows[:used].view(np.uint64)


@compact_kernel
def _extract(
    source: Words,
    target: Words,
    offsets: NDArray,
    linked: NDArray,
    fields: tuple[Field, Field, Field],
    masks: NDArray,
    start: int,
    rows: NDArray,
) -> tuple[int, int]:
    longest, used, words = len(masks), 0, len(source.symbols)
    for a in range(start, words):
        if used >= ROWS:
            return a, used
        low, high = len(target.symbols), -1
        for b in range(a, min(a + longest, words)):
            low, high = min(low, source.first[b]), max(high, source.last[b])
            if source.sentences[b] != source.sentences[a] or high - low >= longest:
                break
            consistent = high >= 0
            for j in range(low, high + 1):
                consistent &= (target.first[j] >= a) & (target.last[j] <= b)
            if not consistent:
                continue
            for c in range(low, high - longest, -1):
                if c < low and not _is_free(target, c, source.sentences[a]):
                    break
                for j in range(longest):
                    masks[j] = 0
                for i in range(a, b + 1):
                    for k in range(offsets[i], offsets[i + 1]):
                        masks[linked[k] - c] |= 1 << (i - a)
                for d in range(high, c + longest):
                    if d > high and not _is_free(target, d, source.sentences[a]):
                        break
                    column = _pack(target.symbols, c, d + 1, fields[0], rows, used, 0)
                    column = _pack(source.symbols, a, b + 1, fields[1], rows, used, column)
                    column = _pack(masks, 0, longest, fields[2], rows, used, column)
                    rows[used, column] = 1
                    used += 1
    return words, used


@leaf
def _is_free(side: Words, k: int, sentence: int) -> bool:
    return 0 <= k < len(side.last) and side.sentences[k] == sentence and side.last[k] < 0


@leaf
def _pack(
    symbols: NDArray, start: int, stop: int, field: Field, rows: NDArray, row: int, column: int
) -> int:
    """Returns the column after the field."""
    value, shift = 0, 64
    for k in range(start, start + field.longest):
        if shift < field.bits:
            rows[row, column] = value
            value, shift, column = 0, 64, column + 1
        shift -= field.bits
        value |= (symbols[k] if k < stop else field.padding) << shift
    rows[row, column] = value
    return column + 1


@kernel
def _unpack(columns: NDArray, bits: int, symbols: NDArray) -> None:
    for row in range(len(symbols)):
        column, shift = 0, 64
        for k in range(symbols.shape[1]):
            if shift < bits:
                column, shift = column + 1, 64
            shift -= bits
            symbols[row, k] = columns[row, column] >> shift & (1 << bits) - 1
