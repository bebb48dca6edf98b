"""Chains in logarithms: best paths, and the sums that would underflow in `scaled`."""

import math
from typing import Any

from numpy.typing import NDArray

from torchalign.kernels.cpu.chain.scaled import Tables, matrix
from torchalign.kernels.cpu.runtime.jit import helper, kernel
from torchalign.kernels.cpu.simd.lanes import larger
from torchalign.kernels.cpu.simd.registers import load, store


@helper
def _log_sum(first: NDArray, second: NDArray, third: Any) -> float:
    """Of the sums of three rows. The last may be None."""
    top, total = -math.inf, 0.0
    for k in range(len(first)):
        value = first[k] + second[k] if third is None else first[k] + second[k] + third[k]
        if value > top:
            top, total = value, total * math.exp(top - value) + 1
        elif value != -math.inf:
            total += math.exp(value - top)
    return top + math.log(total)


@kernel
def sweep(logs: Tables, rows: NDArray, b: int, forward: NDArray, backward: NDArray) -> float:
    states, n = logs.transition.shape[1], len(rows)
    for k in range(states):
        forward[0, k] = logs.start[b % len(logs.start), k] + logs.table[rows[0], k]
        backward[n - 1, k] = logs.end[b % len(logs.end), k]
    for t in range(1, n):
        into, onward = logs.transition[matrix(logs, b, t)], logs.transition[matrix(logs, b, n - t)]
        for k in range(states):
            forward[t, k] = _log_sum(forward[t - 1], into[:, k], None) + logs.table[rows[t], k]
            backward[n - 1 - t, k] = _log_sum(backward[n - t], onward[k], logs.table[rows[n - t]])
    return _log_sum(forward[n - 1], backward[n - 1], None)


@kernel
def count(
    logs: Tables,
    rows: NDArray,
    b: int,
    forward: NDArray,
    backward: NDArray,
    total: float,
    weight: float,
    counts: Tables,
) -> None:
    for t, row in enumerate(rows):
        transition = logs.transition[matrix(logs, b, t)]
        pairs = counts.transition[matrix(counts, b, t)]
        for k in range(len(pairs)):
            posterior = weight * math.exp(forward[t, k] + backward[t, k] - total)
            counts.table[row, k] += posterior
            counts.start[b % len(counts.start), k] += posterior * (t == 0)
            counts.end[b % len(counts.end), k] += posterior * (t == len(rows) - 1)
            onward = logs.table[row, k] + backward[t, k] - total
            for i in range(len(pairs) if t else 0):
                pairs[i, k] += weight * math.exp(forward[t - 1, i] + transition[i, k] + onward)


@kernel
def viterbi(
    logs: Tables,
    rows: NDArray,
    lengths: NDArray,
    values: NDArray,
    scores: NDArray,
    states: NDArray,
    thread: int,
    threads: int,
) -> None:
    size = values.shape[1] // 4
    for b in range(thread, len(rows), threads):
        start = logs.start[b % len(logs.start)]
        for t in range(lengths[b]):
            transition = logs.transition[matrix(logs, b, t)]
            for k in range(0, size, 2):
                x, y = load(start, k), load(start, k + 1)
                if t:
                    x, y = (
                        load(transition, k) + values[t - 1, 0],
                        load(transition, k + 1) + values[t - 1, 0],
                    )
                for i in range(1, len(transition) if t else 0):
                    x = larger(x, load(transition, i * size + k) + values[t - 1, i])
                    y = larger(y, load(transition, i * size + k + 1) + values[t - 1, i])
                store(values, t * size + k, x + load(logs.table, rows[b, t] * size + k))
                store(values, t * size + k + 1, y + load(logs.table, rows[b, t] * size + k + 1))
        state = -1
        for t in range(lengths[b] - 1, -1, -1):
            top, after = -math.inf, state
            transition = logs.transition[matrix(logs, b, min(t + 1, lengths[b] - 1))]
            for i in range(len(transition)):
                value = values[t, i]
                value += logs.end[b % len(logs.end), i] if after < 0 else transition[i, after]
                if value > top or math.isnan(value):
                    top, state = value, i
            if after < 0:
                scores[b] = top
                if not top > -math.inf:
                    break
            states[b, t] = state
