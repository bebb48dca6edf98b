"""A chain's forward and backward sweeps. A step forward is::

    incoming[j] = log sum over i of exp(value[i] + transition[i, j])
    value[j]    = incoming[j] + emission[j] - the greatest of those

Values stay near 0, so float32 holds them however long the chain is. What is taken off is summed
with Kahan's compensation. The backward sweep passes posteriors back, and needs no emission::

    posterior[i] = sum over j of posterior'[j] exp(value[i] + transition[i, j] - incoming[j])

In the mode `SCALED` each sum is a product with the matrix exp(transition - the top of its column),
which takes one instruction for a transition. That loses the terms which underflow. They can only
matter if the sum is under `SAFE`, and then the step is made again in logarithms.

The tape is [B, T, K] twice: ``values``, and ``incoming``. In the mode `SCALED` the latter holds the
safe sums themselves, and the logarithms of the others, which are negative.
"""

import operator
from collections.abc import Sequence
from enum import Enum
from functools import cache, reduce
from itertools import repeat
from typing import Any, NamedTuple

import torch

from torchalign.kernels.cuda.chain.layout import Layout, Matrix, Program
from torchalign.kernels.cuda.runtime.source import Value

SAFE = 1e-24


class Mode(Enum):
    SCALED, LOGS, TANGENTS, BEST, BEST_BY_STEP = range(5)
    """`SCALED` and `BEST` need one matrix for all steps. `TANGENTS` is `LOGS` with derivatives."""

    @property
    def prepared(self) -> bool:
        return self in (Mode.SCALED, Mode.BEST)

    @property
    def hard(self) -> bool:
        return self in (Mode.BEST, Mode.BEST_BY_STEP)


class Plan(NamedTuple):
    """What the kernels are compiled for."""

    mode: Mode
    dtype: torch.dtype
    layout: Layout
    states: int
    """Or 0 for any number that the layout holds, which takes a few more instructions."""


class Sweeper(Program):
    """The tangent of a tensor has the same name after ``d_``."""

    def __init__(self, name: str, plan: Plan) -> None:
        super().__init__(name, plan.dtype, plan.layout, plan.states)
        self.mode, self.dual = plan.mode, plan.mode is Mode.TANGENTS
        self.lowest = self.source.full(torch.finfo(plan.dtype).min)
        self.beyond = self.source.zero - self.source.never
        """In place of an incoming sum that nothing flows through: it makes every share 0."""

    def transitions(self, name: str, step: Value, turned: bool = False) -> Any:
        """For the step after this one, a function from another state to the lane's scores.

        Those are of transitions into the lane's states or, if ``turned``, out of them.
        """
        source = self.source
        step = step.clamp(0, (self.size - 2).maximum(0)).to("int64")
        first = self.scores(name) + step * source.integer(f"{name}_step", "int64")
        other, own = (
            source.integer(f"{name}_{x}") for x in ("row", "column")[:: -1 if turned else 1]
        )
        places = [first + x.minimum(self.count - 1) * own for x in self.states]
        return lambda state, mask: [source.read(x + state * other, mask) for x in places]

    def tops(self) -> list[Value]:
        """Of the columns of the lane's states."""
        return self.read(self.scores("tops"), self.real, self.source.zero)

    def total(self, values: Sequence[Value]) -> Value:
        return self.group.total(reduce(operator.add, values))

    def top(self, values: Sequence[Value]) -> Value:
        """The greatest over the sequence's states, but finite."""
        return self.source.at_least(self.group.greatest(reduce(Value.maximum, values)), self.lowest)


@cache
def forward(plan: Plan) -> Any:
    """The kernel. It writes ``totals`` [B] in float64 and, if it is to ``keep`` them, the tape and
    what was taken off before each step, as ``offsets`` [B, T]. It may go in ``reverse``."""
    return _Forward(plan).source.compile()


@cache
def backward(plan: Plan) -> Any:
    """The kernel. It writes ``posteriors`` [B, T, K] times ``weights`` [B], and the first and last
    of them as ``firsts`` and ``lasts`` [B, K]. ``unsafe`` [B] is 1 if a step took logarithms."""
    return _Backward(plan).source.compile()


class _Forward(Sweeper):
    def __init__(self, plan: Plan) -> None:
        super().__init__("chain_forward", plan)
        source, each = self.source, plan.layout.each
        self.take(source.program() * plan.layout.sequences)
        self._matrix = Matrix(self, False) if plan.mode.prepared else None
        self._tops = self.tops() if plan.mode is Mode.SCALED else []
        self._keep, some = source.flag("keep"), self.n > 0
        way: Value | int = 1
        first = self.size * 0
        if plan.mode is Mode.LOGS:
            way, first = (
                source.flag("reverse").where(-1, 1),
                source.flag("reverse").where(self.n - 1, 0),
            )
        self._offset, self._error = source.variables([source.zero] * 2)
        self._values = source.variables([source.never] * each)
        self._tangents = source.variables([source.zero] * each * self.dual)

        start = self.read(self.scores("start"), some, source.never)
        tangents = self.dual and self.read(self.scores("d_start"), some, source.zero)
        self._enter(first, some, start, start, tangents or [])
        with source.loop(1, source.most(self.n), 1) as count:
            step, live = first + count * way, self.n > count
            self._enter(step, live, *self._incoming(step.minimum(step - way), live))

        end = self.read(self.scores("end"), some, source.never)
        ending = [*map(operator.add, self._values, end)]
        top = self.top(ending)
        mass = self.total([source.exp(x - top) for x in ending])
        # A hard maximum counts once. The mass still says if there is none, or a NaN.
        mass = (mass > 0).where(source.one, mass) if plan.mode.hard else mass
        parts = self._offset, source.zero - self._error, top, source.log(mass)
        total = reduce(operator.add, [x.to("float64") for x in parts])
        at = source.pointer("totals") + self.sequence
        source.write(at, self.real & self.group.first, some.where(total, 0.0))

    def _enter(
        self,
        step: Value,
        live: Value,
        incoming: list[Value],
        kept: list[Value],
        tangents: list[Value],
    ) -> None:
        source, place, keep = self.source, self.sequence * self.size + step, self._keep & live
        row = source.read(source.pointer("rows") + place, live) * self.count
        emission = self.read(source.pointer("table") + row, live, source.never)
        greatest = self.group.greatest(reduce(Value.maximum, map(operator.add, incoming, emission)))
        top = source.at_least(greatest, self.lowest)
        values = [x - top + y for x, y in zip(emission, incoming, strict=True)]
        self.write(self.row("values", step), keep, values)
        if not self.mode.hard:
            self.write(self.row("incoming", step), keep, kept)
        if self.mode is Mode.LOGS:
            source.write(source.pointer("offsets") + place, keep & self.group.first, self._offset)
        if self.dual:
            own = self.read(self.row("d_table", step), live, source.zero)
            sums = [*map(operator.add, tangents, own)]
            # Tangents too stay near 0. What all of a step's states share changes no posterior.
            likeliest = self.top(values)
            shared = self.top(
                [(x >= likeliest).where(y, source.never) for x, y in zip(values, sums, strict=True)]
            )
            sums = [
                (x > source.never).where(y - shared, 0.0) for x, y in zip(values, sums, strict=True)
            ]
            self.write(self.row("d_incoming", step), keep, tangents)
            self.write(self.row("d_values", step), keep, sums)
            source.assign(self._tangents, sums)
        # With no path left, the values are -inf for good. An offset of -inf would make NaN.
        term = (greatest > source.never).where(top, source.zero) - self._error
        offset = (self._offset + term).maximum(self.lowest)
        values = [live.where(*x) for x in zip(values, self._values, strict=True)]
        source.assign(
            [*self._values, self._offset, self._error],
            [*values, offset, offset - self._offset - term],
        )

    def _incoming(
        self, between: Value, live: Value
    ) -> tuple[list[Value], list[Value], list[Value]]:
        """The sums into the lane's states, what the tape gets of them, and their tangents."""
        source = self.source
        if not self._matrix:
            found, tangents = self._in_logs(between, live)
            return found, found, tangents
        if self.mode.hard:
            found = self._matrix.times(self._values, greatest=True)
            return found, found, []
        sums = self._matrix.times([*map(source.exp, self._values)])
        found, kept = (
            [source.log(x) + y for x, y in zip(sums, self._tops, strict=True)],
            source.variables(sums),
        )
        with source.block(f"if {source.any(live & (reduce(Value.minimum, sums) < SAFE))}"):
            unsafe = [x < SAFE for x in sums]
            exact = self._in_logs(between, live)[0]
            logs = [
                source.at_least(x - y, self.lowest) for x, y in zip(exact, self._tops, strict=True)
            ]
            source.assign(kept, [x.where(*y) for x, *y in zip(unsafe, logs, kept, strict=True)])
            source.assign(found, [x.where(*y) for x, *y in zip(unsafe, exact, found, strict=True)])
        return found, kept, []

    def _in_logs(self, between: Value, live: Value) -> tuple[list[Value], list[Value]]:
        source, each, into = self.source, self.layout.each, self.transitions("transition", between)
        tops = source.variables([source.never] * each)
        with self.everyone(self._values) as (state, (value,)):
            source.assign(tops, map(source.greater, tops, [x + value for x in into(state, live)]))
        found, means = tops, []
        if not self.mode.hard:
            finite = [source.at_least(x, self.lowest) for x in tops]
            masses, moments = (source.variables([source.zero] * each * x) for x in (1, self.dual))
            change = self.dual and self.transitions("d_transition", between)
            lists = [self._values, self._tangents][: 1 + self.dual]
            with self.everyone(*lists) as (state, (value, *tangent)):
                pairs = zip(into(state, live), finite, strict=True)
                weights = [source.exp(x + value - top) for x, top in pairs]
                source.assign(masses, map(operator.add, masses, weights))
                if change:
                    terms = [x + tangent[0] for x in change(state, live)]
                    source.assign(moments, map(source.fma, weights, terms, moments))
            found = [x + source.log(y) for x, y in zip(finite, masses, strict=True)]
            means = [x / y.maximum(1.0) for x, y in zip(moments, masses, strict=False)]
        return [x.where(y, source.never) for x, y in zip(self.exists, found, strict=True)], means


class _Backward(Sweeper):
    """With tangents, ``posteriors`` and the rest have a twin that holds their derivatives."""

    def __init__(self, plan: Plan) -> None:
        super().__init__("chain_backward", plan)
        source, each = self.source, plan.layout.each
        self.take(source.program() * plan.layout.sequences)
        self._matrix = Matrix(self, True) if plan.mode.prepared else None
        self._weight = source.read(source.pointer("weights") + self.sequence, self.real)
        self._flows, self._unsafe = source.variables(self._ending()), source.variable(self.n * 0)
        self._write("lasts", self.sequence, self.real)
        first, longest = self.sequence * self.size, source.most(self.n)
        with source.loop(1, longest, 1) as count:
            step = self.n - count
            live = step > 0
            self._write("posteriors", first + step, live)
            values = self.read(self.row("values", step - 1), live, source.never)
            incoming = self.read(self.row("incoming", step), live, source.one)
            if self._matrix:
                before = self._scaled(self._matrix, values, incoming, step, live)
            else:
                before = self._in_logs(
                    [source.zero] * each, values, incoming, self._flows, step, live
                )
            source.assign(
                self._flows, [live.where(*x) for x in zip(before, self._flows, strict=True)]
            )
        self._write("posteriors", first, self.n > 0)
        self._write("firsts", self.sequence, self.real)
        if self._matrix:
            at = source.pointer("unsafe") + self.sequence
            source.write(at, self.real & self.group.first, self._unsafe)
        with source.loop(
            self.size - source.most(self.real.where(self.size - self.n, 0)), self.size, 1
        ) as step:
            for name in ("posteriors", "d_posteriors")[: 1 + self.dual]:
                self.write(self.row(name, step), self.real & (self.n <= step), [source.zero] * each)

    def _write(self, name: str, row: Value, mask: Value) -> None:
        each = self.layout.each
        for k, prefix in enumerate(("", "d_")[: 1 + self.dual]):
            values = [x * self._weight for x in self._flows[k * each : (k + 1) * each]]
            self.write(self.source.pointer(prefix + name) + row * self.count, mask, values)

    def _ending(self) -> list[Value]:
        """The last posteriors, and then any tangents of them."""
        source, some = self.source, self.n > 0

        def ended(prefix: str, blank: Value) -> list[Value]:
            end = self.read(self.scores(f"{prefix}end"), some, blank)
            return [
                *map(
                    operator.add,
                    self.read(self.row(f"{prefix}values", self.n - 1), some, blank),
                    end,
                )
            ]

        ending = ended("", source.never)
        top = self.top(ending)
        flows = self._normalised([source.exp(x - top) for x in ending])
        if not self.dual:
            return flows
        changes = [*map(operator.mul, flows, ended("d_", source.zero))]
        mean = self.total(changes)
        return flows + [x - y * mean for x, y in zip(changes, flows, strict=True)]

    def _normalised(self, flows: list[Value]) -> list[Value]:
        """Rounding would otherwise add up along the chain. With no path they stay 0."""
        total = self.total(flows)
        scale = total.equals(0).where(self.source.zero, self.source.one / total)
        return [x * scale for x in flows]

    def _scaled(
        self, matrix: Matrix, values: list[Value], sums: list[Value], step: Value, live: Value
    ) -> list[Value]:
        source, pulls = self.source, [*map(operator.truediv, self._flows, sums)]
        pulled = matrix.times([x.maximum(source.zero) for x in pulls])
        before = [source.exp(x) * y for x, y in zip(values, pulled, strict=True)]
        with source.block(f"if {source.any(reduce(Value.minimum, pulls) < 0)}"):
            flows = [(x < 0).where(y, source.zero) for x, y in zip(sums, self._flows, strict=True)]
            incoming = [*map(operator.add, sums, self.tops())]
            source.assign(before, self._in_logs(before, values, incoming, flows, step, live))
            source.assign([self._unsafe], [self._unsafe | 1])
        return before

    def _in_logs(
        self,
        so_far: list[Value],
        values: list[Value],
        incoming: list[Value],
        flows: list[Value],
        step: Value,
        live: Value,
    ) -> list[Value]:
        """Add what the flows pass back to the posteriors of the step before."""
        source, each = self.source, self.layout.each
        out_of, sums = self.transitions("transition", step - 1, True), source.variables(so_far)
        passed = [
            flows[:each],
            [x.equals(0).where(self.beyond, y) for x, y in zip(flows, incoming, strict=False)],
        ]
        if self.dual:
            change, changes = (
                self.transitions("d_transition", step - 1, True),
                source.variables(so_far),
            )
            means = self.read(self.row("d_incoming", step), live, source.zero)
            passed.append([x - y * z for x, y, z in zip(flows[each:], flows, means, strict=False)])
        with self.everyone(*passed) as (state, (flow, log, *rest)):
            pairs = zip(out_of(state, live), values, strict=True)
            shares = [source.exp(x + y - log) for x, y in pairs]
            source.assign(sums, map(source.fma, shares, repeat(flow), sums))
            if self.dual:
                terms = [source.fma(flow, x, rest[0]) for x in change(state, live)]
                source.assign(changes, map(source.fma, shares, terms, changes))
        sums = self._normalised(
            [x.where(y, source.zero) for x, y in zip(self.exists, sums, strict=True)]
        )
        if not self.dual:
            return sums
        own = self.read(self.row("d_values", step - 1), live, source.zero)
        return [*sums, *map(source.fma, sums, own, changes)]
