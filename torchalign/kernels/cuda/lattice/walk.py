"""Walks paths back along the weights or pointers of a forward sweep, a thread for each path.

No thread reads what another writes: the weights come from a launch that the stream has finished,
and each path has its own row of the result. So there is no barrier.
"""

import math
from collections.abc import Sequence
from enum import Enum
from functools import cache
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.cuda.lattice.bands import NOTES, PITCH
from torchalign.kernels.cuda.runtime import launch
from torchalign.kernels.cuda.runtime.source import LANES, Source, Value
from torchalign.kernels.specs.recurrence import Recurrence, Trace


class Kind(Enum):
    """What a walk follows: a `Sweep`'s weights, those of `nodes`, or its pointers."""

    STRIPS, TABLE, RANKS = range(3)


def start(
    recurrence: Recurrence,
    dtype: torch.dtype,
    kind: Kind,
    arguments: dict[str, Any],
    ends: Tensor,
    noise: Tensor | None,
) -> Trace:
    """From ends [B, K or 1, 2]: the best paths, or one for each row of the noise."""
    shape = len(ends), (ends if noise is None else noise).shape[1]
    steps, ends = arguments["height"] + arguments["width"], ends.expand(*shape, 2)
    if noise is None:
        draws = ends.new_empty(1, dtype=torch.float64)
    elif (noise.shape, noise.dtype) == ((*shape, steps + 2), torch.float64):
        draws = noise.to(ends.device).contiguous()
    else:
        raise ValueError(f"the noise must be float64 [B, K, N + M + 2], got {noise.shape}")
    own = {"ends": ends, "ends_pair": ends.stride(0), "ends_draw": ends.stride(1), "noise": draws}
    own |= {"paths": ends.new_empty(*shape, steps), "draws": shape[1], "count": math.prod(shape)}
    kernel, programs = _walk(recurrence, dtype, kind), math.ceil(math.prod(shape) / LANES)
    launch.start(kernel, programs, 1, ends.device, **arguments, **own, noisy=int(noise is not None))
    return Trace(own["paths"], ends)


@cache
def _walk(recurrence: Recurrence, dtype: torch.dtype, kind: Kind) -> Any:
    source, moves = Source("walk", dtype), recurrence.moves
    height, width, draws = map(source.integer, ("height", "width", "draws"))
    path = source.thread()
    real, pair = path < source.integer("count", "int64"), path // draws
    strides = source.integer("ends_pair", "int64"), source.integer("ends_draw", "int64")
    ends = source.pointer("ends") + pair * strides[0] + path % draws * strides[1]
    i, j = (source.call("load", ends + k, real, 0).to("int32") for k in (0, 1))
    noise = source.pointer("noise") + path * (height + width + 2)
    paths = source.pointer("paths") + path * (height + width)
    first, pitch = pair * source.integer("nodes", "int64"), width.to("int64") + 1
    if kind is Kind.STRIPS:
        pitch = source.read(source.pointer("control") + pair * NOTES + PITCH, real).to("int64")
    noisy = real & source.flag("noisy")

    def draw(at: Value, masks: Sequence[Value], place: Value | int) -> Value:
        """The first index at which the running sum of weights passes a fraction of it, or -1."""
        shares = [source.load(at, k, mask, [source.zero])[0] for k, mask in enumerate(masks)]
        sums = list(accumulate(shares))
        # The last share must stay within reach of a fraction that rounds to 1.
        fraction = source.call("load", noise + place, noisy, 0.5).to(source.real)
        threshold = fraction.minimum(source.full(1 - torch.finfo(dtype).eps)) * sums[-1]
        index = source.full(-1, "int32")
        for k in reversed(range(len(sums))):
            index = (sums[k] > threshold).where(k, index)
        return index

    state, rank = source.full(recurrence.ends[0], "int32"), source.lane * 0
    if kind is Kind.RANKS:
        order = source.pointer("order") + pair * source.integer("order_stride", "int64")
        place = source.read(order + path % draws, real)
        end, rank = place // draws, (place % draws).to("int32")
    elif len(recurrence.ends) > 1:
        exits = source.pointer("exits") + pair * len(recurrence.ends)
        end = draw(exits, [real] * len(recurrence.ends), 0)
    for k, ending in enumerate(recurrence.ends if len(recurrence.ends) > 1 else ()):
        state = end.equals(k).where(ending, state)

    with source.loop(0, height + width, 1) as step:
        going, node = (state >= 0) & (i >= 0) & (j >= 0) & (i + j > 0), first + i * pitch + j
        if kind is Kind.RANKS:
            at = source.pointer("pointers") + (node * recurrence.states + state) * draws + rank
            pointer = source.read(at, going)
            chosen = going.where(pointer // draws, -1)
            source.assign([rank], [pointer % draws])
        else:
            at = source.pointer("weights") + node * len(moves)
            chosen = draw(at, [going & state.equals(move.state) for move in moves], step + 2)
        source.line(f"tl.store({paths + step}, {chosen}, {real})")
        after = [i, j, source.full(-1, "int32")]
        for k, move in enumerate(moves):
            origin = i - move.step[0], j - move.step[1], -1 if move.origin is None else move.origin
            after = [chosen.equals(k).where(*x) for x in zip(origin, after, strict=True)]
        source.assign([i, j, state], after)
    return source.compile()
