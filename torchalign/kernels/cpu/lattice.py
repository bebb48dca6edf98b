"""Launches the lattice sweep. For short pairs this Python is a good part of the time."""

import math
import struct
import threading
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu import threads
from torchalign.kernels.cpu.layout import CELL, JOB, OPERAND
from torchalign.kernels.cpu.plan import plan, round_up
from torchalign.kernels.recurrence import Problem, Trace

KEPT_BYTES = 64 << 20
"""A workspace up to this size is kept for the next call, which then has no page faults."""

_CALL = struct.Struct("d11q")  # the first fields of a job
_TENSOR = struct.Struct("5q")  # the first fields of an operand
_kept = threading.local()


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
    paths, ends = (
        problem.scores[0].new_empty((*shape, size), dtype=torch.int64)
        for size in (sum(problem.size), 2)
    )
    if noise is not None:
        noise = noise.contiguous()
        if (noise.shape, noise.dtype) != ((*shape, sum(problem.size) + 2), torch.float64):
            raise ValueError(f"the noise must be float64 [B, K, N + M + 2], got {noise.shape}")
    tracing = shape[1], _address(noise), paths.data_ptr(), ends.data_ptr()
    return _launch(problem, tracing=tracing), Trace(paths, ends)


def _allocate(problem: Problem, wanted: Sequence[bool]) -> list[Tensor | None]:
    pairs = zip(problem.scores, wanted, strict=True)
    return [x.new_empty(x.shape) if want else None for x, want in pairs]


def _launch(
    problem: Problem, gradients: Sequence[Tensor | None] = (), tracing: tuple[int, ...] = ()
) -> Tensor:
    like = problem.scores[0]
    driver, header, kinds, lanes, count, size = plan(
        problem.recurrence,
        problem.signature(),
        torch.get_num_threads(),
        problem.temperature > 0,
        problem.band,
        bool(gradients),
        bool(tracing),
    )
    # These names keep alive what the job only points to.
    values, scores = like.new_empty(like.shape[0]), list(problem.scores)
    lengths = [
        x if x is None else x.contiguous() for x in (problem.source_lengths, problem.target_lengths)
    ]
    order = _order(lengths, lanes)
    start = round_up(len(header), 4096)
    memory, address = _workspace(start + size)

    memory[: len(header)] = header
    _CALL.pack_into(
        memory,
        0,
        problem.usable_temperature(),
        -1 if problem.costs else 1,
        address + JOB.itemsize,
        address + start,
        values.data_ptr(),
        *map(_address, lengths),
        0 if order is None else order.ctypes.data,
        *(tracing or (0, 0, 0, 0)),
    )
    for k, x in enumerate(scores):
        if kinds[k] == CELL and x.stride(2) != 1:
            x = scores[k] = x.contiguous()
        gradient = _address(gradients[k]) if k < len(gradients) else 0
        at = JOB.itemsize + k * OPERAND.itemsize
        _TENSOR.pack_into(memory, at, x.data_ptr(), *x.stride(), gradient)
    threads.team(driver, address, count)
    return values


def _workspace(size: int) -> tuple[memoryview, int]:
    """Memory that begins on a page, and its address."""
    workspace = getattr(_kept, "workspace", None)
    if workspace is None or len(workspace[0]) < size:
        array = np.empty(size + 4096, np.uint8)
        address = round_up(array.ctypes.data, 4096)
        workspace = array[address - array.ctypes.data :].data, address
        if size <= KEPT_BYTES:
            _kept.workspace = workspace
    return workspace


def _order(lengths: list[Tensor | None], lanes: int) -> NDArray | None:
    """Put pairs of like shape next to each other, and the long ones first."""
    keys = [x.numpy() for x in lengths if x is not None]
    if not keys:
        return None
    order = (-keys[0]).argsort()
    if len(keys) == 2 and lanes > 1:
        slab = lanes * max(1, round(math.sqrt(len(order) / lanes)))
        order = order[((np.arange(len(order)) // slab << 32) - keys[1][order]).argsort()]
    return order


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()
