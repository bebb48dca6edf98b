"""The stacks of hypotheses that the beam searches keep, and the outputs that they lead to.

Two hypotheses in a stack that have written the same and are in the same state are merged by adding
their probabilities, so an output's score sums over its alignments.

Numba compiles a helper again for each mix of argument types, so callers pass integers as int64.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.integers import signed, unsigned
from torchalign.kernels.cpu.runtime.jit import helper, leaf

_HYPOTHESIS = np.dtype(
    [
        ("score", "f8"),
        ("written", "u8"),  # a hash of the output
        ("state", "i4"),
        ("output_state", "i4"),
        ("chunk", "i4"),
        ("parent", "i4"),
    ],
    align=True,
)
_HEAD = np.dtype(
    [
        ("floor", "f8"),  # only what is above this may enter
        ("margin", "f8"),
        ("start", "i8"),
        ("size", "i4"),
        ("width", "i4"),
    ],
    align=True,
)
_FILTER_WORDS = 8


class Found(NamedTuple):
    """The best outputs of each input, best first."""

    scores: NDArray
    """[inputs, count]; ``-inf`` once they run out."""
    symbols: NDArray
    """int32 [inputs, count, longest], padded with 0."""
    ends: NDArray
    """The state in which each leaves the automaton over outputs."""

    @classmethod
    def empty(cls, inputs: int, count: int, longest: int) -> "Found":
        symbols = np.zeros((inputs, count, longest), np.int32)
        return cls(np.full((inputs, count), -np.inf), symbols, np.zeros((inputs, count), np.int32))


class Stacks(NamedTuple):
    """Stack k has ``2 width`` places from ``2 width k`` on. A full one keeps its better half."""

    pool: NDArray
    """Its last places are where a stack is sorted."""
    heads: NDArray
    filters: NDArray
    """A bit for the hash of each hypothesis in a stack, so that most new ones need no search."""
    keys: NDArray
    """The scores of the stack that is being sorted, side by side."""

    @classmethod
    def empty(cls, count: int, width: int) -> "Stacks":
        pool, heads = np.empty((count + 1) * 2 * width, _HYPOTHESIS), np.empty(count, _HEAD)
        return cls(pool, heads, np.empty(count * _FILTER_WORDS, np.uint64), np.empty(2 * width))


@leaf
def begin(
    stacks: Stacks,
    count: int,
    width: int,
    margin: float,
    floor: float,
    state: int,
    output_state: int,
) -> None:
    """Empty so many stacks, and put in the first the hypothesis that has written nothing."""
    for stack in range(count):
        head = stacks.heads[unsigned(stack)]
        head.floor, head.margin = floor, margin
        head.start, head.size, head.width = stack * 2 * width, 0, width
    for k in range(count * _FILTER_WORDS):
        stacks.filters[unsigned(k)] = 0
    new, head = stacks.pool[0], stacks.heads[0]
    new.score, new.written, new.state, new.output_state = 0.0, 1, state, output_state
    new.chunk, new.parent = 0, -1
    head.size, head.floor = 1, max(floor, -margin)


@leaf
def push(
    stacks: Stacks,
    stack: int,
    score: float,
    written: int,
    state: int,
    output_state: int,
    chunk: int,
    parent: int,
) -> None:
    """Add a hypothesis that is above the stack's floor."""
    head = stacks.heads[unsigned(stack)]
    head.floor = max(head.floor, score - head.margin)
    word = unsigned(stack * _FILTER_WORDS) + written % unsigned(_FILTER_WORDS)
    bit = unsigned(1) << (written >> unsigned(58))
    if stacks.filters[word] & bit:
        for k in range(head.start, head.start + head.size):
            other = stacks.pool[unsigned(k)]
            if other.written == written and other.state == state:
                gap = abs(other.score - score)
                other.score = max(other.score, score) + math.log(1 + math.exp(-gap))
                return
    stacks.filters[word] |= bit
    if head.size == 2 * head.width:
        cut(stacks, stack)
    new = stacks.pool[unsigned(head.start + head.size)]
    new.score, new.written, new.state, new.output_state = score, written, state, output_state
    new.chunk, new.parent = chunk, parent
    head.size += 1


@helper
def cut(stacks: Stacks, stack: int) -> tuple[int, int]:
    """Sort a stack, best first, and keep what is within the beam. Returns its range in the pool.

    A hypothesis's place is the number of better ones, which SIMD counts without a branch.
    """
    pool, keys, head = stacks.pool, stacks.keys, stacks.heads[unsigned(stack)]
    start, spare, size = head.start, len(pool) - len(keys), 0
    for k in range(start, start + head.size):
        x = pool[unsigned(k)]
        pool[unsigned(spare + size)], keys[unsigned(size)] = x, x.score
        x.chunk = -1
        size += x.score >= head.floor
    for k in range(size):
        at, score = start, keys[unsigned(k)]
        for other in range(size):
            at += keys[unsigned(other)] > score
        while pool[unsigned(at)].chunk >= 0:  # taken by an equal
            at += 1
        pool[unsigned(at)] = pool[unsigned(spare + k)]
    if size > head.width:
        size = signed(head.width)
        head.floor = pool[unsigned(start + size - 1)].score
    head.size = size
    return start, start + size


@helper
def report(stacks: Stacks, stack: int, writes: NDArray, found: Found, row: int) -> None:
    """Write out the best of a stack of hypotheses that have ended."""
    pool, symbols, (start, stop) = stacks.pool, found.symbols, cut(stacks, stack)
    for rank in range(min(stop - start, found.scores.shape[1])):
        best, count = pool[unsigned(start + rank)], 0
        found.scores[row, rank], found.ends[row, rank] = best.score, best.output_state
        last = best.parent if symbols.shape[2] else -1
        while last >= 0:
            chunk, last = pool[unsigned(last)].chunk, pool[unsigned(last)].parent
            for k in range(writes.shape[1] - 1, -1, -1):
                symbol = writes[unsigned(chunk), unsigned(k)]
                if symbol:
                    symbols[row, rank, count] = symbol
                    count += 1
        for k in range(count // 2):
            ahead, behind = (row, rank, k), (row, rank, count - 1 - k)
            symbols[ahead], symbols[behind] = symbols[behind], symbols[ahead]
