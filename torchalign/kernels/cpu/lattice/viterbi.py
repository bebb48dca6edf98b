"""Best paths of long lattices whose every move takes one source symbol, as in CTC.

Row i then follows from row i - 1 alone, so a row is one vector operation for each move. Values are
in float64, and no back-pointer is kept. The forward pass keeps every K-th row, with K near √n. The
walk back computes the rows between two of those again, but only in the columns from which its node
can be reached: a triangle of K rows. So the memory is O(m √n), at little cost in time.

A row is [states, columns], and only its columns that lie on some path hold anything.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.lattice.plan import move_table
from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import helper, kernel, leaf
from torchalign.kernels.cpu.runtime.memory import fill, itemsize, view
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.cpu.simd.lanes import larger
from torchalign.kernels.cpu.simd.registers import if_equal, load_at, store_at
from torchalign.kernels.specs.recurrence import Problem, Trace, check_signature

WIDTH = 4
"""The float64 values in a vector."""
FEWEST_CELLS = 1 << 17
"""For smaller lattices the general sweep's weights stay in cache, and it is faster."""
_SCORES = np.dtype([(x, np.int64) for x in ("address", "batch", "row", "column", "a", "b")])


class _Job(NamedTuple):
    scores: NDArray
    """Each tensor's address, strides and span."""
    labels: NDArray
    """[B, M]: the columns of the first tensor, or empty."""
    moves: NDArray
    reads: NDArray
    """[moves, the most scores of one]: their indices, then -1."""
    states: int
    reach: int
    """The most target symbols that a move takes."""
    sign: float
    lengths: NDArray
    """[2, B]."""
    values: NDArray
    paths: NDArray
    ends: NDArray


class _Row(NamedTuple):
    """Column j of a state lies at ``origin + state × stride + j`` of the memory."""

    origin: int
    stride: int
    low: int
    high: int
    """The last column."""


def suits(problem: Problem) -> bool:
    recurrence = problem.recurrence
    plain = problem.temperature == 0 and problem.band is None and not recurrence.local
    large = math.prod(problem.size) >= FEWEST_CELLS
    return plain and large and all(move.step[0] == 1 for move in recurrence.moves)


def trace(problem: Problem, table: Tensor | None, labels: Tensor | None) -> tuple[Tensor, Trace]:
    """With a table and labels, the first score is ``table[i, labels[j]]``."""
    check_signature(problem.recurrence, problem.signature())
    recurrence, (height, width) = problem.recurrence, problem.size
    tensors = [problem.scores[0] if table is None else table, *problem.scores[1:]]
    scores = [
        (
            x.data_ptr(),
            *(k * (size > 1) for k, size in zip(x.stride(), x.shape, strict=True)),
            *span,
        )
        for x, span in zip(tensors, recurrence.spans, strict=True)
    ]
    most = max(len(move.scores) for move in recurrence.moves)
    values = tensors[0].new_empty(batch := len(tensors[0]))
    trace = Trace(*(values.new_empty(batch, 1, x, dtype=torch.int64) for x in (height + width, 2)))
    job = _Job(
        np.array(scores, _SCORES),
        np.zeros((0, 0), np.int64) if labels is None else labels.contiguous().numpy(),
        move_table(recurrence),
        np.array([[*move.scores, *[-1] * most][:most] for move in recurrence.moves]),
        recurrence.states,
        max(move.step[1] for move in recurrence.moves),
        -1.0 if problem.costs else 1.0,
        torch.stack(problem.lengths()).numpy(),
        values.numpy(),
        *(x.numpy()[:, 0] for x in trace),
    )
    row = recurrence.states * (stride := width + WIDTH)
    apart = math.isqrt(2 * height) + 1
    triangle = apart * recurrence.states * (apart * job.reach + 1)
    size = (len(scores) + 1) * stride + (height // apart + 3) * row + triangle

    def run(thread: int, threads: int) -> None:
        _solve(job, np.empty(size), stride, apart, thread, threads)

    share(run, min(batch - 1, 1) * batch * height * width if batch else 0)
    return values, trace


@kernel
def _solve(job: _Job, memory: NDArray, stride: int, apart: int, thread: int, threads: int) -> None:
    """The memory holds a row of each score and of a sum, two rows in turn, and the kept rows."""
    size, turns = job.states * stride, (len(job.scores) + 1) * stride
    kept = turns + 2 * size
    for b in range(thread, len(job.values), threads):
        n, m = job.lengths[0, b], job.lengths[1, b]
        row = _row(job, b, 0, kept, stride)
        for state in range(job.states):
            memory[kept + state * stride] = -math.inf if state else 0
        for i in range(1, n + 1):
            origin = turns + i % 2 * size if i % apart else kept + i // apart * size
            before, row = row, _row(job, b, i, origin, stride)
            _advance(job, memory, stride, b, i, before, row)
        best, state = -math.inf, -1
        for move in job.moves:
            if move.end >= 0 and row.low <= m <= row.high:
                value = memory[row.origin + move.end * stride + m]
                if value > best or math.isnan(value):
                    best, state = value, move.end
        job.values[b] = 0.0 + job.sign * best
        found = math.isfinite(best)
        job.ends[b, 0], job.ends[b, 1] = n * found, m * found
        for step in range(job.paths.shape[1]):
            job.paths[b, step] = -1
        if found:
            _walk(job, memory, stride, apart, b, state)


@helper
def _walk(job: _Job, memory: NDArray, stride: int, apart: int, b: int, state: int) -> None:
    n, j, size = job.lengths[0, b], job.lengths[1, b], job.states * stride
    kept, narrow = (len(job.scores) + 1) * stride + 2 * size, apart * job.reach + 1
    triangle, i = len(memory) - apart * job.states * narrow, n
    while i > 0:
        top = (i - 1) // apart * apart
        first, corner = _row(job, b, top, kept + top // apart * size, stride), (top, i, j)
        before = first
        for k in range(top + 1, i):
            row = _cut(job, b, k, corner, triangle, narrow)
            _advance(job, memory, stride, b, k, before, row)
            before = row
        while i > top:
            before = _cut(job, b, i - 1, corner, triangle, narrow) if i - 1 > top else first
            choice = _choose(job, memory, b, i, j, state, before)
            job.paths[b, n - i] = choice
            i, j, state = i - 1, j - job.moves[choice].target_step, job.moves[choice].origin


@leaf
def _row(job: _Job, b: int, i: int, origin: int, stride: int) -> _Row:
    n, m = job.lengths[0, b], job.lengths[1, b]
    return _Row(origin, stride, max(0, m - (n - i) * job.reach), min(m, i * job.reach))


@leaf
def _cut(job: _Job, b: int, i: int, corner: tuple[int, int, int], start: int, stride: int) -> _Row:
    """A row of the triangle below the row ``top``, whose tip is the node (bottom, last)."""
    top, bottom, last = corner
    row = _row(job, b, i, start + ((i - top) * job.states + 1) * stride - 1 - last, stride)
    low = max(row.low, last - (bottom - i) * job.reach)
    return _Row(row.origin, stride, low, min(row.high, last))


@leaf
def _advance(
    job: _Job, memory: NDArray, stride: int, b: int, i: int, before: _Row, row: _Row
) -> None:
    for k in range(len(job.scores)):
        _read(job, memory, k * stride, k, b, i, row.low, row.high + 1)
    for state in range(job.states):
        start = row.origin + state * row.stride
        fill(memory, start + row.low, start + row.high + 1, -math.inf)
    for k in range(len(job.moves)):
        move, scores = job.moves[k], job.reads[k, 0] * stride
        low = max(row.low, before.low + move.target_step)
        count = min(row.high, before.high + move.target_step) + 1 - low
        for other in job.reads[k, 1:]:
            if other >= 0:  # the sum may run past its columns, as nothing is read there
                total = len(job.scores) * stride
                for j in range(low, low + count, WIDTH):
                    term = load_at(memory, other * stride + j)
                    store_at(memory, total + j, load_at(memory, scores + j) + term)
                scores = total
        source = before.origin + move.origin * before.stride + low - move.target_step
        target, scores = row.origin + move.state * row.stride + low, scores + low
        for j in range(count * (count < WIDTH)):
            value = memory[source + j] + memory[scores + j]
            if value > memory[target + j] or math.isnan(value):
                memory[target + j] = value
        for step in range(0, count * (count >= WIDTH), WIDTH):
            j = min(step, count - WIDTH)  # a maximum may be taken twice
            values = load_at(memory, source + j) + load_at(memory, scores + j)
            best = larger(load_at(memory, target + j), values)
            store_at(memory, target + j, if_equal(values, values, best, values))


@leaf
def _read(
    job: _Job, memory: NDArray, out: int, k: int, b: int, i: int, low: int, stop: int
) -> None:
    """Score tensor k at some nodes of a row."""
    x, sign = job.scores[k], job.sign
    first = max(low, x.b) if i >= x.a else stop
    fill(memory, out + low, out + min(first, stop), -math.inf)
    place = x.address + itemsize(job.values) * (b * x.batch + (i - x.a) * x.row)
    row, step, column = view(place, 0, job.values.dtype), x.column, first - x.b
    if k == 0 and len(job.labels):
        labels = job.labels[b]
        for j in range(stop - first):
            label = labels[unsigned(column + j)]
            memory[unsigned(out + first + j)] = sign * row[unsigned(label * step)]
    elif step == 0 and first < stop:
        fill(memory, out + first, out + stop, sign * row[0])
    elif step == 1:
        for j in range(stop - first):
            memory[unsigned(out + first + j)] = sign * row[unsigned(column + j)]
    else:
        for j in range(stop - first):
            memory[unsigned(out + first + j)] = sign * row[unsigned((column + j) * step)]


@leaf
def _choose(job: _Job, memory: NDArray, b: int, i: int, j: int, state: int, before: Any) -> int:
    """The first of the best moves into a node."""
    for k in range(len(job.scores)):
        _read(job, memory, k - j, k, b, i, j, j + 1)
    best, choice = -math.inf, 0
    for k in range(len(job.moves)):
        move, score = job.moves[k], 0.0
        if move.state == state and before.low <= j - move.target_step <= before.high:
            for index in job.reads[k]:
                score += memory[index] if index >= 0 else 0.0
            score += memory[before.origin + move.origin * before.stride + j - move.target_step]
            if score > best:
                best, choice = score, k
    return choice
