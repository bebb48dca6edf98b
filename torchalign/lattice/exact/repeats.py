"""Local alignments, best first, no two of which overlap in both sequences at once.

The box of the next one lies in some largest rectangle of the table that the earlier boxes leave
free. A rectangle is cut into the four around a box only once its own best path runs into that box.
"""

import heapq
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.exact import Costs, Pairs
from torchalign.lattice.exact import solve


def local_paths(pair: Pairs, costs: Costs, most: float) -> Iterator[tuple[float, NDArray, NDArray]]:
    """The cost, box and moves of each whose cost is at most ``most``, which is below 0."""
    source, n, target, m = pair.spans[:, 0].tolist()
    taken, spent = np.zeros((2, 0, 4), np.int64)
    """The boxes given so far, and rectangles that hold nothing good enough."""
    live: list[tuple[float, list[int], list[int], bytes]] = []
    fresh = np.array([[0, 0, n, m]])
    while True:
        covered = np.vstack([spent, *(x[2] for x in live)])
        outside = (fresh[:, None] - covered) * [1, 1, -1, -1] < 0
        fresh = fresh[outside.any(2).all(1) & (fresh[:, :2] < fresh[:, 2:]).all(1)]
        i, j, stop, end = fresh.T
        spans = np.stack([source + i, stop - i, target + j, end - j])
        traces = solve.trace(pair._replace(spans=spans), costs)
        spent = np.vstack([spent, fresh[traces.costs > most]])
        for k in np.flatnonzero(traces.costs <= most).tolist():
            box = traces.boxes[k] + np.tile(fresh[k, :2], 2)
            entry = traces.costs[k], box.tolist(), fresh[k].tolist(), traces.path(k).tobytes()
            heapq.heappush(live, entry)
        if not live:
            return
        cost, corners, rectangle, moves = heapq.heappop(live)
        box = np.array(corners)
        met = taken[((taken[:, :2] < box[2:]) & (box[:2] < taken[:, 2:])).all(1)]
        if len(met):
            box = met[0]
        else:
            yield cost, box, np.frombuffer(moves, np.uint8)
            taken = np.vstack([taken, box])
        fresh = np.array([rectangle] * 4)
        np.fill_diagonal(fresh, np.roll(box, 2))
