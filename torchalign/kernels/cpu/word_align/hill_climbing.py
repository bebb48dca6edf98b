"""Hill climbing in IBM Models 3, 4 and 5, and the counts of the best alignment's neighbours.

A neighbour (j, i, k) *moves* output j to input i or, if k is not -1, *swaps* the inputs of j and k.
Its probability is found as a ratio to the present alignment's, from the factors that change: two
or four weights, two fertilities, and the placements of the cepts that `_touched` names.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.runtime.jit import helper, kernel, leaf
from torchalign.kernels.cpu.runtime.memory import signed, unsigned
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.cpu.word_align.cepts import (
    INPUT_CLASS,
    LINK,
    OUTPUT_CLASS,
    SETTLED,
    SIZE,
    Cepts,
    following,
    link,
    place,
    seat,
    settle,
)
from torchalign.kernels.specs.fertility import (
    AFTER,
    DISPLACEMENTS,
    Found,
    Placement,
    Results,
    Search,
    Sentences,
    explainable,
)
from torchalign.kernels.specs.word_align import UNSEEN

GAIN = 1 + 1e-9
"""What a neighbour must gain to be preferred, so that rounding decides no tie."""
UP, DOWN, PLACED, CHANGED = range(4)
"""The rows of `_Work.inputs`. The first two are the factors for one more output, and one fewer."""


class _Job(NamedTuple):
    """`Sentences`, `Placement`, `Results` and `Found`, as arrays."""

    n: NDArray
    m: NDArray
    reverse: bool
    weights: NDArray
    null: NDArray
    fertilities: NDArray
    input_classes: NDArray
    output_classes: NDArray
    start: NDArray
    offsets: NDArray
    insertion: float
    distortions: NDArray
    starts: NDArray
    posteriors: NDArray
    unlinked: NDArray
    logs: NDArray
    explained: NDArray
    best: NDArray
    inserted: NDArray
    sizes: NDArray


class _Work(NamedTuple):
    weights: NDArray
    """[output, input]. In Model 3 they include the distortion."""
    scales: NDArray
    """By output: 1 / the weight of its link."""
    inputs: NDArray
    touched: NDArray
    neighbours: NDArray
    """[3, as many as there can be]. Memory is taken only by those that are listed."""
    ratios: NDArray


def search(sentences: Sentences, placement: Placement, how: Search, results: Results) -> Found:
    """Changes the results in place."""
    n, m, most = sentences.n.numpy(), sentences.m.numpy(), sentences.fertilities.shape[2] - 1
    offsets = np.concatenate([[0], (n * m).cumsum()])
    explained = (m > 0) & explainable(n, m, most, placement.insertion > 0)
    _check(sentences, placement, how, results)
    found = explained, np.zeros(len(n)), np.zeros(len(n)), np.zeros(sentences.fertilities.shape)
    given = *sentences, offsets, float(placement.insertion), *placement[1:3], *results, *found
    job = _Job._make(x.contiguous().numpy() if isinstance(x, Tensor) else x for x in given)
    displacements = placement.displacements.flatten(0, 1)
    table = torch.cat([displacements, displacements.cumsum(1)], 1).numpy()
    height, width = (int(x.max(initial=0, where=explained)) for x in (n, m))
    room = int((m * (n + m // 2)).max(initial=0, where=explained))

    def run(thread: int, threads: int) -> NDArray:
        cepts = Cepts.of(table, placement.displacements.shape[1], height, width)
        tables = np.empty((width, height + 1)), np.empty(width), np.empty((4, height + 2))
        lists = np.empty(height + 4, np.int64), np.empty((3, room), np.int32), np.empty(room)
        _search(job, how, cepts, _Work(*tables, *lists), thread, threads)
        return cepts.counts

    counts = np.sum(share(run, int(offsets[-1])), 0).reshape(2, *placement.displacements.shape)
    return Found(*map(torch.from_numpy, (*found, counts)))


def count_distortions(sentences: Sentences, starts: Tensor, links: Tensor, counts: Tensor) -> None:
    """Add the posteriors of the cells to a table that is laid out like the distortions."""
    n, m = sentences.n, sentences.m
    if len(links) != (n * m).sum() or not _inside(sentences, starts, counts):
        raise ValueError("the table of distortions does not fit the batch")
    _distortions(*(x.numpy() for x in (n, m, starts, links, counts)), sentences.reverse)


def _inside(sentences: Sentences, starts: Tensor, table: Tensor) -> bool:
    return bool(((starts >= 0) & (starts + sentences.n * (sentences.m + 1) <= len(table))).all())


def _check(sentences: Sentences, placement: Placement, how: Search, results: Results) -> None:
    """The kernels check no index."""
    n, m, _, weights, null, fertilities, inputs, outputs, start = sentences
    rows, classes, displacements = placement.displacements.shape
    fits = (
        weights.shape == start.shape == results.posteriors.shape == (int((n * m).sum()),)
        and null.shape == outputs.shape == results.unlinked.shape
        and fertilities.shape[:2] == inputs.shape
        and len(n) == len(inputs) == len(outputs) == len(results.logs)
        and ((n >= 0) & (n <= inputs.shape[1]) & (m >= 0) & (m <= outputs.shape[1])).all()
        and ((inputs >= 0) & (inputs < rows - AFTER)).all()
        and ((outputs >= 0) & (outputs < classes)).all()
        and displacements == DISPLACEMENTS
        and (how.model != 3 or _inside(sentences, placement.starts, placement.distortions))
        and all(x.is_contiguous() for x in results)
    )
    if not fits:
        raise ValueError("the tables do not fit the batch")


@kernel
def _distortions(
    n: NDArray, m: NDArray, starts: NDArray, links: NDArray, counts: NDArray, reverse: bool
) -> None:
    first = 0
    for b in range(len(n)):
        down, across = (m[b], 1) if reverse else (1, n[b])
        for i in range(n[b]):
            row = starts[b] + i * (m[b] + 1) + 1
            for j in range(m[b]):
                counts[unsigned(row + j)] += links[unsigned(first + i * down + j * across)]
        first += n[b] * m[b]


@kernel
def _search(job: _Job, how: Search, cepts: Cepts, work: _Work, thread: int, threads: int) -> None:
    for b in range(thread, len(job.n), threads):
        if not job.explained[b]:
            continue
        n, m, listed = job.n[b], job.m[b], 0
        _load(job, b, how.model, cepts.state, work)
        _repair(job, b, cepts.state, work)
        while how.model:
            _factors(job, b, how.model, cepts, work)
            listed, best = _sweep(how, cepts, work, n, m)
            if best < 0 or not how.climb:
                break
            _try(cepts.state, work, best)
        settle(cepts, n, m, how.counted == 5)
        total = 1 + work.ratios[:listed].sum()
        if how.model:
            job.best[b] = _log_probability(job, b, how.model, cepts.state, work)
            job.logs[b] = job.best[b] + math.log(total)
            _count_links(job, b, cepts.state, work, listed, total)
        _count_fertilities(job, b, cepts.state, work, listed, total)
        if how.counted > 3:
            _count_displacements(how.counted, cepts, work, n, m, listed, total)


@leaf
def _cell(job: _Job, b: int, i: int, j: int) -> int:
    inside = (i - 1) * job.m[b] + j if job.reverse else j * job.n[b] + i - 1
    return unsigned(job.offsets[b] + inside)


@leaf
def _load(job: _Job, b: int, model: int, state: NDArray, work: _Work) -> None:
    n, m = job.n[b], job.m[b]
    seat(state, n, m)
    for i in range(n):
        state[INPUT_CLASS, i + 1] = job.input_classes[b, i]
    for j in range(m):
        state[OUTPUT_CLASS, j], owner = job.output_classes[b, j], 0
        work.weights[j, 0] = job.null[b, j] if job.null[b, j] > 0 else UNSEEN
        for i in range(1, n + 1):
            weight = job.weights[_cell(job, b, i, j)]
            work.weights[j, unsigned(i)] = weight if weight > 0 else UNSEEN
            owner = i if job.start[_cell(job, b, i, j)] else owner
        for i in range(n if model == 3 else 0):
            work.weights[j, i + 1] *= job.distortions[unsigned(job.starts[b] + i * (m + 1) + 1 + j)]
        link(state, j, owner)


@leaf
def _limit(job: _Job, b: int, i: int) -> int:
    return job.fertilities.shape[2] - 1 if i else job.m[b] // 2 * (job.insertion > 0)


@leaf
def _repair(job: _Job, b: int, state: NDArray, work: _Work) -> None:
    """Move outputs from inputs that have too many, with the least loss of weight."""
    for full in range(job.n[b] + 1):
        while state[SIZE, full] > _limit(job, b, full):
            top, output, to = -1.0, 0, 0
            for j in range(job.m[b]):
                for i in range(job.n[b] + 1 if state[LINK, j] == full else 0):
                    ratio = work.weights[j, i] / work.weights[j, full]
                    if ratio > top * GAIN and state[SIZE, i] < _limit(job, b, i):
                        top, output, to = ratio, j, i
            link(state, output, to)


@leaf
def _growth(job: _Job, b: int, model: int, i: int, size: int) -> float:
    """The factor for an input's going from this fertility to the next."""
    if not i:
        m, p = job.m[b], job.insertion
        return (m - 2 * size) * (m - 2 * size - 1) / ((m - size) * (size + 1)) * p / (1 - p) ** 2
    if size == job.fertilities.shape[2] - 1:
        return 0.0
    ratio = job.fertilities[b, i - 1, size + 1] / job.fertilities[b, i - 1, size]
    return ratio * (size + 1) if model == 3 else ratio


@leaf
def _factors(job: _Job, b: int, model: int, cepts: Cepts, work: _Work) -> None:
    n, m, state = job.n[b], job.m[b], cepts.state
    settle(cepts, n, m, model == 5)
    for j in range(m):
        work.scales[j] = 1 / work.weights[j, state[LINK, j]]
    for i in range(n + 1):
        size = state[SIZE, i]
        work.inputs[UP, i] = _growth(job, b, model, i, size)
        work.inputs[DOWN, i] = 1 / _growth(job, b, model, i, size - 1) if size else 0.0
        work.inputs[PLACED, i] = place(cepts, model, i, m, -1, -1, 0.0) if i and model > 3 else 1.0


@helper
def _sweep(how: Search, cepts: Cepts, work: _Work, n: int, m: int) -> tuple[int, int]:
    """List the neighbours. Returns their number, and the best one that gains, or -1."""
    state, weights, listed, best, top = cepts.state, work.weights, 0, -1, 1.0
    for j in range(m):
        old = unsigned(state[LINK, j])
        scale = work.scales[j] * work.inputs[DOWN, old]
        for i in range(n + 1):
            ratio = scale * weights[j, i] * work.inputs[UP, i]
            if ratio > how.least and i != signed(old):
                listed = _note(work, listed, j, i, -1, ratio)
        for k in range(j):
            other = unsigned(state[LINK, k])
            ratio = weights[j, other] * work.scales[j] * weights[k, old] * work.scales[k]
            if ratio > how.least and other != old:
                listed = _note(work, listed, j, other, k, ratio)
    for x in range(listed):
        if how.model > 3:
            j, k = work.neighbours[0, x], work.neighbours[2, x]
            _try(state, work, x)
            for i in work.touched[: _touched(how.model, state, work, n, j)]:
                placed = place(cepts, how.model, i, m, j, k, 0.0)
                work.ratios[x] *= placed / work.inputs[PLACED, unsigned(i)]
            _undo(state, j, k)
        if work.ratios[x] > top * GAIN:
            best, top = x, work.ratios[x]
    return listed, best


@leaf
def _note(work: _Work, listed: int, j: int, i: int, k: int, ratio: float) -> int:
    at = unsigned(listed)
    work.neighbours[0, at], work.neighbours[1, at], work.neighbours[2, at] = j, i, k
    work.ratios[at] = ratio
    return listed + 1


@leaf
def _try(state: NDArray, work: _Work, x: int) -> None:
    j, i, k = work.neighbours[0, x], work.neighbours[1, x], work.neighbours[2, x]
    if k >= 0:
        link(state, k, state[LINK, j])
    link(state, j, i)


@leaf
def _undo(state: NDArray, j: int, k: int) -> None:
    link(state, j, state[SETTLED, j])
    if k >= 0:
        link(state, k, state[SETTLED, k])


@leaf
def _touched(model: int, state: NDArray, work: _Work, n: int, j: int) -> int:
    """List the inputs whose placement may differ now that output j has left its settled one.

    They are the two inputs and the cept after each. In Model 5, so are all the cepts that find
    other places vacant: those between the two or, if one is NULL, all after the other.
    """
    one, other = signed(state[SETTLED, j]), signed(state[LINK, j])
    low, high, count = min(one, other), max(one, other), 0
    i, last = low if low else high, n if model == 5 and not low else following(state, high, n)
    while i <= min(last, n):
        work.touched[count], count = i, count + 1
        onward = following(state, i, n)
        if i < high:
            onward = min(onward, high) if model == 5 or i == low else high
        i = onward
    return count


@leaf
def _log_probability(job: _Job, b: int, model: int, state: NDArray, work: _Work) -> float:
    m, total = job.m[b], job.m[b] * math.log1p(-job.insertion)
    for size in range(state[SIZE, 0]):
        total += math.log(_growth(job, b, model, 0, size))
    for i in range(1, job.n[b] + 1):
        factor = job.fertilities[b, i - 1, state[SIZE, i]] * work.inputs[PLACED, i]
        for size in range(state[SIZE, i] if model == 3 else 0):
            factor *= size + 1
        total += math.log(factor)
    for j in range(m):
        total -= math.log(work.scales[j])
    return total


@leaf
def _add_link(job: _Job, b: int, j: int, i: int, weight: float) -> None:
    if i:
        job.posteriors[_cell(job, b, i, j)] += weight
    else:
        job.unlinked[b, j] += weight


@leaf
def _count_links(job: _Job, b: int, state: NDArray, work: _Work, listed: int, total: float) -> None:
    for cell in range(job.offsets[b], job.offsets[b + 1]):
        job.posteriors[unsigned(cell)] = 0
    kept = work.scales
    for j in range(job.m[b]):
        job.unlinked[b, j], kept[j] = 0, 1
    for x in range(listed):
        j, i, k = work.neighbours[0, x], work.neighbours[1, x], work.neighbours[2, x]
        weight = work.ratios[x] / total
        _add_link(job, b, j, i, weight)
        kept[j] -= weight
        if k >= 0:
            _add_link(job, b, k, state[LINK, j], weight)
            kept[k] -= weight
    for j in range(job.m[b]):
        _add_link(job, b, j, state[LINK, j], kept[j])


@leaf
def _count_fertilities(
    job: _Job, b: int, state: NDArray, work: _Work, listed: int, total: float
) -> None:
    job.inserted[b] = state[SIZE, 0]
    for i in range(job.n[b]):
        job.sizes[b, i, state[SIZE, i + 1]] = 1
    for x in range(listed):
        if work.neighbours[2, x] >= 0:
            continue
        weight = work.ratios[x] / total
        for i, step in (state[LINK, work.neighbours[0, x]], -1), (work.neighbours[1, x], 1):
            if i:
                job.sizes[b, i - 1, state[SIZE, i]] -= weight
                job.sizes[b, i - 1, state[SIZE, i] + step] += weight
            else:
                job.inserted[b] += step * weight


@helper
def _count_displacements(
    model: int, cepts: Cepts, work: _Work, n: int, m: int, listed: int, total: float
) -> None:
    """A neighbour counts the cepts that it touches, and leaves its share of the rest."""
    state = cepts.state
    for i in range(n + 1):
        work.inputs[CHANGED, i] = 0
    for x in range(listed):
        j, k, weight = work.neighbours[0, x], work.neighbours[2, x], work.ratios[x] / total
        _try(state, work, x)
        for i in work.touched[: _touched(model, state, work, n, j)]:
            place(cepts, model, i, m, j, k, weight)
            work.inputs[CHANGED, i] += weight
        _undo(state, j, k)
    for i in range(1, n + 1):
        place(cepts, model, i, m, -1, -1, 1 - work.inputs[CHANGED, i])
