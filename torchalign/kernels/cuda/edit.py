"""The edit model's E step: look up scores, sweep, and add the marginals to the counts.

Both kernels here have a thread for each entry of a tensor [B, N or 1, M or 1], in order. They read
only what earlier launches on the stream wrote, so they have no barrier. Counts are added by atomic
operations, which nothing reads before the launch ends. Their order varies, so with deterministic
algorithms the reference adds them instead.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchalign.kernels import trials
from torchalign.kernels.batch import Batch
from torchalign.kernels.cuda import lattice, launch
from torchalign.kernels.cuda.launch import kernel
from torchalign.kernels.cuda.trust import trusted
from torchalign.kernels.reference import edit as reference

BATCH_CELLS = 1 << 23
BLOCK = tl.constexpr(512)

scores = reference.scores


def expect(table: Tensor, batch: Batch, hard: bool, counts: Tensor) -> Tensor:
    """Add the expected count of each edit, and return the log-likelihood. Stops are left out."""
    if torch.are_deterministic_algorithms_enabled() or not trusted(
        trials.Trial(trials.edit, table.dtype), table.device
    ):
        return reference.expect(table, batch, hard, counts)
    if table.shape != counts.shape or not counts.is_contiguous():
        raise ValueError(f"the counts do not fit a table of shape {list(table.shape)}")
    count, height, width = batch.shape()
    found = [table.new_empty(count, *size) for size in ((height, width), (height, 1), (1, width))]
    _start(_look_up, table.contiguous(), batch, found)
    value, marginals = lattice.marginals(reference.problem(found, batch, hard), [True] * 3)
    _start(_tally, counts, batch, marginals)
    return value.sum()


def _start(function: Any, table: Tensor, batch: Batch, tensors: list[Tensor]) -> None:
    for (reads, writes), cells in zip(reference.STEPS, tensors, strict=True):
        launch.start(
            function,
            math.ceil(cells.numel() / BLOCK.value),
            4,
            table.device,
            table=table,
            source=batch.source.contiguous(),
            target=batch.target.contiguous(),
            cells=cells,
            count=cells.numel(),
            height=cells.shape[1],
            width=cells.shape[2],
            sources=table.shape[0] * reads,
            targets=table.shape[1] * writes,
            stride=table.shape[1],
        )


@kernel
def _look_up(
    table: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    cells: tl.tensor,
    count: tl.int64,
    height: tl.int64,
    width: tl.int64,
    sources: tl.int32,
    targets: tl.int32,
    stride: tl.int64,
) -> None:
    cell, x, y = _symbols(source, target, count, height, width, sources, targets)
    tl.store(cells + cell, tl.log(tl.load(table + x * stride + y)), cell < count)


@kernel
def _tally(
    table: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    cells: tl.tensor,
    count: tl.int64,
    height: tl.int64,
    width: tl.int64,
    sources: tl.int32,
    targets: tl.int32,
    stride: tl.int64,
) -> None:
    cell, x, y = _symbols(source, target, count, height, width, sources, targets)
    marginal = tl.load(cells + cell, cell < count, 0)
    tl.atomic_add(table + x * stride + y, marginal, marginal != 0, sem="relaxed")


@triton.jit
def _symbols(
    source: tl.tensor,
    target: tl.tensor,
    count: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    sources: tl.tensor,
    targets: tl.tensor,
) -> tl.tuple:
    """This program's cells and their ids, clamped. A side with no symbols has the empty one."""
    cell = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    row = cell // width
    x = tl.load(source + row, (cell < count) & (sources > 0), 0)
    y = tl.load(target + row // height * width + cell % width, (cell < count) & (targets > 0), 0)
    x, y = tl.minimum(x, sources - 1), tl.minimum(y, targets - 1)
    return cell, tl.maximum(x, 0).to(tl.int64), tl.maximum(y, 0)
