"""Walks paths back along the weights or pointers of a forward sweep, a thread for each path.

No thread reads what another writes: the weights come from a launch that the stream has finished,
and each path has its own row of the result. So there is no barrier.
"""

import math
from collections.abc import Sequence
from enum import Enum
from functools import cache, partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.cuda.lattice import bands
from torchalign.kernels.cuda.lattice.bands import END_COLUMN, END_ROW, NOTES, PITCH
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
    values: Tensor,
    noise: Tensor | None,
) -> Trace:
    """For values [B, K or 1]: the best paths, or one for each row of the noise.

    A `Sweep` has noted where they end. Otherwise a local path ends in the exit that ``order``
    [B, K] names, and so does a ranked one, which there has its rank too.
    """
    shape = len(values), (values if noise is None else noise).shape[1]
    steps, new = (
        arguments["height"] + arguments["width"],
        partial(values.new_empty, dtype=torch.int64),
    )
    if noise is None:
        draws = values.new_empty(1, dtype=torch.float64)
    elif (noise.shape, noise.dtype) == ((*shape, steps + 2), torch.float64):
        draws = noise.to(values.device).contiguous()
    else:
        raise ValueError(
            f"the noise must be float64 [B, K, N + M + 2], got {noise.dtype} {noise.shape}"
        )
    own: dict[str, Any] = {"values": values, "values_pair": values.stride(0), "noise": draws}
    own |= {"paths": new(*shape, steps), "ends": new(*shape, 2), "noisy": int(noise is not None)}
    own |= {"draws": shape[1], "count": math.prod(shape)}
    kernel, programs = _walk(recurrence, dtype, kind), math.ceil(math.prod(shape) / LANES)
    launch.start(kernel, programs, 1, values.device, **arguments, **own)
    return Trace(own["paths"], own["ends"])


@cache
def _walk(recurrence: Recurrence, dtype: torch.dtype, kind: Kind) -> Any:
    source, moves = Source("walk", dtype), recurrence.moves
    height, width, draws = map(source.integer, ("height", "width", "draws"))
    path = source.thread()
    real, pair = path < source.integer("count", "int64"), path // draws
    noise = source.pointer("noise") + path * (height + width + 2)
    paths = source.pointer("paths") + path * (height + width)
    first, pitch = pair * source.integer("nodes", "int64"), width.to("int64") + 1
    ranked, place = kind is Kind.RANKS, path * 0
    if ranked or (recurrence.local and kind is Kind.TABLE):
        order = source.pointer("order") + pair * source.integer("order_pair", "int64")
        place = source.read(order + path % draws, real)
    end, rank = place // draws if ranked else place, (place % draws).to("int32")
    if kind is Kind.STRIPS:
        notes = source.pointer("control") + pair * NOTES
        pitch = source.read(notes + PITCH, real).to("int64")
        last = [source.read(notes + k, real).maximum(0) for k in (END_ROW, END_COLUMN)]
    elif recurrence.local:
        last = [(end // pitch).minimum(height), end % pitch]
    else:
        last = bands.read(source, pair, real, False)[:2]
    at = source.pointer("values") + pair * source.integer("values_pair", "int64")
    value = source.read(at + path % draws if ranked else at, real, source.never)
    found = source.call("abs", value) < source.zero - source.never
    i, j = (found.where(x, 0).to("int32") for x in last)
    for k, x in enumerate([i, j]):
        source.write(source.pointer("ends") + path * 2 + k, real, x)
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

    state = source.full(recurrence.ends[0], "int32")
    if len(recurrence.ends) > 1 and not ranked:
        exits = source.pointer("exits") + pair * len(recurrence.ends)
        end = draw(exits, [real] * len(recurrence.ends), 0)
    for k, ending in enumerate(recurrence.ends if len(recurrence.ends) > 1 else ()):
        state = end.equals(k).where(ending, state)

    with source.loop(0, height + width, 1) as step:
        going, node = (state >= 0) & (i >= 0) & (j >= 0) & (i + j > 0), first + i * pitch + j
        if ranked:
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
