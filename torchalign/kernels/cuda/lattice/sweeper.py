"""What both sweeps do in a chunk of ticks: evaluate the equations at each of a lane's nodes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchalign.kernels.cuda.lattice.buffers import Border, Tape
from torchalign.kernels.cuda.lattice.equations import Term
from torchalign.kernels.cuda.lattice.operands import Operand, operand_of
from torchalign.kernels.cuda.lattice.plan import Kind, Place, Plan
from torchalign.kernels.cuda.lattice.semirings import Element, Scaled, Split, Tropical
from torchalign.kernels.cuda.lattice.strips import Strip
from torchalign.kernels.cuda.runtime.source import Source, Value


class Entry(NamedTuple):
    """One score of a lane. It has no tick if it is the same in every column."""

    operand: Operand
    row: int
    tick: int | None


class Node(NamedTuple):
    tick: int
    """Within the chunk."""
    row: int
    """Within the lane."""
    inside: Value
    end: Element
    """The value of the paths that may end here."""
    sums: list[Element]
    """For each state, the sum of its terms."""


class Sweeper(ABC):
    """The part of a kernel that the two directions share."""

    def __init__(self, plan: Plan, backward: bool) -> None:
        self.plan = plan
        self.source = source = Source("backward" if backward else "forward", plan.dtype)
        self.semiring = Scaled(source) if plan.soft else Tropical(source)
        self.strip = strip = Strip(source, plan, backward)
        self.border, self.tape = Border(strip, "border", self.semiring.zero, True), Tape(strip)
        self.operands = [operand_of(strip, k) for k in range(len(plan.kinds))]
        tensors = [x for x in self.operands if x.kind is not Kind.NUMBER]
        self.held = [Entry(x, k, None) for x in tensors if not x.kind.columns for k in x.entries]
        """The scores that are read before the loop."""
        columns, ticks = [x for x in tensors if x.kind.columns], range(plan.ticks)
        self.streamed = [Entry(x, k, tick) for x in columns for k in x.entries for tick in ticks]
        """Those that each chunk reads."""
        self.scores: dict[Entry, Element] = {}
        self.scale = source.number("scale")
        """From a score or cost to the semiring's logarithm."""
        for k, operand in enumerate(self.operands):
            if operand.kind is Kind.NUMBER:
                self.take([Entry(operand, 0, None)], [source.number(f"scores{k}") * self.scale])
        self.window: dict[tuple[Place, int], Element] = {}
        self._inside = [strip.span(*strip.columns(k), x) for k, x in enumerate(strip.real)]
        self._origin = strip.position.equals(0).where(0, -1)

    def take(self, entries: Sequence[Entry], scaled: Sequence[Value]) -> None:
        self.scores.update(zip(entries, map(self.semiring.score, scaled), strict=True))

    def open_window(self, words: Sequence[Value]) -> None:
        size = self.plan.words
        found = [Element(words[k : k + size]) for k in range(0, len(words), size)]
        self.window = dict(zip(self.plan.window, found, strict=True))

    def nodes(self, begin: Value) -> Iterator[Node]:
        """Advance the window through a chunk.

        Mantissas grow along a path until they are normalised, which the forward sweep does at the
        end of each chunk. A strip with one row in a lane has more lanes than a chunk has ticks, so
        no path crosses it within a chunk. With more rows, what a lane sends is normalised too.
        """
        plan, border, semiring = self.plan, self.border, self.semiring
        ticks, channels = range(plan.ticks), list(enumerate(plan.channels))
        fetched = [[border.fetch(begin, tick, k) for k, _ in channels] for tick in ticks]
        for tick in ticks:
            now: dict[Place, Element] = {}
            for k, (state, row) in channels:
                sent = self.window[(state, row + plan.rows), 1]
                words = border.receive(sent.words, fetched[tick][k])
                now[state, row] = semiring.make(words, [sent], self.returning(begin, tick, k))
            for row in range(plan.rows):
                yield self._node(now, begin + tick, tick, row)
            for k, (state, row) in channels:
                place = state, row + plan.rows
                if plan.rows > 1:
                    now[place] = semiring.normalised(now[place])
                self.send(begin, tick, k, now[place])
            self.window = {
                (place, age): self.window[place, age - 1] if age > 1 else now[place]
                for place, age in plan.window
            }

    @abstractmethod
    def send(self, begin: Value, tick: int, channel: int, value: Element) -> None:
        """Deal with a value that the next strip receives."""

    def returning(self, begin: Value, tick: int, channel: int) -> Split | None:
        """How the flow through a received value returns to the lane that sent it."""
        return None

    def _node(self, now: dict[Place, Element], clock: Value, tick: int, row: int) -> Node:
        plan, semiring = self.plan, self.semiring

        def scores(indices: Sequence[int]) -> list[Element]:
            operands = [self.operands[k] for k in indices]
            return [
                self.scores[Entry(x, row * x.kind.rows, tick if x.kind.columns else None)]
                for x in operands
            ]

        def product(term: Term) -> Element:
            factors, (a, b) = scores(term.scores), term.step
            if term.origin is not None:
                place = term.origin, row - a
                factors.append(self.window[place, b] if b else now[place])
            return semiring.product(factors)

        inside, sums = self._inside[row].holds(clock), []
        for state, equation in enumerate(plan.system.equations):
            sums.append(semiring.plus([product(term) for term in equation.terms]))
            value = semiring.product([sums[-1], *scores(equation.scores)])
            if state < plan.recurrence.states:
                value = semiring.masked(value, inside)
            if state == row == tick == 0 and not plan.recurrence.local:
                value = semiring.started(value, clock.equals(self._origin))
            now[state, row] = value
        return Node(tick, row, inside, now[plan.system.end, row], sums)
