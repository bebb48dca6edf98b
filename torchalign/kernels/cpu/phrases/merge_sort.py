"""Merge sort of counted rows. A row is uint64: the columns of its key, and then a count."""

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import kernel


def merged(rows: NDArray, bounds: NDArray) -> NDArray:
    """The distinct keys in order, with their counts summed. Both arguments are overwritten.

    The rows between one bound and the next are already sorted and distinct.
    """
    spare, width = np.empty_like(rows), rows.shape[1]
    while len(bounds) > 2:
        runs = _merge_neighbours(rows.reshape(-1), spare.reshape(-1), unsigned(width), bounds)
        rows, spare, bounds = spare, rows, bounds[: runs + 1]
    return rows[: bounds[-1]]


@kernel
def _merge_neighbours(rows: NDArray, out: NDArray, width: int, bounds: NDArray) -> int:
    one, runs = unsigned(1), len(bounds) - 1
    a, used, last = unsigned(0), unsigned(0), width - one
    for run in range(0, runs, 2):
        b = middle = unsigned(bounds[run + 1]) * width
        stop = unsigned(bounds[min(run + 2, runs)]) * width
        while a < middle and b < stop:
            k = unsigned(0)
            while k < last and rows[a + k] == rows[b + k]:
                k += one
            if k == last:
                rows[b + k] += rows[a + k]
                a += width
                continue
            step = width * unsigned(rows[a + k] < rows[b + k])
            least = a if step else b
            for k in range(width):
                out[used + k] = rows[least + k]
            a, b, used = a + step, b + width - step, used + width
        rest, end = (a, middle) if a < middle else (b, stop)
        for k in range(end - rest):
            out[used + k] = rows[rest + k]
        a, used = stop, used + end - rest
        bounds[run // 2 + 1] = used // width
    return (runs + 1) // 2
