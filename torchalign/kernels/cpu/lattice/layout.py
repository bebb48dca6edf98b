"""Where a group of lattices lies in a thread's workspace.

A group of L pairs is swept together. Row i of its pair l has the *position* p = i L + l, and node
(i, j) lies on the diagonal d = i + j. An anti-diagonal is then a flat run of positions, in which a
move of (di, dj) reads diagonal d - di - dj shifted by di L: always a contiguous slice. Runs are
rounded out to whole *blocks*, a block being one cache line of positions.

The workspace holds three kinds of buffer:

* A *strip* has one number for each position, and a margin on each side. Strips hold the last few
  diagonals (the rings), the paths' ends (the exits), and the scores and gradients that a whole row
  shares. Scores shared by a column are stored in reverse order, at (M - j) L + l, which is
  contiguous along a diagonal too.
* A *plane* has one move's weight at each node, diagonal after diagonal. Only the backward sweep
  and the tracing of paths need planes.
* A *window* is a few diagonals of a plane, small enough to stay in cache. Per-cell scores pass
  through one on their way in, and their gradients on the way out.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import helper, inline
from torchalign.kernels.cpu.runtime.memory import end, fill, itemsize, view

BLOCK_BYTES = 64
TILE_BYTES = 32
MAX_LANES = 32

CELL, ROW, COLUMN = range(3)
NEVER = 2**31 - 1
UNWANTED = -(2**62)


def _record(*fields: str) -> np.dtype:
    return np.dtype([(field, np.int64) for field in fields])


# One call, which its threads share. An address is 0 for what is absent.
JOB = np.dtype(
    [
        ("temperature", np.float64),
        *_record(
            "sign",  # -1 for costs
            "operands",
            "memory",
            "values",
            "source_lengths",
            "target_lengths",
            "order",
            "bands",
            "inputs",  # of the reader
            "samples",  # the number of paths to trace for each pair
            "noise",
            "paths",
            "last_nodes",
            # The remaining fields come from the plan.
            "batch",
            "height",  # the padded N
            "width",
            "lanes",
            "band",  # or -1
            "local",
            "channels",
            "parts",  # the strips of one value: its channels and, at T > 0, its mantissas
            "depth",  # the diagonals in a ring
            "states",
            "move_count",
            "end_count",
            "operand_count",
            "forward",
            "backward",
            "moves",
            "reader",
            "computed",  # the first operands, which the reader fills
            # Each thread's share of the memory. Offsets count elements from its start.
            "thread_bytes",
            "elements",
            "margin",
            "strip",
            "exits",
            "flows",  # the exits' probabilities
            "rings",
            "mantissas",
            "scratch",  # the reader's first strip
            "planes",
            "window",  # in diagonals
            # For `stripes`, where all threads sweep one pair.
            "stripe",  # its rows
            "halo",  # the most rows that a move passes
            "halos",  # the offset of the rows that stripes hand on
            "progress",  # the offset in bytes of each stripe's counter
            "give_way",  # the address of a function that lets other threads run, or 0
            "step",
            # Threads take their workspaces, and their groups or stripes, from these counters.
            "next_thread",
            "next_group",
        ).descr,
    ]
)
NEXT_THREAD, NEXT_GROUP = JOB.itemsize - 16, JOB.itemsize - 8

MOVE = _record("source_step", "target_step", "origin", "state", "end")  # end: an end state, or -1

# A score tensor, or its tangent.
OPERAND = _record(
    "address",
    "batch_stride",
    "row_stride",
    "column_stride",
    "gradient",  # the address of a contiguous tensor of the same shape, or 0 if it is not wanted
    "height",
    "width",
    "source_span",
    "target_span",
    "kind",
    "buffer",  # the offset of its window, or of two strips: scores, and mantissas or gradients
)

# A reader's two tensors with their strides, and the addresses of their contiguous gradients or 0.
INPUTS = _record(
    *(f"{x}{y}" for x in ("first", "second") for y in ("", "_batch", "_row", "_column")),
    "first_gradient",
    "second_gradient",
    "depth",  # the size of the first one's last axis
    "weights",
)
OPEN, READ, WRITE, CLOSE = range(4)
READER = types.void(*[types.int64] * 5)
"""It takes the addresses of the job and of a thread's memory, a phase, and a range of diagonals."""

# One group.
FRAME = _record(
    "lanes",  # L
    "rows",  # the longest source
    "columns",  # the longest target: M above
    "first_end",  # the first diagonal on which a pair ends
    "blocks",
    "strip",  # the distance between strips
    "exits",  # the offset of position 0 in the first exit strip
    "rings",
    "mantissas",  # a strip for each per-cell operand
    "parts",
    "plane",  # the distance between planes
    "planes",
    "scratch",
)

# One pair of a group. Unused lanes hold -1.
LANE = _record("n", "m", "index")

# A diagonal's positions are low <= p < high, and position p lies at origin + p in a plane.
DIAGONAL = _record("low", "high", "origin")

# Where an operand's scores and gradient lie just now. The gradient may be UNWANTED.
PLACE = _record("scores", "gradient", "kind")


class Group(NamedTuple):
    """A thread's workspace, and the tables that say what is where in it."""

    work: NDArray
    frame: Any
    lanes: NDArray
    diagonals: NDArray
    places: NDArray
    pairs: NDArray
    """The lanes' indices in the batch, repeated up to MAX_LANES."""
    line_addresses: NDArray
    """For each line of a tile, where its entry on diagonal 0 would be; then how far to prefetch."""
    line_bounds: NDArray
    """int32: the lines' first diagonals, then those after their last."""
    first: NDArray
    """int32: each position's first diagonal."""
    last: NDArray


def table_bytes(lanes: int, diagonals: int, operands: int, strip: int) -> int:
    """The memory that ``carve`` takes after the workspace itself."""
    records = lanes * LANE.itemsize + diagonals * DIAGONAL.itemsize + operands * PLACE.itemsize
    return FRAME.itemsize + records + 8 * (MAX_LANES + 2 * TILE_BYTES) + 8 * strip


@inline
def carve(job: Any, address: int, dtype: np.dtype) -> Group:
    """Lay a group's arrays over one thread's memory."""
    work = view(address, job.elements, dtype)
    first = view(end(work), job.strip, np.int32)
    last = view(end(first), job.strip, np.int32)
    frame = view(end(last), 1, FRAME)
    lanes = view(end(frame), job.lanes, LANE)
    diagonals = view(end(lanes), job.height + job.width + 1, DIAGONAL)
    places = view(end(diagonals), job.operand_count, PLACE)
    pairs = view(end(places), MAX_LANES, np.int64)
    addresses = view(end(pairs), TILE_BYTES, np.int64)
    bounds = view(end(addresses), TILE_BYTES, np.int32)
    return Group(work, frame[0], lanes, diagonals, places, pairs, addresses, bounds, first, last)


@helper
def mark_rows(group: Group, widest: int, bands: int) -> None:
    """Find each position's first and last diagonal. ``bands`` is an address, or 0."""
    frame, first, last = group.frame, group.first, group.last
    positions = frame.blocks * (BLOCK_BYTES // itemsize(group.work))
    fill(first, 0, positions, NEVER)
    fill(last, 0, positions, -1)
    for lane in range(frame.lanes):
        n, m = group.lanes[lane].n, group.lanes[lane].m
        band = widest
        if bands and n > 0:
            band = min(max(view(bands, 0, np.int64)[unsigned(group.lanes[lane].index)], 0), widest)
        if band < 0 or n == 0:
            for i in range(n + 1):
                p = unsigned(i * frame.lanes + lane)
                first[p], last[p] = i, i + m
            continue
        slack = (2 * band + 1) * max(n, m) // 2
        for i in range(n + 1):
            first[i * frame.lanes + lane] = i + max(0, -((slack - i * m) // n))
            last[i * frame.lanes + lane] = i + min(m, (i * m + slack) // n)


@helper
def mark_diagonals(group: Group) -> int:
    """Find each diagonal's run of blocks, and return their total size. Runs never move back."""
    frame, diagonals = group.frame, group.diagonals
    width = BLOCK_BYTES // itemsize(group.work)
    count = frame.rows + frame.columns + 1
    d = 0
    for block in range(frame.blocks):
        stop = 0
        for k in range(width):
            stop = max(stop, group.last[unsigned(block * width + k)] + 1)
        while d < stop:
            diagonals[d].low = block * width
            d += 1
    for rest in range(d, count):
        diagonals[rest].low = frame.blocks * width
    d = count
    for block in range(frame.blocks - 1, -1, -1):
        start = NEVER
        for k in range(width):
            start = min(start, group.first[unsigned(block * width + k)])
        while d > start:
            d -= 1
            diagonals[d].high = (block + 1) * width
    size = 0
    for d in range(count):
        diagonal = diagonals[d]
        diagonal.high = max(diagonal.high, diagonal.low)
        diagonal.origin = size - diagonal.low
        size += diagonal.high - diagonal.low
    return size


@helper
def clear_strip(job: Any, group: Group, strip: int, value: float) -> None:
    used = (max(group.frame.rows, group.frame.columns) + 1) * job.lanes
    width = BLOCK_BYTES // itemsize(group.work)
    fill(group.work, strip - job.margin, strip + -(-used // width) * width + job.margin, value)
