"""Forward-backward for eight sentence pairs at once, one in each lane. The reference states it.

A jump's weight depends only on its length, so a step is a convolution of 11 terms and a running sum
for the long jumps on each side: O(n) for each output word, not O(n²). Lanes that are past their
input have weights of 0, and those past their output stay put with a weight of 1. Padding thus
changes no bit of a pair's result.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.jit import helper, leaf
from torchalign.kernels.cpu.simd.lanes import (
    WIDTH,
    accumulate,
    aligned,
    dot,
    gather,
    get,
    larger,
    put,
    scatter,
    spread,
)
from torchalign.kernels.specs.word_align import JUMPS, REACH, Cells, Jumps

TINY = 1e-30


class Direction(NamedTuple):
    """A batch as one direction sees it."""

    outputs: NDArray
    n: NDArray
    m: NDArray
    reverse: bool
    jumps: NDArray
    """[C × C, JUMPS]."""
    classes: NDArray
    kinds: int
    ending: NDArray
    null: float

    @classmethod
    def of(cls, cells: Cells, reverse: bool, jumps: Jumps) -> "Direction":
        source, target, n, m = cells.batch.arrays()
        outputs, n, m = (source, m, n) if reverse else (target, n, m)
        classes, kinds = jumps.classes.numpy(), len(jumps.weights)
        fits = outputs.max(initial=0) < len(classes) and 0 <= classes.min() <= classes.max() < kinds
        if not fits or (jumps.weights.shape, len(jumps.ending)) != (
            (kinds, kinds, JUMPS),
            REACH + 1,
        ):
            raise ValueError("the table of jumps does not fit the batch")
        weights = jumps.weights.contiguous().view(-1, JUMPS).numpy()
        ending = jumps.ending.numpy()
        return cls(outputs, n, m, reverse, weights, classes, kinds, ending, float(jumps.null))


class Chain(NamedTuple):
    """One thread's memory for one direction, each [rows, WIDTH]. Cell (i, j) is row j n + i."""

    weights: NDArray
    """By cell. The caller fills it, and ``stay`` with the weights of NULL, by output."""
    stay: NDArray
    posteriors: NDArray
    live: NDArray
    """By output: 1 within the length."""
    contexts: NDArray
    scales: NDArray
    valid: NDArray
    """At REACH + place: 1 for the input's words."""
    left: NDArray
    """By place: 1 / the number of places that a long jump can reach on that side."""
    right: NDArray
    alpha: NDArray
    beta: NDArray
    near: NDArray
    """At REACH + place: what is convolved, with zeros around it."""
    far: NDArray
    """By place: the running sum, as it was REACH places before."""
    tallies: NDArray
    leaving: NDArray
    """By output and place: alpha × share."""
    shares: NDArray
    """By output and place: p(a jump) / the sum of the weights of the jumps from there."""


def workspace(direction: Direction, shared: Chain | None = None) -> Chain:
    """Room for the largest pair. Directions that take turns can share their last two planes."""
    n, m, dtype = (
        int(direction.n.max(initial=0)),
        int(direction.m.max(initial=0)),
        direction.jumps.dtype,
    )
    sizes = {"weights": n * m, "posteriors": n * m, "tallies": JUMPS}
    sizes |= dict.fromkeys(("stay", "live", "contexts", "scales"), m + 1)
    sizes |= dict.fromkeys(("leaving", "shares"), 0 if shared else (n + 1) * (m + 1))
    chain = Chain(
        *(
            aligned(sizes.get(name, n + JUMPS), np.int32 if name == "contexts" else dtype)
            for name in Chain._fields
        )
    )
    return chain._replace(leaving=shared.leaving, shares=shared.shares) if shared else chain


@helper
def assign_lanes(chain: Chain, direction: Direction, first: int) -> tuple[int, int]:
    """Give the lanes to the pairs from ``first`` on. Returns their longest input and output."""
    count, n, m = min(WIDTH, len(direction.n) - first), 0, 0
    for b in range(first, first + count):
        n, m = max(n, direction.n[b]), max(m, direction.m[b])
    for lane in range(WIDTH):
        inputs = direction.n[first + lane] if lane < count else 0
        outputs = direction.m[first + lane] if lane < count else 0
        before = 0
        for j in range(m):
            kind = direction.classes[direction.outputs[first + lane, j]] if j < outputs else 0
            chain.live[j, lane], chain.contexts[j, lane] = (
                j < outputs,
                before * direction.kinds + kind,
            )
            before = kind
        for a in range(n + JUMPS):
            chain.valid[a, lane], chain.right[a, lane] = REACH < a <= REACH + inputs, inputs - a
    for a in range(n + JUMPS):
        put(chain.right, a, 1 / larger(get(chain.right, a) - (REACH - 1), 1))
        put(chain.left, a, 1 / max(a - REACH, 1))
    return n, m


@leaf
def set_null(chain: Chain, direction: Direction, j: int, weight: Any) -> None:
    some, live = get(chain.valid, REACH + 1), get(chain.live, j)
    put(chain.stay, j, weight * (some * direction.null + (1 - some)) * live + (1 - live))


@helper
def uniform(chain: Chain, direction: Direction, n: int, m: int) -> None:
    """The posteriors if places do not matter."""
    inputs = spread(chain.valid, 0)
    for i in range(n):
        inputs += get(chain.valid, REACH + 1 + i)
    prior = (1 - direction.null) / larger(inputs, 1)
    for j in range(m):
        total = spread(chain.valid, 0)
        for cell in range(j * n, j * n + n):
            total += get(chain.weights, cell)
        scale = 1 / (total * prior + get(chain.stay, j))
        put(chain.scales, j, scale)
        for cell in range(j * n, j * n + n):
            put(chain.posteriors, cell, get(chain.weights, cell) * (prior * scale))
    put(chain.scales, m, 1)


@helper
def hmm(
    chain: Chain, direction: Direction, first: int, n: int, m: int, counts: NDArray, grain: float
) -> None:
    """The posteriors. The expected jumps are added to ``counts``, unless it is empty.

    They are rounded by adding and subtracting ``grain``, which may be 0.
    """
    for a in range(n + JUMPS):
        put(chain.near, a, 0)
        put(chain.far, a, 0)
        put(chain.alpha, a, 0)
    put(chain.alpha, 0, 1)
    scale = spread(chain.alpha, 1)
    for j in range(m):
        scale = _forward(chain, direction, n, j, scale)
        put(chain.scales, j, scale)
    for lane in range(WIDTH):
        inputs = direction.n[first + lane] if first + lane < len(direction.n) else 0
        for a in range(n + 1):
            chain.beta[a, lane] = direction.ending[min(max(inputs - a, 0), REACH)]
    total = spread(chain.alpha, 0)
    for a in range(n + 1):
        total += get(chain.alpha, a) * scale * get(chain.beta, a)
    scale = 1 / total
    put(chain.scales, m, scale)
    for a in range(n + 1):
        put(chain.beta, a, get(chain.beta, a) * scale)
    put(chain.near, REACH, 0)
    put(chain.far, REACH, 0)
    for j in range(m - 1, -1, -1):
        _backward(chain, direction, n, j, counts, grain)


@leaf
def log_likelihood(chain: Chain, m: int, lane: int) -> float:
    total, product = 0.0, 1.0
    for j in range(m + 1):
        product *= chain.scales[j, lane]
        if not 1e-100 < product < 1e100:
            total, product = total - math.log(product), 1.0
    return total - math.log(product)


@leaf
def _forward(chain: Chain, direction: Direction, n: int, j: int, scale: Any) -> Any:
    """Advance alpha, which is yet to be multiplied by ``scale``, and return the next scale."""
    jumps = gather(direction.jumps, chain.contexts, j, JUMPS)
    moving, run = spread(chain.alpha, 1 - direction.null), spread(chain.alpha, 0)
    for a in range(n + 1):
        share, alpha = (
            moving / larger(dot(jumps, chain.valid, a, 1), TINY),
            get(chain.alpha, a) * scale,
        )
        leaving = alpha * share
        run += leaving * get(chain.right, a)
        put(chain.alpha, a, alpha)
        put(chain.shares, j * (n + 1) + a, share)
        put(chain.leaving, j * (n + 1) + a, leaving)
        put(chain.near, REACH + a, leaving)
        put(chain.far, REACH + a, run)
    stay, live, run = get(chain.stay, j), get(chain.live, j), spread(chain.alpha, 0)
    total = get(chain.alpha, 0) * stay
    put(chain.alpha, 0, total)
    for b in range(n, 0, -1):
        run += get(chain.near, 2 * REACH + b) * get(chain.left, REACH + b)
        arriving = dot(jumps[1:-1], chain.near, 2 * REACH - 1 + b, -1)
        arriving += jumps[0] * run + jumps[-1] * get(chain.far, b)
        arriving *= get(chain.weights, j * n + b - 1)
        alpha = arriving + get(chain.alpha, b) * stay
        put(chain.posteriors, j * n + b - 1, arriving)
        put(chain.alpha, b, alpha)
        total += alpha
    return 1 / (total * live + (1 - live))


@leaf
def _backward(
    chain: Chain, direction: Direction, n: int, j: int, counts: NDArray, grain: float
) -> None:
    jumps, scale = gather(direction.jumps, chain.contexts, j, JUMPS), get(chain.scales, j)
    run = zero = spread(chain.beta, 0)
    for b in range(1, n + 1):
        beta, cell = get(chain.beta, b) * scale, j * n + b - 1
        pull = get(chain.weights, cell) * beta
        run += pull
        put(chain.posteriors, cell, get(chain.posteriors, cell) * beta)
        put(chain.near, REACH + b, pull)
        put(chain.far, REACH + b, run)
    stay, run, back, on = get(chain.stay, j) * scale, zero, zero, zero
    for a in range(n, -1, -1):
        run += get(chain.near, 2 * REACH + a)
        left, right = get(chain.far, a) * get(chain.left, a), run * get(chain.right, a)
        onward = dot(jumps[1:-1], chain.near, a + 1, 1) + (jumps[0] * left + jumps[-1] * right)
        put(chain.beta, a, onward * get(chain.shares, j * (n + 1) + a) + get(chain.beta, a) * stay)
        leaving = get(chain.leaving, j * (n + 1) + a)
        back, on = back + leaving * left, on + leaving * right
    if len(counts):
        short = (zero, zero, zero, zero, zero, zero, zero, zero, zero, zero, zero)
        for a in range(n + 1):
            short = accumulate(short, get(chain.leaving, j * (n + 1) + a), chain.near, a + 1)
        sums = (back, *short, on)
        for k in range(JUMPS):
            put(chain.tallies, k, sums[k] * jumps[k] + grain - grain)
        scatter(counts, chain.contexts, j, chain.tallies, JUMPS)
