"""Paths that are known already: putting them in order, scoring them, and counting their moves.

A thread takes a path. The reference states each function, and takes up to 150 launches for one.
"""

import math
import operator
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.cuda.lattice import bands
from torchalign.kernels.cuda.runtime import launch
from torchalign.kernels.cuda.runtime.first_use import verified
from torchalign.kernels.cuda.runtime.launch import strided
from torchalign.kernels.cuda.runtime.source import LANES, Source, Value
from torchalign.kernels.reference.lattice import paths as reference
from torchalign.kernels.reference.softmax import precision
from torchalign.kernels.self_checks import SelfCheck, lattices
from torchalign.kernels.specs.recurrence import Known, Problem, Recurrence, Trace, check_signature


def unwind(problem: Problem, trace: Trace) -> tuple[Tensor, Tensor, Tensor]:
    if not _usable(problem):
        return reference.unwind(problem, trace)
    last, end = trace.moves.contiguous(), trace.end.contiguous()
    found = last.new_empty(*last.shape, 2), end.new_empty(end.shape), last.new_empty(last.shape)
    own = dict(zip(("steps", "start", "moves"), found, strict=True))
    _start(_unwinding(problem.recurrence), last, **own, last=last, end=end)
    return found


def score(problem: Problem, paths: Known) -> Tensor:
    if not _usable(problem):
        return reference.score(problem, paths)
    totals = problem.scores[0].new_empty(paths.start.shape[:2])
    _follow(problem, paths, False, totals=totals)
    return totals


def count(problem: Problem, paths: Known, weights: Tensor, wanted: Sequence[bool]) -> list[Tensor]:
    """The order of atomic sums varies, so with deterministic algorithms torch adds them."""
    if torch.are_deterministic_algorithms_enabled() or not _usable(problem, True):
        return reference.count(problem, paths, weights, wanted)
    found = [
        x.new_empty(x.shape if want else (0, 0, 0))
        for x, want in zip(problem.scores, wanted, strict=True)
    ]
    torch._foreach_zero_(found)
    own = strided("gradient", found) | {f"wanted{k}": int(x) for k, x in enumerate(wanted)}
    _follow(problem, paths, True, weights=weights.contiguous(), **own)
    return [x for x, want in zip(found, wanted, strict=True) if want]


def _usable(problem: Problem, counting: bool = False) -> bool:
    like = problem.scores[0]
    check = SelfCheck(lattices.paths, precision(like), (problem.recurrence, counting))
    return verified(check, like.device)


def _follow(problem: Problem, paths: Known, counting: bool, **own: Any) -> None:
    like, shape = problem.scores[0], paths.steps.shape[:3]
    if paths.by_step and any(x.shape != shape for x in problem.scores):
        raise ValueError(f"paths of the shape {shape} need a score for each step")
    if not paths.by_step:
        check_signature(problem.recurrence, problem.signature())
    moves = paths.start.new_empty(0, dtype=torch.int64) if paths.moves is None else paths.moves
    given = zip(("steps", "start", "moves"), (paths.steps, paths.start, moves), strict=True)
    own |= {name: x.long().contiguous() for name, x in given} | strided("scores", problem.scores)
    own |= {"height": problem.size[0], "width": problem.size[1], "band": bands.widest(problem)}
    flags = (paths.moves is not None) | paths.by_step << 1 | paths.anywhere << 2
    kernel = _following(problem.recurrence, like.dtype, counting)
    _start(kernel, paths.steps, **own, **bands.arguments(problem), flags=flags)


def _start(kernel: Any, like: Tensor, /, **own: Any) -> None:
    batch, draws, length = like.shape[:3]
    sizes = {"count": batch * draws, "draws": draws, "length": length}
    launch.start(kernel, math.ceil(batch * draws / LANES), 1, like.device, **own, **sizes)


@cache
def _unwinding(recurrence: Recurrence) -> Any:
    source = Source("unwind", torch.float32)
    path, length = source.thread(), source.integer("length")
    real, last = path < source.integer("count", "int64"), source.pointer("last") + path * length
    made = source.variable(source.lane * 0)
    with source.loop(0, length, 1) as k:
        source.assign([made], [made + (source.read(last + k, real, -1) >= 0).to("int32")])
    node = source.variables(source.read(source.pointer("end") + path * 2 + x, real) for x in (0, 1))
    with source.loop(0, length, 1) as k:
        move, place = source.read(last + (made - 1 - k), made > k, -1), path * length + k
        source.write(source.pointer("moves") + place, real, move)
        for axis, position in enumerate(node):
            step = source.lane * 0
            for index, x in enumerate(recurrence.moves):
                step = move.equals(index).where(x.step[axis], step)
            source.write(source.pointer("steps") + place * 2 + axis, real, step)
            source.assign([position], [position - step])
    for axis, position in enumerate(node):
        source.write(source.pointer("start") + path * 2 + axis, real, position)
    return source.compile()


@cache
def _following(recurrence: Recurrence, dtype: torch.dtype, counting: bool) -> Any:
    """The kernel. It writes ``totals`` or, if ``counting``, adds ``weights`` to the gradients."""
    source, moves = Source("follow", dtype), recurrence.moves
    path, length, draws = source.thread(), source.integer("length"), source.integer("draws")
    real, pair = path < source.integer("count", "int64"), path // draws
    named, by_step, anywhere = (source.flag("flags", k) for k in range(3))
    n, m, band = (x.to("int64") for x in bands.read(source, pair, real, False))
    weight = source.read(source.pointer("weights") + path, real) if counting else source.zero
    i, j = source.variables(
        source.read(source.pointer("start") + path * 2 + x, real) for x in (0, 1)
    )

    def within(i: Value, j: Value) -> Value:
        return (i >= 0) & (j >= 0) & (i <= n) & (j <= m)

    begins = i.equals(0) & (j.equals(0) | anywhere) if not recurrence.local else real
    faults = source.variable((~(within(i, j) & begins)).to("int32"))
    state, made = source.variables([source.lane * 0 - int(recurrence.local), source.lane * 0])
    total = source.variable(source.zero)
    with source.loop(0, length, 1) as t:
        place = path * length + t
        step = [source.read(source.pointer("steps") + place * 2 + x, real) for x in (0, 1)]
        given = source.read(source.pointer("moves") + place, real & named)
        going, row, column = step[0].differs(0) | step[1].differs(0), i + step[0], j + step[1]
        near = source.call("abs", row * m - column * n) * 2 <= (band * 2 + 1) * n.maximum(m)
        fine = within(row, column) & (near | (band < 0)) & made.equals(t)
        fine &= ~anywhere | (made > 0) | ((step[0] > 0) & (step[1] > 0))

        def entry(name: str, k: int) -> tuple[Value, Value]:
            strides = [source.integer(f"{name}{k}_{x}", "int64") for x in range(3)]
            a, b = recurrence.spans[k]
            offset = (
                by_step.where(path % draws, row - a) * strides[1]
                + by_step.where(t, column - b) * strides[2]
            )
            return source.pointer(f"{name}{k}") + pair * strides[0] + offset, going & fine & (
                row >= a
            ) & (column >= b)

        scores = [
            source.read(*entry("scores", k), source.never) for k in range(len(recurrence.spans))
        ]
        after, known = source.lane * 0, ~real
        for key in dict.fromkeys(x[:2] for x in moves):
            value = reduce(operator.add, [scores[k] for k in key[1]])
            usable = (
                step[0].equals(key[0][0]) & step[1].equals(key[0][1]) & value.differs(source.never)
            )
            taken = ~real
            for index, move in ((k, x) for k, x in enumerate(moves) if x[:2] == key):
                meant = usable & (~named | given.equals(index))
                taken |= meant & state.equals(-1 if move.origin is None else move.origin)
                after = meant.where(move.state, after) if move.state else after
            known |= taken
            source.assign([total], [total + taken.where(value, source.zero)])
            for k in key[1] if counting else ():
                at, mask = entry("gradient", k)
                source.accumulate(at, mask & taken & source.flag(f"wanted{k}"), weight)
        faulty, moved = (going & ~known).to("int32"), going.to("int32")
        source.assign(
            [i, j, state, made, faults],
            [row, column, going.where(after, state), made + moved, faults | faulty],
        )
    if not counting:
        ends = reduce(operator.or_, [state.equals(x) for x in (*recurrence.ends, -1)])
        if not recurrence.local:
            ends &= i.equals(n) & anywhere.where(made > 0, j.equals(m))
        source.write(
            source.pointer("totals") + path,
            real,
            (ends & faults.equals(0)).where(total, source.never),
        )
    return source.compile()
