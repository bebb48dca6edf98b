"""The backward sweep: probability flows from the ends along the weights that were kept::

    flow[state, i, j] = its weight as an end + the flow along each move that leaves it
    flow along a move = flow[the state it enters] × its weight

A score's gradient is the flow along the moves that read it. Each entry is written once, by the
strip that has its row, so there are no atomic sums and the result is the same every time.

The weights and exits come from the forward launch, which the stream has finished. `strips` and
`tiles` say why the reads of the border and the stage are safe.
"""

import triton
import triton.language as tl

from torchalign.kernels.cuda import strips, tiles
from torchalign.kernels.cuda.launch import kernel
from torchalign.kernels.cuda.strips import CHUNK, DONE, LANES, Strip


@kernel
def backward(
    gradients: tl.tuple,
    source_lengths: tl.tensor,
    target_lengths: tl.tensor,
    progress: tl.tensor,
    border: tl.tensor,
    stage: tl.tensor,
    weights: tl.tensor,
    exits: tl.tensor,
    nodes: tl.tensor,
    padded: tl.int32,
    wanted: tl.int32,
    wide: tl.int32,
    batch: tl.int64,
    height: tl.int32,
    width: tl.int32,
    band: tl.int64,
    rows: tl.int32,
    groups: tl.int64,
    columns: tl.int64,
    temperature: tl.float64,
    wiring: tl.constexpr,
) -> None:
    """Wanted gradients have every row. One that is not wide gets the sum of each row."""
    dtype: tl.constexpr = exits.dtype.element_ty
    lengths, sizes = (source_lengths, target_lengths, padded), (batch, height, width, band)
    strip = strips.claim(progress, *lengths, *sizes, rows, groups, True)
    edge = strips.open_border(border, strip, groups, columns, wiring.crossing, wiring)
    operands = tiles.open_operands(gradients, wanted, wide, stage, strip, height, width, wiring)
    heat, zero = tl.full([], temperature, dtype), tl.full([LANES], 0, dtype)
    cold = 1 / tl.where(heat > 0, heat, 1)
    weights += strip.place * (width + rows) * (wiring.planes * LANES) + (strip.lane ^ (rows - 1))
    outermost = strip.depth >= rows - wiring.rows

    exits += strip.pair * (len(wiring.ends) + 1)
    if wiring.local:
        real = strip.pair < batch
        best, share = tl.load(exits, real, 0), 1 / tl.load(exits + 1, real, 1)
        winner = tl.load(nodes + strip.pair, real, 0) - strip.i * (width + 1)
    else:
        shares = ()
        for k in tl.static_range(len(wiring.ends)):
            shares += (tl.load(exits + k, strip.final, 0),)

    history = strips.repeated(strips.repeated(zero, len(wiring.links)), wiring.reach)
    sums = strips.repeated(zero, len(operands))
    seen = 0
    for begin in range(strip.start, strip.stop, CHUNK):
        end = tl.minimum(begin + CHUNK, strip.stop)
        seen = strips.wait(progress, strip, groups, seen, end + rows - 1)
        for clock in range(begin, end):
            j = width - clock + strip.depth
            inside = (j >= strip.first) & (j <= strip.last)
            kept = weights + (width + rows - 1 - clock).to(tl.int64) * (wiring.planes * LANES)
            if wiring.local:
                value = tl.load(kept + (wiring.planes - 1) * LANES, inside, 0)
                soft = tl.exp((value - best) * cold) * share
                ending = (tl.where(heat > 0, soft, (j == winner).to(dtype)),)
            else:
                ending = [tl.where(j == strip.last, share, 0) for share in shares]
            arriving = strips.receive(history, wiring.own, edge, strip, clock, wiring)
            moves = _flows(ending, arriving, kept, inside, wiring)
            links = ()
            for k in tl.static_range(len(wiring.links)):
                links += (strips.added(moves, wiring.along[k]),)
            history = strips.send(history, links, wiring.crossing, edge, inside & outermost, clock)
            offset, summed = (clock - begin) * LANES + strip.lane, ()
            for k in tl.static_range(len(operands)):
                gradient = strips.added(moves, wiring.readers[k])
                tl.store(operands[k].stage + offset, gradient, operands[k].wide)
                summed += (sums[k] + gradient,)
            sums = summed
        strips.publish(progress, strip, end)
        _unstage(operands, strip, width - begin)
    strips.publish(progress, strip, DONE)
    for k in tl.static_range(len(operands)):
        narrow = ((wanted & ~wide) >> k & 1) != 0
        tl.store(operands[k].row, sums[k], narrow & (operands[k].first <= strip.last))


@triton.jit
def _flows(
    ending: tl.tuple, arriving: tl.tuple, kept: tl.tensor, inside: tl.tensor, wiring: tl.constexpr
) -> tl.tuple:
    """The flow along each move into this diagonal's nodes."""
    states = ()
    for state in tl.static_range(len(wiring.into)):
        flow = strips.added(arriving, wiring.leaving[state])
        for k in tl.static_range(len(wiring.ends)):
            if wiring.ends[k] == state:
                flow += ending[k]
        states += (tl.where(inside, flow, 0),)
    moves = ()
    for k in tl.static_range(len(wiring.state)):
        moves += (states[wiring.state[k]] * tl.load(kept + k * LANES, inside, 0),)
    return moves


@triton.jit
def _unstage(operands: tl.tuple, strip: Strip, column: tl.tensor) -> None:
    for k in tl.static_range(len(operands)):
        if operands[k].wide:
            entries, present, staged = tiles.tile(operands[k], strip, column + strip.depth, -1)
            tl.store(entries, tl.load(staged, present), present)
