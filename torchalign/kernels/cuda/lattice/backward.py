"""The backward sweep: probability flows from the ends to the start::

    flow[state, i, j] = its weight as an end + the flow along each move that leaves it
    flow along a move = flow[the state it enters] × the move's share of that state's sum

A score's gradient is the flow along the moves that read it. The flow starts as the gradient of the
pair's value, so no product follows. Each chunk first repeats the forward sweep from the tape, which
gives the shares.

The tape, the notes and the border of values come from the forward launch, which the stream has
finished. `strips` says why the reads of the border of flows are safe.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from torchalign.kernels.cuda.lattice.bands import END_COLUMN, END_ROW
from torchalign.kernels.cuda.lattice.buffers import Border
from torchalign.kernels.cuda.lattice.plan import Plan
from torchalign.kernels.cuda.lattice.semirings import Element, Scaled, Split
from torchalign.kernels.cuda.lattice.strips import DONE
from torchalign.kernels.cuda.lattice.sweeper import Node, Sweeper
from torchalign.kernels.cuda.runtime.source import Value


@cache
def backward(plan: Plan, wanted: tuple[bool, ...]) -> Any:
    """The kernel. It takes the gradients of the values as ``upstream`` [B]."""
    return _Backward(plan, wanted).source.compile()


class _Backward(Sweeper):
    def __init__(self, plan: Plan, wanted: tuple[bool, ...]) -> None:
        super().__init__(plan, backward=True)
        source, strip, semiring = self.source, self.strip, self.semiring
        self._flows = Border(strip, "flows", [source.zero], down=False)
        for operand in self.operands:
            if wanted[operand.index]:
                operand.open()
        self.take(self.held, self.tape.read(None, [source.never] * len(self.held)))
        summed = [x for x in self.held if wanted[x.operand.index]]
        sums = [source.variable(source.zero) for _ in summed]
        flows = [source.variable(source.zero) for _ in plan.window]
        ending = self._ending()

        with strip.chunks() as begin:
            blanks = [word for _ in plan.window for word in semiring.zero]
            words = self.tape.read(begin, blanks + [source.never] * len(self.streamed))
            self.open_window(words[: len(blanks)])
            self.take(self.streamed, words[len(blanks) :])
            before = list(self.window.values())
            for node in self.nodes(begin):
                node.end.add_flow(ending(node, begin + node.tick))
            for element, flow in zip(self.window.values(), flows, strict=True):
                element.add_flow(flow)
            semiring.reverse()
            for entry in self.streamed:
                if wanted[entry.operand.index]:
                    flow = self.scores[entry].flow or source.zero
                    entry.operand.write(entry.row, flow, begin, entry.tick or 0)
            added = [self.scores[x].flow or source.zero for x in summed]
            source.assign(sums, [x + y for x, y in zip(sums, added, strict=True)])
            source.assign(flows, [x.flow or source.zero for x in before])
        strip.publish(DONE)
        for entry, flow in zip(summed, sums, strict=True):
            entry.operand.write(entry.row, flow)

    def send(self, begin: Value, tick: int, channel: int, value: Element) -> None:
        value.add_flow(*self._flows.fetch(begin, tick, channel))

    def returning(self, begin: Value, tick: int, channel: int) -> Split:
        def split(flow: Value) -> list[Value]:
            self._flows.write(begin, tick, channel, [flow])
            return self._flows.receive([flow], self._flows.blank)

        return split

    def _ending(self) -> Callable[[Node, Value], Value]:
        """Gives the flow that starts at a node."""
        source, strip, semiring = self.source, self.strip, self.semiring
        at = source.pointer("upstream") + strip.pair * source.integer("upstream_stride", "int64")
        upstream = source.load(at, 0, strip.in_batch, [source.zero])[0]
        if self.plan.recurrence.local and isinstance(semiring, Scaled):
            at = source.pointer("totals") + strip.pair * self.plan.words
            exponent, mantissa = source.load(at, 0, strip.in_batch, semiring.one)
            unit = upstream / mantissa
            return lambda node, _: semiring.over_power(node.end, exponent) * unit
        i, j = (
            source.call("load", strip.notes + k, strip.in_batch, -1) for k in (END_ROW, END_COLUMN)
        )
        final = strip.tick_at(i, j)
        return lambda node, clock: clock.equals(final[node.row]).where(upstream, source.zero)
