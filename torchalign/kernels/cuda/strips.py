"""How a sweep is divided among programs, and how they hand values on.

A program is one warp. It takes a strip of ``rows`` rows from each of ``LANES / rows`` pairs, with a
lane for each row. At each tick of its clock, the lane at some depth in the strip is at column
``clock - depth``, so the lanes form a piece of an anti-diagonal. The last few diagonals stay in
registers, and a lane gets the values of the rows above it by a shuffle. The backward sweep is the
mirror image: depths count from the strip's last row, and columns from the padding's last.

The strips of a pair run at once, as a pipeline. The last rows of each go to the next through a
border in global memory, laid out as [program, column, channel, pair, row] and filled beforehand
with what a node outside the lattice holds.

Why each read of the border sees the write that it needs:

* The writer's stores are followed by a barrier, and then by a release of its progress. The barrier
  is needed because one thread executes a scalar atomic, which orders only what precedes it.
* The reader polls until the progress covers its next chunk of ticks. Progress only grows, so the
  acquire that follows reads that release or a later one. A barrier then extends the acquiring
  thread's view to the others.
* No entry of the border is written twice.

Why waiting ends: a program takes its strip from a ticket that it draws when it starts, and waits
only for an earlier ticket. That program is thus running or done, in whatever order the device
starts them.
"""

from typing import NamedTuple

import triton
import triton.language as tl

LANES = tl.constexpr(32)
CHUNK = tl.constexpr(16)
"""The ticks between two waits, and the width of a tile of scores or gradients."""
DONE = tl.constexpr(2**31 - 1)
NEVER = tl.constexpr(float("-inf"))


class Strip(NamedTuple):
    """A program's share of the batch. Positions are 32-bit, and all that makes an offset 64-bit."""

    ticket: tl.tensor
    place: tl.tensor
    """The ticket that has these rows in the forward sweep."""
    rows: tl.tensor
    pairs: tl.tensor
    start: tl.tensor
    """The ticks from start to before stop are those at which some lane has a node."""
    stop: tl.tensor
    lane: tl.tensor
    """This and what follows is [LANES]."""
    depth: tl.tensor
    pair: tl.tensor
    i: tl.tensor
    first: tl.tensor
    """The row's first and last column within the lengths and the band; none if first > last."""
    last: tl.tensor
    final: tl.tensor
    """Whether this is the pair's last row."""


class Border(NamedTuple):
    """Each lane's pointers at tick 0, for channel 0."""

    incoming: tl.tensor
    outgoing: tl.tensor
    channel: tl.tensor
    """The offset from one channel to the next."""
    column: tl.tensor


@triton.jit
def claim(
    progress: tl.tensor,
    source_lengths: tl.tensor,
    target_lengths: tl.tensor,
    padded: tl.tensor,
    batch: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    band: tl.tensor,
    rows: tl.tensor,
    groups: tl.tensor,
    backward: tl.constexpr,
) -> Strip:
    """Draw a ticket. The first strips of all groups of pairs come first, so that few wait."""
    ticket = tl.atomic_add(progress, 1, sem="relaxed").to(tl.int64)
    lane = tl.arange(0, LANES)
    depth = lane % rows
    strip, group, row = ticket // groups, ticket % groups, depth
    if backward:
        strip, row = height // rows - strip, rows - 1 - depth
    pairs = tl.full([], LANES, tl.int64) // rows
    pair, i = group * pairs + lane // rows, strip * rows + row
    n = tl.load(source_lengths + pair, (pair < batch) & ((padded & 1) != 0), height)
    m = tl.load(target_lengths + pair, (pair < batch) & ((padded & 2) != 0), width)
    n, m = tl.minimum(tl.maximum(n, 0), height), tl.minimum(tl.maximum(m, 0), width)

    slack, divisor = (2 * band + 1) * tl.maximum(n, m) // 2, tl.maximum(n, 1)
    real = (pair < batch) & (i <= n)
    first = tl.where(real, (tl.maximum(i * m - slack, 0) + divisor - 1) // divisor, 1).to(tl.int32)
    last = tl.where(n > 0, tl.minimum((i * m + slack) // divisor, m), m)
    last = tl.where(real, last, -1).to(tl.int32)
    enter, leave = first + depth, last + depth
    if backward:
        enter, leave = width - last + depth, width - first + depth
    start = tl.min(tl.where(real, enter, width + rows), 0)
    stop = tl.max(tl.where(real, leave + 1, 0), 0)
    place, final = strip * groups + group, real & (i == n)
    return Strip(ticket, place, rows, pairs, start, stop, lane, depth, pair, i, first, last, final)


@triton.jit
def wait(
    progress: tl.tensor, strip: Strip, groups: tl.tensor, seen: tl.tensor, ticks: tl.tensor
) -> tl.tensor:
    """Wait until the strip before has finished so many ticks, and return how many it has."""
    flag = progress + 1 + strip.ticket - groups
    if (strip.ticket >= groups) & (seen < ticks):
        # An acquire empties the cache that working warps share, so the polling does without.
        while seen < ticks:
            seen = tl.atomic_add(flag, 0, sem="relaxed", scope="gpu")
        seen = tl.atomic_add(flag, 0, sem="acquire", scope="gpu")
    tl.debug_barrier()
    return seen


@triton.jit
def publish(progress: tl.tensor, strip: Strip, ticks: tl.tensor) -> None:
    tl.debug_barrier()
    tl.atomic_xchg(progress + 1 + strip.ticket, ticks, sem="release", scope="gpu")


@triton.jit
def open_border(
    memory: tl.tensor,
    strip: Strip,
    groups: tl.tensor,
    columns: tl.tensor,
    channels: tl.constexpr,
    wiring: tl.constexpr,
) -> Border:
    """Margins around the columns take the reads of lanes that are yet to start, or are done."""
    channel = strip.pairs * wiring.rows
    column = channel * channels
    margin = strip.rows + wiring.columns
    own = memory + (strip.ticket * columns + margin - strip.depth) * column
    incoming = own + (strip.lane // strip.rows + 1) * wiring.rows + strip.depth
    return Border(incoming, incoming + column * columns * groups - strip.rows, channel, column)


@triton.jit
def receive(
    history: tl.tuple,
    channels: tl.constexpr,
    border: Border,
    strip: Strip,
    clock: tl.tensor,
    wiring: tl.constexpr,
) -> tl.tuple:
    """What arrives along each link. ``history[t][c]`` is channel c as it was t + 1 ticks ago."""
    found = ()
    for k in tl.static_range(len(wiring.links)):
        value = history[wiring.links[k][0] + wiring.links[k][1] - 1][channels[k]]
        if wiring.links[k][0] > 0:
            value = tl.gather(value, (strip.lane - wiring.links[k][0]) & (LANES - 1), 0)
            offset = (clock - wiring.links[k][1]) * border.column + channels[k] * border.channel
            above = strip.depth < wiring.links[k][0]
            value = tl.load(border.incoming + (offset - wiring.links[k][0]), above, value)
        found += (value,)
    return found


@triton.jit
def send(
    history: tl.tuple,
    values: tl.tuple,
    channels: tl.constexpr,
    border: Border,
    mask: tl.tensor,
    clock: tl.tensor,
) -> tl.tuple:
    """Put the first channels of the masked lanes on the border, and return the new history."""
    for k in tl.static_range(channels):
        tl.store(border.outgoing + (clock * border.column + k * border.channel), values[k], mask)
    newer = (values,)
    for k in tl.static_range(len(history) - 1):
        newer += (history[k],)
    return newer


@triton.jit
def repeated(value: tl.tensor, count: tl.constexpr) -> tl.tuple:
    result = ()
    for _ in tl.static_range(count):
        result += (value,)
    return result


@triton.jit
def added(terms: tl.tuple, indices: tl.constexpr) -> tl.tensor:
    total = terms[indices[0]]
    for k in tl.static_range(1, len(indices)):
        total += terms[indices[k]]
    return total
