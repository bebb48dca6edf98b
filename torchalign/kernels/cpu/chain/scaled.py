"""Forward-backward on probabilities that are scaled at each step, with the states in vectors.

    alpha[t] = (alpha[t - 1] @ transition) * emission[t] / scale[t]
    beta[t]  = transition @ (emission[t + 1] * beta[t + 1] / scale[t + 1])

Scaling is not always enough: a state that fell below the range of float64 may matter later, once
the others are ruled out. What is lost at a step changes the total by at most FLOOR × beta / scale.
So beta never falls below FLOOR, and a sequence whose beta grows too large is left to the caller.

Rows are padded with zeros to whole blocks of 16 states.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.jit import helper, kernel, leaf
from torchalign.kernels.cpu.runtime.memory import unsigned
from torchalign.kernels.cpu.simd.lanes import larger
from torchalign.kernels.cpu.simd.registers import (
    add_product,
    exp,
    if_equal,
    if_less,
    load,
    store,
    summed,
)
from torchalign.kernels.specs.chains import Chains, Counts

BLOCK = 16
FLOOR = 1e-150
CEILING = 1e100
_LOG_FLOOR = math.log(FLOOR)
CHUNK = 32
"""The steps whose transitions are counted together, while they are in cache. A power of two."""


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
def matrix(tables: Tables, b: int, t: int) -> int:
    """The index of the transitions into step t."""
    return b * tables.steps + max(t - 1, 0) if tables.steps else b % len(tables.transition)


class Job(NamedTuple):
    probs: Tables
    """Each at most 1."""
    turned: NDArray
    """The transitions, transposed."""
    tops: Tables
    """The logarithms of what each table, or row of emissions, was divided by."""
    rows: NDArray
    lengths: NDArray
    weights: NDArray
    """Empty, if no counts are wanted."""
    totals: NDArray
    """NaN where the result cannot be verified. Such a sequence adds no counts."""


class Work(NamedTuple):
    alphas: NDArray
    betas: NDArray
    scales: NDArray
    """Their reciprocals."""
    onward: NDArray
    """[CHUNK, states]."""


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


@kernel
def sweep(job: Job, counts: Tables, work: Work, thread: int, threads: int) -> None:
    for b in range(thread, len(job.lengths), threads):
        if job.lengths[b]:
            job.totals[b] = _forward(job, work, b)
            if math.isnan(job.totals[b]) or not _backward(job, work, b):
                job.totals[b] = math.nan
            elif len(job.weights):
                _count(job, counts, work, b)


@leaf
def _times(
    out: NDArray, at: int, x: NDArray, first: int, step: int, count: int, matrix: NDArray, size: int
) -> None:
    """Add to ``size`` vectors of ``out`` the matrix's rows, each times ``x[first + k step]``."""
    for block in range(0, size, 4):
        a, b = load(out, at + block), load(out, at + block + 1)
        c, d = load(out, at + block + 2), load(out, at + block + 3)
        for k in range(count):
            factor, row = x[unsigned(first + k * step)], k * size + block
            a = add_product(a, load(matrix, row), factor)
            b = add_product(b, load(matrix, row + 1), factor)
            c = add_product(c, load(matrix, row + 2), factor)
            d = add_product(d, load(matrix, row + 3), factor)
        store(out, at + block, a)
        store(out, at + block + 1, b)
        store(out, at + block + 2, c)
        store(out, at + block + 3, d)


@helper
def _forward(job: Job, work: Work, b: int) -> float:
    probs, alphas, n = job.probs, work.alphas, job.lengths[b]
    start, end = probs.start[b % len(probs.start)], probs.end[b % len(probs.end)]
    states, size, total, product = probs.transition.shape[1], len(start) // 4, 0.0, 1.0
    tops = job.tops
    total += tops.start[b % len(tops.start)] + tops.end[b % len(tops.end)]
    for t in range(n):
        here, row = t * size, job.rows[b, t] * size
        for k in range(size):
            store(alphas, here + k, load(start, k) * (0.0 if t else 1.0))
        if t:
            transition = probs.transition[matrix(probs, b, t)]
            _times(alphas, here, alphas, 4 * (here - size), 1, states, transition, size)
        sums = load(start, 0) * 0
        for k in range(size):
            value = load(alphas, here + k) * load(probs.table, row + k)
            store(alphas, here + k, value)
            sums += value
        scale = summed(sums)
        if not scale > 1 / CEILING:
            return math.nan
        work.scales[t], product = 1 / scale, product * scale
        total += tops.table[job.rows[b, t]] + (tops.transition[matrix(probs, b, t)] if t else 0.0)
        if not 1 / CEILING < product < CEILING:
            total, product = total + math.log(product), 1.0
        for k in range(size):
            value = load(alphas, here + k) * work.scales[t]
            store(alphas, here + k, if_less(value, FLOOR, 0, value))
    scale = 0.0
    for k in range(states):
        scale += alphas[4 * (n - 1) * size + k] * end[k]
    work.scales[n] = 1 / scale
    return total + math.log(product * scale) if scale > 1 / CEILING else math.nan


@helper
def _backward(job: Job, work: Work, b: int) -> bool:
    probs, betas, n = job.probs, work.betas, job.lengths[b]
    end = probs.end[b % len(probs.end)]
    size = len(end) // 4
    for k in range(size):
        store(betas, (n - 1) * size + k, load(end, k) * work.scales[n])
    for t in range(n - 1, -1, -1):
        here, row, sums = t * size, job.rows[b, t] * size, load(end, 0) * 0
        for k in range(size):
            value = larger(load(betas, here + k), FLOOR) * work.scales[t]
            store(work.onward, k, larger(value * load(probs.table, row + k), FLOOR * FLOOR))
            sums += value
        if not summed(sums) < CEILING:
            return False
        if t:
            for k in range(size):
                store(betas, here - size + k, 0)
            turned = job.turned[matrix(probs, b, t)]
            _times(betas, here - size, work.onward, 0, 1, len(turned), turned, size)
    return True


@helper
def _count(job: Job, counts: Tables, work: Work, b: int) -> None:
    """Transitions are counted without their own probabilities, which the caller multiplies in."""
    alphas, betas, n, weight = work.alphas, work.betas, job.lengths[b], job.weights[b]
    chunk = 1 if counts.steps else CHUNK
    start, end = counts.start[b % len(counts.start)], counts.end[b % len(counts.end)]
    size = len(start) // 4
    for t in range(n):
        here, row, offset = t * size, job.rows[b, t] * size, (t - 1) & chunk - 1
        for k in range(size):
            beta = load(betas, here + k) * weight
            posterior = load(alphas, here + k) * beta
            store(counts.table, row + k, load(counts.table, row + k) + posterior)
            store(
                work.onward,
                offset * size + k,
                beta * load(job.probs.table, row + k) * work.scales[t],
            )
            if t == 0:
                store(start, k, load(start, k) + posterior)
            if t == n - 1:
                store(end, k, load(end, k) + posterior)
        if t and (offset == chunk - 1 or t == n - 1):
            pairs = counts.transition[matrix(counts, b, t)]
            for i in range(len(pairs)):
                first = 4 * (t - 1 - offset) * size + i
                _times(pairs, i * size, alphas, first, 4 * size, offset + 1, work.onward, size)
