"""One long pair as a grid of tiles. Those of an anti-diagonal fill the lanes of the exact sweep.

Only the tiles' edges are kept, and a bounded number of those, so memory is linear in the lengths.
A path is traced by sweeping again the few tiles that it crosses, which may be grids in turn
(FastLSA; Driga and others, 2006). The values are those of the whole table, and so are the ties.
"""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.exact import backtrace
from torchalign.kernels.cpu.exact.backtrace import AFFINE, BEGUN, DELETING, INSERTING
from torchalign.kernels.cpu.exact.sweeper import NOTHING, Results, Sweeper
from torchalign.progress import progress

EDGE_BYTES = 1 << 27
LEAST_TILES = 8
"""Along the longer side, even if their edges take more."""
LEAST_SIDE = 128
TRACED_SIDE = 512
"""A larger tile is traced as a grid."""


class Grid:
    """``top`` [m + 1, planes] and ``left`` are the first row and column."""

    def __init__(
        self,
        sweeper: Sweeper,
        starts: tuple[int, int],
        top: NDArray,
        left: NDArray,
        tile: tuple[int, int] | None = None,
    ) -> None:
        self._sweeper, self._starts, self._size = sweeper, starts, (len(left) - 1, len(top) - 1)
        (n, m), planes = self._size, top.shape[1]
        most = max(EDGE_BYTES // (top.nbytes + left.nbytes), LEAST_TILES)
        self._tile = tile or (max(-(-max(n, m) // most), LEAST_SIDE),) * 2
        self._counts = [-(-x // side) for x, side in zip(self._size, self._tile, strict=True)]
        self._split = (self._counts[0] + 1) * top.size
        self._edges = np.empty(self._split + (self._counts[1] + 1) * left.size, top.dtype)
        self.rows = self._edges[: self._split].reshape(-1, m + 1, planes)
        self.columns = self._edges[self._split :].reshape(-1, n + 1, planes)
        self.rows[0], self.columns[0] = top, left
        if not m:
            self.rows[-1] = left[-1]
        if not n:
            self.columns[-1] = top[-1]
        self._best = 0.0, 0, 0

    @classmethod
    def of_pair(cls, sweeper: Sweeper, span: NDArray, tile: tuple[int, int] | None = None) -> Self:
        (i, n, j, m), scheme = span.tolist(), sweeper.scheme

        def border(symbols: NDArray, gaps: NDArray, free: bool, state: int) -> NDArray:
            nodes = np.full((len(symbols) + 1, scheme.planes), scheme.never)
            nodes[: None if free else 1, 0] = 0
            if not free:
                affine = scheme.planes == AFFINE
                costs = gaps.take(symbols.astype(np.int64), mode="clip")
                nodes[1:, state * affine] = costs.cumsum() + (scheme.special if affine else 0)
            return nodes

        top = border(sweeper.target[j + 1 :][:m], scheme.insert, scheme.free_inserts, INSERTING)
        left = border(sweeper.source[i + 1 :][:n], scheme.delete, scheme.free_deletes, DELETING)
        return cls(sweeper, (i, j), top, left, tile)

    def sweep(self) -> Self:
        down, across = self._counts
        waves = range(down + across - 1 if down and across else 0)
        with progress("aligning", down * across, "tiles") as bar:
            for wave in waves:
                r = np.arange(max(wave - across + 1, 0), min(wave + 1, down))
                found = Results(np.zeros(len(r)), np.zeros((len(r), 3), np.int64))
                self._run(r, wave - r, self._size, found)
                if self._sweeper.scheme.local:
                    i, j = (found.ends[:, :2] + np.stack([r, wave - r], 1) * self._tile).T.tolist()
                    self._best = min(self._best, *zip(found.costs.tolist(), i, j, strict=True))
                bar.update(len(r))
        return self

    def end(self) -> tuple[float, NDArray]:
        """The best cost, and its node and state."""
        scheme, end = self._sweeper.scheme, np.zeros(3, np.int64)
        if scheme.local:
            return self._best[0], np.array([*self._best[1:], 0])
        edges = self.rows[-1].ravel(), self.columns[-1].ravel()
        return backtrace.find_end(scheme, *edges, *self._size, end), end

    def walk(self, moves: NDArray, place: NDArray) -> None:
        """As `backtrace.walk`."""
        while place[0] > 0 and place[1] > 0 and place[2] != BEGUN:
            i, j = place[:2].tolist()
            r, c = (i - 1) // self._tile[0], (j - 1) // self._tile[1]
            corner = r * self._tile[0], c * self._tile[1]
            place[:2] -= corner
            if place[:2].max() <= TRACED_SIDE:
                found = Results(np.full(1, -math.inf), NOTHING, place[None], moves)
                self._run(np.array([r]), np.array([c]), (i, j), found)
            else:
                top, left = self.rows[r, corner[1] : j + 1], self.columns[c, corner[0] : i + 1]
                starts = self._starts[0] + corner[0], self._starts[1] + corner[1]
                Grid(self._sweeper, starts, top, left).sweep().walk(moves, place)
            place[:2] += corner

    def _run(self, r: NDArray, c: NDArray, stop: tuple[int, int], results: Results) -> None:
        """Sweep the tiles in these rows and columns, as far as a node."""
        i, j, planes = r * self._tile[0], c * self._tile[1], self.rows.shape[2]
        n, m = np.minimum(stop[0] - i, self._tile[0]), np.minimum(stop[1] - j, self._tile[1])
        row, column = self.rows[0].size, self.columns[0].size
        top, left = r * row + j * planes, self._split + c * column + i * planes
        links = np.stack([top, left, top + row, left + column], 1)
        spans = np.stack([self._starts[0] + i, n, self._starts[1] + j, m])
        size = int(n.max()), int(m.max())
        self._sweeper.run(spans, np.arange(len(r)), size, results, links, self._edges)
