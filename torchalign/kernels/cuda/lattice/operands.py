"""How a sweep reads each score tensor, and writes its gradient.

A lane reads along its own rows. An entry that does not change from column to column is read once.
Each gradient's entry is written by one lane, so there are no atomic sums and the result is the same
every time. Where rows share an entry, each lane writes its own part, and torch adds the parts.
"""

from torchalign.kernels.cuda.lattice.plan import Access, Kind
from torchalign.kernels.cuda.lattice.strips import Strip
from torchalign.kernels.cuda.runtime.source import Value


class Operand:
    """A tensor [B, rows or 1, columns or 1], contiguous but for its first axis.

    Methods take one of a lane's `entries`, and the tick ``begin + tick`` if there are columns.
    """

    def __init__(self, strip: Strip, index: int) -> None:
        self.strip, self.source, self.index = strip, strip.source, index
        self.kind, (self.a, self.b) = strip.plan.kinds[index], strip.plan.recurrence.spans[index]
        self.entries = range(strip.plan.rows if self.kind.rows else 1)
        self._present = strip.real[:1]
        self._spans = []
        if self.kind.rows:
            self._present = [x & (i >= self.a) for x, i in zip(strip.real, strip.rows, strict=True)]
        for k in self.entries if self.kind.columns else ():
            last = strip.columns(k if self.kind.rows else strip.plan.rows - 1)[1]
            first = strip.columns(k)[0].maximum(self.b)
            self._spans.append(strip.span(first, last, self._present[k]))
        self._rows: list[Value] = []

    def open(self) -> None:
        """Find each entry's row, before the loop: in the gradient if the sweep is backward."""
        strip, source = self.strip, self.source
        if self.kind is Kind.NUMBER:
            return
        width = strip.width + (1 - self.b) if self.kind.columns else 1
        if strip.backward:
            height = strip.height // strip.plan.rows + 1
            height = strip.height + (1 - self.a) if self.kind.rows else height
            start = source.pointer(f"gradient{self.index}") + strip.pair * height * width
            shared = strip.position
        else:
            stride = source.integer(f"stride{self.index}", "int64")
            start, shared = source.pointer(f"scores{self.index}") + strip.pair * stride, None
        for k in self.entries:
            row = strip.rows[k] - self.a if self.kind.rows else shared
            at = start if row is None else start + row.to("int64") * width
            self._rows.append(at - (strip.depth + self.b) if self.kind.columns else at)

    def read(self, entry: int, blank: Value, begin: Value | None = None, tick: int = 0) -> Value:
        return self.source.load(*self._place(entry, begin, tick), [blank])[0]

    def write(self, entry: int, flow: Value, begin: Value | None = None, tick: int = 0) -> None:
        self.source.store(*self._place(entry, begin, tick), [flow])

    def _place(self, entry: int, begin: Value | None, tick: int) -> tuple[Value, int, Value]:
        if begin is None:
            return self._rows[entry], 0, self._present[entry]
        return self._rows[entry] + begin, tick, self._spans[entry].holds(begin + tick)


class TableOperand(Operand):
    """Scores from a table [source symbols, target symbols], whose row and column 0 are for gaps.

    Ids are clamped to the table. Gradients are added to counts of its shape, by atomic operations.
    """

    def open(self) -> None:
        strip, source = self.strip, self.source
        self._height, self._width = source.integer("table_rows"), source.integer("table_columns")
        self._target = source.pointer("target") + strip.pair * strip.width - (strip.depth + 1)
        table = source.pointer("counts" if strip.backward else "table")
        for k in self.entries:
            at = source.pointer("source") + strip.pair * strip.height + (strip.rows[k] - 1)
            symbol = (
                source.call("load", at, self._present[k], 0) if self.kind.rows else source.lane * 0
            )
            self._rows.append(table + symbol.clamp(0, self._height - 1).to("int64") * self._width)
        self._any = strip.span(strip.m * 0 + 1, strip.m, strip.real[0])

    def write(self, entry: int, flow: Value, begin: Value | None = None, tick: int = 0) -> None:
        at, _, mask = self._place(entry, begin, tick)
        self.source.accumulate(at, mask & flow.differs(0), flow)

    def _place(self, entry: int, begin: Value | None, tick: int) -> tuple[Value, int, Value]:
        if begin is None:
            return super()._place(entry, begin, tick)
        now = begin + tick
        symbol = self.source.call("load", self._target + now, self._any.holds(now), 0)
        at = self._rows[entry] + symbol.clamp(0, self._width - 1)
        return at, 0, self._spans[entry].holds(now)


class EntriesOperand(Operand):
    """Scores from a table, by a tensor of entries in their own shape, times a factor.

    Entries are clamped to the table. Gradients are added to its counts, by atomic operations.
    """

    def open(self) -> None:
        strip, source = self.strip, self.source
        width = strip.width + (1 - self.b) if self.kind.columns else 1
        height = strip.height + (1 - self.a) if self.kind.rows else 1
        start = source.pointer(f"entries{self.index}") + strip.pair * height * width
        for k in self.entries:
            at = start + (strip.rows[k] - self.a).to("int64") * width if self.kind.rows else start
            self._rows.append(at - (strip.depth + self.b) if self.kind.columns else at)

    def read(self, entry: int, blank: Value, begin: Value | None = None, tick: int = 0) -> Value:
        at, mask = self._entry("table", entry, begin, tick)
        return self.source.read(at, mask, blank) * self.source.number(f"factor{self.index}")

    def write(self, entry: int, flow: Value, begin: Value | None = None, tick: int = 0) -> None:
        at, mask = self._entry("counts", entry, begin, tick)
        self.source.accumulate(at, mask & flow.differs(0), flow)

    def _entry(self, name: str, entry: int, begin: Value | None, tick: int) -> tuple[Value, Value]:
        at, offset, mask = self._place(entry, begin, tick)
        found = self.source.read(at + offset, mask).clamp(0, self.source.integer("table_rows") - 1)
        return self.source.pointer(name) + found, mask


class LookupOperand(Operand):
    """The three scores of a `Lookup`, times ``sign``. Gradients are added to a table of zeros."""

    def open(self) -> None:
        strip, source = self.strip, self.source
        self._sign, self._classes = source.number("sign"), source.integer("classes")
        self._labels = source.pointer("labels") + strip.pair * strip.width - (strip.depth + 1)
        pair, row = (source.integer(f"table_{x}", "int64") for x in ("pair", "row"))
        for k in self.entries:
            at = source.pointer("table") + strip.pair * pair + (strip.rows[k] - 1).to("int64") * row
            self._rows.append(at if self.kind.columns else at + source.integer("blank"))
        self._any = strip.span(strip.m * 0 + 1, strip.m, strip.real[0])

    def read(self, entry: int, blank: Value, begin: Value | None = None, tick: int = 0) -> Value:
        source = self.source
        if self.kind.rows or begin is None:
            return super().read(entry, blank * self._sign, begin, tick) * self._sign
        label = self._label(begin + tick)
        known = (label >= 0) & (label < self._classes) & label.differs(source.integer("blank"))
        score = label.equals(self._label(begin + (tick - 1))).where(source.never, source.zero)
        score = known.where(score, source.never * 0) * self._sign
        return self._spans[entry].holds(begin + tick).where(score, blank)

    def write(self, entry: int, flow: Value, begin: Value | None = None, tick: int = 0) -> None:
        at, _, mask = self._place(entry, begin, tick)
        mask &= flow.differs(0)
        self.source.accumulate(at, mask, flow * self._sign)

    def _place(self, entry: int, begin: Value | None, tick: int) -> tuple[Value, int, Value]:
        if begin is None:
            return super()._place(entry, begin, tick)
        at = self._rows[entry] + self._label(begin + tick).clamp(0, self._classes - 1)
        return at, 0, self._spans[entry].holds(begin + tick)

    def _label(self, now: Value) -> Value:
        return self.source.call("load", self._labels + now, self._any.holds(now), -1)


class BandOperand(Operand):
    """Distances, stored by node as `bands` says, times a factor."""

    def open(self) -> None:
        strip = self.strip
        memory = self.source.pointer(f"gradient{self.index}" if strip.backward else "distances")
        self._rows = [memory + strip.node(k) - strip.depth for k in self.entries]
        self._factor = self.source.number(f"factor{self.index}")

    def read(self, entry: int, blank: Value, begin: Value | None = None, tick: int = 0) -> Value:
        at, offset, mask = self._place(entry, begin, tick)
        return mask.where(self.source.load(at, offset, mask, [blank])[0] * self._factor, blank)

    def write(self, entry: int, flow: Value, begin: Value | None = None, tick: int = 0) -> None:
        super().write(entry, flow * self._factor, begin, tick)


def operand_of(strip: Strip, index: int) -> Operand:
    kinds = {
        Access.TABLE: TableOperand,
        Access.ENTRIES: EntriesOperand,
        Access.LOOKUP: LookupOperand,
        Access.BAND: BandOperand,
    }
    own = kinds.get(strip.plan.access, Operand) if strip.plan.reads(index) else Operand
    return own(strip, index)
