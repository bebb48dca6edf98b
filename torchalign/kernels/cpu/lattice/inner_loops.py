"""The inner loops of the lattice sweep, generated from a recurrence. See ``layout`` for the memory.

Forward, each state takes the soft maximum of its moves and keeps their softmax weights::

    value[state] = T log sum_k exp(candidate_k / T)
    weight_k     = exp((candidate_k - value[state]) / T)

For T > 0 it does so on the probabilities of ``extended_range``, at one exponential a score.
Backward, probability flows from the ends along those weights, with no further exponential::

    flow[state] = exit[state] + the sum of edge_k over the moves that leave the state
    edge_k      = flow[the state that move k enters] * weight_k

A score's gradient is the sum of the edges that read it. For second derivatives every quantity
carries a tangent, in a second *channel* of strips and planes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, reduce
from operator import add, mul
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchalign.kernels.cpu.lattice.layout import (
    BLOCK_BYTES,
    CELL,
    COLUMN,
    DIAGONAL,
    FRAME,
    PLACE,
    UNWANTED,
)
from torchalign.kernels.cpu.runtime import jit
from torchalign.kernels.cpu.runtime.memory import addresses, read_record
from torchalign.kernels.cpu.simd import extended_range
from torchalign.kernels.cpu.simd.vectors import I32, I64, Pointer, Value
from torchalign.kernels.specs.recurrence import Move, Recurrence

Channels = list[Value]
"""A quantity, followed by its tangent when there is one."""
Parts = list[Pointer]
"""The buffers of a quantity's channels. In a soft forward sweep its mantissas follow."""


class Variant(NamedTuple):
    """Everything that is fixed when the loops are compiled."""

    recurrence: Recurrence
    itemsize: int
    soft: bool
    """The forward sweep at T > 0."""
    banded: bool
    weights: bool
    channels: int


class _Loops:
    """Emits the body of one function. ``call`` shows its arguments."""

    def __init__(self, builder: ir.IRBuilder, variant: Variant, arguments: Sequence[Any]) -> None:
        work, frame, diagonals, places, first, last, start, stop, temperature = arguments
        self.builder, self.variant, self.recurrence = builder, variant, variant.recurrence
        self.width = BLOCK_BYTES // variant.itemsize  # with AVX2, two registers share the addresses
        self.channels = range(variant.channels)
        self.depth = self.recurrence.reach + 1
        element = ir.FloatType() if variant.itemsize == 4 else ir.DoubleType()
        self.work = Pointer(builder, work, element, self.width)
        self.first = Pointer(builder, first, I32, self.width)
        self.last = Pointer(builder, last, I32, self.width)
        self.start, self.stop = Value(builder, start), Value(builder, stop)
        self.diagonals = Pointer(builder, diagonals, I64)
        self.frame = read_record(Pointer(builder, frame, I64), FRAME, 0)
        self.places = [
            read_record(Pointer(builder, places, I64), PLACE, k)
            for k in range(len(self.recurrence.spans) * variant.channels)
        ]
        t = Value(builder, temperature)
        self.coldness, self.scale = (
            x.cast("fptrunc", element).spread(self.width)
            for x in (t.like(1) / t, t.like(1 / math.log(2)) / t)
        )
        # Otherwise nodes beyond a pair's lengths may hold anything, as no path returns from them.
        self.masked = variant.banded or self.recurrence.local

    def forward(self) -> None:
        recurrence = self.recurrence
        if self.variant.soft:
            with self.builder.if_then(self.start.equals(0).value):
                self._split_strips()
        with self._loop(self.start, self.stop) as d:
            run = self._diagonal(d)
            scores = [self._scores(index, d, run) for index in range(len(recurrence.spans))]
            older = self._diagonal((d - self.depth).maximum(0))
            for state in range(recurrence.states):
                values, moves = self._ring(state, d), recurrence.into(state)
                # The ring still holds an older diagonal, whose run began earlier.
                self._fill(values[:1], older["low"], run["low"], -math.inf)
                candidates = [self._candidate(recurrence.moves[k], scores, d) for k in moves]
                self._choose(candidates, values, moves, run, d if self.masked else None)
                if state in recurrence.ends:
                    self._record_exit(recurrence.ends.index(state), values, d, run)

    def backward(self) -> None:
        recurrence = self.recurrence
        moves = list(enumerate(recurrence.moves))
        final = self.frame["rows"] + self.frame["columns"]
        with self._loop(self.start, self.stop) as counter:
            d = self.stop - 1 - counter + self.start
            run = self._diagonal(d)
            edges = [self._ring(k, d) for k, _ in moves]
            older = self._diagonal(final.minimum(d + self.depth))
            self._fill([part for ring in edges for part in ring], run["high"], older["high"], 0)
            for state in range(recurrence.states):
                if recurrence.local or state not in recurrence.ends:
                    self._share(state, edges, d, run, state in recurrence.ends)
                    continue
                with self.builder.if_else((d >= self.frame["first_end"]).value) as branches:
                    for branch, ending in zip(branches, (True, False), strict=True):
                        with branch:
                            self._share(state, edges, d, run, ending)
            for index, place in enumerate(self.places[: len(recurrence.spans)]):
                with self.builder.if_then((place["gradient"] > UNWANTED).value):
                    gradient = self.work + self._offset(place, "gradient", d, run)
                    readers = [edges[k][-1] for k in recurrence.reading(index)]
                    with self._loop(run["low"], run["high"], self.width) as p:
                        before = gradient[p].zero_where(place["kind"].equals(CELL))
                        gradient[p] = reduce(add, _load(readers, p)) + before

    def _share(
        self, state: int, edges: list[Parts], d: Value, run: dict[str, Value], ending: bool
    ) -> None:
        """Gather the flow through a state's nodes, and divide it among the moves that enter."""
        recurrence = self.recurrence
        leaving = [
            self._ring(k, d + sum(move.step), move.step[0])
            for k, move in enumerate(recurrence.moves)
            if move.origin == state
        ]
        with self._loop(run["low"], run["high"], self.width) as p:
            parts = [_load(ring, p) for ring in leaving]
            if ending:
                parts.append(self._release_exit(recurrence.ends.index(state), d, run, p))
            flow = _flush([reduce(add, part) for part in zip(*parts, strict=True)])
            for k in recurrence.into(state):
                _store(edges[k], p, _multiply(flow, _load(self._plane(k, run), p)))

    def _split_strips(self) -> None:
        """Turn the scores that rows or columns share into exponents and mantissas."""
        stop = (self.frame["rows"].maximum(self.frame["columns"]) + 1) * self.frame["lanes"]
        margin = BLOCK_BYTES // self.variant.itemsize
        for place in self.places[: len(self.recurrence.spans)]:
            with self.builder.if_then((place["kind"] > CELL).value):
                scores = self.work + place["scores"]
                self._split(scores, scores + self.frame["strip"], stop.like(-margin), stop + margin)

    def _split(self, scores: Pointer, mantissas: Pointer, start: Value, stop: Value) -> None:
        with self._loop(start, stop, self.width) as p:
            scores[p], mantissas[p] = extended_range.split(scores[p] * self.scale)

    def _scores(self, index: int, d: Value, run: dict[str, Value]) -> Parts:
        places = self.places[index :: len(self.recurrence.spans)]
        parts = [self.work + self._offset(place, "scores", d, run) for place in places]
        if self.variant.soft:
            cell = places[0]["kind"].equals(CELL)
            shared = self._offset(places[0], "scores", d, run) + self.frame["strip"]
            scratch = self.frame["mantissas"] + self.frame["strip"] * index
            parts.append(self.work + scratch.where(cell, shared))
            with self.builder.if_then(cell.value):
                self._split(parts[0], parts[-1], run["low"], run["high"])
        return parts

    def _candidate(self, move: Move, scores: list[Parts], d: Value) -> list[Parts]:
        factors = [scores[index] for index in move.scores]
        if move.origin is not None:
            factors.append(self._ring(move.origin, d + self.depth - sum(move.step), -move.step[0]))
        return factors

    def _choose(
        self,
        candidates: list[list[Parts]],
        result: Parts,
        planes: Sequence[int],
        run: dict[str, Value],
        d: Value | None = None,
    ) -> None:
        """The soft maximum of the candidates along a run. Their weights go to the planes.

        Given the diagonal, nodes outside a pair's lengths or band are forbidden.
        """
        stores = [self._plane(k, run) for k in planes] if self.variant.weights else []
        # A score that all candidates have changes no weight, and so multiplies only their sum.
        shared = [x for x in candidates[0] if all(others.count(x) == 1 for others in candidates)]
        if not self.variant.soft or self.variant.channels == 2 or len(candidates) == 1:
            shared = []
        candidates = [[x for x in factors if x not in shared] for factors in candidates]
        with self._loop(run["low"], run["high"], self.width) as p:

            def combine(part: int, operator: Any) -> list[Value]:
                empty = self.scale.like(int(operator is mul))
                terms = [[x[part][p] for x in factors] or [empty] for factors in candidates]
                return [reduce(operator, x) for x in terms]

            if self.variant.soft:
                terms = combine(0, add), combine(-1, mul)
                best, mantissa, weights = extended_range.total(
                    *terms, [(x[p], y[p]) for x, y in shared]
                )
                value = [best, mantissa]
            else:
                best, weights = _maximum(combine(0, add))
                value = [best]
            stored = [[weight] for weight in weights]
            if self.variant.channels == 2:
                tangents = combine(1, add)
                value.insert(1, reduce(add, map(mul, weights, tangents)))
                for parts, tangent in zip(stored, tangents, strict=True):
                    parts.append(parts[0] * (tangent - value[1]) * self.coldness)
            if d is not None:
                here = d.cast("trunc", I32)
                value[0] = best.where((self.first[p] <= here) & (self.last[p] >= here), -math.inf)
            _store(result, p, value)
            for store, parts in zip(stores, stored, strict=False):
                _store(store, p, parts)

    def _record_exit(self, end: int, values: Parts, d: Value, run: dict[str, Value]) -> None:
        """Keep each row's last value or, for local paths, the soft maximum along the row."""
        exits = self._strips("exits", end)
        if self.recurrence.local:
            self._choose([[exits], [values]], exits, self._exit_planes(end), run)
            return
        with (
            self.builder.if_then((d >= self.frame["first_end"]).value, likely=False),
            self._loop(run["low"], run["high"], self.width) as p,
        ):
            here = self.last[p].equals(d.cast("trunc", I32))
            for strip, value in zip(exits, values, strict=True):
                strip[p] = value[p].where(here, strip[p])

    def _release_exit(self, end: int, d: Value, run: dict[str, Value], p: Value) -> Channels:
        """The share of each row's exit probability that belongs to this node."""
        exits = self._strips("exits", end)
        flow = _load(exits, p)
        if self.recurrence.local:
            earlier, here = (_load(self._plane(k, run), p) for k in self._exit_planes(end))
            _store(exits, p, _flush(_multiply(flow, earlier)))
            return _multiply(flow, here)
        return [part.where(self.last[p].equals(d.cast("trunc", I32)), 0) for part in flow]

    def _exit_planes(self, end: int) -> range:
        first = len(self.recurrence.moves) + 2 * end
        return range(first, first + 2)

    def _diagonal(self, d: Value) -> dict[str, Value]:
        return read_record(self.diagonals, DIAGONAL, d)

    def _strips(self, field: str, index: Value | int) -> list[Pointer]:
        strip = self.frame["strip"]
        first = self.work + self.frame[field] + strip * index * self.frame["parts"]
        return [first + strip * c for c in range(self.variant.channels + self.variant.soft)]

    def _ring(self, index: int, d: Value, rows: int = 0) -> list[Pointer]:
        strips = self._strips("rings", d % self.depth + index * self.depth)
        return [strip + self.frame["lanes"] * rows for strip in strips]

    def _plane(self, index: int, run: dict[str, Value]) -> list[Pointer]:
        first = self.work + self.frame["planes"] + run["origin"]
        return [
            first + self.frame["plane"] * (index * len(self.channels) + c) for c in self.channels
        ]

    def _offset(
        self, place: dict[str, Value], field: str, d: Value, run: dict[str, Value]
    ) -> Value:
        """Where position 0 of a diagonal lies in an operand's buffer."""
        column = (self.frame["columns"] - d) * self.frame["lanes"]
        shared = column.where(place["kind"].equals(COLUMN), 0)
        return place[field] + run["origin"].where(place["kind"].equals(CELL), shared)

    def _fill(self, strips: list[Pointer], start: Value, stop: Value, value: float) -> None:
        with self._loop(start, stop, self.width) as p:
            for strip in strips:
                strip[p] = value

    @contextmanager
    def _loop(self, start: Value, stop: Value, step: int = 1) -> Iterator[Value]:
        with cgutils.for_range_slice(self.builder, start.value, stop.value, I64(step)) as (
            index,
            _,
        ):
            yield Value(self.builder, index)


def _maximum(candidates: list[Value]) -> tuple[Value, list[Value]]:
    """The best candidate, and a weight of 1 for the first that equals it."""
    best = candidates[0]
    for candidate in candidates[1:]:
        best = best.maximum(candidate).where(candidate.equals(candidate), candidate)  # NaN shows
    left, weights = best.like(1), []
    for candidate in candidates[:-1]:
        weights.append(left.where(candidate.equals(best), 0))
        left = left - weights[-1]
    return best, [*weights, left]


def _load(pointers: list[Pointer], p: Value) -> Channels:
    return [pointer[p] for pointer in pointers]


def _store(pointers: list[Pointer], p: Value, values: Channels) -> None:
    for pointer, value in zip(pointers, values, strict=True):
        pointer[p] = value


def _multiply(a: Channels, b: Channels) -> Channels:
    return [a[0] * b[0]] if len(a) == 1 else [a[0] * b[0], a[0].fma(b[1], a[1] * b[0])]


def _flush(flow: Channels) -> Channels:
    gone = flow[0] < 2.0 ** -extended_range.span(flow[0])
    return [part.zero_where(gone) for part in flow]


_ARGUMENTS = (*[types.int64] * 8, types.float64)
_variants: dict[str, tuple[Variant, str]] = {}


@intrinsic(prefer_literal=True)
def _emit(typing: Any, name: Any, arguments: Any) -> Any:
    variant, direction = _variants[name.literal_value]

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        getattr(_Loops(builder, variant, cgutils.unpack_tuple(builder, values[1])), direction)()

    return types.void(name, arguments), generate


@cache
def compiled(variant: Variant, direction: str) -> Any:
    """The ``"forward"`` or ``"backward"`` loops. Pass their ``address`` to ``call``."""
    name = repr((variant, direction))
    _variants[name] = variant, direction

    def cells(a: int, b: int, c: int, d: int, e: int, f: int, g: int, h: int, t: float) -> None:
        _emit(name, (a, b, c, d, e, f, g, h, t))

    return jit.callback(cells, types.void(*_ARGUMENTS), name)


@intrinsic
def call(typing: Any, address: Any, group: Any, start: Any, stop: Any, temperature: Any) -> Any:
    """Sweep a group's diagonals from start up to stop. Forward, 0 up to 0 must come first."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        arrays = addresses(context, builder, group, values[1])
        names = "work", "frame", "diagonals", "places", "first", "last"
        function = ir.FunctionType(ir.VoidType(), [*map(context.get_value_type, _ARGUMENTS)])
        arguments = [*(arrays[name] for name in names), *values[2:]]
        builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)

    return types.void(types.int64, group, types.int64, types.int64, types.float64), generate
