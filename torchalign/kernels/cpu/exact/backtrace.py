"""Where the best path of an exact sweep ends, and the walk back from there.

No pointers are stored: the walk takes the first move whose cost explains a node's value.
"""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.jit import helper, kernel, leaf
from torchalign.kernels.specs.exact import DELETE, INSERT, MATCH, SUBSTITUTE, TRANSPOSE

LINEAR, SWAPS, AFFINE = 1, 2, 3
"""The recurrences, each named by the number of values that a node holds."""
PAIRED, DELETING, INSERTING, BEGUN = 0, 1, 2, -1
"""The states of an affine node, and the mark of a local path whose start has been reached."""


class Scheme(NamedTuple):
    """`Costs`, in the type of the lanes."""

    substitute: NDArray
    columns: NDArray
    """For a small alphabet, each target symbol's costs, padded to whole vectors, and then zeros."""
    delete: NDArray
    insert: NDArray
    special: Any
    """The cost of a transposition, or of starting a gap."""
    never: Any
    """The value of a state that no path reaches."""
    planes: int
    uniform: bool
    """Whether all symbols cost the same."""
    local: bool
    free_deletes: bool
    free_inserts: bool


@leaf
def gap(costs: NDArray, symbol: Any) -> Any:
    return costs[max(min(int(symbol), len(costs) - 1), 0)]


@leaf
def substitution(scheme: Scheme, x: Any, y: Any) -> Any:
    last = len(scheme.substitute) - 1
    row, column = max(min(int(x), last), 0), max(min(int(y), last), 0)
    return 0 if x == y and row == last else scheme.substitute[row, column]


@kernel
def find_end(
    scheme: Scheme, bottom: NDArray, right: NDArray, n: int, m: int, end: NDArray
) -> float:
    """From the last row and column: the best value. Its node and state go to ``end``.

    The order in which they are tried is that of the ties in `Lattice`.
    """
    planes = scheme.planes
    best = _offer(math.inf, bottom[m * planes], end, n, m, PAIRED)
    for i in range(n - 1 if scheme.free_deletes else -1, -1, -1):
        best = _offer(best, right[i * planes], end, i, m, PAIRED)
    for i in range(n if scheme.free_deletes else 0):
        best = _offer(best, right[i * planes + INSERTING], end, i, m, INSERTING)
    for j in range(m - 1 if scheme.free_inserts else -1, -1, -1):
        best = _offer(best, bottom[j * planes], end, n, j, PAIRED)
    for j in range(m if scheme.free_inserts else 0):
        best = _offer(best, bottom[j * planes + DELETING], end, n, j, DELETING)
    if planes == AFFINE and not scheme.free_deletes:
        best = _offer(best, bottom[m * planes + DELETING], end, n, m, DELETING)
    if planes == AFFINE and not scheme.free_inserts:
        best = _offer(best, bottom[m * planes + INSERTING], end, n, m, INSERTING)
    return best


@leaf
def _offer(best: float, value: float, end: NDArray, i: int, j: int, state: int) -> float:
    if value < best:
        end[0], end[1], end[2] = i, j, state
    return min(best, float(value))


@helper
def walk(
    scheme: Scheme,
    source: NDArray,
    target: NDArray,
    values: NDArray,
    down: int,
    across: int,
    moves: NDArray,
    place: NDArray,
) -> None:
    """Go back to the first row or column. ``place`` holds i, j, the state and the moves' start.

    Symbol i is ``source[i]``, counted from 1, and node (i, j) is at ``values[i down + j across]``.
    """
    i, j, state, at = place[0], place[1], place[2], place[3]
    plane = across // scheme.planes
    while i > 0 and j > 0 and state != BEGUN:
        x, y, here = source[i], target[j], i * down + j * across
        corner, move = here - down - across, MATCH if x == y else SUBSTITUTE
        if scheme.planes == AFFINE:
            move = move if state == PAIRED else DELETE if state == DELETING else INSERT
            before = corner if state == PAIRED else here - (down if move == DELETE else across)
            best, origin = math.inf, PAIRED
            for k in range(AFFINE):
                value = values[before + k * plane] + scheme.special * (PAIRED != state != k)
                if value < best:
                    best, origin = value, k
            state = BEGUN if scheme.local and state == PAIRED and best >= 0 else origin
        elif not _explains(MATCH, scheme, source, target, values, i, j, down, across):
            move = INSERT
            if _explains(TRANSPOSE, scheme, source, target, values, i, j, down, across):
                move, i, j = TRANSPOSE, i - 1, j - 1
            elif _explains(DELETE, scheme, source, target, values, i, j, down, across):
                move = DELETE
        i, j, at = i - (move != INSERT), j - (move != DELETE), at - 1
        moves[at] = move
    place[0], place[1], place[2], place[3] = i, j, state, at


@kernel
def pointers(
    scheme: Scheme, source: NDArray, target: NDArray, values: NDArray, out: NDArray
) -> None:
    """Mark in ``out`` [n + 1, m + 1, 4] the moves that reach each cost, in the walk's order."""
    down, across = out.shape[1] * scheme.planes, scheme.planes
    for i in range(len(out)):
        for j in range(out.shape[1]):
            for k, move in enumerate((MATCH, TRANSPOSE, DELETE, INSERT)):
                fits = (i > 0 or move == INSERT) and (j > 0 or move == DELETE)
                if fits and values[i * down + j * across] < math.inf:
                    out[i, j, k] = _explains(
                        move, scheme, source, target, values, i, j, down, across
                    )


@leaf
def _explains(
    move: int,
    scheme: Scheme,
    source: NDArray,
    target: NDArray,
    values: NDArray,
    i: int,
    j: int,
    down: int,
    across: int,
) -> bool:
    """Whether a move reaches the cost of a node, without affine gaps. `MATCH` is any pairing."""
    x, y, here = source[i], target[j], i * down + j * across
    if move == MATCH:
        return values[here - down - across] + substitution(scheme, x, y) == values[here]
    if move == TRANSPOSE:
        swapped = scheme.planes == SWAPS and x != y == source[i - 1] and x == target[j - 1]
        return swapped and values[here - down - across // 2] + scheme.special == values[here]
    if move == DELETE:
        return values[here - down] + gap(scheme.delete, x) == values[here]
    return values[here - across] + gap(scheme.insert, y) == values[here]


@kernel
def walk_border(scheme: Scheme, moves: NDArray, place: NDArray) -> None:
    """Go on along the first column or row of the whole table, unless its gaps are free."""
    for axis in range(2):
        while place[axis] and not (scheme.free_inserts if axis else scheme.free_deletes):
            place[axis], place[3] = place[axis] - 1, place[3] - 1
            moves[place[3]] = INSERT if axis else DELETE
