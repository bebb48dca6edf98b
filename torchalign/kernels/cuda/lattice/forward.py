"""The forward sweep, for any recurrence::

    value[state, i, j] = T log sum over the moves into state of exp((origin's value + scores) / T)

`strips` says how it is divided among warps, and why its reads of the border are safe. The tape and
the weights are read only by later launches on the same stream. The total of local paths goes from
strip to strip like the border, under the last release.
"""

from functools import cache, reduce
from typing import Any, NamedTuple

from torchalign.kernels.cuda.lattice.bands import END_COLUMN, END_ROW
from torchalign.kernels.cuda.lattice.plan import Plan
from torchalign.kernels.cuda.lattice.semirings import Element
from torchalign.kernels.cuda.lattice.strips import DONE
from torchalign.kernels.cuda.lattice.sweeper import Node, Sweeper
from torchalign.kernels.cuda.runtime.source import Value


class Total(NamedTuple):
    """The value of the paths that have ended and, at temperature 0, the first best one's end."""

    value: Element
    i: Value
    j: Value

    def words(self) -> list[Value]:
        return [*self.value.words, self.i, self.j]


@cache
def forward(plan: Plan) -> Any:
    """The kernel. It writes ``values`` [B], the notes and, if local, ``totals`` [B, words]."""
    return _Forward(plan).source.compile()


class _Forward(Sweeper):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan, backward=False)
        source, strip, semiring = self.source, self.strip, self.semiring
        blank = source.never / self.scale  # forbidden, whether these are scores or costs
        for operand in self.operands:
            operand.open()
        scaled = [operand.read(row, blank) * self.scale for operand, row, _ in self.held]
        self.tape.write(None, scaled)
        self.take(self.held, scaled)

        window = [source.variable(x) for _ in plan.window for x in semiring.zero]
        totals = [
            Total(Element([source.variable(x) for x in semiring.zero]), source.variable(i), i * 0)
            for i in (strip.rows if plan.recurrence.local else strip.rows[:1])
        ]
        self._final = strip.tick_at(strip.n, strip.m)
        with strip.chunks() as begin:
            scaled = [x.read(row, blank, begin, tick or 0) for x, row, tick in self.streamed]
            scaled = [x * self.scale for x in scaled]
            self.tape.write(begin, window + scaled)
            self.take(self.streamed, scaled)
            self.open_window(window)
            so_far = list(totals)
            for node in self.nodes(begin):
                self._end(node, begin + node.tick, so_far)
                if plan.paths:
                    self._keep_weights(node, begin + node.tick)
            sent = {(state, row + plan.rows) for state, row in plan.channels}
            after = [
                x if plan.rows > 1 and (place in sent or place[1] < 0) else semiring.normalised(x)
                for (place, _), x in self.window.items()
            ]
            source.assign(
                window + [word for x in totals for word in x.words()],
                [word for x in after for word in x.words] + [y for x in so_far for y in x.words()],
            )

        if plan.recurrence.local:
            self._report(self._gather(reduce(self._merge, totals)), strip.top & strip.in_batch)
        else:
            found = totals[0].value.words[0].differs(source.never)
            total = Total(totals[0].value, found.where(strip.n, -1), strip.m)
            self._report(total, strip.real[0] & (strip.rows[-1] >= strip.n))
        strip.publish(DONE)

    def send(self, begin: Value, tick: int, channel: int, value: Element) -> None:
        self.border.write(begin, tick, channel, value.words)

    def _end(self, node: Node, clock: Value, totals: list[Total]) -> None:
        if self.plan.recurrence.local:
            here = Total(node.end, totals[node.row].i, clock - self.strip.depth)
            totals[node.row] = self._merge(totals[node.row], here)
        else:
            final = clock.equals(self._final[node.row])
            words = zip(node.end.words, totals[0].value.words, strict=True)
            totals[0] = totals[0]._replace(value=Element([final.where(*x) for x in words]))

    def _merge(self, early: Total, late: Total) -> Total:
        value = self.semiring.plus([early.value, late.value])
        if self.plan.soft:
            return early._replace(value=value)
        wins = late.value.words[0] > early.value.words[0]
        return Total(value, wins.where(late.i, early.i), wins.where(late.j, early.j))

    def _gather(self, total: Total) -> Total:
        """Add up a pair's rows in its top lane, after the strips before or the empty path."""
        source, strip, words = self.source, self.strip, self.plan.words
        variables, gap = [source.variable(x) for x in total.words()], strip.lanes * 0 + 1
        total = Total(Element(variables[:words]), *variables[words:])
        with source.block(f"while {gap} < {strip.lanes}"):
            value = Element([source.shuffle(x, gap, False) for x in total.value.words])
            i, j = (source.shuffle(x, gap, False, "int32") for x in total[1:])
            merged = self._merge(total, Total(value, i, j))
            source.assign([*variables, gap], [*merged.words(), gap * 2])
        strip.wait(DONE)
        top, at = strip.top & strip.in_batch, source.pointer("totals") + strip.pair * words
        above = top & strip.continues
        i, j = (source.call("load", strip.notes + k, above, -1) for k in (END_ROW, END_COLUMN))
        before = Total(Element(source.load(at, 0, above, self.semiring.one)), i, j)
        total = self._merge(before, total)
        total = total._replace(value=self.semiring.normalised(total.value))
        source.barrier()  # these loads precede the stores in every thread
        source.store(at, 0, top, total.value.words)
        return total

    def _report(self, total: Total, mask: Value) -> None:
        source, strip = self.source, self.strip
        value = self.semiring.log(total.value) * source.number("unscale") + source.zero  # not -0.0
        source.store(source.pointer("values") + strip.pair, 0, mask, [value])
        for k, x in (END_ROW, total.i), (END_COLUMN, total.j):
            source.line(f"tl.store({strip.notes} + {k}, {x}, {mask})")

    def _keep_weights(self, node: Node, clock: Value) -> None:
        """``weights`` is [B, nodes, moves], as `bands` says, and ``exits`` is [B, ends]."""
        source, strip, recurrence = self.source, self.strip, self.plan.recurrence
        place = strip.node(node.row) + (clock - strip.depth)
        at = source.pointer("weights") + place * len(recurrence.moves)
        for state in range(recurrence.states):
            shares = node.sums[state].parts(source.one)
            for move, share in zip(recurrence.into(state), shares, strict=True):
                source.store(at, move, node.inside, [share])
        if len(recurrence.ends) > 1:
            at = source.pointer("exits") + strip.pair * len(recurrence.ends)
            for k, share in enumerate(node.sums[self.plan.system.end].parts(source.one)):
                source.store(at, k, clock.equals(self._final[node.row]), [share])
