"""Moves scores and gradients between the caller's rows and a strip's diagonals.

Along a diagonal, neighbouring lanes are a whole row apart in a [B, N, M] tensor. So before each
chunk of ticks a program reads a tile row by row, ``CHUNK`` adjacent entries from each, and writes
it tick by tick to its own stage, [wide tensor, tick, lane]. Gradients go out the opposite way.
Every access is thus to adjacent addresses. A tensor whose columns share one entry is not staged:
each lane holds its row's entry in a register.

Different threads write and read an entry of the stage. Each chunk has the barrier of `wait` before
its ticks and that of `publish` after them, and tiles move only outside those two.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchalign.kernels.cuda.strips import CHUNK, LANES, Strip


class Operand(NamedTuple):
    """One score tensor or gradient, as a strip sees it."""

    row: tl.tensor
    """[LANES]: the address that column 0 would have."""
    first: tl.tensor
    """[LANES]: the first column that has an entry."""
    wide: tl.tensor
    """Whether each column has an entry of its own."""
    stage: tl.tensor


@triton.jit
def open_operands(
    tensors: tl.tuple,
    tall: tl.tensor,
    wide: tl.tensor,
    stage: tl.tensor,
    strip: Strip,
    height: tl.tensor,
    width: tl.tensor,
    wiring: tl.constexpr,
) -> tl.tuple:
    """Bit k of ``tall`` and of ``wide`` says that contiguous tensor k has that axis in full."""
    operands = ()
    stage += strip.ticket * (CHUNK * LANES)
    for k in tl.static_range(len(tensors)):
        is_tall, is_wide = (tall >> k & 1) != 0, (wide >> k & 1) != 0
        i = strip.i - wiring.spans[k][0]
        row = tl.where(is_tall, strip.pair * (height + 1 - wiring.spans[k][0]) + i, strip.pair)
        row = tl.where(is_wide, row * (width + 1 - wiring.spans[k][1]) - wiring.spans[k][1], row)
        first = tl.where(i >= 0, tl.maximum(strip.first, wiring.spans[k][1]), width + 1)
        operands += (Operand(tensors[k] + row, first, is_wide, stage),)
        stage += is_wide.to(tl.int64) * tl.num_programs(0) * (CHUNK * LANES)
    return operands


@triton.jit
def tile(operand: Operand, strip: Strip, j: tl.tensor, step: tl.constexpr) -> tl.tuple:
    """From each lane's column j on: the entries [LANES, CHUNK], which exist, and their stage."""
    # These gathers move nothing. They stop the compiler from keeping the bounds and addresses of
    # all the tile's rows in each thread's registers throughout the sweep, which would spill.
    first = tl.gather(operand.first - j, strip.lane, 0)
    last = tl.gather(strip.last - j, strip.lane, 0)
    row = tl.gather((operand.row + j).to(tl.int64), strip.lane, 0).to(operand.row.dtype)
    ticks = tl.arange(0, CHUNK)[None, :]
    present = (ticks * step >= first[:, None]) & (ticks * step <= last[:, None])
    staged = operand.stage + (ticks * LANES + strip.lane[:, None])
    return row[:, None] + ticks * step, present, staged
