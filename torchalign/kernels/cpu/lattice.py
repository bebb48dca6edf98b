"""Launches the lattice sweep: chooses the groups, lays out the memory and fills in the job."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu import cells, layout, sweep, threads
from torchalign.kernels.cpu.layout import BLOCK_BYTES, CELL, COLUMN, JOB, ROW
from torchalign.kernels.recurrence import Problem, Recurrence, Trace

RUN_BYTES = 1024
"""Pairs are interleaved until a diagonal is this long: rounding it to blocks then costs little."""
WINDOW_BYTES = 512 * 1024
"""Smaller windows read the rows of a tensor in pieces too short for the prefetcher."""
CELLS_PER_THREAD = 8192
"""Less work than this is done sooner than handed to another thread."""


def total(problem: Problem) -> Tensor:
    """Each pair's value, [B]."""
    return _launch(problem)


def marginals(problem: Problem, wanted: Sequence[bool]) -> tuple[Tensor, list[Tensor]]:
    """Each pair's value, and its gradient with respect to each wanted score tensor."""
    gradients = _allocate(problem, wanted)
    return _launch(problem, gradients), [x for x in gradients if x is not None]


def curvature(problem: Problem, tangents: Sequence[Tensor]) -> list[Tensor]:
    """The derivative of every score tensor's gradient along the tangents, at T > 0."""
    gradients = _allocate(problem, [True] * len(tangents))
    _launch(problem._replace(scores=[*problem.scores, *tangents]), gradients)
    return [x for x in gradients if x is not None]


def trace(problem: Problem, noise: Tensor | None) -> tuple[Tensor, Trace]:
    """Each pair's value, and its best path (T = 0) or one sample for each row of the noise.

    The noise is float64 [B, K, N + M + 2], uniform in [0, 1).
    """
    shape = problem.scores[0].shape[0], 1 if noise is None else noise.shape[1]
    paths, ends = (_empty((*shape, size), torch.int64) for size in (sum(problem.size), 2))
    noise = None if noise is None else noise.contiguous()
    addresses = {"noise": _address(noise), "paths": paths.data_ptr(), "last_nodes": ends.data_ptr()}
    return _launch(problem, (), samples=shape[1], **addresses), Trace(paths, ends)


def _allocate(problem: Problem, wanted: Sequence[bool]) -> list[Tensor | None]:
    pairs = zip(problem.scores, wanted, strict=True)
    return [_empty(x.shape, x.dtype) if want else None for x, want in pairs]


def _empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    return torch.empty(shape, dtype=dtype, device="cpu")


def _launch(problem: Problem, gradients: Sequence[Tensor | None] = (), **tracing: int) -> Tensor:
    problem.check()
    like, (height, width) = problem.scores[0], problem.size
    batch = like.shape[0]
    values = _empty((batch,), like.dtype)
    if not batch:
        return values
    count = min(torch.get_num_threads(), batch, 1 + batch * height * width // CELLS_PER_THREAD)
    plan = _plan(
        problem.recurrence,
        like.element_size(),
        problem.size,
        tuple(x.shape[1:] for x in problem.scores),
        -(-batch // count),
        problem.temperature > 0,
        problem.band,
        bool(gradients),
        bool(tracing),
    )
    # These names keep alive what the job only points to.
    scores = [
        x.contiguous() if kind == CELL and x.stride(2) != 1 else x
        for x, kind in zip(problem.scores, plan.kinds, strict=True)
    ]
    operands = plan.operands.copy()
    for k, x in enumerate(scores):
        strides = [0 if size == 1 else step for size, step in zip(x.shape, x.stride(), strict=True)]
        gradient = gradients[k] if k < len(gradients) else None
        operands[k, :5] = x.data_ptr(), *strides, _address(gradient)
    source_lengths, target_lengths = (
        None if x is None else x.contiguous()
        for x in (problem.source_lengths, problem.target_lengths)
    )
    order = _order(source_lengths, target_lengths, plan.lanes)
    memory = np.empty(count * plan.thread_bytes + BLOCK_BYTES, np.uint8)
    fields = plan.job | tracing
    fields.update(
        batch=batch,
        sign=-1 if problem.costs else 1,
        operands=operands.ctypes.data,
        source_lengths=_address(source_lengths),
        target_lengths=_address(target_lengths),
        order=0 if order is None else order.ctypes.data,
        values=values.data_ptr(),
        memory=_round_up(memory.ctypes.data, BLOCK_BYTES),
        temperature=problem.usable_temperature(),
    )
    job = np.array(tuple(fields.values()), JOB)
    threads.team(plan.driver, job.ctypes.data, min(count, -(-batch // plan.lanes)))
    return values


def _order(source: Tensor | None, target: Tensor | None, lanes: int) -> NDArray | None:
    """Put pairs of like shape next to each other, and the long ones first."""
    lengths = [x.numpy() for x in (source, target) if x is not None]
    if not lengths:
        return None
    order = np.argsort(-lengths[0])
    if len(lengths) == 2 and lanes > 1:
        slab = lanes * max(1, round(math.sqrt(len(order) / lanes)))
        order = order[np.argsort((np.arange(len(order)) // slab << 32) - lengths[1][order])]
    return order


class _Plan(NamedTuple):
    """What is the same in all calls of one shape."""

    driver: Any
    job: dict[str, Any]
    operands: NDArray
    kinds: list[int]
    lanes: int
    thread_bytes: int


@lru_cache(maxsize=1024)
def _plan(
    recurrence: Recurrence,
    itemsize: int,
    size: tuple[int, int],
    shapes: tuple[tuple[int, ...], ...],
    pairs_per_thread: int,
    soft: bool,
    band: int | None,
    backward: bool,
    tracing: bool,
) -> _Plan:
    height, width = size
    block = BLOCK_BYTES // itemsize
    channels = len(shapes) // len(recurrence.spans)
    moves, ends, depth = len(recurrence.moves), len(recurrence.ends), recurrence.reach + 1
    band = None if band is None else min(band, max(size))
    across = min(size) + 1 if band is None else min(*size, 2 * band + 1) + 1
    lanes = 1
    while 2 * lanes <= min(block, pairs_per_thread) and lanes * across * itemsize < RUN_BYTES:
        lanes *= 2

    margin = _round_up(depth * lanes, block)
    strip = _round_up((max(size) + 1) * lanes, block) + 2 * margin
    run = _round_up((min(size) + 1) * lanes, block) + block
    window = max(32, WINDOW_BYTES // (run * itemsize) // 16 * 16)
    window = min(window, height + width + 1)
    exits, flows, rings = (margin + k * ends * channels * strip for k in range(3))
    terms = rings + moves * depth * channels * strip
    offset = terms - margin + max(moves, 2) * channels * strip
    operands, kinds = [], []
    for (rows, columns), (a, b) in zip(shapes, recurrence.spans * channels, strict=True):
        whole = (rows, columns) == (max(height + 1 - a, 0), max(width + 1 - b, 0))
        kinds.append(CELL if whole else ROW if columns == 1 else COLUMN)
        start = offset if whole else offset + margin
        operands.append((0, 0, 0, 0, 0, rows, columns, a, b, kinds[-1], start))
        offset += window * run if whole else 2 * strip
    plane = (height + 1) * (width + 1) * lanes + 2 * block * (height + width + 1)
    planes = (moves + 2 * ends * recurrence.local) * channels if backward or tracing else 0
    elements = _round_up(offset + planes * plane, block)
    tables = layout.table_bytes(lanes, height + width + 1, len(shapes), strip)
    thread_bytes = _round_up(elements * itemsize + tables, 4096)

    variant = cells.Variant(recurrence, itemsize, soft, band is not None, planes > 0, channels)
    reverse = variant._replace(soft=True, banded=False)
    job: dict[str, Any] = dict.fromkeys(JOB.names or (), 0)
    job.update(
        height=height,
        width=width,
        lanes=lanes,
        band=-1 if band is None else band,
        local=recurrence.local,
        channels=channels,
        depth=depth,
        states=recurrence.states,
        move_count=moves,
        end_count=ends,
        operand_count=len(shapes),
        forward=cells.compiled(variant, "forward").address,
        backward=cells.compiled(reverse, "backward").address if backward else 0,
        moves=move_table(recurrence).ctypes.data,
        thread_bytes=thread_bytes,
        elements=elements,
        margin=margin,
        strip=strip,
        exits=exits,
        flows=flows,
        rings=rings,
        terms=terms,
        planes=offset,
        window=window,
    )
    driver = sweep.compiled(itemsize)
    return _Plan(driver, job, np.array(operands), kinds, lanes, thread_bytes)


@cache
def move_table(recurrence: Recurrence) -> NDArray:
    """A recurrence's moves, and beside them its end states, as kernels read them."""
    ends = [*recurrence.ends, *[-1] * (len(recurrence.moves) - len(recurrence.ends))]
    return np.array(
        [
            (*move.step, -1 if move.origin is None else move.origin, move.state, end)
            for move, end in zip(recurrence.moves, ends, strict=True)
        ],
        layout.MOVE,
    )


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _round_up(number: int, unit: int) -> int:
    return -(-number // unit) * unit
