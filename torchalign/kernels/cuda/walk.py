"""Walks paths back along the weights that the forward sweep kept, a thread for each path.

No thread reads what another writes: the weights come from a launch that the stream has finished,
and each path has its own row of the result. So there is no barrier.
"""

import triton
import triton.language as tl

from torchalign.kernels.cuda.launch import kernel
from torchalign.kernels.cuda.strips import LANES

PATHS = tl.constexpr(256)


@kernel
def walk(
    weights: tl.tensor,
    exits: tl.tensor,
    noise: tl.tensor,
    ends: tl.tensor,
    paths: tl.tensor,
    noisy: tl.int32,
    draws: tl.int64,
    count: tl.int64,
    height: tl.int32,
    width: tl.int32,
    rows: tl.int32,
    groups: tl.int64,
    wiring: tl.constexpr,
) -> None:
    """From ``ends`` [B, 2], fill ``paths`` [B, K, N + M]. With no noise every draw is one half."""
    path = tl.program_id(0).to(tl.int64) * PATHS + tl.arange(0, PATHS)
    real, pair = path < count, path // draws
    i, j = tl.load(ends + 2 * pair, real, 0), tl.load(ends + 2 * pair + 1, real, 0)
    i, j = i.to(tl.int32), j.to(tl.int32)
    noise += path * (height + width + 2)
    paths += path * (height + width)
    group, lane = pair * rows // LANES, pair * rows % LANES

    state = tl.full([PATHS], wiring.ends[0], tl.int32)
    if len(wiring.ends) > 1:
        endings = ()
        for k in tl.static_range(len(wiring.ends)):
            endings += (tl.load(exits + pair * (len(wiring.ends) + 1) + k, real, 0),)
        end = _draw(endings, tl.load(noise, real & (noisy != 0), 0.5))
        for k in tl.static_range(1, len(wiring.ends)):
            state = tl.where(end == k, wiring.ends[k], state)

    for step in range(height + width):
        going = (state >= 0) & (i >= 0) & (j >= 0) & (i + j > 0)
        tick = (i // rows * groups + group) * (width + rows) + j + i % rows
        kept, shares = weights + tick * (wiring.planes * LANES) + lane + i % rows, ()
        for k in tl.static_range(len(wiring.state)):
            shares += (tl.load(kept + k * LANES, going & (state == wiring.state[k]), 0),)
        move = _draw(shares, tl.load(noise + step + 2, going & (noisy != 0), 0.5))
        move = tl.where(going, move, -1)
        tl.store(paths + step, move, real)
        state = tl.full([PATHS], -1, tl.int32)
        for k in tl.static_range(len(wiring.state)):
            i = tl.where(move == k, i - wiring.steps[k][0], i)
            j = tl.where(move == k, j - wiring.steps[k][1], j)
            if wiring.link[k] >= 0:
                state = tl.where(move == k, wiring.origins[wiring.link[k]], state)


@triton.jit
def _draw(shares: tl.tuple, uniform: tl.tensor) -> tl.tensor:
    """The first index at which the running sum passes a fraction of the total, or -1."""
    sums = (shares[0].to(tl.float64),)
    for k in tl.static_range(1, len(shares)):
        sums += (sums[k - 1] + shares[k],)
    index, threshold = tl.full([PATHS], -1, tl.int32), uniform * sums[len(shares) - 1]
    for k in tl.static_range(len(shares) - 1, -1, -1):
        index = tl.where(sums[k] > threshold, k, index)
    return index
