"""The forward sweep, for any recurrence::

    value[state, i, j] = T log sum over the moves into state of exp((origin's value + scores) / T)

On request it keeps each move's softmax weight, as [program, tick, move, lane]: a warp stores 32
adjacent numbers at a time. `strips` and `tiles` give the layouts of the border and the stage, and
why their reads are safe. Weights are read only by later launches on the same stream. The tally of
local paths goes from strip to strip like the border, under the last release.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchalign.kernels.cuda import strips, tiles
from torchalign.kernels.cuda.launch import kernel
from torchalign.kernels.cuda.strips import CHUNK, DONE, LANES, NEVER, Strip


class Tally(NamedTuple):
    """The local paths so far. Their value is ``best + T log mass``, whose terms stay apart so that
    equally good paths share their weight even when ``T log mass`` is lost in rounding."""

    best: tl.tensor
    mass: tl.tensor
    node: tl.tensor
    """``i (M + 1) + j`` where the first best path ends."""


@kernel
def forward(
    scores: tl.tuple,
    source_lengths: tl.tensor,
    target_lengths: tl.tensor,
    progress: tl.tensor,
    border: tl.tensor,
    stage: tl.tensor,
    weights: tl.tensor,
    exits: tl.tensor,
    nodes: tl.tensor,
    totals: tl.tensor,
    padded: tl.int32,
    tall: tl.int32,
    wide: tl.int32,
    keep: tl.int32,
    sign: tl.int32,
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
    """``exits`` [B, ends + 1] gets each end's weight or, if local, the tally's best and mass."""
    dtype: tl.constexpr = totals.dtype.element_ty
    states: tl.constexpr = len(wiring.into)
    lengths, sizes = (source_lengths, target_lengths, padded), (batch, height, width, band)
    strip = strips.claim(progress, *lengths, *sizes, rows, groups, False)
    edge = strips.open_border(border, strip, groups, columns, states, wiring)
    operands = tiles.open_operands(scores, tall, wide, stage, strip, height, width, wiring)
    heat, never = tl.full([], temperature, dtype), tl.full([LANES], NEVER, dtype)
    cold = 1 / tl.where(heat > 0, heat, 1)
    held = ()
    for k in tl.static_range(len(operands)):
        present = ~operands[k].wide & (operands[k].first <= strip.last)
        held += (tl.where(present, sign * tl.load(operands[k].row, present), never),)
    weights += strip.place * (width + rows) * (wiring.planes * LANES) + strip.lane
    outermost = strip.depth >= rows - wiring.rows

    history = strips.repeated(strips.repeated(never, states), wiring.reach)
    last = strips.repeated(never, states)
    tally = Tally(never, tl.full([LANES], 0, dtype), tl.full([LANES], 0, tl.int64))
    seen = 0
    for begin in range(strip.start, strip.stop, CHUNK):
        end = tl.minimum(begin + CHUNK, strip.stop)
        _stage(operands, strip, begin, sign)
        seen = strips.wait(progress, strip, groups, seen, end + rows - 1)
        for clock in range(begin, end):
            j = clock - strip.depth
            inside = (j >= strip.first) & (j <= strip.last)
            offset, entries = (clock - begin) * LANES + strip.lane, ()
            for k in tl.static_range(len(operands)):
                entry = held[k]
                if wiring.spans[k][1] > 0:  # the first columns have none
                    entry = tl.where(j >= wiring.spans[k][1], entry, never)
                entries += (tl.load(operands[k].stage + offset, operands[k].wide, entry),)
            origins = strips.receive(history, wiring.origins, edge, strip, clock, wiring)
            kept, values = weights + tl.cast(clock, tl.int64) * (wiring.planes * LANES), ()
            for state in tl.static_range(states):
                candidates = _candidates(origins, entries, wiring.into[state], wiring)
                value, shares = _choose(candidates, heat, cold)
                for k in tl.static_range(len(shares)):
                    tl.store(kept + wiring.into[state][k] * LANES, shares[k], keep != 0)
                if state == 0 and not wiring.local:
                    value = tl.where((strip.i == 0) & (j == 0), 0, value)
                values += (tl.where(inside, value, never),)
            history = strips.send(history, values, states, edge, inside & outermost, clock)
            if wiring.local:
                tl.store(kept + (wiring.planes - 1) * LANES, values[0], keep != 0)
                tally = _merge(tally, Tally(values[0], 1, strip.i * (width + 1) + j), cold)
            else:
                last = _where(j == strip.last, values, last)
        strips.publish(progress, strip, end)

    exits += strip.pair * (len(wiring.ends) + 1)
    if wiring.local:
        strips.wait(progress, strip, groups, seen, DONE)
        top = (strip.depth == 0) & (strip.pair < batch)
        tally = _pass_on(tally, exits, nodes + strip.pair, strip, top, cold)
        total, owner = tally.best + heat * tl.log(tally.mass), top & (strip.i + rows > height)
    else:
        ends = ()
        for k in tl.static_range(len(wiring.ends)):
            ends += (last[wiring.ends[k]],)
        total, shares = _choose(ends, heat, cold)
        owner = strip.final
        for k in tl.static_range(len(shares)):
            tl.store(exits + k, shares[k], owner)
    tl.store(totals + strip.pair, tl.where(total == 0, 0, sign * total), owner)  # never -0.0
    strips.publish(progress, strip, DONE)


@triton.jit
def _stage(operands: tl.tuple, strip: Strip, begin: tl.tensor, sign: tl.tensor) -> None:
    for k in tl.static_range(len(operands)):
        if operands[k].wide:
            entries, present, staged = tiles.tile(operands[k], strip, begin - strip.depth, 1)
            tl.store(staged, tl.where(present, sign * tl.load(entries, present), NEVER))


@triton.jit
def _candidates(
    origins: tl.tuple, entries: tl.tuple, moves: tl.constexpr, wiring: tl.constexpr
) -> tl.tuple:
    """What each of the moves would make of a node."""
    candidates = ()
    for k in tl.static_range(len(moves)):
        score = strips.added(entries, wiring.scores[moves[k]])
        if wiring.link[moves[k]] < 0:
            candidates += (score,)
        else:
            candidates += (origins[wiring.link[moves[k]]] + score,)
    return candidates


@triton.jit
def _choose(candidates: tl.tuple, heat: tl.tensor, cold: tl.tensor) -> tl.tuple:
    """The soft maximum, and each candidate's weight: all 0 if all are forbidden."""
    best = candidates[0]
    for k in tl.static_range(1, len(candidates)):
        best = tl.maximum(best, candidates[k], tl.PropagateNan.ALL)
    floor = tl.where(best == NEVER, 0, best)
    if heat > 0:
        terms = [tl.exp((candidate - floor) * cold) for candidate in candidates]
        mass = terms[0]
        for k in tl.static_range(1, len(candidates)):
            mass += terms[k]
        mass = tl.where(mass < 1, 1, mass)
        best, share = best + heat * tl.log(mass), 1 / mass
        shares = [term * share for term in terms]
    else:
        shares, left = (), tl.full([LANES], 1, best.dtype)
        for k in tl.static_range(len(candidates)):
            shares += (tl.where(candidates[k] == floor, left, 0),)
            left -= shares[k]
    return best, shares


@triton.jit
def _merge(early: Tally, late: Tally, cold: tl.tensor) -> Tally:
    best = tl.maximum(early.best, late.best, tl.PropagateNan.ALL)
    floor = tl.where(best == NEVER, 0, best)
    mass = early.mass * tl.exp((early.best - floor) * cold)
    mass += late.mass * tl.exp((late.best - floor) * cold)
    return Tally(best, mass, tl.where(late.best > early.best, late.node, early.node))


@triton.jit
def _pass_on(
    tally: Tally, exits: tl.tensor, node: tl.tensor, strip: Strip, top: tl.tensor, cold: tl.tensor
) -> Tally:
    """Add up a pair's rows in its top lane, after those of the strips before or the empty path."""
    gap = 1
    while gap < strip.rows:
        lane = strip.lane ^ gap
        best, mass = tl.gather(tally.best, lane, 0), tl.gather(tally.mass, lane, 0)
        tally = _merge(tally, Tally(best, mass, tl.gather(tally.node, lane, 0)), cold)
        gap *= 2
    above = top & (strip.i > 0)
    before = Tally(tl.load(exits, above, 0), tl.load(exits + 1, above, 1), tl.load(node, above, 0))
    tally = _merge(before, tally, cold)
    tl.debug_barrier()  # these loads precede the stores, whichever threads are given them
    tl.store(exits, tally.best, top)
    tl.store(exits + 1, tally.mass, top)
    tl.store(node, tally.node, top)
    return tally


@triton.jit
def _where(condition: tl.tensor, these: tl.tuple, those: tl.tuple) -> tl.tuple:
    result = ()
    for k in tl.static_range(len(these)):
        result += (tl.where(condition, these[k], those[k]),)
    return result
