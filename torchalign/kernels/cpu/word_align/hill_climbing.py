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

from torchalign.kernels.cpu.runtime.integers import signed, unsigned
from torchalign.kernels.cpu.runtime.jit import compact_kernel, helper, leaf
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.cpu.word_align import distortions
from torchalign.kernels.cpu.word_align.cepts import (
    INPUT_CLASS,
    LINK,
    OUTPUT_CLASS,
    SETTLED,
    SIZE,
    Cepts,
    following,
    link,
    link_all_to_null,
    place,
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

count_distortions = distortions.count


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
        and (
            how.model != 3 or distortions.inside(sentences, placement.starts, placement.distortions)
        )
        and all(x.is_contiguous() for x in results)
    )
    if not fits:
        raise ValueError("the tables do not fit the batch")


@compact_kernel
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
        total = 0.0
        for x in range(listed):
            total += work.ratios[x]
        total += 1
        if how.model:
            job.best[b] = _log_probability(job, b, how.model, cepts.state, work)
            job.logs[b] = job.best[b] + math.log(total)
            _count_links(job, b, cepts.state, work, listed, total)
        _count_fertilities(job, b, cepts.state, work, listed, total)
        if how.counted > 3:
            _count_displacements(how.counted, cepts, work, n, m, listed, total)


@leaf
def _cells(job: _Job, b: int) -> tuple[int, int, int]:
    """Input i and output j have the cell ``origin + i down + j across``."""
    down, across = (job.m[b], 1) if job.reverse else (1, job.n[b])
    return job.offsets[b] - down, down, across


@leaf
def _load(job: _Job, b: int, model: int, state: NDArray, work: _Work) -> None:
    n, m, (origin, down, across) = job.n[b], job.m[b], _cells(job, b)
    link_all_to_null(state, n, m)
    for i in range(n):
        state[INPUT_CLASS, i + 1] = job.input_classes[b, i]
    for j in range(m):
        state[OUTPUT_CLASS, j], owner = job.output_classes[b, j], 0
        work.weights[j, 0] = job.null[b, j] if job.null[b, j] > 0 else UNSEEN
        for i in range(1, n + 1):
            cell = unsigned(origin + i * down + j * across)
            weight = job.weights[cell]
            work.weights[j, unsigned(i)] = weight if weight > 0 else UNSEEN
            owner = i if job.start[cell] else owner
        for i in range(n if model == 3 else 0):
            work.weights[j, i + 1] *= job.distortions[unsigned(job.starts[b] + i * (m + 1) + 1 + j)]
        link(state, j, owner)


@leaf
def _repair(job: _Job, b: int, state: NDArray, work: _Work) -> None:
    """Move outputs from inputs that have too many, with the least loss of weight."""
    most, inserted = job.fertilities.shape[2] - 1, job.m[b] // 2 * (job.insertion > 0)
    for full in range(job.n[b] + 1):
        while state[SIZE, full] > (most if full else inserted):
            top, output, to = -1.0, 0, 0
            for j in range(job.m[b]):
                for i in range(job.n[b] + 1 if state[LINK, j] == full else 0):
                    ratio = work.weights[j, i] / work.weights[j, full]
                    if ratio > top * GAIN and state[SIZE, i] < (most if i else inserted):
                        top, output, to = ratio, j, i
            link(state, output, to)


@leaf
def _growth(job: _Job, b: int, model: int, i: int, size: int) -> float:
    """The factor for an input's going from this fertility to the next."""
    if not i:
        m, p = job.m[b], job.insertion
        ways = (m - 2 * size) * (m - 2 * size - 1) / ((m - size) * (size + 1))
        return ways * p / ((1 - p) * (1 - p))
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
        size = signed(state[SIZE, i])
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
                listed = _note(work, listed, j, signed(other), k, ratio)
    for x in range(listed):
        if how.model > 3:
            j, _, k = _neighbour(work, x)
            _try(state, work, x)
            for t in range(_touched(how.model, state, work, n, j)):
                i = work.touched[t]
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
def _neighbour(work: _Work, x: int) -> tuple[int, int, int]:
    found = work.neighbours
    return signed(found[0, x]), signed(found[1, x]), signed(found[2, x])


@leaf
def _try(state: NDArray, work: _Work, x: int) -> None:
    j, i, k = _neighbour(work, x)
    if k >= 0:
        link(state, k, signed(state[LINK, j]))
    link(state, j, i)


@leaf
def _undo(state: NDArray, j: int, k: int) -> None:
    link(state, j, signed(state[SETTLED, j]))
    if k >= 0:
        link(state, k, signed(state[SETTLED, k]))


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
        total += math.log(_growth(job, b, model, 0, signed(size)))
    for i in range(1, job.n[b] + 1):
        factor = job.fertilities[b, i - 1, state[SIZE, i]] * work.inputs[PLACED, i]
        for size in range(state[SIZE, i] if model == 3 else 0):
            factor *= size + 1
        total += math.log(factor)
    for j in range(m):
        total -= math.log(work.scales[j])
    return total


@leaf
def _add_link(out: tuple, j: int, i: int, weight: float) -> None:
    posteriors, unlinked, (origin, down, across) = out
    if i:
        posteriors[unsigned(origin + i * down + j * across)] += weight
    else:
        unlinked[j] += weight


@leaf
def _count_links(job: _Job, b: int, state: NDArray, work: _Work, listed: int, total: float) -> None:
    for cell in range(job.offsets[b], job.offsets[b + 1]):
        job.posteriors[unsigned(cell)] = 0
    kept, out = work.scales, (job.posteriors, job.unlinked[b], _cells(job, b))
    for j in range(job.m[b]):
        job.unlinked[b, j], kept[j] = 0, 1
    for x in range(listed):
        j, i, k = _neighbour(work, x)
        weight = work.ratios[x] / total
        _add_link(out, j, i, weight)
        kept[j] -= weight
        if k >= 0:
            _add_link(out, k, signed(state[LINK, j]), weight)
            kept[k] -= weight
    for j in range(job.m[b]):
        _add_link(out, j, signed(state[LINK, j]), kept[j])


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
        (j, _, k), weight = _neighbour(work, x), work.ratios[x] / total
        _try(state, work, x)
        for t in range(_touched(model, state, work, n, j)):
            i = work.touched[t]
            place(cepts, model, i, m, j, k, weight)
            work.inputs[CHANGED, i] += weight
        _undo(state, j, k)
    for i in range(1, n + 1):
        place(cepts, model, i, m, -1, -1, 1 - work.inputs[CHANGED, i])
