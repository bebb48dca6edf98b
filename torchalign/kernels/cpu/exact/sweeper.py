"""Sets up the memory of exact sweeps, and launches them."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.exact import sweep
from torchalign.kernels.cpu.exact.backtrace import AFFINE, LINEAR, SWAPS, Scheme
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.cpu.simd.registers import BYTES
from torchalign.kernels.specs.exact import Costs, Pairs

PROFILED_SYMBOLS = 256
NOTHING = np.zeros((0, 4), np.int64)


class Results(NamedTuple):
    """The last fields of a `sweep.Job`."""

    costs: NDArray
    ends: NDArray = NOTHING
    places: NDArray = NOTHING
    moves: NDArray = np.zeros(0, np.uint8)


class Sweeper:
    """Symbols and costs in one type of lane."""

    def __init__(self, pairs: Pairs, costs: Costs, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, BYTES // np.dtype(dtype).itemsize
        self.source, self.target = self._padded(pairs.source), self._padded(pairs.target)
        affine, local = costs.gap_start is not None, costs.mode == "local"
        self.scheme = Scheme(
            substitute=costs.substitute.astype(dtype, "C"),
            columns=self._columns(costs),
            delete=costs.delete.astype(dtype),
            insert=costs.insert.astype(dtype),
            special=dtype(costs.gap_start or costs.transpose or 0),
            never=dtype(math.inf if dtype is np.float64 else np.iinfo(dtype).max - 3 * costs.step),
            planes=AFFINE if affine else LINEAR if costs.transpose is None else SWAPS,
            uniform=costs.uniform,
            local=local,
            free_deletes=local or costs.mode == "overlap",
            free_inserts=costs.mode != "global",
        )

    def run(
        self,
        spans: NDArray,
        order: NDArray,
        size: tuple[int, int],
        results: Results,
        links: NDArray = NOTHING,
        edges: NDArray | None = None,
    ) -> None:
        """Sweep some pairs, none of them longer than ``size``."""
        edges = np.zeros(0, self.dtype) if edges is None else edges
        job = sweep.Job(self.source, self.target, spans, order, links, edges, *results)
        groups = -(-len(order) // self.lanes)

        def task(thread: int, threads: int) -> None:
            if thread < groups:
                work = self._work(*size, len(results.places) > 0)
                sweep.sweep(job, self.scheme, work, thread, threads)

        share(task, (groups - 1) * (size[0] + 1) * (size[1] + 1))

    def _padded(self, symbols: NDArray) -> NDArray:
        array = np.empty(len(symbols) + 1 + self.lanes, self.dtype)
        array[0] = array[-self.lanes :] = 0
        array[1 : -self.lanes] = symbols
        return array

    def _columns(self, costs: Costs) -> NDArray:
        count = 0 if costs.uniform else int(max(self.source.max(), self.target.max())) + 1
        if not 0 < count <= PROFILED_SYMBOLS:
            return np.zeros((0, 0), self.dtype)
        columns = np.zeros((count + 1, -(-count // self.lanes) * self.lanes), self.dtype)
        columns[:-1, :count] = costs.substitutions(np.arange(count), np.arange(count)).T
        return columns

    def _work(self, n: int, m: int, tracing: bool) -> sweep.Work:
        lanes, scheme = self.lanes, self.scheme
        row = m + 1 + lanes
        values = (m + 1) * scheme.planes * (n + 1 if tracing else 1)
        edges = 2 * (max(n, m) + 1) * scheme.planes * (scheme.free_inserts and not scheme.local)
        counts = (
            n + 1 + lanes,
            row,
            values,
            row,
            row,
            4,
            (m + lanes) * scheme.columns.shape[1],
            edges,
        )
        # One block, so that every vector is aligned.
        block = np.empty((sum(counts) + 1) * lanes, self.dtype)
        start, parts = -block.ctypes.data % BYTES // block.itemsize, []
        for count in counts:
            parts.append(block[start : (start := start + count * lanes)])
        for part in parts[:2] + parts[3:]:  # the values are written before they are read
            part.fill(0)
        return sweep.Work(np.zeros((9, lanes), np.int64), *parts)
