"""One thread's share of a call: takes groups of pairs and sweeps each, a window at a time.

This driver is the same for every recurrence. What differs comes from ``inner_loops``.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import types

from torchalign.kernels.cpu.lattice import layout, packing, path_ends
from torchalign.kernels.cpu.lattice.inner_loops import call
from torchalign.kernels.cpu.lattice.layout import (
    BLOCK_BYTES,
    CELL,
    JOB,
    MOVE,
    OPERAND,
    Group,
    clear_strip,
)
from torchalign.kernels.cpu.runtime.atomics import take_ticket
from torchalign.kernels.cpu.runtime.jit import callback, helper, inline
from torchalign.kernels.cpu.runtime.memory import call_address, fill, itemsize, view

_JOB_BYTES = JOB.itemsize


@cache
def compiled(itemsize: int) -> Any:
    """The function that each thread runs on the address of a job."""
    dtype = np.dtype(f"f{itemsize}")

    def sweep(address: int) -> None:
        job = view(address, 1, JOB)[0]
        thread = take_ticket(address + layout.NEXT_THREAD)
        group = layout.carve(job, job.memory + thread * job.thread_bytes, dtype)
        while True:
            first = take_ticket(address + layout.NEXT_GROUP) * job.lanes
            if first >= job.batch:
                break
            arrange(job, group, first)
            _forward(job, group)
            close(job, group)
            if job.backward:
                _backward(job, group)

    return callback(sweep, types.void(types.int64), dtype.name)


@helper
def close(job: Any, group: Group) -> None:
    """After the forward sweep: each pair's value, and its paths."""
    values = view(job.values, job.batch, group.work.dtype)
    _reset(job, group, job.flows, job.end_count, 0.0)
    for lane in range(job.lanes):
        if group.lanes[lane].index >= 0:
            value = path_ends.close(job, group, lane)
            values[group.lanes[lane].index] = 0.0 + job.sign * value  # never -0.0
            if job.samples:
                path_ends.trace(job, group, lane, value)


@helper
def arrange(job: Any, group: Group, first: int) -> None:
    """Put the pairs from ``first`` on in the lanes, and map their diagonals."""
    frame = group.frame
    frame.rows, frame.columns, frame.first_end = 0, 0, job.height + job.width
    for lane in range(job.lanes):
        pair = group.lanes[lane]
        pair.n, pair.m, pair.index = -1, -1, -1
        if first + lane < job.batch:
            pair.index = _lookup(job.order, first + lane, first + lane)
            pair.n = min(max(_lookup(job.source_lengths, pair.index, job.height), 0), job.height)
            pair.m = min(max(_lookup(job.target_lengths, pair.index, job.width), 0), job.width)
            frame.rows, frame.columns = max(frame.rows, pair.n), max(frame.columns, pair.m)
            frame.first_end = min(frame.first_end, pair.n + pair.m)
    for k in range(len(group.pairs)):
        group.pairs[k] = group.lanes[k & job.lanes - 1].index
    frame.lanes, frame.strip, frame.planes = job.lanes, job.strip, job.planes
    frame.rings, frame.mantissas, frame.parts = job.rings, job.mantissas, job.parts
    frame.scratch = job.scratch
    frame.blocks = -(-(frame.rows + 1) * job.lanes // (BLOCK_BYTES // itemsize(group.work)))
    layout.mark_rows(group, job.band, job.bands)
    frame.plane = layout.mark_diagonals(group)


@helper
def _lookup(address: int, index: int, default: int) -> int:
    return view(address, index + 1, np.int64)[index] if address else default


@helper
def _forward(job: Any, group: Group) -> None:
    open_forward(job, group)
    end = group.frame.rows + group.frame.columns + 1
    for start in range(1, end, job.window):
        stop = min(start + job.window, end)
        read_window(job, group, start, stop)
        call(job.forward, group, start, stop, job.temperature)


@helper
def _backward(job: Any, group: Group) -> None:
    open_backward(job, group)
    for stop in range(group.frame.rows + group.frame.columns + 1, 1, -job.window):
        start = max(stop - job.window, 1)
        place_gradients(job, group, start)
        call(job.backward, group, start, stop, job.temperature)
        write_window(job, group, start, stop)
    close_backward(job, group)


@inline
def reset_rings(job: Any, group: Group, backward: bool) -> None:
    count = job.move_count if backward else job.states
    _reset(job, group, job.rings, count * job.depth, 0.0 if backward else -math.inf)
    if not backward and not job.local:
        fill(group.work, job.rings, job.rings + job.lanes, 0.0)


@inline
def open_forward(job: Any, group: Group) -> None:
    """Set up the first node, the exits, and the scores that rows or columns share."""
    operands = view(job.operands, job.operand_count, OPERAND)
    group.frame.exits = job.exits
    _reset(job, group, job.exits, job.end_count, -math.inf)
    reset_rings(job, group, False)
    moves = view(job.moves, job.move_count, MOVE)
    for end in range(0 if job.local else job.end_count):
        if moves[end].end == 0:  # a pair of empty sequences ends where it begins
            first = job.exits + end * job.parts * job.strip
            fill(group.work, first, first + job.lanes, 0.0)
    for k in range(len(operands)):
        operand, place = operands[k], group.places[k]
        place.kind, place.scores = operand.kind, operand.buffer
        if operand.kind != CELL:
            clear_strip(job, group, operand.buffer, _blank(job, k))
            packing.copy_strip(group, operand, operand.buffer, job.sign)
    _read(job, group, layout.OPEN, 0, 0)
    call(job.forward, group, 0, 0, job.temperature)


@inline
def read_window(job: Any, group: Group, start: int, stop: int) -> None:
    operands = view(job.operands, job.operand_count, OPERAND)
    for k in range(len(operands)):
        operand, place = operands[k], group.places[k]
        if operand.kind == CELL:
            place.scores = _window(group, operand, start)
        if operand.kind == CELL and k >= job.computed:
            packing.copy_window(group, operand, place.scores, start, stop, job.sign, _blank(job, k))
    _read(job, group, layout.READ, start, stop)


@inline
def open_backward(job: Any, group: Group) -> None:
    operands = view(job.operands, job.operand_count // job.channels, OPERAND)
    group.frame.exits = job.flows
    reset_rings(job, group, True)
    for k in range(len(operands)):
        group.places[k].gradient = layout.UNWANTED
        if operands[k].gradient and k >= job.computed:
            packing.clear_gradient(group, operands[k], job.band >= 0)
        if operands[k].gradient and operands[k].kind != CELL:
            group.places[k].gradient = operands[k].buffer + job.strip
            clear_strip(job, group, group.places[k].gradient, 0.0)


@inline
def place_gradients(job: Any, group: Group, start: int) -> None:
    operands = view(job.operands, job.operand_count // job.channels, OPERAND)
    for k in range(len(operands)):
        if operands[k].kind == CELL and operands[k].gradient:
            group.places[k].gradient = _window(group, operands[k], start)


@inline
def write_window(job: Any, group: Group, start: int, stop: int) -> None:
    operands = view(job.operands, job.operand_count // job.channels, OPERAND)
    if operands[0].gradient:
        _read(job, group, layout.WRITE, start, stop)
    for k in range(job.computed, len(operands)):
        if operands[k].kind == CELL and operands[k].gradient:
            offset = group.places[k].gradient
            packing.copy_window(group, operands[k], offset, start, stop, np.int64(0), 0.0)


@inline
def close_backward(job: Any, group: Group) -> None:
    operands = view(job.operands, job.operand_count // job.channels, OPERAND)
    for k in range(len(operands)):
        if operands[k].kind != CELL and operands[k].gradient:
            packing.copy_strip(group, operands[k], group.places[k].gradient, np.int64(0))
    _read(job, group, layout.CLOSE, 0, 0)


@helper
def _read(job: Any, group: Group, phase: int, start: int, stop: int) -> None:
    if job.reader:
        memory = np.int64(group.work.ctypes.data)
        call_address(job.reader, (job.operands - _JOB_BYTES, memory, phase, start, stop))


@helper
def _window(group: Group, operand: Any, start: int) -> int:
    """Where a plane would begin, if its diagonal ``start`` is to open the operand's window."""
    return operand.buffer - group.diagonals[start].origin - group.diagonals[start].low


@helper
def _blank(job: Any, operand: int) -> float:
    """What stands in for an absent entry: a forbidding score, or a zero tangent."""
    return -math.inf if operand * job.channels < job.operand_count else 0.0


@helper
def _reset(job: Any, group: Group, offset: int, count: int, value: float) -> None:
    """Fill strips with a value and zero tangents. Forward, at ``-inf``, there are mantissas too."""
    for k in range(count):
        for part in range(job.parts if value else job.channels):
            number = value if part == 0 else 0.0 if part < job.channels else 1.0
            clear_strip(job, group, offset + (k * job.parts + part) * job.strip, number)
