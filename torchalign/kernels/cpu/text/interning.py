"""Gives ids to strings of bytes, in order of appearance. It has only this CPU form."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.integers import SCRAMBLE, unsigned
from torchalign.kernels.cpu.runtime.jit import kernel, leaf

END = b"\xff"
"""Follows each sequence. No UTF-8 text holds this byte, nor the next."""
BETWEEN = b"\xfe"
"""Separates symbols that may hold spaces."""


class _Table(NamedTuple):
    """Open addressing, at most half full. Symbol k is ``letters[starts[k] : starts[k + 1]]``."""

    slots: NDArray
    hashes: NDArray
    starts: NDArray
    letters: NDArray


class Symbols:
    """Id 0 is the empty string, which is never looked up."""

    def __init__(self) -> None:
        self._count = 1
        self._table = _Table(*(np.zeros(2, x) for x in (np.int32, np.uint64, np.int64, np.uint8)))
        self._grow()

    def encode(self, text: bytes, separators: bytes) -> tuple[NDArray, NDArray]:
        """The ids of all symbols, and how many each sequence has."""
        kinds = np.zeros(256, np.uint8)
        kinds[list(separators)], kinds[list(END)] = 1, 2
        ids, ends = np.empty(len(text) // 2, np.int32), np.empty(text.count(END), np.int64)
        used = self._table.starts[self._count]
        if used + len(text) > len(self._table.letters):
            letters = _widened(self._table.letters[:used], 2 * used + len(text))
            self._table = self._table._replace(letters=letters)
        place = [0, 0, 0]
        whole = np.frombuffer(text, np.uint8)[: text.rfind(END) + 1]
        while True:
            *place, self._count = _encode(whole, kinds, self._table, ids, ends, *place, self._count)
            if place[0] == len(whole):
                return ids[: place[1]].copy(), np.diff(ends, prepend=0)
            self._grow()

    def strings(self, first: int = 0) -> list[str]:
        starts = self._table.starts[first : self._count + 1]
        letters = self._table.letters[starts[0] : starts[-1]].tobytes()
        bounds = pairwise((starts - starts[0]).tolist())
        return [letters[a:b].decode("utf-8", "surrogatepass") for a, b in bounds]

    def _grow(self) -> None:
        _, hashes, starts, letters = self._table
        size = max(2 * len(hashes), 1024)
        slots = np.zeros(2 * size, np.int32)
        self._table = _Table(slots, _widened(hashes, size), _widened(starts, size + 1), letters)
        _rehash(self._table, self._count)


def _widened(array: NDArray, size: int) -> NDArray:
    result = np.zeros(size, array.dtype)
    result[: len(array)] = array
    return result


@kernel
def _rehash(table: _Table, count: int) -> None:
    mask = unsigned(len(table.slots) - 1)
    for symbol in range(1, count):
        slot = table.hashes[symbol] >> unsigned(32) & mask
        while table.slots[slot]:
            slot = slot + unsigned(1) & mask
        table.slots[slot] = symbol


@leaf
def _is(table: _Table, symbol: int, code: int, text: NDArray, start: int, stop: int) -> bool:
    first, last = table.starts[unsigned(symbol)], table.starts[unsigned(symbol + 1)]
    same = table.hashes[unsigned(symbol)] == code and last - first == stop - start
    for k in range(stop - start if same else 0):
        same &= table.letters[unsigned(first + k)] == text[unsigned(start + k)]
    return same


@kernel
def _encode(
    text: NDArray,
    kinds: NDArray,
    table: _Table,
    ids: NDArray,
    ends: NDArray,
    at: int,
    tokens: int,
    sequences: int,
    count: int,
) -> tuple[int, int, int, int]:
    """Go on until the text ends or the table is full, and return the last four arguments anew."""
    mask = unsigned(len(table.slots) - 1)
    while at < len(text) and count < len(table.hashes):
        start, code = at, unsigned(0)
        while not kinds[text[unsigned(at)]]:
            code = (code + text[unsigned(at)] + unsigned(1)) * SCRAMBLE
            at += 1
        if at > start:
            slot = code >> unsigned(32) & mask
            while table.slots[slot] and not _is(table, table.slots[slot], code, text, start, at):
                slot = slot + unsigned(1) & mask
            if not table.slots[slot]:
                first = table.starts[count]
                for k in range(at - start):
                    table.letters[first + k] = text[start + k]
                table.slots[slot], table.hashes[count] = count, code
                table.starts[count + 1], count = first + at - start, count + 1
            ids[unsigned(tokens)], tokens = table.slots[slot], tokens + 1
        if kinds[text[unsigned(at)]] == 2:
            ends[sequences], sequences = tokens, sequences + 1
        at += 1
    return at, tokens, sequences, count
