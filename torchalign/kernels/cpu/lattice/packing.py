"""Moves scores from their tensors into a group's layout, and gradients back.

A row of a per-cell tensor runs across diagonals, and a window runs across rows, so the copy is a
transpose. It goes by square *tiles* of positions and diagonals, in registers. Entries beyond a
pair's lengths are never read. A *line* is one position's row of the tensor.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchalign.kernels.cpu.lattice.layout import (
    BLOCK_BYTES,
    CELL,
    DIAGONAL,
    FRAME,
    OPERAND,
    ROW,
    TILE_BYTES,
    Group,
)
from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import helper, inline
from torchalign.kernels.cpu.runtime.memory import addresses, fill, itemsize, read_record, view
from torchalign.kernels.cpu.simd import vectors
from torchalign.kernels.cpu.simd.vectors import I32, I64, Pointer, Value


class _Tile:
    """Emits the copy of the tile at a place in a window and a diagonal.

    The tile is whole if ``stop`` is None. Otherwise it is masked, and ends before that diagonal.
    """

    def __init__(self, context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        group = addresses(context, builder, signature.args[0], values[0])
        element = context.get_value_type(signature.args[0].types[0].dtype)
        offset, d = Value(builder, values[1]), Value(builder, values[2])
        self.side = side = TILE_BYTES // context.get_abi_sizeof(element)
        lines, diagonals = (
            Pointer(builder, group[x], I64) for x in ("line_addresses", "diagonals")
        )
        self.rows = [Pointer(builder, lines[k].value, element, side) + d for k in range(side)]
        for row in self.rows:
            (row + lines[side]).prefetch()
        self.masks: list[Value] = []
        steps = [d + k for k in range(side)]
        if signature.args[3] != types.none:
            stop, bounds = Value(builder, values[3]), Pointer(builder, group["line_bounds"], I32)
            steps = [step.minimum(stop - 1) for step in steps]  # the rest pile up on the last
            at = vectors.lane_numbers(builder, I32, side) + d.cast("trunc", I32)
            self.masks = [(at >= bounds[k]) & (at < bounds[side + k]) for k in range(side)]
        window = Pointer(builder, group["work"], element, side) + offset
        self.runs = [window + read_record(diagonals, DIAGONAL, step)["origin"] for step in steps]


@intrinsic
def _tile_in(typing: Any, group: Any, offset: Any, d: Any, stop: Any, sign: Any, blank: Any) -> Any:
    """``blank`` stands in for the entries that a line lacks."""
    number = group.types[0].dtype

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        tile = _Tile(context, builder, signature, values)
        factor = Value(builder, values[4]).spread(tile.side)
        other = factor * Value(builder, values[5])
        rows = [
            row.load_where(tile.masks[k], other) if tile.masks else row[0]
            for k, row in enumerate(tile.rows)
        ]
        # In reverse, so that the last diagonal is written after those that piled up on it.
        for run, column in zip(tile.runs[::-1], vectors.transpose(rows)[::-1], strict=True):
            run[0] = column * factor

    return types.void(group, types.int64, types.int64, stop, number, number), generate


@intrinsic
def _tile_out(typing: Any, group: Any, offset: Any, d: Any, stop: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        tile = _Tile(context, builder, signature, values)
        for k, column in enumerate(vectors.transpose([run[0] for run in tile.runs])):
            if tile.masks:
                tile.rows[k].store_where(tile.masks[k], column)
            else:
                tile.rows[k][0] = column

    return types.void(group, types.int64, types.int64, stop), generate


@helper
def copy_window(
    group: Group, operand: Any, offset: int, start: int, stop: int, sign: int, blank: float
) -> None:
    """Copy the diagonals from start up to stop into a window or, with a sign of 0, out of it."""
    diagonals = group.diagonals
    size = itemsize(group.work)
    width, side = BLOCK_BYTES // size, TILE_BYTES // size
    begin = finish = start
    for block in range(diagonals[start].low, diagonals[stop - 1].high, width):
        while diagonals[begin].high <= block:
            begin += 1
        while finish < stop and diagonals[finish].low <= block:
            finish += 1
        for p in range(block, block + width, side):
            d, low, high, last = _find_lines(group, operand, p, begin, finish, sign == 0)
            if sign != 0:
                _blank(group, offset + p, begin, d, blank)
                _blank(group, offset + p, last, finish, blank)
            while d < last:
                if d > high - side and high - low >= side and d < high:
                    d = high - side  # going over some diagonals again is cheaper than masking
                whole = low <= d <= high - side
                if sign != 0 and whole:
                    _tile_in(group, offset + p, d, None, sign, blank)
                elif sign != 0:
                    _tile_in(group, offset + p, d, last, sign, blank)
                elif whole:
                    _tile_out(group, offset + p, d, None)
                else:
                    _tile_out(group, offset + p, d, last)
                d += side


@inline
def _blank(group: Group, offset: int, start: int, stop: int, blank: float) -> None:
    for d in range(start, stop):
        for k in range(TILE_BYTES // itemsize(group.work)):
            group.work[unsigned(offset + group.diagonals[unsigned(d)].origin + k)] = blank


@intrinsic
def _find_lines(
    typing: Any, group: Any, operand: Any, p: Any, begin: Any, finish: Any, outward: Any
) -> Any:
    """Describe the lines of the tiles at a position, within the diagonals from begin up to finish.

    Returns the diagonals where the first and the last of the lines begin, and where they end.
    Gradients are zero beyond a pair's lengths, so outward a line is a whole row of the tensor,
    which spares most masks.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        arrays = addresses(context, builder, group, values[0])
        size = group.types[0].dtype.bitwidth // 8
        side = TILE_BYTES // size
        x = read_record(Pointer(builder, values[1], I64), OPERAND, 0)
        lanes = read_record(Pointer(builder, arrays["frame"], I64), FRAME, 0)["lanes"]
        p, begin, finish, outward = (Value(builder, value) for value in values[2:])
        shift = Value(builder, builder.cttz(lanes.value, ir.IntType(1)(1)))
        i = (vectors.lane_numbers(builder, I64, side) + p) >> shift
        pairs = Pointer(builder, arrays["pairs"], I64, side)[p & (lanes - 1)]
        row, left = i - x["source_span"], i + x["target_span"]
        row_stride = x["width"].where(outward, x["row_stride"])
        batch_stride = (x["height"] * x["width"]).where(outward, x["batch_stride"])
        entry = pairs * batch_stride + row * row_stride - left
        present = (row >= 0) & (row < x["height"]) & (pairs >= 0)
        address = entry.where(present, 0) * size + x["gradient"].where(outward, x["address"])
        Pointer(builder, arrays["line_addresses"], I64, side)[0] = address
        ahead = (lanes.like(2 * side) >> shift).maximum(2) * (row_stride - 1)
        Pointer(builder, arrays["line_addresses"], I64)[side] = ahead

        left, begin, finish, width = (
            v.cast("trunc", I32) for v in (left, begin, finish, x["width"])
        )
        first, last = (Pointer(builder, arrays[name], I32, side)[p] for name in ("first", "last"))
        first = left.where(outward, left.maximum(first)).maximum(begin)
        stop = (left + width).where(outward, last + 1).minimum(finish)
        present = present & (first < stop)
        first, stop = first.where(present, finish), stop.where(present, begin)
        bounds = Pointer(builder, arrays["line_bounds"], I32, side)
        bounds[0], bounds[side] = first, stop
        ends = [
            first.reduce("smin"),
            first.reduce("smax"),
            stop.reduce("smin"),
            stop.reduce("smax"),
        ]
        ends[3] = ends[3].maximum(ends[0])
        return cgutils.pack_array(builder, [end.cast("sext", I64).value for end in ends])

    return types.UniTuple(types.int64, 4)(
        group, operand, *[types.int64] * 3, types.boolean
    ), generate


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
    stride *= entries > 1
    for lane in range(frame.lanes):
        pair = group.lanes[lane]
        count = (pair.n if operand.kind == ROW else pair.m) + 1 - span
        if pair.n < operand.source_span or pair.m < operand.target_span:
            count = 0
        first = offset + span * step + lane
        if sign != 0:
            address = operand.address + pair.index * operand.batch_stride * itemsize(work)
            scores = view(address, 0, work.dtype)
            for k in range(count):
                work[unsigned(first + k * step)] = (
                    work.dtype.type(sign) * scores[unsigned(k * stride)]
                )
        elif pair.index >= 0:
            address = operand.gradient + pair.index * entries * itemsize(work)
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
    """Zero what the sweep will not write of the gradients of the group's pairs."""
    height, width = operand.height, operand.width
    for pair in group.lanes:
        if pair.index < 0:
            break
        address = operand.gradient + pair.index * height * width * itemsize(group.work)
        gradient = view(address, height * width, group.work.dtype)
        rows = min(max(pair.n + 1 - operand.source_span, 0), height)
        columns = min(max(pair.m + 1 - operand.target_span, 0), width)
        # Node (0, 0) is never swept, and short rows are cleared sooner all at once.
        partly = operand.kind == CELL and (banded or operand.source_span + operand.target_span == 0)
        if partly or columns < width < 64 or rows == 0 or columns == 0:
            rows = 0
        for row in range(rows if columns < width else 0):
            fill(gradient, row * width + columns, (row + 1) * width, 0.0)
        fill(gradient, rows * width, height * width, 0.0)
