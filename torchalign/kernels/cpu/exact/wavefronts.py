"""Similar pairs, where all symbols cost the same: wavefronts (Marco-Sola and others, 2021).

A cost never falls along a diagonal k = j - i, so it is enough to know the last row there that each
cost s reaches. With a mismatch x, and o + e L for a gap of length L:

    D[s, k] = max(H[s - o - e, k + 1], D[s - e, k + 1]) + 1
    I[s, k] = max(H[s - o - e, k - 1], I[s - e, k - 1])
    H[s, k] = max(H[s - 1, k], H[s - x, k] + 1, D[s, k], I[s, k]), and on over all matches

The work grows with the square of the cost, and so is given up where the whole table is faster.
The sequences are taken to go on for ever without a match, which changes no node of the table.
Only H is kept. It tells whether any node costs at most s, so ties fall as in the whole table.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.integers import trailing_zeros, unsigned
from torchalign.kernels.cpu.runtime.jit import kernel, leaf
from torchalign.kernels.cpu.runtime.memory import word_at
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.cpu.simd.lanes import larger
from torchalign.kernels.cpu.simd.registers import load_at, store_at
from torchalign.kernels.specs.exact import (
    DELETE,
    INSERT,
    MATCH,
    SUBSTITUTE,
    Costs,
    Pairs,
    Traces,
    dense,
    distinct,
)
from torchalign.progress import counted

LANES = 8
LARGEST_PENALTY = 128
MOST_CELLS = 1 << 26
"""Of the wavefronts that are kept for a path, at four bytes each."""
UNREACHED = -(1 << 30)
_NO_MOVES = np.zeros(0, np.uint8)


class Penalties(NamedTuple):
    """Costs that order all paths as the given ones do, but where a match is free."""

    mismatch: int
    start: int
    extend: int


class Scale(NamedTuple):
    """A cost is the penalty, and the two lengths, each times its factor."""

    penalty: float
    source: float
    target: float


def penalties(pairs: Pairs, costs: Costs) -> tuple[Penalties, Scale] | None:
    """If the costs of the symbols that occur can be put so (Eizenga and Paten, 2022)."""
    plain = costs.mode == "global" and costs.transpose is None and costs.whole
    if not plain or costs.delete.size > 1 or costs.insert.size > 1:
        return None
    used = np.arange(2)
    if costs.substitute.size > 1:
        last = len(costs.substitute) - 1
        used = np.unique(distinct(np.concatenate(pairs[:2])).clip(max=last))
        used = np.append(used, [last + 1] * int(last in used)).astype(np.int64)
    table = costs.substitutions(used, used)
    matches, others = np.unique(table.diagonal()), np.unique(table[used[:, None] != used])
    if len(matches) != 1 or len(others) != 1:
        return None
    match, delete, insert = matches[0], costs.delete[0], costs.insert[0]
    doubled = 2 * (others[0] - match), 2 * (costs.gap_start or 0), delete + insert - match
    if min(doubled[::2]) <= 0 or doubled[1] < 0:
        return None
    factor = math.gcd(*map(int, doubled))
    found = Penalties(*(int(x) // factor for x in doubled))
    scale = Scale(factor / 2, (match + delete - insert) / 2, (match + insert - delete) / 2)
    return (found, scale) if max(found) <= LARGEST_PENALTY else None


def solve(
    pairs: Pairs, chosen: NDArray, given: Penalties, budgets: NDArray, traces: Traces | None
) -> NDArray:
    """The penalty of each chosen pair, or -1 if it needs more cells than its budget."""
    ids = np.concatenate(pairs[:2])
    if ids.min() < 0 or ids.max() >= 254:
        ids = dense(ids)[1]
    ids, found = (
        ids.astype(np.uint8 if ids.max() < 254 else np.uint32, copy=False),
        np.empty_like(chosen),
    )
    spans = pairs.spans[:, chosen].T.tolist()

    def task(thread: int, threads: int) -> None:
        own, memory = range(thread, len(chosen), threads), [np.empty(0, np.int32)]
        for k in own if thread else counted(own, "aligning", "pairs"):
            (x, n, y, m), moves = spans[k], _NO_MOVES
            if traces:
                moves = traces.moves[traces.offsets[chosen[k]] : traces.offsets[chosen[k] + 1]]
            sides = ids[x : x + n], ids[len(pairs.source) + y :][:m]
            found[k] = _pair(*sides, given, int(budgets[k]), moves, memory)

    share(task, int(budgets[1:].sum()))
    return found


class Waves(NamedTuple):
    rows: NDArray
    """H. A wavefront has `UNREACHED` on each side, as far as later ones read."""
    middles: NDArray
    """Where diagonal 0 of each wavefront is in ``rows``."""
    reaches: NDArray
    """How far each goes to both sides."""
    deleting: NDArray
    """The last e wavefronts of D. Each is changed in place, and moves on by one diagonal."""
    inserting: NDArray


def _pair(
    source: NDArray,
    target: NDArray,
    given: Penalties,
    budget: int,
    moves: NDArray,
    memory: list[NDArray],
) -> int:
    """``memory`` holds an array that the pairs reuse, since new pages are slow."""
    mismatch, start, extend = given
    back = max(mismatch, start + extend)
    budget = min(budget, MOST_CELLS) if len(moves) else budget
    margin = back // extend + 2 + LANES
    reaches = np.maximum(np.arange(-back, math.isqrt(budget * extend) + 1) - start, 0) // extend
    if reaches[-1] < abs(len(source) - len(target)):
        return -1
    if len(moves):
        ends = (2 * (reaches + margin) + 1).cumsum()
        size, middles = ends[-1], ends - reaches - margin - 1
    else:
        width = 2 * (reaches[-1] + margin) + 1
        size, middles = (
            (back + 1) * width,
            np.arange(len(reaches)) % (back + 1) * width + width // 2,
        )
    gaps = np.full((2, extend * 4 * (reaches[-1] + margin + start)), UNREACHED, np.int32)
    if len(memory[0]) < size:
        memory[0] = np.empty(size + size // 4, np.int32)
    waves = Waves(memory[0], middles, reaches, *gaps)
    # Each sequence ends in symbols that match nothing.
    top = np.iinfo(source.dtype).max
    ended = [
        np.concatenate([x, np.full(8, top - k, x.dtype)]) for k, x in enumerate((source, target))
    ]
    shift = source.itemsize.bit_length() - 1
    sides = (x.view(np.uint8) for x in ended)
    return int(_align(*sides, len(source), len(target), shift, given, waves, back, margin, moves))


@kernel
def _align(
    source: NDArray,
    target: NDArray,
    n: int,
    m: int,
    shift: int,
    given: Penalties,
    waves: Waves,
    back: int,
    margin: int,
    moves: NDArray,
) -> int:
    """Wavefront s is number ``s + back``. A symbol has ``1 << shift`` bytes."""
    rows, middles, count = waves.rows, waves.middles, len(waves.middles)
    for wave in range(count):
        s, middle, reach = wave - back, middles[wave], waves.reaches[wave]
        if s > 0:
            _advance(given, waves, wave, s)
        else:
            rows[middle] = UNREACHED if s else 0
        for k in range(1, margin + 1):
            rows[unsigned(middle - reach - k)] = rows[unsigned(middle + reach + k)] = UNREACHED
        if s < 0:
            continue
        if shift:
            _slide(source, target, n, m, shift, rows, middle, reach)
        else:  # the same, but the compiler knows the shift
            _slide(source, target, n, m, shift - shift, rows, middle, reach)
        if abs(m - n) <= reach and rows[middle + m - n] >= n:
            if len(moves):
                _walk(source, target, n, m, shift, given, waves, back, s, moves)
            return s
        if s == (count - back) // 4:  # a sixteenth of the budget is spent
            furthest = 0
            for k in range(-reach, reach + 1):
                furthest = max(furthest, 2 * rows[unsigned(middle + k)] + k)
            if 6 * furthest < n + m:
                break
    return -1


@leaf
def _advance(given: Penalties, waves: Waves, wave: int, s: int) -> None:
    rows, middles, reach = waves.rows, waves.middles, waves.reaches[wave]
    here, last = middles[wave] - reach, middles[wave - 1] - reach
    paired = middles[wave - given.mismatch] - reach
    opened = middles[wave - given.start - given.extend] - reach
    width, moved = len(waves.deleting) // given.extend, s // given.extend
    first = s % given.extend * width + width // 2 - reach
    down, across = first + moved, first - moved
    for k in range(0, 2 * reach + 1, LANES):
        deleting = larger(load_at(rows, opened + k + 1), load_at(waves.deleting, down + k)) + 1
        inserting = larger(load_at(rows, opened + k - 1), load_at(waves.inserting, across + k))
        store_at(waves.deleting, down + k, deleting)
        store_at(waves.inserting, across + k, inserting)
        best = larger(load_at(rows, last + k), load_at(rows, paired + k) + 1)
        store_at(rows, here + k, larger(best, larger(deleting, inserting)))


@leaf
def _slide(
    source: NDArray,
    target: NDArray,
    n: int,
    m: int,
    shift: int,
    rows: NDArray,
    middle: int,
    reach: int,
) -> None:
    """Move each diagonal on over its matches, eight bytes at a time."""
    for k in range(-reach, reach + 1):
        i = np.int64(rows[unsigned(middle + k)])
        if i < n and i + k < m:
            x, skip = i << shift, k << shift
            differs = word_at(source, x) ^ word_at(target, x + skip)
            while not differs:
                x += 8
                differs = word_at(source, x) ^ word_at(target, x + skip)
            rows[unsigned(middle + k)] = (x + (trailing_zeros(differs) >> 3)) >> shift


@leaf
def _within(waves: Waves, back: int, i: int, j: int, s: int) -> bool:
    """Whether a node costs at most s."""
    if s < 0 or abs(j - i) > waves.reaches[unsigned(s + back)]:
        return False
    return waves.rows[unsigned(waves.middles[unsigned(s + back)] + j - i)] >= i


@leaf
def _deletes(given: Penalties, waves: Waves, back: int, i: int, j: int, s: int) -> bool:
    """Whether a path that ends with a deletion reaches a node at a cost of at most s."""
    while i and _within(waves, back, i - 1, j, s - given.extend):
        i, s = i - 1, s - given.extend
        if _within(waves, back, i, j, s - given.start):
            return True
    return False


@leaf
def _walk(
    source: NDArray,
    target: NDArray,
    i: int,
    j: int,
    shift: int,
    given: Penalties,
    waves: Waves,
    back: int,
    s: int,
    moves: NDArray,
) -> None:
    """``s`` is what the path may cost as far as the node."""
    at, move, mask = len(moves), MATCH, (1 << (8 << shift)) - 1
    while i and j:
        # A gap's start was paid for with its last symbol, and is given back if the gap goes on.
        differs = word_at(source, (i - 1) << shift) ^ word_at(target, (j - 1) << shift)
        cost = given.mismatch if differs & unsigned(mask) else 0
        sure = move <= SUBSTITUTE and not cost  # s is then the node's own cost, which a match keeps
        if sure or _within(waves, back, i - 1, j - 1, s - cost):
            move, s = SUBSTITUTE if cost else MATCH, s - cost
        elif _deletes(given, waves, back, i, j, s + given.start * (move == DELETE)):
            move, s = DELETE, s - given.extend - given.start * (move != DELETE)
        else:
            move, s = INSERT, s - given.extend - given.start * (move != INSERT)
        i, j, at = i - (move != INSERT), j - (move != DELETE), at - 1
        moves[unsigned(at)] = move
    for k in range(i + j):
        moves[unsigned(at - 1 - k)] = DELETE if i else INSERT
