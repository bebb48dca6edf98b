"""Single paths through chains: walking them back, ranking them, and scoring given ones."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

from torchalign.kernels.cuda.chain.layout import length, part_of
from torchalign.kernels.cuda.runtime.source import LANES, Source, Value


class _Sequence:
    """Where one sequence's scores are."""

    def __init__(self, source: Source, index: Value, real: Value) -> None:
        self.source, self.index, self.n = source, index, length(source, index, real)
        self.count, self.size = source.integer("states"), source.integer("size")

    def scores(self, name: str) -> Value:
        return part_of(self.source, name, self.index)

    def emissions(self, step: Value | int, mask: Value) -> Value:
        row = self.source.read(self.source.pointer("rows") + (self.index * self.size + step), mask)
        return self.source.pointer("table") + row * self.count

    def column(self, step: Value, state: Value) -> tuple[Value, Value]:
        """The scores of going from a step to a state, and their stride. The last step ends."""
        step_, row, column = (
            self.source.integer(f"transition_{x}", "int64") for x in ("step", "row", "column")
        )
        last = (self.n - 1).equals(step)
        at = self.scores("transition") + step * step_ + state * column
        return last.where(self.scores("end"), at), last.where(1, row)


@cache
def walk(dtype: torch.dtype, drawing: bool) -> Any:
    """The kernel. A thread walks back through ``values``, and fills its row of ``paths`` [B, n, T].

    It takes the first best state, or draws one with ``noise`` of that shape.
    """
    source = Source("chain_walk", dtype)
    path = source.thread()
    real = path < source.integer("count", "int64")
    own = _Sequence(source, path // source.integer("draws", "int64"), real)
    possible = source.read(source.pointer("totals") + own.index, real) > source.never
    state = source.variable(source.full(0, "int32"))
    with source.loop(0, own.size, 1) as passed:
        step = own.size - 1 - passed
        live, (column, stride) = possible & (own.n > step), own.column(step, state)
        values = source.pointer("values") + (own.index * own.size + step) * own.count

        @contextmanager
        def candidates() -> Iterator[tuple[Value, Value]]:
            with source.loop(0, own.count, 1) as i:
                yield i, source.read(values + i, live) + source.read(column + i * stride, live)

        top, chosen = source.variable(source.never), source.variable(state * 0)
        with candidates() as (i, score):
            wins = score > top
            source.assign([top, chosen], [wins.where(score, top), wins.where(i, chosen)])
        if drawing:
            mass, so_far = source.variables([source.zero] * 2)
            with candidates() as (i, score):
                source.assign([mass], [mass + source.exp(score - top)])
            noise = source.read(source.pointer("noise") + path * own.size + step, live)
            threshold = noise.to(source.real) * mass
            with candidates() as (i, score):
                weight = source.exp(score - top)
                reached = (so_far <= threshold) & (weight > 0)
                source.assign([so_far, chosen], [so_far + weight, reached.where(i, chosen)])
        source.write(source.pointer("paths") + path * own.size + step, real, live.where(chosen, -1))
        source.assign([state], [chosen])
    return source.compile()


@cache
def ranking(dtype: torch.dtype) -> Any:
    """The kernel for the k best paths. A warp takes a sequence, and a lane a state at a time.

    Each state has its k best ``values`` [B, 2, K, k] in order, so a step merges K sorted lists.
    ``heads`` [B, K, lanes] says how far a lane has come in each, and ``pointers`` [B, T, K, k]
    which entry it took. The end is one more step. A barrier after each lets all read its results.
    """
    source = Source("chain_ranking", dtype)
    everyone, k = source.lane >= 0, source.integer("k")
    own = _Sequence(source, source.program() + source.lane * 0, everyone)
    n, entries = source.most(own.n), own.count.to("int64") * k
    values = source.pointer("values") + own.index * entries * 2
    pointers = source.pointer("pointers") + own.index * own.size * entries
    heads = source.pointer("heads") + own.index * own.count * LANES + source.lane
    lowest = source.full(torch.finfo(dtype).min)

    def fill(step: Value, entry: Callable[[Value, Value, Value], Value]) -> Value:
        """Write a step's values. Returns the greatest, which the next step takes off."""
        top, inner = source.variable(lowest), own.n > step
        with source.loop(0, (n > step).where(own.count, 1), LANES) as first:
            state = first + source.lane
            real = state < inner.where(own.count, 1)
            emission = source.read(own.emissions(step, inner) + state, real & inner)
            with source.loop(0, k, 1) as rank:
                value = entry(state, real, rank) + emission
                source.write(values + (step & 1) * entries + state * k + rank, real, value)
                source.assign([top], [(real & (value > top)).where(value, top)])
        source.barrier()
        return source.call("max", top, 0) + source.zero

    def begin(state: Value, real: Value, rank: Value) -> Value:
        start = source.read(own.scores("start") + state, real & (own.n > 0))
        return (state * 0).equals(rank).where(start, source.never)

    top, offset = source.variables([fill(n * 0, begin), source.zero])
    with source.loop(0, n, 1) as step:

        def merge(state: Value, real: Value, rank: Value) -> Value:
            column, stride = own.column(step, state)
            before, fresh = values + (step & 1) * entries, (state * 0).equals(rank)
            best, pointer = source.variable(source.never), source.variable(state * 0)
            with source.loop(0, own.count, 1) as i:
                source.write(heads + i * LANES, fresh, state * 0)
                place = source.read(heads + i * LANES, ~fresh) + i * k
                score = (
                    source.read(before + place, real) - top + source.read(column + i * stride, real)
                )
                wins = (score > best) | score.differs(score)
                source.assign(
                    [best, pointer], [wins.where(score, best), wins.where(place, pointer)]
                )
            source.write(heads + pointer // k * LANES, best.differs(source.never), pointer % k + 1)
            source.write(pointers + step * entries + state * k + rank, real, pointer)
            return best

        source.assign([top, offset], [fill(step + 1, merge), offset + top])

    with source.loop(0, k, LANES) as first:
        rank = first + source.lane
        score = source.read(values + (n & 1) * entries + rank, rank < k) + offset
        source.write(source.pointer("scores") + own.index * k + rank, rank < k, score)
        found, place = (
            (rank < k) & (source.call("abs", score) < source.zero - source.never),
            source.variable(rank),
        )
        with source.loop(0, own.size, 1) as passed:
            step = own.size - 1 - passed
            live = found & (own.n > step)
            source.assign(
                [place], [live.where(source.read(pointers + step * entries + place, live), place)]
            )
            at = source.pointer("paths") + (own.index * k + rank) * own.size + step
            source.write(at, rank < k, live.where(place // k, -1))
    return source.compile()


@cache
def following(dtype: torch.dtype, counting: bool) -> Any:
    """The kernel for given ``paths`` [B, n, T]. A warp takes one, and a lane a step at a time.

    It sums what the path uses into ``totals`` [B, n], in float64. If ``counting``, it adds the
    path's one of ``weights`` to all that instead, atomically.
    """
    source = Source("chain_following", dtype)
    path, everyone = source.program() + source.lane * 0, source.lane >= 0
    own = _Sequence(source, path // source.integer("draws", "int64"), everyone)
    weight = source.read(source.pointer("weights") + path, everyone) if counting else source.zero
    total = source.variable(source.full(0.0, "float64"))
    with source.loop(0, source.most(own.n), LANES) as first:
        step = first + source.lane
        live, at = step < own.n, source.pointer("paths") + path * own.size + step
        given = source.read(at, live), source.read(at + 1, step + 1 < own.n)
        state, after = (x.clamp(0, own.count - 1) for x in given)
        column, stride = own.column(step, after)
        places = [(own.emissions(step, live) + state, live), (column + state * stride, live)]
        for place, mask in [*places, (own.scores("start") + state, step.equals(0))]:
            if counting:
                source.accumulate(place, mask, weight)
            else:
                source.assign([total], [total + source.read(place, mask).to("float64")])
        if not counting:
            wrong = given[0].equals(-1).where(source.never, source.never * 0)
            source.assign([total], [total + given[0].equals(state).where(source.zero, wrong)])
    if not counting:
        whole = source.call("sum", total, 0) + source.full(0.0, "float64")
        source.write(source.pointer("totals") + path, source.lane.equals(0), whole)
    return source.compile()
