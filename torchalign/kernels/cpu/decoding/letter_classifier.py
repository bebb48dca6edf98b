"""A log-linear model of each letter's chunk, given the letters around it. Only the CPU has it.

A feature is a run of letters at some distance from this one, or a word's ending and its distance.
Its hash points into one flat table, where the weights of this letter's chunks lie side by side.
"""

import math

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.integers import hashed, unsigned
from torchalign.kernels.cpu.runtime.jit import kernel, leaf
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.cpu.simd.lanes import prefetch

SIDE = 4
"""A run lies within so many letters of this one, and touches it or its neighbour."""
RUN = 6
ENDING = 4
EPOCHS = 3
RATE = 0.1
_MOST_FEATURES = (2 * SIDE + 1) * RUN + ENDING + 1


def fit(letters: NDArray, offsets: NDArray, answers: NDArray, counts: NDArray) -> NDArray:
    """The weights, by stochastic gradient descent in a fixed order.

    Letter x has ``counts[x]`` chunks, and each token's answer counts among its letter's.
    """
    weights = np.zeros((1 << (4 * len(letters)).bit_length()) + counts.max(), np.float32)
    shuffler, work = np.random.RandomState(0), _work(counts)
    for epoch in range(EPOCHS):
        order = shuffler.permutation(len(offsets) - 1)
        _descend(weights, letters, offsets, counts, answers, order, RATE / (1 + epoch), *work)
    return weights


def predict(weights: NDArray, letters: NDArray, offsets: NDArray, counts: NDArray) -> NDArray:
    """[tokens, the most chunks]: the log-probability of each chunk of the token's letter."""
    logs = np.zeros((len(letters), counts.max()), np.float32)
    text = weights, letters, offsets, counts
    share(lambda *part: _predict(*text, logs, _work(counts)[0], *part), 64 * len(letters))
    return logs


def _work(counts: NDArray) -> tuple[NDArray, NDArray]:
    return np.zeros(_MOST_FEATURES, np.uint64), np.zeros(counts.max(), np.float32)


@leaf
def _weigh(
    weights: NDArray, letters: NDArray, start: int, stop: int, at: int, rows: NDArray, logs: NDArray
) -> int:
    """Fill in a token's features and log-probabilities, and return how many features it has."""
    own, count = hashed(unsigned(0), letters[at]), 0
    for first in range(max(at - SIDE, start - 1), at + 2):
        code = hashed(own, first - at + SIDE)
        for last in range(first, min(first + RUN, at + SIDE + 1, stop + 1)):
            code = hashed(code, letters[last] if start <= last < stop else 0)
            if last >= at - 1:
                rows[count], count = code, count + 1
    code = hashed(own, 4 * SIDE + stop - at)
    for last in range(stop - 1, max(stop - 1 - ENDING, at), -1):
        code = hashed(code, letters[last])
        rows[count], count = code, count + 1
    places = unsigned(len(weights) - len(logs) + 1)
    for k in range(count):
        rows[k] = (rows[k] >> unsigned(32)) * places >> unsigned(32)
        prefetch(weights, rows[k])
    for c in range(len(logs)):
        logs[c] = 0
    for k in range(count):
        for c in range(len(logs)):
            logs[c] += weights[rows[k] + unsigned(c)]
    best, total = -math.inf, 0.0
    for c in range(len(logs)):
        best = max(best, logs[c])
    for c in range(len(logs)):
        total += math.exp(logs[c] - best) if logs[c] > best - 12 else 0.0
    for c in range(len(logs)):
        logs[c] -= best + math.log(total)
    return count


@kernel
def _descend(
    weights: NDArray,
    letters: NDArray,
    offsets: NDArray,
    counts: NDArray,
    answers: NDArray,
    order: NDArray,
    rate: float,
    rows: NDArray,
    room: NDArray,
) -> None:
    for b in order:
        for at in range(offsets[b], offsets[b + 1]):
            steps = room[: counts[letters[at]]]
            count = _weigh(weights, letters, offsets[b], offsets[b + 1], at, rows, steps)
            for c in range(len(steps)):
                step = rate * ((c == answers[at]) - (math.exp(steps[c]) if steps[c] > -7 else 0.0))
                for k in range(count if step else 0):
                    weights[rows[k] + unsigned(c)] += step


@kernel
def _predict(
    weights: NDArray,
    letters: NDArray,
    offsets: NDArray,
    counts: NDArray,
    logs: NDArray,
    rows: NDArray,
    thread: int,
    threads: int,
) -> None:
    for b in range(thread, len(offsets) - 1, threads):
        for at in range(offsets[b], offsets[b + 1]):
            own = logs[at, : counts[letters[at]]]
            _weigh(weights, letters, offsets[b], offsets[b + 1], at, rows, own)
