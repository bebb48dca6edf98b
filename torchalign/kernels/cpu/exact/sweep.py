"""The exact sweep: a row at a time, with a pair of sequences in each lane of a vector.

    linear   H[i, j] = min(H[i-1, j-1] + substitute, H[i-1, j] + delete, H[i, j-1] + insert)
    swaps    also P[i-1, j-1] + transpose where two symbols are swapped, with P[i, j] = H[i-1, j-1]
    affine   M[i, j] = min(M, D, I)[i-1, j-1] + substitute, where a local path may start from 0
             D[i, j] = min(min(M, I)[i-1, j] + start, D[i-1, j]) + delete, and I likewise

A row holds its nodes in order, and a node a vector for each of its values. Each row replaces the
last, unless paths are wanted. A lane whose pair is shorter than the others computes on whatever
follows it, which no node of the pair reads.

With costs for a small alphabet, a lane keeps the costs of each symbol against its whole target.
A row's costs are then a transposition of contiguous runs, which is much faster than a gather.
"""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from torchalign.kernels.cpu.exact import backtrace
from torchalign.kernels.cpu.exact.backtrace import (
    AFFINE,
    DELETING,
    INSERTING,
    LINEAR,
    SWAPS,
    Scheme,
)
from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import helper, kernel, leaf
from torchalign.kernels.cpu.simd.lanes import smaller
from torchalign.kernels.cpu.simd.registers import if_equal, interleave, load, store, width


class Job(NamedTuple):
    source: NDArray
    """The symbols, after one spare place and before a vector of them."""
    target: NDArray
    spans: NDArray
    order: NDArray
    """The pairs to do. Neighbours share a vector."""
    links: NDArray
    """For tiles, [B, 4]: where the top, left, bottom and right of each are in ``edges``."""
    edges: NDArray
    costs: NDArray
    ends: NDArray
    """[B, 3]: the last node and its state. It is empty if only costs are wanted."""
    places: NDArray
    """[B, 4], as `walk` takes them, if paths are wanted. Only tiles come with a node and state."""
    moves: NDArray


class Work(NamedTuple):
    """One thread's memory."""

    lanes: NDArray
    """int64 [9, lanes]: each lane's spans and links, and where its row of costs begins."""
    source: NDArray
    target: NDArray
    values: NDArray
    substitutes: NDArray
    inserts: NDArray
    first: NDArray
    """Four vectors: the row's first node, then the cost of a deletion."""
    profiles: NDArray
    """[lanes, vectors along the target, symbols]: the costs of each symbol, if there are few."""
    edges: NDArray
    """Room for each lane's last row and column."""


@kernel
def sweep(job: Job, scheme: Scheme, work: Work, thread: int, threads: int) -> None:
    size, planes, lanes = width(work.values), scheme.planes, work.lanes
    tiled, tracing = len(job.links) > 0, len(job.places) > 0
    edges, room = job.edges if tiled else work.edges, len(work.edges) // (2 * size)
    whole_edges = tiled or (scheme.free_inserts and not scheme.local)
    for first in range(thread * size, len(job.order), threads * size):
        pairs, n, m, least = job.order[first : first + size], 0, 0, job.spans[1, job.order[first]]
        for k, pair in enumerate(pairs):
            for field in range(4):
                lanes[field, k] = job.spans[field, unsigned(pair)]
                if whole_edges:
                    lanes[4 + field, k] = (
                        job.links[pair, field] if tiled else (2 * k + field % 2) * room
                    )
            n, m, least = max(n, lanes[1, k]), max(m, lanes[3, k]), min(least, lanes[1, k])
        for i in range(0, n + 1, size):
            interleave(work.source, i, job.source, lanes[0], i)
        for j in range(0, m + 1, size):
            interleave(work.target, j, job.target, lanes[2], j)
        _first_row(scheme, work, edges, len(pairs), m, tiled)
        down = (m + 1) * planes * tracing
        for i in range(n + 1):
            if i:
                _row(job, scheme, work, pairs, i, m, down)
            if i >= least or whole_edges:
                _read_row(job, scheme, work, edges, pairs, i, i * down, whole_edges)
        if tracing:
            _walk(job, scheme, work, pairs, down)


@leaf
def _first_row(scheme: Scheme, work: Work, edges: NDArray, count: int, m: int, tiled: bool) -> None:
    size, planes, values = width(work.values), scheme.planes, work.values
    for j in range(m + 1):
        store(work.inserts, j, scheme.insert[0])
    if len(scheme.insert) > 1:
        for k in range((m + 1) * size):
            work.inserts[k] = backtrace.gap(scheme.insert, work.target[k])
    for k in range(count if len(scheme.columns) else 0):
        _profile(scheme, work, k, m)
    for k in range((m + 1) * planes if planes > 1 or tiled else 0):
        store(values, k, scheme.never)
    if tiled:
        for k in range(count):
            for at in range((work.lanes[3, k] + 1) * planes):
                values[at * size + k] = edges[work.lanes[4, k] + at]
        return
    store(values, 0, 0)
    total, plane = load(values, 0), 0
    if planes == AFFINE and not scheme.free_inserts:
        total, plane = total + scheme.special, INSERTING
    for j in range(1, m + 1):
        if not scheme.free_inserts:
            total += load(work.inserts, j)
        store(values, j * planes + plane, total)


@leaf
def _row(job: Job, scheme: Scheme, work: Work, pairs: NDArray, i: int, m: int, down: int) -> None:
    size, above, here = width(work.values), (i - 1) * down, i * down
    store(work.first, 3, scheme.delete[0])
    if len(scheme.delete) > 1:
        for k in range(size):
            work.first[3 * size + k] = backtrace.gap(scheme.delete, work.source[i * size + k])
    _first_node(job, scheme, work, len(pairs), i, above)
    if scheme.uniform and scheme.planes == LINEAR:
        _linear(scheme, work, i, m, above, here, True)
        return
    _row_costs(scheme, work, len(pairs), i, m)
    if scheme.planes == LINEAR:
        _linear(scheme, work, i, m, above, here, False)
    elif scheme.planes == SWAPS:
        _swaps(scheme, work, i, m, above, here)
    else:
        _affine(scheme, work, m, above, here)
        if scheme.local:
            _keep_best(job, work, pairs, i, here)


@leaf
def _first_node(job: Job, scheme: Scheme, work: Work, count: int, i: int, above: int) -> None:
    size, planes, first, values = width(work.values), scheme.planes, work.first, work.values
    for plane in range(AFFINE):
        store(first, plane, scheme.never)
    if len(job.links):
        for k in range(count):
            for plane in range(planes * (i <= work.lanes[1, k])):
                first[plane * size + k] = job.edges[work.lanes[5, k] + i * planes + plane]
    elif scheme.free_deletes:
        store(first, 0, 0)
    elif planes != AFFINE:
        store(first, 0, load(values, above) + load(first, 3))
    else:
        before = load(values, above + DELETING) if i > 1 else load(values, above) + scheme.special
        store(first, DELETING, before + load(first, 3))


@helper
def _profile(scheme: Scheme, work: Work, lane: int, m: int) -> None:
    """Beyond the target the costs are 0, so that no local path gains there."""
    size, starts, (kinds, symbols) = width(work.values), work.lanes[8], scheme.columns.shape
    for block in range(-(-m // size)):
        for k in range(size):
            j = block * size + k + 1
            kind = int(work.target[j * size + lane]) if j <= work.lanes[3, lane] else kinds - 1
            starts[k] = kind * symbols
        for x in range(0, symbols, size):
            at = (lane * -(-m // size) + block) * symbols + x
            interleave(work.profiles, at, scheme.columns, starts, x)


@leaf
def _row_costs(scheme: Scheme, work: Work, count: int, i: int, m: int) -> None:
    size, starts, symbols = width(work.values), work.lanes[8], scheme.columns.shape[1]
    blocks = -(-m // size)
    if scheme.uniform:
        own, other = load(work.source, i), scheme.substitute[0, 0]
        for j in range(m):
            store(work.substitutes, j, if_equal(own, load(work.target, j + 1), 0, other))
    elif symbols:
        for k in range(count):
            starts[k] = (k * blocks * symbols + int(work.source[unsigned(i * size + k)])) * size
        for block in range(blocks):
            skip = block * symbols * size
            interleave(work.substitutes, block * size, work.profiles, starts, skip)
    else:
        for k in range(count):
            x, length = work.source[i * size + k], work.lanes[3, k]
            for j in range(m):
                cost = backtrace.substitution(scheme, x, work.target[unsigned((j + 1) * size + k)])
                work.substitutes[unsigned(j * size + k)] = cost if j < length else 0


@leaf
def _linear(
    scheme: Scheme, work: Work, i: int, m: int, above: int, here: int, uniform: bool
) -> None:
    values, x, delete = work.values, load(work.source, i), load(work.first, 3)
    cost, insert = scheme.substitute[0, 0], load(work.inserts, 0)
    corner, left = load(values, above), load(work.first, 0)
    store(values, here, left)
    for j in range(1, m + 1):
        if uniform:
            substitute = if_equal(x, load(work.target, j), 0, cost)
        else:
            substitute, insert = load(work.substitutes, j - 1), load(work.inserts, j)
        up = load(values, above + j)
        left = smaller(smaller(corner + substitute, up + delete), left + insert)
        store(values, here + j, left)
        corner = up


@leaf
def _swaps(scheme: Scheme, work: Work, i: int, m: int, above: int, here: int) -> None:
    values, delete, left = work.values, load(work.first, 3), load(work.first, 0)
    x, last_x, last_y = load(work.source, i), load(work.source, i - 1), load(work.target, 0)
    corner, far = load(values, above), load(values, above + 1)
    store(values, here, left)
    store(values, here + 1, load(work.first, 1))
    for j in range(1, m + 1):
        y, up = load(work.target, j), load(values, above + 2 * j)
        best = smaller(corner + load(work.substitutes, j - 1), up + delete)
        swapped = if_equal(x, last_x, best, smaller(best, far + scheme.special))
        best = if_equal(x, last_y, if_equal(y, last_x, swapped, best), best)
        left, far = smaller(best, left + load(work.inserts, j)), load(values, above + 2 * j + 1)
        store(values, here + 2 * j, left)
        store(values, here + 2 * j + 1, corner)
        corner, last_y = up, y


@leaf
def _affine(scheme: Scheme, work: Work, m: int, above: int, here: int) -> None:
    """It leaves the row's best M in the first vector of ``work.first``."""
    values, first, start, delete = work.values, work.first, scheme.special, load(work.first, 3)
    ceiling: Any = 0 if scheme.local else scheme.never
    corner = smaller(smaller(load(values, above), load(values, above + 1)), load(values, above + 2))
    paired, deleting, inserting = load(first, 0), load(first, 1), load(first, 2)
    for plane in range(AFFINE):
        store(values, here + plane, load(first, plane))
    store(first, 0, 0)
    best = load(first, 0)
    for j in range(1, m + 1):
        up, at = above + 3 * j, here + 3 * j
        inserting = smaller(smaller(paired, deleting) + start, inserting) + load(work.inserts, j)
        paired = smaller(corner, ceiling) + load(work.substitutes, j - 1)
        going, other = load(values, up + 1), smaller(load(values, up), load(values, up + 2))
        deleting = smaller(other + start, going) + delete
        corner, best = smaller(other, going), smaller(best, paired)
        store(values, at, paired)
        store(values, at + 1, deleting)
        store(values, at + 2, inserting)
    store(first, 0, best)


@leaf
def _keep_best(job: Job, work: Work, pairs: NDArray, i: int, here: int) -> None:
    for k, pair in enumerate(pairs):
        if work.first[k] < job.costs[pair] and i <= work.lanes[1, k]:
            job.costs[pair] = work.first[k]
            if len(job.ends):
                j = 1
                while work.values[(here + 3 * j) * width(work.values) + k] != work.first[k]:
                    j += 1
                job.ends[pair, 0], job.ends[pair, 1] = i, j


@leaf
def _read_row(
    job: Job,
    scheme: Scheme,
    work: Work,
    edges: NDArray,
    pairs: NDArray,
    i: int,
    here: int,
    whole_edges: bool,
) -> None:
    """Take each lane's last node in this row, and its result if the row is its last."""
    size, planes, lanes = width(work.values), scheme.planes, work.lanes
    for k, pair in enumerate(pairs):
        n, m, row = lanes[1, k], lanes[3, k], here * size + k
        if whole_edges and i <= n:
            for plane in range(planes):
                value = work.values[unsigned(row + (m * planes + plane) * size)]
                edges[unsigned(lanes[7, k] + i * planes + plane)] = value
            for at in range((m + 1) * planes * (i == n)):
                edges[unsigned(lanes[6, k] + at)] = work.values[unsigned(row + at * size)]
        if i != n or len(job.links) or scheme.local:
            continue
        end = job.ends[pair] if len(job.ends) else lanes[4]
        if whole_edges:
            bottom, right = edges[lanes[6, k] :], edges[lanes[7, k] :]
            job.costs[pair] = backtrace.find_end(scheme, bottom, right, n, m, end)
            continue
        best, state = math.inf, 0
        for plane in range(AFFINE if planes == AFFINE else 1):
            value = work.values[unsigned(row + (m * planes + plane) * size)]
            if value < best:
                best, state = value, plane
        job.costs[unsigned(pair)], end[0], end[1], end[2] = best, n, m, state


@helper
def _walk(job: Job, scheme: Scheme, work: Work, pairs: NDArray, down: int) -> None:
    size, tiled = width(work.values), len(job.links) > 0
    for k, pair in enumerate(pairs):
        if job.costs[pair] < math.inf:
            place = job.places[pair]
            for field in range(0 if tiled else 3):
                place[field] = job.ends[pair, field]
            source, target = job.source[work.lanes[0, k] :], job.target[work.lanes[2, k] :]
            steps = down * size, scheme.planes * size
            backtrace.walk(
                scheme, source, target, work.values[k:], steps[0], steps[1], job.moves, place
            )
            if not tiled:
                backtrace.walk_border(scheme, job.moves, place)
