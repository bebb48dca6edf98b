"""The expected counts of a chain's transitions, from the tape and the posteriors of `sweeps`::

    count[i, j] = sum over steps of posterior[j] exp(before[i] + transition[i, j] - incoming[j])

No step depends on another. A group of lanes sums a tile of the matrix over a run of sequences, in
registers, so there are no atomic sums and the result is the same every time. In the mode `SCALED`
a safe step is an outer product, and the matrix is a factor of the whole sum. A second launch adds
the other steps, for the sequences that the backward sweep found to have any.
"""

import math
import operator
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

from torchalign.kernels.cuda.chain.layout import Layout, choose
from torchalign.kernels.cuda.chain.sweeps import Mode, Plan, Sweeper
from torchalign.kernels.cuda.runtime.source import Value

Rows = list[list[Value]]


def tile(outer: bool, dtype: torch.dtype, states: int) -> Layout:
    """The states of a tile, on each side. Logarithms need far more code for each, and get fewer."""
    most = 6 if not outer else 64 if dtype == torch.float32 else 32
    return choose(math.ceil(states / math.ceil(states / most)), dtype)


@cache
def counts(plan: Plan, outer: bool, stepwise: bool) -> Any:
    """The kernel, for a plan with a `tile`. ``pairs`` is [runs, K, K] or [B, T - 1, K, K]."""
    return _Counts(plan, outer, stepwise).source.compile()


class _Counts(Sweeper):
    def __init__(self, plan: Plan, outer: bool, stepwise: bool) -> None:
        super().__init__("chain_counts", plan)
        source, layout, tiles = (
            self.source,
            plan.layout,
            (self.count + plan.layout.padded - 1) // plan.layout.padded,
        )
        place, self._run = source.program() % (tiles * tiles), source.integer("run")
        self._first = source.program() // (tiles * tiles) * layout.sequences
        self._top, left = (x.to("int32") * layout.padded for x in (place // tiles, place % tiles))
        own = self.states
        self._origins, self.states = [x + self._top for x in own], [x + left for x in own]
        self.exists = [x < self.count for x in self.states]
        self._adding = plan.mode is Mode.SCALED and not outer
        if stepwise:
            with self._steps(self.size) as (step, live):
                found = self._in_logs(step, live)
                self._store(self.sequence * (self.size - 1) + step - 1, self.real, found)
            return
        sums = [source.variables([source.zero] * layout.each) for _ in range(layout.padded)]
        steps = source.variable(self.size * 0)
        with self._steps() as (step, live):
            for row, after in zip(
                sums, (self._outer if outer else self._added)(sums, step, live), strict=True
            ):
                source.assign(row, after)
            source.assign([steps], [steps + 1])
        self.take(self._first)
        with source.block(f"if {steps} >= {int(self._adding)}"):
            stored = self.real & (self.sequence < source.integer("runs"))
            self._store(self.sequence, stored, self._times_matrix(sums) if outer else sums)

    @contextmanager
    def _steps(self, stop: Value | None = None) -> Iterator[tuple[Value, Value]]:
        """Those after the first, of each sequence of the run. A run's are ``runs`` apart."""
        source, runs = self.source, self.source.integer("runs", "int64")
        with source.loop(0, self._run, 1) as turn:
            self.take(self._first + turn * runs)
            if self._adding:
                self.n *= source.read(source.pointer("unsafe") + self.sequence, self.real)
            with source.loop(1, stop or source.most(self.n), 1) as step:
                yield step, self.n > step

    def _before(self, name: str, step: Value, live: Value, blank: Value) -> list[Value]:
        """The lane's part of the tile's rows."""
        at, places = self.row(name, step - 1) + self._origins[0], enumerate(self._origins)
        return [self.source.load(at, k, live & (x < self.count), [blank])[0] for k, x in places]

    def _all(self, values: list[Value]) -> list[Value]:
        return [x for lane in range(self.layout.lanes) for x in self.group.of(values, lane)]

    def _outer(self, sums: Rows, step: Value, live: Value) -> Rows:
        source = self.source
        flows = self.read(self.row("posteriors", step), live, source.zero)
        pairs = zip(flows, self.read(self.row("incoming", step), live, source.one), strict=True)
        pulls = [(y < 0).where(source.zero, x / y) for x, y in pairs]
        before = self._all([*map(source.exp, self._before("values", step, live, source.never))])
        return [
            [source.fma(value, x, y) for x, y in zip(pulls, row, strict=True)]
            for row, value in zip(sums, before, strict=True)
        ]

    def _added(self, sums: Rows, step: Value, live: Value) -> Rows:
        return [[*map(operator.add, *x)] for x in zip(sums, self._in_logs(step, live), strict=True)]

    def _times_matrix(self, sums: Rows) -> Iterator[list[Value]]:
        places = self._places(self.scores("prepared"), self.source.integer("pitch"), self.real)
        factors = (self.read(*x, self.source.zero) for x in places)  # not all at once in registers
        return ([*map(operator.mul, *x)] for x in zip(sums, factors, strict=True))

    def _in_logs(self, step: Value, live: Value) -> Rows:
        """One step's counts or, with tangents, their derivatives."""
        source, into = self.source, self.transitions("transition", step - 1)
        flows = self.read(self.row("posteriors", step), live, source.zero)
        logs = self.read(self.row("incoming", step), live, source.zero)
        if self.mode is Mode.SCALED:
            flows = [(y < 0).where(x, source.zero) for x, y in zip(flows, logs, strict=True)]
            logs = [*map(operator.add, logs, self.tops())]
        logs = [x.equals(0).where(self.beyond, y) for x, y in zip(flows, logs, strict=True)]
        if self.dual:
            change = self.transitions("d_transition", step - 1)
            tangents = self._all(self._before("d_values", step, live, source.zero))
            own = (
                self.read(self.row(x, step), live, source.zero)
                for x in ("d_posteriors", "d_incoming")
            )
            rests = [x - y * z for x, y, z in zip(*own, flows, strict=True)]
        found = []
        for k, value in enumerate(self._all(self._before("values", step, live, source.never))):
            state, factors = (self._top + k).minimum(self.count - 1), flows
            if self.dual:
                parts = zip(change(state, live), flows, rests, strict=True)
                factors = [source.fma(x + tangents[k], y, z) for x, y, z in parts]
            terms = zip(into(state, live), logs, factors, strict=True)
            found.append([source.exp(x + value - log) * factor for x, log, factor in terms])
        return found

    def _store(self, matrix: Value, mask: Value, rows: Iterable[list[Value]]) -> None:
        first = self.source.pointer("pairs") + matrix * self.count * self.count
        for place, row in zip(self._places(first, self.count, mask), rows, strict=True):
            if self._adding:
                row = [*map(operator.add, row, self.read(*place, self.source.zero))]
            self.write(*place, row)

    def _places(self, first: Value, pitch: Value, mask: Value) -> list[tuple[Value, Value]]:
        """The tile's rows in a matrix, and whether it has them."""
        top = self._top + self.source.lane * 0
        return [
            (first + (top + k) * pitch, mask & (top + k < self.count))
            for k in range(self.layout.padded)
        ]
