"""Local alignments, best first, no two of which overlap in both sequences at once.

The box of the next one lies in some largest rectangle of the table that the earlier boxes leave
free. A rectangle is cut into the four around a box only once its own best path runs into that box.
"""

import heapq
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.specs.exact import Costs, Pairs
from torchalign.lattice.exact import solve


def local_paths(pair: Pairs, costs: Costs, most: float) -> Iterator[tuple[float, NDArray, NDArray]]:
    """The cost, box and moves of each whose cost is at most ``most``, which is below 0."""
    taken, spent = np.zeros((2, 0, 4), np.int64)
    """The boxes given so far, and rectangles that hold nothing good enough."""
    live: list[tuple[float, list[int], list[int], bytes]] = []
    fresh = _strips(pair.spans[1::2, 0], costs)
    while True:
        if len(fresh):
            traces = solve.trace(_pieces(pair, fresh), costs)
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
        covered = np.vstack([spent, np.reshape([x[2] for x in live], (-1, 4))])
        outside = (fresh[:, None] - covered) * [1, 1, -1, -1] < 0
        fresh = fresh[outside.any(2).all(1) & (fresh[:, :2] < fresh[:, 2:]).all(1)]


def _strips(size: NDArray, costs: Costs) -> NDArray:
    """Parts of the longer side, which overlap by more than any path that gains can span."""
    axis, gap = size.argmax(), min(costs.delete.min(), costs.insert.min())
    gap += min(costs.gap_start or 0, 0)
    reach = size.min() * (1 - min(costs.substitute.min(), 0) / gap) + 1 if gap > 0 else size.max()
    reach = int(min(reach, size.max())) + 1
    starts = np.arange(0, max(size.max() - reach, 1), 3 * reach)
    strips = np.tile(np.append([0, 0], size), (len(starts), 1))
    strips[:, axis], strips[:, axis + 2] = starts, np.minimum(starts + 4 * reach, size.max())
    return strips


def _pieces(pair: Pairs, rectangles: NDArray) -> Pairs:
    """With only the symbols that they span."""
    first, last = rectangles[:, :2].min(0), rectangles[:, 2:].max(0)
    (a, b), (stop, end) = (pair.spans[::2, 0] + x for x in (first, last))
    spans = np.hstack([rectangles[:, :2] - first, rectangles[:, 2:] - rectangles[:, :2]])
    return Pairs(pair.source[a:stop], pair.target[b:end], spans.T[[0, 2, 1, 3]].copy())
