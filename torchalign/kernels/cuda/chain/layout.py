"""How a chain's states are laid out over lanes, and what its kernels share.

A sequence has a group of lanes, and a lane has a few adjacent states. Short groups share a warp. In
a step every lane needs the values of all states, and gets them from each of its group's lanes in
turn. Beyond a length nothing is read, and beyond the last state every score is ``-inf``.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import torch

from torchalign.kernels.cuda.runtime.groups import Group
from torchalign.kernels.cuda.runtime.source import LANES, Source, Value

MOST_STATES = 512
REGISTERS = 128
"""What a lane can spare for its part of the transition matrix."""
STEP, STATE = 30, 25
"""The instructions of a step beside its matrix product, and those for each state of a lane."""


class Layout(NamedTuple):
    each: int
    """The states of a lane."""
    lanes: int
    """Of a sequence."""

    @property
    def padded(self) -> int:
        return self.each * self.lanes

    @property
    def sequences(self) -> int:
        """Of a warp."""
        return LANES // self.lanes

    def fits(self, dtype: torch.dtype) -> bool:
        """Whether the matrix can stay in registers."""
        return self.each * self.padded * dtype.itemsize <= 4 * REGISTERS


@cache
def choose(states: int, dtype: torch.dtype) -> Layout:
    """The layout with the fewest instructions. A matrix that stays in memory is read in vectors."""
    layouts = [Layout(x, math.ceil(states / x)) for x in (2, 3, 4, 5)]
    if resident := [x for x in layouts if x.lanes <= LANES and x.fits(dtype)]:
        return min(
            resident, key=lambda x: (x.padded * (x.each + 1) + STATE * x.each + STEP) / x.sequences
        )
    each = 4 * math.ceil(states / (4 * LANES))
    return Layout(each, math.ceil(states / each))


class Program:
    """A lane's part of its sequence."""

    def __init__(self, name: str, dtype: torch.dtype, layout: Layout, states: int) -> None:
        """With 0 states, the kernel takes their number as an argument."""
        self.source = source = Source(name, dtype)
        self.layout, self.size = layout, source.integer("size")
        self.count = self.size * 0 + states if states else source.integer("states")
        self.member = source.lane // layout.lanes
        self.group = Group(source, source.lane % layout.lanes, layout.lanes)
        self.states = [self.group.depth * layout.each + k for k in range(layout.each)]
        self.exists = [x < self.count for x in self.states]

    def take(self, first: Value) -> None:
        """Give the groups the sequences from one on."""
        source, batch = self.source, self.source.integer("batch", "int64")
        self.real = (self.member < self.layout.sequences) & (self.member + first < batch)
        self.sequence = (self.member + first).minimum(batch - 1)
        self.n = length(source, self.sequence, self.real)

    def scores(self, name: str) -> Value:
        return part_of(self.source, name, self.sequence)

    def read(self, row: Value, mask: Value, blank: Value) -> list[Value]:
        """The lane's entries of a row [K]."""
        at = row + self.states[0]
        return [self.source.load(at, k, mask & x, [blank])[0] for k, x in enumerate(self.exists)]

    def write(self, row: Value, mask: Value, values: Sequence[Value]) -> None:
        at = row + self.states[0]
        for k, (exists, value) in enumerate(zip(self.exists, values, strict=True)):
            self.source.store(at, k, mask & exists, [value])

    def row(self, name: str, step: Value | int) -> Value:
        """Of a tensor [B, T, K]."""
        return self.source.pointer(name) + (self.sequence * self.size + step) * self.count

    @contextmanager
    def everyone(self, *values: Sequence[Value]) -> Iterator[tuple[Value, list[Value]]]:
        """A loop over all states. It gives each one, and its entry of each list of values."""
        source, each = self.source, self.layout.each
        with source.loop(0, self.layout.lanes, 1) as lane:
            queues = [source.variables(self.group.of(x, lane)) for x in values]
            with source.loop(0, each, 1) as k:
                yield (lane * each + k).minimum(self.count - 1), [x[0] for x in queues]
                for queue in queues:  # registers cannot be indexed, so they move up
                    source.assign(queue[:-1], queue[1:])


class Matrix:
    """A padded matrix from `operands.prepared`. A lane has the columns of its states."""

    def __init__(self, program: Program, turned: bool) -> None:
        self._program, source, layout = program, program.source, program.layout
        first = program.scores("prepared") + turned * layout.padded**2
        self._at, self._rows = first + program.states[0], None
        if layout.fits(source.dtype):
            self._rows = [self._read(self._at, k) for k in range(layout.padded)]

    def times(self, values: Sequence[Value], greatest: bool = False) -> list[Value]:
        """The product of a row vector and the matrix; or the greatest sums of their entries."""
        source, layout = self._program.source, self._program.layout

        def add(sums: list[Value], lane: Value | int, rows: list[list[Value]]) -> list[Value]:
            for x, row in zip(self._program.group.of(values, lane), rows, strict=True):
                pairs = zip(sums, row, strict=True)
                sums = [
                    source.greater(a, x + b) if greatest else source.fma(x, b, a) for a, b in pairs
                ]
            return sums

        sums = [source.never if greatest else source.zero] * layout.each
        if self._rows:
            for lane in range(layout.lanes):
                sums = add(sums, lane, self._rows[lane * layout.each : (lane + 1) * layout.each])
            return sums
        sums = source.variables(sums)
        with source.loop(0, layout.lanes, 1) as other:
            at = self._at + other * (layout.each * layout.padded)
            source.assign(sums, add(sums, other, [self._read(at, k) for k in range(layout.each)]))
        return sums

    def _read(self, at: Value, row: int) -> list[Value]:
        source, layout = self._program.source, self._program.layout
        width = math.gcd(layout.each, 16 // source.size)
        offsets = range(row * layout.padded, row * layout.padded + layout.each, width)
        return [x for k in offsets for x in source.vector(at, k, width)]


def part_of(source: Source, name: str, sequence: Value) -> Value:
    """Where a sequence's part of a tensor begins."""
    return source.pointer(name) + sequence * source.integer(f"{name}_stride", "int64")


def length(source: Source, sequence: Value, mask: Value) -> Value:
    found = source.read(source.pointer("lengths") + sequence, mask)
    return found.clamp(0, source.integer("size")).to("int32")
