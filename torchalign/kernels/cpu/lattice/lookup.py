"""Reads ``table[i, labels[j]]`` into a window, and adds the window's gradients to the table's.

A block of positions at a time, so that their rows of the table stay in cache.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from torchalign.kernels.cpu.lattice import layout
from torchalign.kernels.cpu.lattice.layout import INPUTS, JOB, OPEN, READ, WRITE, Group
from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import callback, helper
from torchalign.kernels.cpu.runtime.memory import fill, itemsize, view


@cache
def compiled(size: int) -> Any:
    dtype = np.dtype(f"f{size}")

    def look_up(address: int, memory: int, phase: int, start: int, stop: int) -> None:
        job = view(address, 1, JOB)[0]
        group, inputs = layout.carve(job, memory, dtype), view(job.inputs, 1, INPUTS)[0]
        if phase == OPEN and inputs.first_gradient:
            entries = job.height * inputs.depth
            for pair in group.lanes:
                if pair.index >= 0:
                    gradient = view(inputs.first_gradient + pair.index * entries * size, 0, dtype)
                    fill(gradient, 0, entries, 0.0)
        if phase in (READ, WRITE):
            _copy(job, group, inputs, start, stop, phase == READ)

    return callback(look_up, layout.READER, dtype.name)


@helper
def _copy(job: Any, group: Group, inputs: Any, start: int, stop: int, inward: bool) -> None:
    work, diagonals, size = group.work, group.diagonals, itemsize(group.work)
    offset = group.places[0].scores if inward else group.places[0].gradient
    for run in diagonals[start : stop if inward else start]:
        fill(work, offset + run.origin + run.low, offset + run.origin + run.high, -math.inf)
    for p in range(max(diagonals[start].low, job.lanes), diagonals[stop - 1].high):
        i, pair = p // job.lanes, group.pairs[p & job.lanes - 1]
        begin, end = max(start, group.first[p], i + 1), min(stop, group.last[p] + 1)
        labels = view(inputs.second + 8 * pair * inputs.second_batch, 0, np.int64)
        at, step = offset + p, inputs.second_row
        if inward:
            place = pair * inputs.first_batch + (i - 1) * inputs.first_row
            row, stride = view(inputs.first + size * place, 0, work.dtype), inputs.first_column
            for d in range(begin, end):
                label = labels[unsigned((d - i - 1) * step)]
                work[unsigned(at + diagonals[unsigned(d)].origin)] = row[unsigned(label * stride)]
        else:
            place = (pair * job.height + i - 1) * inputs.depth
            row = view(inputs.first_gradient + size * place, 0, work.dtype)
            for d in range(begin, end):
                label = labels[unsigned((d - i - 1) * step)]
                row[unsigned(label)] += work[unsigned(at + diagonals[unsigned(d)].origin)]
