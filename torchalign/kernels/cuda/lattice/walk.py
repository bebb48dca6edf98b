"""Walks paths back along the weights that the forward sweep kept, a thread for each path.

No thread reads what another writes: the weights come from a launch that the stream has finished,
and each path has its own row of the result. So there is no barrier.
"""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate
from typing import Any

import torch

from torchalign.kernels.cuda.lattice.bands import NOTES, PITCH
from torchalign.kernels.cuda.runtime.source import LANES, Source, Value
from torchalign.kernels.specs.recurrence import Recurrence


@cache
def walk(recurrence: Recurrence, dtype: torch.dtype) -> Any:
    """The kernel. From ``ends`` [B, 2] it fills ``paths`` [B, K, N + M]."""
    source, moves = Source("walk", dtype), recurrence.moves
    height, width = source.integer("height"), source.integer("width")
    path = source.call("program_id", 0).to("int64") * LANES + source.lane
    real, pair = path < source.integer("count", "int64"), path // source.integer("draws", "int64")
    ends = source.pointer("ends") + pair * 2
    i, j = (source.call("load", ends + k, real, 0).to("int32") for k in (0, 1))
    noise = source.pointer("noise") + path * (height + width + 2)
    paths = source.pointer("paths") + path * (height + width)
    first = pair * source.integer("nodes", "int64")
    pitch = source.call("load", source.pointer("control") + pair * NOTES + PITCH, real, 0).to(
        "int64"
    )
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
    if len(recurrence.ends) > 1:
        exits = source.pointer("exits") + pair * len(recurrence.ends)
        end = draw(exits, [real] * len(recurrence.ends), 0)
        for k, ending in enumerate(recurrence.ends):
            state = end.equals(k).where(ending, state)

    with source.loop(0, height + width, 1) as step:
        going = (state >= 0) & (i >= 0) & (j >= 0) & (i + j > 0)
        at = source.pointer("weights") + (first + i * pitch + j) * len(moves)
        chosen = draw(at, [going & state.equals(move.state) for move in moves], step + 2)
        source.line(f"tl.store({paths + step}, {chosen}, {real})")
        after = [i, j, source.full(-1, "int32")]
        for k, move in enumerate(moves):
            origin = i - move.step[0], j - move.step[1], -1 if move.origin is None else move.origin
            after = [chosen.equals(k).where(*x) for x in zip(origin, after, strict=True)]
        source.assign([i, j, state], after)
    return source.compile()
