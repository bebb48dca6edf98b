"""The K best paths: each node merges the sorted lists of its moves, and keeps the first K.

Values and pointers are [N + 1, M + 1, states, K]. A pointer is move × K + the rank at its origin.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.lattice.plan import move_table
from torchalign.kernels.cpu.runtime import threads
from torchalign.kernels.cpu.runtime.jit import helper, kernel
from torchalign.kernels.specs.recurrence import Problem, Trace, check_signature


def topk(problem: Problem, k: int) -> tuple[Tensor, Trace]:
    """The values [B, K] of the best paths, best first and infinite once they run out."""
    check_signature(problem.recurrence, problem.signature())
    recurrence, (height, width) = problem.recurrence, problem.size
    sign = -1 if problem.costs else 1
    scores = [x.detach().numpy() for x in problem.scores]
    lengths = torch.stack(problem.lengths(), 1).tolist()
    bands = problem.own_bands().tolist()
    best = np.full((len(lengths), k), -math.inf, scores[0].dtype)
    paths = np.full((len(lengths), k, height + width), -1, np.int64)
    ends = np.zeros((len(lengths), k, 2), np.int64)
    count = max(1, min(torch.get_num_threads(), len(lengths)))

    def run(thread: int) -> None:
        for b in range(thread, len(lengths), count):
            n, m = lengths[b]
            edges = np.zeros((len(recurrence.moves), n + 1, m + 1), best.dtype)
            for edge, move in zip(edges, recurrence.moves, strict=True):
                for index in move.scores:
                    i, j = recurrence.spans[index]
                    edge[:i] = edge[:, :j] = -math.inf
                    edge[i:, j:] += (
                        sign * scores[index][b, : max(n + 1 - i, 0), : max(m + 1 - j, 0)]
                    )
            values = np.full((n + 1, m + 1, recurrence.states, k), -math.inf, best.dtype)
            pointers = np.empty(values.shape, np.int64)
            moves, heads = move_table(recurrence), np.empty(len(edges), np.int64)
            _merge(edges, moves, recurrence.local, bands[b], values, pointers, heads)
            _finish(values, pointers, moves, recurrence.local, best[b], paths[b], ends[b])

    threads.each(run, count)
    return torch.from_numpy(0.0 + sign * best), Trace(
        torch.from_numpy(paths), torch.from_numpy(ends)
    )


@kernel
def _merge(
    edges: NDArray,
    moves: NDArray,
    local: bool,
    band: int,
    values: NDArray,
    pointers: NDArray,
    heads: NDArray,
) -> None:
    rows, columns, states, k = values.shape
    n, m = rows - 1, columns - 1
    if not local:
        values[0, 0, 0, 0] = 0
    for i in range(rows):
        for j in range(1 if i == 0 else 0, columns):
            if 2 * abs(i * m - j * n) > (2 * band + 1) * max(n, m):
                continue
            for x in range(len(moves)):
                heads[x] = 0
            for state in range(states):
                for rank in range(k):
                    best, winner = -math.inf, -1
                    for x in range(len(moves)):
                        if moves[x].state == state:
                            value = _extend(values, moves[x], i, j, heads[x], edges[x, i, j])
                            if value > best or math.isnan(value):
                                best, winner = value, x
                    if winner < 0:
                        break
                    values[i, j, state, rank] = best
                    pointers[i, j, state, rank] = winner * k + heads[winner]
                    heads[winner] += 1


@helper
def _extend(values: NDArray, move: Any, i: int, j: int, rank: int, score: float) -> float:
    if i < move.source_step or j < move.target_step or (move.origin < 0 and rank > 0):
        return -math.inf
    if move.origin < 0:
        return score
    return values[i - move.source_step, j - move.target_step, move.origin, rank] + score


@kernel
def _finish(
    values: NDArray,
    pointers: NDArray,
    moves: NDArray,
    local: bool,
    best: NDArray,
    paths: NDArray,
    ends: NDArray,
) -> None:
    """Take the best remaining end K times, and follow its pointers."""
    rows, columns, _, k = values.shape
    empty = 0.0 if local else -math.inf
    for place in range(k):
        top, (i, j, state, rank) = empty, (0, 0, -1, 0)
        for row in range(0 if local else rows - 1, rows):
            for move in moves:
                for column in range(0 if local else columns - 1, columns if move.end >= 0 else 0):
                    for r in range(k):
                        value = values[row, column, move.end, r]
                        if value > top or math.isnan(value):
                            top, (i, j, state, rank) = value, (row, column, move.end, r)
                        if value != -math.inf:  # the first that is not yet taken
                            break
        best[place] = top
        if state < 0:
            empty = -math.inf
            continue
        values[i, j, state, rank] = -math.inf
        if not math.isfinite(top):
            continue
        ends[place, 0], ends[place, 1] = i, j
        step = 0
        while state >= 0 and i + j > 0:
            index, rank = divmod(pointers[i, j, state, rank], k)
            paths[place, step] = index
            i, j = i - moves[index].source_step, j - moves[index].target_step
            state, step = moves[index].origin, step + 1
