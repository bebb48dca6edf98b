"""How a sweep is divided among programs, and how they wait for each other.

A program is one warp. It takes a strip of rows from each of a group of pairs. A pair has some of
the lanes, and a lane has a few adjacent rows. At each tick, the lane at some depth in the strip is
at column ``tick - depth``, so the lanes form a piece of an anti-diagonal. A chunk is the few ticks
of one pass through the loop. The backward sweep takes the same chunks, from the last to the first.

The strips of a pair run at once, as a pipeline, and hand values on through a border in memory. Why
each read of the border sees the write that it needs:

* The writer's stores are followed by a barrier, and then by a release of its progress. The barrier
  is needed because one thread executes a scalar atomic, which orders only what precedes it.
* The reader polls until the progress covers its next ticks. Progress only grows, so the acquire
  that follows reads that release or a later one. A barrier then extends the acquiring thread's
  view to the others.
* No entry of the border is written twice.

Why waiting ends: a program takes its strip from a ticket that it draws when it starts, and waits
only for an earlier ticket. That program is thus running or done, in whatever order the device
starts them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from torchalign.kernels.cuda.lattice import bands
from torchalign.kernels.cuda.lattice.bands import NOTES
from torchalign.kernels.cuda.lattice.plan import Plan
from torchalign.kernels.cuda.runtime.source import LANES, Source, Value

PERIOD = 16
"""The ticks between two waits."""
DONE = 2**31 - 1
MARGIN = 24
"""More ticks than a strip needs beside its band and its lanes: a step, and three chunks."""


class Span(NamedTuple):
    """For each lane, the ticks from ``start`` to before ``start + length``."""

    start: Value
    length: Value

    def holds(self, tick: Value) -> Value:
        return (tick - self.start).to("uint32") < self.length


class Strip:
    """A program's share of the batch. Positions are 32-bit, and all that makes an offset 64-bit.

    ``control`` holds the notes, and then for each direction a ticket and each program's progress.
    """

    def __init__(self, source: Source, plan: Plan, backward: bool) -> None:
        self.source, self.plan, self.backward = source, plan, backward
        names = "height", "width", "groups", "strips", "shift", "ticks"
        self.height, self.width, self.groups, strips, shift, self.ticks = map(source.integer, names)
        batch, control = source.integer("batch", "int64"), source.pointer("control")
        counter = control + batch * NOTES
        if backward:
            counter += self.groups * strips + 1
        ticket = source.call("atomic_add", counter, 1, sem="'relaxed'")
        self._flag, self._follows, self._seen = (
            counter + 1 + ticket,
            ticket >= self.groups,
            ticket * 0,
        )
        index, group = ticket // self.groups, ticket % self.groups
        if backward:
            index = strips - 1 - index
        self.index, self.group, self.count = index.to("int64"), group.to("int64"), strips

        self.lanes, self.pairs = source.let(f"1 << {shift}"), source.let(f"{LANES} >> {shift}")
        self.depth, self.member = source.lane & self.lanes - 1, source.lane >> shift
        self.top, self.bottom = self.depth.equals(0), self.depth.equals(self.lanes - 1)
        self.pair = self.group * self.pairs + self.member
        self.in_batch = self.pair < batch
        self.position = index * self.lanes + self.depth
        """Among all the lanes that its pair has."""
        self.continues = self.position >= self.lanes
        """Whether there is a strip above."""
        self.rows = [self.position * plan.rows + k for k in range(plan.rows)]
        self.notes = control + self.pair * NOTES
        n, self.m, band = bands.read(source, self.pair, self.in_batch, backward)
        self.n = self.in_batch.where(n, -1)  # a lane with no pair has no rows
        self.real = [i <= self.n for i in self.rows]
        around = [self.rows[0] + k for k in range(-1, plan.rows + 1)]
        self._columns, self.pitch = bands.bounds(source, self.n, self.m, band, around)
        for k, x in enumerate([] if backward else [n, self.m, band, self.pitch]):
            writes = self.in_batch & self.position.equals(0)
            source.line(f"tl.store({self.notes} + {k}, {x}, {writes})")
        self.apart = (self.pitch + self.lanes + MARGIN & -plan.ticks).minimum(self.ticks)
        """The ticks between two strips in memory. In a band they overlap, as rows do in `bands`."""

        first, last = self.columns(0)[0], self.columns(plan.rows - 1)[1]
        self.reach = max(term.step[1] for term in plan.system.terms())
        enter = (first - self.reach).maximum(0) + self.depth
        self._start = source.call("min", self.real[0].where(enter, self.ticks), 0) & -plan.ticks
        stop = source.call("max", self.real[0].where(last + self.depth + 1, 0), 0)
        self._stop = stop + (plan.ticks - 1) & -plan.ticks

    def columns(self, row: int) -> tuple[Value, Value]:
        """The first and last column in the band of a lane's row, from -1 to one past its last."""
        return self._columns[row + 1]

    def node(self, row: int) -> Value:
        """Where column 0 of a lane's row lies in a tensor [B, nodes]."""
        first = self.pair * self.source.integer("nodes", "int64")
        return first + self.rows[row].to("int64") * self.pitch

    def span(self, first: Value, last: Value, mask: Value) -> Span:
        """The ticks at which the lanes of the mask are between two columns."""
        count = mask.where((last - first + 1).maximum(0), 0)
        return Span(first + self.depth, count.to("uint32"))

    def tick_at(self, i: Value, j: Value) -> list[Value]:
        """For each row, the tick at which it is at the node (i, j), or -1."""
        return [row.equals(i).where(j + self.depth, -1) for row in self.rows]

    @contextmanager
    def chunks(self) -> Iterator[Value]:
        """The loop over this strip's chunks. It gives the first tick of each."""
        source, length = self.source, self._stop - self._start
        # Progress counts ticks from the end at which the sweep starts.
        before = self.ticks - self._stop if self.backward else self._start
        with source.loop(0, length, PERIOD) as begun:
            done = (begun + PERIOD).minimum(length)
            self.wait(before + done + self.lanes - 1)
            with source.loop(begun, done, self.plan.ticks) as passed:
                first = self._stop - self.plan.ticks - passed if self.backward else before + passed
                yield first.maximum(0)  # or else LLVM counts in 64 bits, and converts at each use
            self.publish(before + done)

    def wait(self, progress: Value | int) -> None:
        """Wait until the strip before has come so far."""
        source, seen = self.source, self._seen
        with source.block(f"if {self._follows & (seen < progress)}"):
            flag = self._flag - self.groups
            # An acquire empties the cache that working warps share, so the polling does without.
            with source.block(f"while {seen} < {progress}"):
                source.line(f"{seen} = tl.atomic_add({flag}, 0, sem='relaxed', scope='gpu')")
            # Adding 0 would become a load, which Triton drops if nothing reads its result.
            source.line(f"{seen} = tl.atomic_max({flag}, 0, sem='acquire', scope='gpu')")
        source.barrier()

    def publish(self, progress: Value | int) -> None:
        self.source.barrier()
        self.source.line(f"tl.atomic_xchg({self._flag}, {progress}, sem='release', scope='gpu')")
