"""Where the best path of an exact sweep ends, and the walk back from there.

No pointers are stored: the walk takes the first move whose cost explains a node's value.
"""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from torchalign.kernels.cpu.jit import helper, kernel, leaf
from torchalign.kernels.exact import DELETE, INSERT, MATCH, SUBSTITUTE, TRANSPOSE

LINEAR, SWAPS, AFFINE = 1, 2, 3
"""The recurrences, each named by the number of values that a node holds."""
PAIRED, DELETING, INSERTING, BEGUN = 0, 1, 2, -1
"""The states of an affine node, and the mark of a local path whose start has been reached."""


class Prices(NamedTuple):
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
def substitution(prices: Prices, x: Any, y: Any) -> Any:
    last = len(prices.substitute) - 1
    row, column = max(min(int(x), last), 0), max(min(int(y), last), 0)
    return 0 if x == y and row == last else prices.substitute[row, column]


@kernel
def find_end(
    prices: Prices, bottom: NDArray, right: NDArray, n: int, m: int, end: NDArray
) -> float:
    """From the last row and column: the best value. Its node and state go to ``end``.

    The order in which they are tried is that of the ties in `Lattice`.
    """
    planes = prices.planes
    best = _offer(math.inf, bottom[m * planes], end, n, m, PAIRED)
    for i in range(n - 1 if prices.free_deletes else -1, -1, -1):
        best = _offer(best, right[i * planes], end, i, m, PAIRED)
    for i in range(n if prices.free_deletes else 0):
        best = _offer(best, right[i * planes + INSERTING], end, i, m, INSERTING)
    for j in range(m - 1 if prices.free_inserts else -1, -1, -1):
        best = _offer(best, bottom[j * planes], end, n, j, PAIRED)
    for j in range(m if prices.free_inserts else 0):
        best = _offer(best, bottom[j * planes + DELETING], end, n, j, DELETING)
    if planes == AFFINE and not prices.free_deletes:
        best = _offer(best, bottom[m * planes + DELETING], end, n, m, DELETING)
    if planes == AFFINE and not prices.free_inserts:
        best = _offer(best, bottom[m * planes + INSERTING], end, n, m, INSERTING)
    return best


@leaf
def _offer(best: float, value: float, end: NDArray, i: int, j: int, state: int) -> float:
    if value < best:
        end[0], end[1], end[2] = i, j, state
    return min(best, float(value))


@helper
def walk(
    prices: Prices,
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
    plane = across // prices.planes
    while i > 0 and j > 0 and state != BEGUN:
        x, y, here = source[i], target[j], i * down + j * across
        corner, move = here - down - across, MATCH if x == y else SUBSTITUTE
        if prices.planes == AFFINE:
            move = move if state == PAIRED else DELETE if state == DELETING else INSERT
            before = corner if state == PAIRED else here - (down if move == DELETE else across)
            best, origin = math.inf, PAIRED
            for k in range(AFFINE):
                value = values[before + k * plane] + prices.special * (PAIRED != state != k)
                if value < best:
                    best, origin = value, k
            state = BEGUN if prices.local and state == PAIRED and best >= 0 else origin
        elif values[corner] + substitution(prices, x, y) != values[here]:
            swapped = prices.planes == SWAPS and x != y == source[i - 1] and x == target[j - 1]
            if swapped and values[corner + plane] + prices.special == values[here]:
                move, i, j = TRANSPOSE, i - 1, j - 1
            else:
                deletes = values[here - down] + gap(prices.delete, x) == values[here]
                move = DELETE if deletes else INSERT
        i, j, at = i - (move != INSERT), j - (move != DELETE), at - 1
        moves[at] = move
    place[0], place[1], place[2], place[3] = i, j, state, at


@kernel
def walk_border(prices: Prices, moves: NDArray, place: NDArray) -> None:
    """Go on along the first column or row of the whole table, unless its gaps are free."""
    for axis in range(2):
        while place[axis] and not (prices.free_inserts if axis else prices.free_deletes):
            place[axis], place[3] = place[axis] - 1, place[3] - 1
            moves[place[3]] = INSERT if axis else DELETE
