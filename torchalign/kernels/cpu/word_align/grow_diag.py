"""Growing one set of links from two. It is sequential, so it has only this CPU form."""

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.jit import helper, kernel
from torchalign.kernels.cpu.runtime.threads import share


def grow(offsets: NDArray, i: NDArray, j: NDArray, sides: NDArray, free: int) -> NDArray:
    """Which links of the union are kept. Each sentence's are sorted.

    ``sides`` is 1 for a forward link, 2 for a reverse one and 3 for both. Those of both are kept.
    Then, until nothing changes, so is each link that touches a kept one and has an unlinked word.
    Last come the forward and then the reverse links that have at least ``free`` unlinked words.
    """
    kept = sides == 3
    if len({len(i), len(j), len(sides), offsets.max()}) > 1 or offsets.min() < 0:
        raise ValueError("the offsets do not fit the links")
    i, j = i.astype(np.int64), j.astype(np.int64)
    share(lambda *part: _grow(offsets, i, j, sides, free, kept, *part), len(i))
    return kept


@kernel
def _grow(
    offsets: NDArray,
    i: NDArray,
    j: NDArray,
    sides: NDArray,
    free: int,
    kept: NDArray,
    thread: int,
    threads: int,
) -> None:
    count = len(offsets) - 1
    for b in range(count * thread // threads, count * (thread + 1) // threads):
        start, stop, growing = offsets[b], offsets[b + 1], True
        while growing:
            growing = False
            for k in range(start, stop):
                if not kept[k]:
                    unlinked, touches = _look_around(i, j, kept, start, stop, k)
                    if unlinked and touches:
                        kept[k] = growing = True
        for side in range(1, 3):
            for k in range(start, stop):
                if sides[k] == side and not kept[k]:
                    kept[k] = _look_around(i, j, kept, start, stop, k)[0] >= free


@helper
def _look_around(
    i: NDArray, j: NDArray, kept: NDArray, start: int, stop: int, k: int
) -> tuple[int, bool]:
    """How many of a link's two words are unlinked, and whether a kept link is its neighbour."""
    row = column = touches = False
    for other in range(start, stop):
        down, across = abs(i[other] - i[k]), abs(j[other] - j[k])
        row |= kept[other] & (down == 0)
        column |= kept[other] & (across == 0)
        touches |= kept[other] & (down <= 1) & (across <= 1)
    return 2 - row - column, touches
