"""The memory that a sweep keeps for itself: the borders between strips, and the tape."""

from collections.abc import Sequence

from torchalign.kernels.cuda.lattice.strips import Strip
from torchalign.kernels.cuda.runtime.source import LANES, Value


class Border:
    """Hands a value for each channel to the next lane, and from a strip's edge to the next strip.

    Values go down, and flows go up. The memory is [pair, strip and tick, channel, word], by the
    writer's tick. A lane reads only the columns that the writer is sure to pass, so the memory
    needs no filling. Elsewhere, and beyond the lattice, it gets the ``blank``.
    """

    def __init__(self, strip: Strip, name: str, blank: Sequence[Value], down: bool) -> None:
        self.source, self.blank, self.down = strip.source, blank, down
        self.width = len(strip.plan.channels) * len(blank)
        self.edge = strip.top if down else strip.bottom
        above = strip.top & strip.continues & strip.real[0]
        below = strip.bottom & (strip.rows[-1] < strip.n)
        spans = []
        for row, mask in (0, above), (strip.plan.rows, below):
            first = (strip.columns(row)[0] - strip.reach).maximum(0)
            spans.append(strip.span(first, strip.columns(row - 1)[1], mask))
        self._reads, self._writes = spans if down else spans[::-1]

        own = strip.pair * self.source.integer("extent", "int64") + strip.index * strip.apart
        apart = strip.apart - (strip.lanes - 1)
        memory = self.source.pointer(name)
        self._outgoing = memory + own * self.width
        self._incoming = memory + (own - apart if down else own + apart) * self.width

    def fetch(self, begin: Value, tick: int, channel: int) -> list[Value]:
        """What the neighbouring strip wrote for a tick of the chunk that starts at ``begin``."""
        at, offset = self._place(self._incoming, begin, tick, channel)
        return self.source.load(at, offset, self._reads.holds(begin + tick), self.blank)

    def receive(self, sent: Sequence[Value], fetched: Sequence[Value]) -> list[Value]:
        shuffled = [self.source.shuffle(x, 1, up=self.down) for x in sent]
        return [self.edge.where(*pair) for pair in zip(fetched, shuffled, strict=True)]

    def write(self, begin: Value, tick: int, channel: int, words: Sequence[Value]) -> None:
        at, offset = self._place(self._outgoing, begin, tick, channel)
        self.source.store(at, offset, self._writes.holds(begin + tick), words)

    def _place(self, memory: Value, begin: Value, tick: int, channel: int) -> tuple[Value, int]:
        at = memory + begin.to("int64") * self.width
        return at, tick * self.width + channel * len(self.blank)


class Tape:
    """All that the backward sweep needs to repeat a chunk: the window at its start, and its scores.

    That is fewer bytes than the moves' weights, and the caller is free to change its tensors. The
    memory is [group, vector, lane, word], so that a warp moves 512 adjacent bytes at a time. A
    group has first what each strip saves at its start, and then the chunks.
    """

    def __init__(self, strip: Strip) -> None:
        self.source, self.strip, plan = strip.source, strip, strip.plan
        starts, each = strip.count.to("int64") * plan.tape[0], plan.tape[1] * LANES // plan.ticks
        size = starts * LANES + self.source.integer("extent", "int64") * each
        memory = self.source.pointer("tape") + strip.group * size + self.source.lane * plan.vector
        self._start = memory + strip.index * (plan.tape[0] * LANES)
        self._chunks, self._each = memory + starts * LANES + strip.index * strip.apart * each, each
        kept = strip.real[0]
        if not strip.backward:
            kept &= self.source.flag("keep")
        self._kept = kept
        # One column past the last, a lane still has a value to send.
        first, last = strip.columns(0)[0] - strip.reach, strip.columns(plan.rows - 1)[1]
        self._busy = strip.span(first.maximum(0) + (1 - plan.ticks), last + 1, kept)

    def write(self, begin: Value | None, words: Sequence[Value]) -> None:
        """For the chunk that starts at a tick or, with none, for the whole strip."""
        (at, mask), size = self._place(begin), self.strip.plan.vector
        for piece in _vectors(len(words), size):
            self.source.store(at, _offset(piece, size), mask, words[piece])

    def read(self, begin: Value | None, blanks: Sequence[Value]) -> list[Value]:
        (at, mask), size = self._place(begin), self.strip.plan.vector
        pieces = _vectors(len(blanks), size)
        return [x for k in pieces for x in self.source.load(at, _offset(k, size), mask, blanks[k])]

    def _place(self, begin: Value | None) -> tuple[Value, Value]:
        if begin is None:
            return self._start, self._kept
        return self._chunks + begin.to("int64") * self._each, self._busy.holds(begin)


def _vectors(count: int, size: int) -> list[slice]:
    """Whole vectors, and then the rest in powers of two."""
    pieces, start = [], 0
    while start < count:
        while start + size > count:
            size //= 2
        pieces.append(slice(start, start + size))
        start += size
    return pieces


def _offset(piece: slice, size: int) -> int:
    return piece.start // size * size * LANES + piece.start % size
