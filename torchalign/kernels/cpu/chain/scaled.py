"""Forward-backward on probabilities that are scaled at each step, with the states in vectors.

    alpha[t] = (alpha[t - 1] @ transition) * emission[t] / scale[t]
    beta[t]  = transition @ (emission[t + 1] * beta[t + 1] / scale[t + 1])

Scaling is not always enough: a state that fell below the range of float64 may matter later, once
the others are ruled out. What is lost at a step changes the total by at most FLOOR × beta / scale.
So beta never falls below FLOOR, and a sequence whose beta grows too large is left to the caller.

Sequences that share their transitions advance in groups, so that a step is a product of matrices,
and so are the counts of the transitions. Alpha and beta are [steps, group, states]. Rows are padded
with zeros to whole blocks of 16 states.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.chain.products import multiply
from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import compact_kernel, kernel, leaf
from torchalign.kernels.cpu.simd.lanes import WIDTH, aligned, get, larger, put, spread
from torchalign.kernels.cpu.simd.registers import exp, if_equal, if_less, load, store, summed
from torchalign.kernels.specs.chains import Chains, Counts

FLOOR = 1e-150
CEILING = 1e100
_LOG_FLOOR = math.log(FLOOR)
CHUNK = 48
"""The rows of alpha and beta whose transitions are counted together, while they are in cache."""


class Tables(NamedTuple):
    """As `Chains`, or their counts, with padded rows."""

    start: NDArray
    transition: NDArray
    end: NDArray
    table: NDArray
    steps: int
    """The transitions of each sequence, if each step has its own, and otherwise 0."""


def tables_of(given: Chains | Counts) -> Tables:
    """Unpadded, and on the tensors' own memory if that is contiguous."""
    start, transition, end, table = (x.contiguous().numpy() for x in given[:4])
    steps, square = transition.shape[1] * (transition.ndim == 4), transition.shape[-2:]
    transition = transition.reshape(-1, *square) if transition.size else np.zeros((1, *square))
    return Tables(start, transition, end, table, steps)


@leaf
def _own(table: NDArray, b: int) -> int:
    """A sequence's row in a table that may have one row for all."""
    return b if len(table) > 1 else 0


@leaf
def matrix(tables: Tables, b: int, t: int) -> int:
    """The index of the transitions into step t."""
    return b * tables.steps + max(t - 1, 0) if tables.steps else _own(tables.transition, b)


class Job(NamedTuple):
    probs: Tables
    """Each at most 1."""
    transposed: NDArray
    """The transitions, transposed."""
    tops: Tables
    """The logarithms of what each table, or row of emissions, was divided by."""
    rows: NDArray
    lengths: NDArray
    order: NDArray
    """The sequences that are not empty, from the longest down."""
    weights: NDArray
    """Empty, if no counts are wanted."""
    totals: NDArray
    """NaN where the result cannot be verified. Such a sequence adds no counts."""


class Work(NamedTuple):
    alphas: NDArray
    betas: NDArray
    onward: NDArray
    """[group, states]."""
    scales: NDArray
    """[steps, group]: their reciprocals."""
    products: NDArray
    """[group]: the scales whose logarithm is not yet in the total."""

    @classmethod
    def of(cls, steps: int, group: int, width: int) -> "Work":
        rows = steps * group * width // WIDTH
        memory = aligned(2 * rows + group * width // WIDTH, np.float64)
        planes = memory[:rows], memory[rows : 2 * rows], memory[2 * rows :]
        return cls(*planes, np.empty(steps * group), np.empty(group))


@kernel
def exponentiate(scores: NDArray, probs: NDArray, tops: NDArray) -> None:
    """Each matrix of scores as probabilities of at most 1, which are 0 or at least FLOOR."""
    for index, (own, out) in enumerate(zip(scores, probs)):  # noqa: B905
        top = -math.inf
        for i in range(len(own)):
            for k in range(own.shape[1]):
                top = max(top, own[i, k])
        tops[index] = top = 0.0 if top == -math.inf else top
        for i in range(len(own)):
            for k in range(out.shape[1]):
                out[i, k] = own[i, k] - top if k < own.shape[1] else -math.inf
    for k in range(probs.size // 4):
        x = load(probs, k)
        store(probs, k, if_equal(x, -math.inf, 0, exp(larger(x, _LOG_FLOOR))))


@compact_kernel
def sweep(job: Job, counts: Tables, work: Work, thread: int, threads: int) -> None:
    first = turn = 0
    while first < len(job.order):
        stop, longest = first + 1, job.lengths[job.order[first]]
        last = min(first + len(work.products), len(job.order))
        while stop < last and 2 * job.lengths[job.order[stop]] > longest:
            stop += 1
        if turn % threads == thread:
            group = job.order[first:stop]
            _forward(job, work, group, longest)
            _backward(job, work, group, longest)
            if len(job.weights):
                _count(job, counts, work, group, longest)
        first, turn = stop, turn + 1


@leaf
def _forward(job: Job, work: Work, group: NDArray, longest: int) -> None:
    probs, tops, alphas, totals = job.probs, job.tops, work.alphas, job.totals
    _, states, width = probs.transition.shape
    size, count = width // WIDTH, len(group)
    for g in range(count):
        b = unsigned(group[g])
        totals[b] = tops.start[_own(tops.start, group[g])] + tops.end[_own(tops.end, group[g])]
        work.products[g] = 1.0
        for k in range(size):
            put(alphas, g * size + k, get(probs.start, _own(probs.start, group[g]) * size + k))
    live, top = count, 0.0
    for t in range(longest):
        while job.lengths[group[live - 1]] <= t:
            live -= 1
        if t:
            index, before = matrix(probs, group[0], t), (alphas, (t - 1) * count * width, width, 1)
            transition, top = (probs.transition, index * states * width), tops.transition[index]
            multiply((alphas, t * count * width), before, transition, (live, states, width), False)
        for g in range(live):
            b = unsigned(group[g])
            here, row, sums = (t * count + g) * size, job.rows[b, unsigned(t)], spread(alphas, 0)
            for k in range(size):
                value = get(alphas, here + k) * get(probs.table, row * size + k)
                put(alphas, here + k, value)
                sums += value
            scale = summed(sums)
            total = totals[b] + (tops.table[unsigned(row)] + top)
            if not scale > 1 / CEILING:
                total, scale = math.nan, 1.0
            inverse, product = 1 / scale, work.products[g] * scale
            if not 1 / CEILING < product < CEILING:
                total, product = total + math.log(product), 1.0
            totals[b], work.products[g] = total, product
            work.scales[unsigned(t * count + g)] = inverse
            for k in range(size):
                value = get(alphas, here + k) * inverse
                put(alphas, here + k, if_less(value, FLOOR, 0, value))
    for g in range(count):
        n, end, sums = job.lengths[group[g]], _own(probs.end, group[g]) * size, spread(alphas, 0)
        for k in range(size):
            sums += get(alphas, ((n - 1) * count + g) * size + k) * get(probs.end, end + k)
        scale = summed(sums)
        totals[group[g]] += math.log(work.products[g] * scale) if scale > 1 / CEILING else math.nan
        for k in range(size):
            put(work.betas, ((n - 1) * count + g) * size + k, get(probs.end, end + k) * (1 / scale))


@leaf
def _backward(job: Job, work: Work, group: NDArray, longest: int) -> None:
    """Go on from each sequence's last beta, which `_forward` leaves."""
    probs, betas = job.probs, work.betas
    _, states, width = probs.transition.shape
    size, count, live = width // WIDTH, len(group), 0
    for t in range(longest - 1, -1, -1):
        while live < count and job.lengths[group[live]] > t:
            live += 1
        for g in range(live):
            here, row = (t * count + g) * size, job.rows[unsigned(group[g]), unsigned(t)] * size
            scale, sums = work.scales[unsigned(t * count + g)], spread(betas, 0)
            for k in range(size):
                value = larger(get(betas, here + k), FLOOR) * scale
                onward = larger(value * get(probs.table, row + k), FLOOR * FLOOR)
                put(work.onward, g * size + k, onward)
                sums += value
            if not summed(sums) < CEILING:
                job.totals[group[g]] = math.nan
        if t:
            out = betas, (t - 1) * count * width
            transposed = job.transposed, matrix(probs, group[0], t) * states * width
            multiply(out, (work.onward, 0, width, 1), transposed, (live, states, width), False)


@leaf
def _count(job: Job, counts: Tables, work: Work, group: NDArray, longest: int) -> None:
    """Transitions are counted without their own probabilities, which the caller multiplies in."""
    alphas, betas, emissions = work.alphas, work.betas, job.probs.table
    _, states, width = counts.transition.shape
    size, count, done = width // WIDTH, len(group), 0
    for t in range(longest):
        for g in range(count):
            b, here = group[g], (t * count + g) * size
            n = job.lengths[unsigned(b)]
            if t >= n or math.isnan(job.totals[unsigned(b)]):
                for k in range(size if t else 0):
                    put(alphas, here - count * size + k, 0)
                    put(betas, here + k, 0)
                continue
            row, weight = job.rows[unsigned(b), unsigned(t)] * size, job.weights[unsigned(b)]
            if t == 0:
                _add_posteriors(counts.start, _own(counts.start, b), work, here, size, weight)
            if t == n - 1:
                _add_posteriors(counts.end, _own(counts.end, b), work, here, size, weight)
            scale = work.scales[unsigned(t * count + g)]
            for k in range(size):
                beta = get(betas, here + k) * weight
                put(
                    counts.table, row + k, get(counts.table, row + k) + get(alphas, here + k) * beta
                )
                put(betas, here + k, beta * get(emissions, row + k) * scale)
        rows = (t - done) * count
        if t and (counts.steps or rows >= CHUNK or t == longest - 1):
            pairs = counts.transition, matrix(counts, group[0], t) * states * width
            before, after = (alphas, done * count * width, 1, width), (done + 1) * count * width
            multiply(pairs, before, (betas, after), (states, rows, width), True)
            done = t


@leaf
def _add_posteriors(out: NDArray, row: int, work: Work, at: int, size: int, weight: float) -> None:
    for k in range(size):
        posterior = get(work.alphas, at + k) * (get(work.betas, at + k) * weight)
        put(out, row * size + k, get(out, row * size + k) + posterior)
