"""Moves scores from their tensors into a group's layout, and gradients back.

A row of a per-cell tensor runs across diagonals, and a window runs across rows, so the copy is a
transpose. It goes by square *tiles* of positions and diagonals, in registers. Entries beyond a
pair's lengths are never read, and their gradients are zero.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchalign.kernels.cpu import simd
from torchalign.kernels.cpu.jit import helper
from torchalign.kernels.cpu.layout import BLOCK_BYTES, CELL, DIAGONAL, LINE, NEVER, ROW, Group
from torchalign.kernels.cpu.memory import addresses, fill, read_record, unsigned, view
from torchalign.kernels.cpu.simd import I32, I64, Pointer, Value

TILE_BYTES = 32


class _Tile:
    """Emits the copy of one tile, from a line and a diagonal up to a stopping diagonal."""

    def __init__(self, context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        group = addresses(context, builder, signature.args[0], values[0])
        element = context.get_value_type(signature.args[0].types[0].dtype)
        offset, line, d, stop = (Value(builder, value) for value in values[1:5])
        self.side = side = TILE_BYTES // context.get_abi_sizeof(element)
        lines, diagonals = (Pointer(builder, group[name], I64) for name in ("lines", "diagonals"))
        self.lines = [read_record(lines, LINE, line + k) for k in range(side)]
        self.rows = [Pointer(builder, x["address"].value, element, side) + d for x in self.lines]
        window = Pointer(builder, group["work"], element, side) + offset + line
        # Diagonals past the stop fall on the last one.
        self.runs = [
            window
            + read_record(diagonals, DIAGONAL, (d + k).where(d + k < stop, stop - 1))["origin"]
            for k in range(side)
        ]
        steps = Value(builder, ir.Constant(ir.VectorType(I32, side), list(range(side))))
        self.diagonal, self.stop = steps + d.cast("trunc", I32), stop.cast("trunc", I32)

    def masks(self) -> list[Value]:
        return [
            (self.diagonal >= line["first"].cast("trunc", I32))
            & (self.diagonal <= line["last"].cast("trunc", I32))
            for line in self.lines
        ]


_INDICES = [types.int64] * 4


@intrinsic(prefer_literal=True)
def _tile_in(
    typing: Any, group: Any, offset: Any, line: Any, d: Any, stop: Any, sign: Any, blank: Any
) -> Any:
    """``blank`` stands in for the entries that a line lacks; with None it lacks none."""
    number = group.types[0].dtype

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        tile = _Tile(context, builder, signature, values)
        factor = Value(builder, values[5]).spread(tile.side)
        if blank == types.none:
            rows = [row[0] for row in tile.rows]
        else:
            other = factor * Value(builder, values[6])
            rows = [
                row.load_where(x, other) for row, x in zip(tile.rows, tile.masks(), strict=True)
            ]
        # In reverse, so that the last diagonal is written after those that fell on it.
        for run, column in zip(tile.runs[::-1], simd.transpose(rows)[::-1], strict=True):
            run[0] = column * factor

    return types.void(group, *_INDICES, number, blank if blank == types.none else number), generate


@intrinsic(prefer_literal=True)
def _tile_out(
    typing: Any, group: Any, offset: Any, line: Any, d: Any, stop: Any, whole: Any
) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        tile = _Tile(context, builder, signature, values)
        columns = simd.transpose([run[0] for run in tile.runs])
        for row, column, mask in zip(tile.rows, columns, tile.masks(), strict=True):
            if whole.literal_value:
                row[0] = column
            else:
                row.store_where(mask, column)

    return types.void(group, *_INDICES, whole), generate


@helper
def copy_window(
    group: Group, operand: Any, offset: int, start: int, stop: int, sign: int, blank: float
) -> None:
    """Copy the diagonals from start up to stop into a window or, with a sign of 0, out of it."""
    diagonals = group.diagonals
    size = group.work.itemsize
    width, side = BLOCK_BYTES // size, TILE_BYTES // size
    begin = finish = start
    for p in range(diagonals[start].low, diagonals[stop - 1].high, width):
        while diagonals[begin].high <= p:
            begin += 1
        while finish < stop and diagonals[finish].low <= p:
            finish += 1
        for line in range(0, width, side):
            low, high = _find_lines(group, operand, p, line, begin, finish, sign == 0)
            d = begin
            while d < finish:
                if d > high - side and high - low >= side and d < high:
                    d = high - side  # going over some diagonals again is cheaper than masking
                whole = low <= d <= high - side
                if sign != 0 and whole:
                    _tile_in(group, offset + p, line, d, d + side, sign, None)
                elif sign != 0:
                    _tile_in(group, offset + p, line, d, finish, sign, blank)
                elif whole:
                    _tile_out(group, offset + p, line, d, d + side, True)
                else:
                    _tile_out(group, offset + p, line, d, finish, False)
                d += side


@helper
def _find_lines(
    group: Group, operand: Any, block: int, start: int, begin: int, finish: int, outward: bool
) -> tuple[int, int]:
    """Describe the lines of a tile's positions, and return the diagonals that all of them have."""
    size, lanes = group.work.itemsize, group.frame.lanes
    address, batch_stride, row_stride = operand.address, operand.batch_stride, operand.row_stride
    if outward:
        address, row_stride = operand.gradient, operand.width
        batch_stride = operand.height * operand.width
    i = np.int64(unsigned(block + start) // unsigned(lanes))
    lane = block + start - i * lanes
    low, high = begin, finish
    for k in range(start, start + TILE_BYTES // size):
        p, line = unsigned(block + k), group.lines[unsigned(k)]
        row, left = i - operand.source_span, i + operand.target_span
        line.first, line.last = max(group.first[p], left), min(group.last[p], finish - 1)
        if row < 0 or line.last < 0:
            line.first, line.address = NEVER, address
        else:
            entry = group.lanes[unsigned(lane)].index * batch_stride + row * row_stride - left
            line.address = address + entry * size
        low, high = max(low, line.first), min(high, line.last + 1)
        lane += 1
        if lane == lanes:
            i, lane = i + 1, 0
    return low, high


@helper
def copy_strip(group: Group, operand: Any, offset: int, sign: int) -> None:
    """Copy what rows or columns share into a strip or, with a sign of 0, add it out of one."""
    work, frame = group.work, group.frame
    if operand.kind == ROW:
        span, stride, step = operand.source_span, operand.row_stride, frame.lanes
    else:
        span, stride, step = operand.target_span, operand.column_stride, -frame.lanes
        offset += frame.columns * frame.lanes
    entries = operand.height * operand.width
    for lane in range(frame.lanes):
        pair = group.lanes[lane]
        count = (pair.n if operand.kind == ROW else pair.m) + 1 - span
        if pair.n < operand.source_span or pair.m < operand.target_span:
            count = 0
        first = offset + span * step + lane
        if sign != 0:
            address = operand.address + pair.index * operand.batch_stride * work.itemsize
            scores = view(address, 0, work.dtype)
            for k in range(count):
                work[unsigned(first + k * step)] = sign * scores[unsigned(k * stride)]
        elif pair.index >= 0:
            address = operand.gradient + pair.index * entries * work.itemsize
            gradient = view(address, entries, work.dtype)
            if entries == 1:
                total = 0.0
                for k in range(count):
                    total += work[unsigned(first + k * step)]
                gradient[0] = total
            else:
                for k in range(count):
                    gradient[unsigned(k)] = work[unsigned(first + k * step)]


@helper
def clear_gradient(group: Group, operand: Any, banded: bool) -> None:
    """Zero the gradients of the group's pairs, unless the sweep is going to write every entry."""
    entries = operand.height * operand.width
    for pair in group.lanes:
        rows, columns = pair.n + 1 - operand.source_span, pair.m + 1 - operand.target_span
        # Node (0, 0) is never swept.
        spans = operand.source_span + operand.target_span > 0 or operand.kind != CELL
        covered = spans and not banded and rows >= operand.height and columns >= operand.width
        if pair.index >= 0 and not covered:
            address = operand.gradient + pair.index * entries * group.work.itemsize
            fill(view(address, entries, group.work.dtype), 0, entries, 0.0)
