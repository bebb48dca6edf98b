"""Squared Euclidean distances between the rows of x [B, N, D] and y [B, M, D], and their gradients.

They are sums of squared differences, which lose no digits and so need no float64. A program takes a
tile of its result and sums in order. It reads nothing that the launch writes, so it has no barrier.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import product, repeat
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels import self_checks
from torchalign.kernels.cuda.runtime import launch
from torchalign.kernels.cuda.runtime.first_use import verified
from torchalign.kernels.cuda.runtime.source import Source, Value
from torchalign.kernels.reference.lattice import distances as reference

SIDE = 32
"""Of the tile of one warp."""
ROWS, COLUMNS = 8, 4
"""Of one lane, which so loads 12 numbers for 32 terms."""


def squared(x: Tensor, y: Tensor) -> Tensor:
    """[B, N, M]."""
    return _start(x, y.mT, None) if _verified(x) else reference.squared(x, y)


def gradients(x: Tensor, y: Tensor, upstream: Tensor, wanted: Sequence[bool]) -> list[Tensor]:
    """Of ``squared(x, y) · upstream``, for those of x and y that are wanted."""
    if not _verified(x):
        return reference.gradients(x, y, upstream, wanted)
    sides = (upstream, y, x), (upstream.mT, x, y)
    return [_start(*side) for side, want in zip(sides, wanted, strict=True) if want]


def _verified(x: Tensor) -> bool:
    return verified(self_checks.SelfCheck(self_checks.distances, x.dtype), x.device)


def _start(left: Tensor, right: Tensor, own: Tensor | None) -> Tensor:
    (batch, height, depth), width = left.shape, right.shape[2]
    result = left.new_empty(batch, height, width)
    down, across = math.ceil(height / SIDE), math.ceil(width / SIDE)
    launch.start(
        _kernel(left.dtype, own is not None),
        batch * down * across,
        1,
        left.device,
        left=left,
        right=right.contiguous(),
        own=own if own is None else own.contiguous(),
        result=result,
        **dict(zip(("pair_stride", "row_stride", "step"), left.stride(), strict=True)),
        height=height,
        width=width,
        depth=depth,
        down=down,
        across=across,
    )
    return result


@cache
def _kernel(dtype: torch.dtype, gradient: bool) -> Any:
    """Like a matrix product, but its terms are ``(left[i, k] - right[k, j])²``.

    For a gradient they are ``2 left[i, k] (own[i, j] - right[k, j])``.
    """
    source = Source("distance_gradient" if gradient else "distances", dtype)
    names = "height", "width", "depth", "down", "across"
    height, width, depth, down, across = map(source.integer, names)
    names64 = "pair_stride", "row_stride", "step"
    pair_stride, row_stride, step = (source.integer(name, "int64") for name in names64)
    program, apart = source.call("program_id", 0), SIDE // COLUMNS
    pair = (program // (down * across)).to("int64")
    top = program // across % down * SIDE + source.lane // apart * ROWS
    first = program % across * SIDE + source.lane % apart
    rows, columns = [top + k for k in range(ROWS)], [first + k * apart for k in range(COLUMNS)]
    real_rows, real_columns = [i < height for i in rows], [j < width for j in columns]
    start = source.pointer("left") + pair * pair_stride
    lefts = [start + i.to("int64") * row_stride for i in rows]
    right = source.pointer("right") + pair * depth * width + first
    cells = list(product(range(ROWS), range(COLUMNS)))

    def place(name: str, r: int, c: int) -> tuple[Value, int, Value]:
        at = source.pointer(name) + (pair * height + rows[r]) * width + first
        return at, c * apart, real_rows[r] & real_columns[c]

    own = {x: source.load(*place("own", *x), [source.zero])[0] for x in cells if gradient}
    totals = [source.variable(source.zero) for _ in cells]
    with source.loop(0, depth, 1):
        a = [source.load(*x, [source.zero])[0] for x in zip(lefts, repeat(0), real_rows)]
        b = [source.load(right, c * apart, x, [source.zero])[0] for c, x in enumerate(real_columns)]
        sums = []
        for (r, c), total in zip(cells, totals, strict=True):
            difference = (own[r, c] if gradient else a[r]) - b[c]
            sums.append(source.call("fma", a[r] if gradient else difference, difference, total))
        source.assign([*totals, *lefts, right], [*sums, *(x + step for x in lefts), right + width])
    for cell, total in zip(cells, totals, strict=True):
        # An infinite input gives NaN, as in the reference: its gradient would be NaN anyway.
        result = total * 2 if gradient else source.call("fma", total, source.zero, total)
        source.store(*place("result", *cell), [result])
    return source.compile()
