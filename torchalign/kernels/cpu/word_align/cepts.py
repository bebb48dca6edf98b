"""One pair's alignment, and the placement of its cepts in Models 4 and 5.

Inputs count from 1, with NULL as 0, and outputs from 0. Each input but NULL has its outputs in a
sorted, linked list, so that trying a neighbour and undoing it take a few steps each.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.integers import signed, unsigned
from torchalign.kernels.cpu.runtime.jit import helper, leaf
from torchalign.kernels.specs.fertility import AFTER, DISPLACEMENTS, FIRST, FOLLOWER, SPAN

LINK, SETTLED, NEXT, OUTPUT_CLASS, SIZE, HEAD, SUM, INPUT_CLASS = range(8)
"""The rows of `Cepts.state`: four by output, and four by input."""


class Cepts(NamedTuple):
    state: NDArray
    """SETTLED has the links as they were before a neighbour was tried."""
    vacant: NDArray
    """[input, place]: how many of the first places the settled cepts before it leave vacant."""
    displacements: NDArray
    """[rows × output classes, 2 DISPLACEMENTS]: the weights, and then their running sums."""
    classes: int
    counts: NDArray
    """[2, rows × output classes, DISPLACEMENTS]."""

    @classmethod
    def of(cls, displacements: NDArray, classes: int, n: int, m: int) -> "Cepts":
        state, vacant = (np.empty(x, np.int32) for x in ((8, max(n + 1, m)), (n + 1, m + 1)))
        return cls(
            state, vacant, displacements, classes, np.zeros((2, len(displacements), DISPLACEMENTS))
        )


@leaf
def link_all_to_null(state: NDArray, n: int, m: int) -> None:
    """Give every output to NULL."""
    for i in range(n + 1):
        state[SIZE, i], state[HEAD, i], state[SUM, i] = 0, -1, 0
    for j in range(m):
        state[LINK, j] = 0
    state[SIZE, 0] = m


@leaf
def link(state: NDArray, j: int, i: int) -> None:
    """Move an output to another input."""
    at, old, new = unsigned(j), unsigned(state[LINK, unsigned(j)]), unsigned(i)
    if old:
        row, column = unsigned(HEAD), old
        while state[row, column] != j:
            row, column = unsigned(NEXT), unsigned(state[row, column])
        state[row, column] = state[NEXT, at]
    if new:
        row, column = unsigned(HEAD), new
        while 0 <= state[row, column] < j:
            row, column = unsigned(NEXT), unsigned(state[row, column])
        state[NEXT, at], state[row, column] = state[row, column], j
    state[SIZE, old] -= 1
    state[SUM, old] -= j + 1
    state[SIZE, new] += 1
    state[SUM, new] += j + 1
    state[LINK, at] = i


@leaf
def settle(cepts: Cepts, n: int, m: int, vacancies: bool) -> None:
    state = cepts.state
    for j in range(m):
        state[SETTLED, j] = state[LINK, j]
    for i in range(1, n + 1 if vacancies else 0):
        count = cepts.vacant[i, 0] = 0
        for j in range(m):
            count += _free(state[LINK, j], i)
            cepts.vacant[i, j + 1] = count


@leaf
def following(state: NDArray, i: int, n: int) -> int:
    """The next input that has a cept, or n + 1."""
    i += 1
    while i <= n and not state[SIZE, unsigned(i)]:
        i += 1
    return i


@helper
def place(cepts: Cepts, model: int, i: int, m: int, j: int, k: int, weight: float) -> float:
    """The probability of an input's placement, which is also counted if it has a weight.

    Outputs j and k, unless they are -1, may differ from the settled links.
    """
    state, before, last, row, result = cepts.state, i - 1, 0, FIRST, 1.0
    at, left = state[HEAD, unsigned(i)], signed(state[SIZE, unsigned(i)])
    while left and before and not state[SIZE, unsigned(before)]:
        before -= 1
    if left and before:
        size, row = state[SIZE, unsigned(before)], AFTER + state[INPUT_CLASS, unsigned(before)]
        last = state[SUM, unsigned(before)]
        if size > 1:
            last = signed(unsigned(last + size - 1) // unsigned(size))
    while left:
        left -= 1
        own = unsigned(row * cepts.classes + state[OUTPUT_CLASS, unsigned(at)])
        displacement, total = at + 1 - last, 1.0
        if model == 5:
            origin = _vacant(cepts, i, last, j, k)
            displacement = _vacant(cepts, i, at + 1, j, k) - origin
            low = 1 if row == FOLLOWER else 1 - origin
            high = _vacant(cepts, i, m, j, k) - left - origin
            total = _up_to(cepts.displacements, own, high) - _up_to(
                cepts.displacements, own, low - 1
            )
            for other in range(low, high + 1 if weight else low):
                cepts.counts[1, own, _column(other)] += weight * _share(other) / total
        result *= cepts.displacements[own, _column(displacement)] * _share(displacement) / total
        if weight:
            cepts.counts[0, own, _column(displacement)] += weight
        last, row, at = at + 1, FOLLOWER, state[NEXT, unsigned(at)]
    return result


@leaf
def _free(owner: int, i: int) -> int:
    return signed((owner == 0) | (owner >= i))


@leaf
def _vacant(cepts: Cepts, i: int, places: int, j: int, k: int) -> int:
    count = signed(cepts.vacant[unsigned(i), unsigned(places)])
    for moved in signed(j), signed(k):
        if 0 <= moved < places:
            count += _free(cepts.state[LINK, moved], i) - _free(cepts.state[SETTLED, moved], i)
    return count


@leaf
def _column(displacement: int) -> int:
    return unsigned(min(max(displacement, -SPAN), SPAN) + SPAN)


@leaf
def _share(displacement: int) -> float:
    beyond = abs(displacement) - SPAN
    return 1.0 if beyond < 0 else 1 / ((beyond + 1) * (beyond + 2))


@leaf
def _up_to(displacements: NDArray, own: int, displacement: int) -> float:
    """The weight of this displacement and all lower ones."""
    if displacement <= -SPAN:
        return displacements[own, 0] / (1 - SPAN - displacement)
    total = displacements[own, unsigned(DISPLACEMENTS) + _column(displacement)]
    return (
        total
        if displacement < SPAN
        else total - displacements[own, DISPLACEMENTS - 1] / (displacement - SPAN + 2)
    )
