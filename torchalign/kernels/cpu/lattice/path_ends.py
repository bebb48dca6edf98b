"""The ends of a swept group: each pair's value, and the paths that lead back from it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.lattice.layout import MOVE, Group
from torchalign.kernels.cpu.runtime.jit import helper, inline
from torchalign.kernels.cpu.runtime.memory import view


@inline
def close(job: Any, group: Group, lane: int) -> float:
    """The soft maximum over a pair's exits. Their probabilities go to the flows."""
    work, n, t = group.work, group.lanes[lane].n, job.temperature
    top = 0 if job.local else n
    best, winner = (0.0 if job.local else -math.inf), -1
    mantissas = job.exits + job.channels * job.strip
    for i in range(top, n + 1):
        for end in range(job.end_count):
            at = _exit(job, end, i, lane)
            if work[job.exits + at] > best or math.isnan(work[job.exits + at]):
                best, winner = work[job.exits + at], at
            if t > 0 and math.isnan(work[mantissas + at]):  # its exponent may still be -inf
                best = math.nan
    if t == 0 and winner >= 0:
        work[job.flows + winner] = 1
    if t == 0 or best == -math.inf:
        return best
    # From here on the exits are exponents and mantissas.
    empty = _power(-best) if job.local else 0.0
    total, tangent = empty, 0.0
    for i in range(top, n + 1):
        for end in range(job.end_count):
            at = _exit(job, end, i, lane)
            work[job.flows + at] = term = work[mantissas + at] * _power(work[job.exits + at] - best)
            total += term
            if job.channels == 2:
                tangent += term * work[job.exits + at + job.strip]
    for i in range(top, n + 1):
        for end in range(job.end_count):
            at = _exit(job, end, i, lane)
            work[job.flows + at] /= total
            if job.channels == 2:
                change = work[job.exits + at + job.strip] - tangent / total
                work[job.flows + at + job.strip] = work[job.flows + at] * change / t
    return (best + math.log2(total)) / work.dtype.type(1 / math.log(2) / t)  # as the loops round it


@helper
def _power(exponent: float) -> float:
    """2 to a whole power of at most 0."""
    return 1 / (1 << int(-exponent)) if exponent > -63 else 0.0


@helper
def _exit(job: Any, end: int, i: int, lane: int) -> int:
    return end * job.parts * job.strip + i * job.lanes + lane


@helper
def trace(job: Any, group: Group, lane: int, value: float) -> None:
    """Walk back from a pair's end along the weights, choosing by the noise if there is any."""
    steps = job.height + job.width
    moves = view(job.moves, job.move_count, MOVE)
    for sample in range(job.samples):
        row = group.lanes[lane].index * job.samples + sample
        path = view(job.paths + 8 * row * steps, steps, np.int64)
        node = view(job.last_nodes + 16 * row, 2, np.int64)
        noise = view(job.noise + 8 * row * (steps + 2), steps + 2 if job.noise else 0, np.float64)
        i, j, end = _choose_end(job, group, lane, value, noise)
        node[0], node[1] = i, j
        state = moves[end].end if end >= 0 else -1
        for step in range(steps):
            choice = -1
            if state >= 0 and i >= 0 and j >= 0 and i + j > 0:
                left = _draw(noise, step + 2)
                for k in range(len(moves)):
                    weight = _weight(group, k, i, j, lane) if moves[k].state == state else 0
                    if weight > 0 and left >= 0:
                        choice, left = k, left - weight
                move = moves[max(choice, 0)]
                i, j = i - move.source_step, j - move.target_step
                state = move.origin if choice >= 0 else -1
            path[step] = choice


@helper
def _choose_end(
    job: Any, group: Group, lane: int, value: float, noise: NDArray
) -> tuple[int, int, int]:
    """A last node and the number of its end state, or (0, 0, -1) for no path or the empty one."""
    n, m = group.lanes[lane].n, group.lanes[lane].m
    left = _draw(noise, 0) if math.isfinite(value) else -1.0
    if job.local and job.temperature > 0:
        left -= math.exp(-value / job.temperature)
    row, chosen = 0, -1
    for i in range(0 if job.local else n, n + 1):
        for end in range(job.end_count):
            weight = group.work[job.flows + _exit(job, end, i, lane)]
            if weight > 0 and left >= 0:
                row, chosen, left = i, end, left - weight
    if chosen < 0 or not job.local:
        return row, (m if chosen >= 0 else 0), chosen
    left, share, column = _draw(noise, 1), 1.0, 0
    plane = job.move_count + 2 * chosen
    for j in range(m, -1, -1):
        weight = share * _weight(group, plane + 1, row, j, lane)
        if weight > 0 and left >= 0:
            column, left = j, left - weight
        share *= 1 - _weight(group, plane + 1, row, j, lane)
    return row, column, chosen


@helper
def _draw(noise: NDArray, index: int) -> float:
    return noise[index] if len(noise) else 0.5


@helper
def _weight(group: Group, plane: int, i: int, j: int, lane: int) -> float:
    frame, diagonal = group.frame, group.diagonals[i + j]
    p = i * frame.lanes + lane
    if i + j == 0 or not diagonal.low <= p < diagonal.high:
        return 0.0
    return group.work[frame.planes + plane * frame.plane + diagonal.origin + p]
