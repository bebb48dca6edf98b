"""Edit distance in int32, column by column, and the walk back along the best moves.

A lane has a block of adjacent rows of one pair, and is one column behind the lane above, which
hands it one number for each. Words take a lane each. A pair that is taller than its lanes is swept
in strips, one after the other: the last lane leaves its numbers in one half of ``border``, and
after a barrier the first reads them.

``pairs`` is int64 [B, FIELDS]. For paths, each column of each block keeps its moves in ``choices``,
as two words with a bit for each row. Ties go to a pair, a transposition, a deletion, an insertion.
"""

from enum import Enum
from functools import cache
from typing import Any

import torch

from torchalign.kernels.cuda.runtime.source import LANES, Source, Value
from torchalign.kernels.specs import exact

FIELDS = 7
"""The start and length of the source and of the target; where its border and its choices begin; and
where its moves end."""
FAR = 1 << 30
"""More than any cost."""


class Method(Enum):
    UNIT, SWAPS, NUMBERS, TABLES = range(4)
    """Unit costs, without and with transpositions; a cost for each move; or for each symbol."""

    @property
    def rows(self) -> int:
        return 32 if self in (Method.UNIT, Method.SWAPS) else 16


class _Pair:
    def __init__(self, source: Source, index: Value) -> None:
        self.index, self.real = index, index < source.integer("count", "int64")
        at = source.pointer("pairs") + index * FIELDS
        self._source, self.field = source, lambda k: source.read(at + k, self.real)
        self.x, self.y = (
            source.pointer("source") + self.field(0),
            source.pointer("target") + self.field(2),
        )
        self.n, self.m = self.field(1).to("int32"), self.field(3).to("int32")

    def choices(self, block: Value) -> Value:
        """Where a block's would be for column 0."""
        return (
            self._source.pointer("choices") + (self.field(5) + block.to("int64") * self.m - 1) * 2
        )


class _Bits:
    """Myers (1999), with Hyyrö's transpositions (2003): a column is its differences, as bits.

    A lane hands on three bits: whether its last row went up, whether down, and half a swap.
    """

    first_column = 1

    def __init__(self, source: Source, symbols: list[Value], method: Method) -> None:
        self.source, self.symbols, self.swaps = source, symbols, method is Method.SWAPS
        self.state = source.variables(
            source.full(x, "int32") for x in (-1, 0, 0, 0)[: 2 + 2 * self.swaps]
        )

    def top(self, symbol: Value, j: Value) -> Value:
        return self.source.full(1, "int32")

    def advance(self, symbol: Value, carry: Value) -> tuple[list[Value], Value, Value, Value]:
        """The next state, what to hand on, the rows whose move is a gap, and those whose move is
        the second of its kind: a transposition or an insertion."""
        (up, down, *before), equal = self.state, self.source.matches(self.symbols, symbol)
        free = equal | carry >> 1 & 1
        level, swapped, sent = ((free & up) + up ^ up) | free | down, equal * 0, equal * 0
        if self.swaps:
            half = ~before[0] & equal
            swapped, sent = (half << 1 | carry >> 2) & before[1], half >> 31 & 4
            level |= swapped
        rises, falls = down | ~(level | up), level & up
        sent |= rises >> 31 & 1 | falls >> 31 & 2
        rises, falls = rises << 1 | carry & 1, falls << 1 | carry >> 1 & 1
        up, down, unpaired = falls | ~(level | rises), rises & level, level & ~equal
        state = [up, down, level, equal][: len(self.state)]
        return state, sent, unpaired & ~swapped, unpaired & (swapped | ~up)

    def part(self, rows: Value, first: Value, pair: _Pair) -> Value:
        """The lane's part of the distance, if the pair has so many rows from its first on."""
        mask = ((self.source.full(1, "int64") << rows.clamp(0, 32)) - 1).to("int32")
        up, down = (self.source.count_bits(x & mask) for x in self.state[:2])
        return up - down + first.where(pair.m, 0)


class _Values:
    """Wagner and Fischer (1974). The state is the value above the block, and then its own."""

    first_column = 0

    def __init__(self, source: Source, symbols: list[Value], method: Method) -> None:
        self.source, self.symbols, self.tables = source, symbols, method is Method.TABLES
        self.state = source.variables([source.full(FAR, "int32")] * (1 + len(symbols)))
        self._deletes = [self._gap("delete", x) for x in symbols]

    def top(self, symbol: Value, j: Value) -> Value:
        return (j > 0).where(self.state[0] + self._gap("insert", symbol), 0)

    def advance(self, symbol: Value, carry: Value) -> tuple[list[Value], Value, Value, Value]:
        state, insert = [carry], self._gap("insert", symbol)
        gaps = inserts = self.source.full(0, "int32")
        for k, (x, delete) in enumerate(zip(self.symbols, self._deletes, strict=True)):
            paired, deleted = self.state[k] + self._substitution(x, symbol), state[-1] + delete
            state.append(paired.minimum(self.state[k + 1] + insert).minimum(deleted))
            gaps = (state[-1] < paired).where(gaps | 1 << k, gaps)
            inserts = (state[-1] < deleted).where(inserts | 1 << k, inserts)
        return state, state[-1], gaps, gaps & inserts

    def part(self, rows: Value, first: Value, pair: _Pair) -> Value:
        found = (first & rows.equals(0)).where(self.state[0], 0)
        for k, value in enumerate(self.state[1:], 1):
            found = rows.equals(k).where(value, found)
        return found

    def _gap(self, name: str, symbol: Value) -> Value:
        if not self.tables:
            return self.source.integer(name)
        last = self.source.integer(f"{name}_last")
        return self.source.call("load", self.source.pointer(name) + symbol.clamp(0, last))

    def _substitution(self, x: Value, y: Value) -> Value:
        if not self.tables:
            return x.equals(y).where(0, self.source.integer("substitute"))
        last = self.source.integer("substitute_last")
        at = self.source.pointer("substitute") + x.clamp(0, last) * (last + 1) + y.clamp(0, last)
        return self.source.read(at, x.differs((y >= last).where(y, -1)))


@cache
def sweep(method: Method, tracing: bool) -> Any:
    """The kernel, with ``2^shift`` lanes for each pair. It adds to ``distances`` [B]."""
    source = Source("exact_sweep", torch.float32)
    shift = source.integer("shift")
    lanes, pair = source.let(f"1 << {shift}"), _Pair(source, source.thread() >> shift)
    depth, border = source.lane & lanes - 1, source.pointer("border") + pair.field(4) * 2
    with source.loop(0, source.most(pair.n).maximum(1), lanes * method.rows) as top:
        before = top + depth * method.rows
        rows, first = pair.n - before, before.equals(0)
        symbols = [source.read(pair.x + before + k, rows > k, -1) for k in range(method.rows)]
        block = (_Bits if method.rows == LANES else _Values)(source, symbols, method)
        reads, writes = depth.equals(0) & ~first, depth.equals(lanes - 1) & (rows > method.rows)
        choices = pair.choices(before // method.rows) if tracing else border
        sent, half = source.variable(depth * 0), top // (lanes * method.rows) & 1
        with source.loop(block.first_column, source.most(pair.m) + lanes, 1) as tick:
            j = tick - depth
            live = (j >= block.first_column) & (j <= pair.m) & (rows >= 0) & pair.real
            symbol = source.read(pair.y + (j - 1), live & (j > 0), -2)
            carry = source.read(
                border + (j * 2 + (half ^ 1)), reads & live, source.shuffle(sent, 1, True, "int32")
            )
            state, after, *bits = block.advance(symbol, first.where(block.top(symbol, j), carry))
            source.write(border + (j * 2 + half), writes & live, after)
            for k, word in enumerate(bits if tracing else ()):
                source.write(choices + (j * 2 + k), live & (j > 0) & (rows > 0), word)
            state = [live.where(*x) for x in zip(state, block.state, strict=True)]
            source.assign([*block.state, sent], [*state, after])
        source.accumulate(
            source.pointer("distances") + pair.index, pair.real, block.part(rows, first, pair)
        )
        source.barrier()
    return source.compile()


@cache
def walk(rows: int) -> Any:
    """The kernel. A thread writes its pair's ``moves``, from the last to the first."""
    source = Source("exact_walk", torch.float32)
    pair = _Pair(source, source.thread())
    (i, j), last = source.variables([pair.n, pair.m]), source.pointer("moves") + pair.field(6) - 1
    with source.loop(0, source.most(pair.n + pair.m), 1) as step:
        inner, at = (i > 0) & (j > 0), pair.choices((i - 1) // rows) + j * 2
        gap, second = ((source.read(at + k, inner) >> (i - 1 & rows - 1) & 1) > 0 for k in (0, 1))
        x, y = source.read(pair.x + (i - 1), inner), source.read(pair.y + (j - 1), inner)
        gap, second = gap | ~inner, second | i.equals(0)
        paired = second.where(exact.TRANSPOSE, x.equals(y).where(exact.MATCH, exact.SUBSTITUTE))
        move, going = gap.where(second.where(exact.INSERT, exact.DELETE), paired), i + j > 0
        source.write(last - step, going, move)
        both = second.to("int32") + 1
        steps = gap.where((~second).to("int32"), both), gap.where(second.to("int32"), both)
        source.assign([i, j], [going.where(x - y, 0) for x, y in zip((i, j), steps, strict=True)])
    return source.compile()
