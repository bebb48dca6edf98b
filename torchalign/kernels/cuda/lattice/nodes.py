"""Kernels that keep every node in memory, for what does not fit a lane's registers.

That is long moves, many scores, tangents, and k values for each node. A program takes a pair, and
a thread a node of the anti-diagonal. A barrier ends each diagonal, so that the next can read it.

Tables are [B, N + 1, M + 1, ...], and are filled beforehand with what lies outside a band. A path
ends in an exit: one for each of the recurrence's ends or, if it is local, for each node. The first
node of a local lattice, which no move enters, stands for the empty path.
"""

import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, reduce
from typing import Any, NamedTuple

import torch

from torchalign.kernels.cuda.lattice import bands
from torchalign.kernels.cuda.lattice.semirings import Element, Scaled, Tropical
from torchalign.kernels.cuda.runtime.source import Source, Value
from torchalign.kernels.specs.recurrence import Move, Recurrence


class Plan(NamedTuple):
    """What the kernels are compiled for."""

    recurrence: Recurrence
    dtype: torch.dtype
    warps: int
    soft: bool = False
    dual: bool = False
    """Whether each value and each weight has a tangent, as its last word."""

    @property
    def words(self) -> int:
        return 1 + self.soft + self.dual


class _Program:
    def __init__(self, name: str, plan: Plan) -> None:
        self.source = source = Source(name, plan.dtype, plan.warps)
        self.recurrence, self.pair = plan.recurrence, source.program()
        everyone, self.pitch = source.lane >= 0, source.integer("width", "int64") + 1
        found = bands.read(source, self.pair + source.lane * 0, everyone, False)
        self.n, self.m, self._band = map(source.most, found)

    @contextmanager
    def nodes(self, backward: bool = False) -> Iterator[None]:
        """The loops. They set ``i``, ``j``, ``node`` and ``inside``."""
        source, n, m = self.source, self.n, self.m
        with source.loop(0, n + m + 1, 1) as count:
            d = n + m - count if backward else count
            top, bottom = (d - m).maximum(0), d.minimum(n)
            with source.block(f"if {self._band} >= 0"):
                slack, both = (
                    (self._band.to("int64") * 2 + 1) * n.maximum(m) >> 1,
                    (n + m).maximum(1),
                )
                middle = d.to("int64") * n
                low, high = (
                    ((middle - slack).maximum(0) + both - 1) // both,
                    (middle + slack) // both,
                )
                bounds = low.maximum(top), high.minimum(bottom)
                source.assign([top, bottom], [x.to("int32") for x in bounds])
            # Triton 3.2 aborts on a loop whose start comes out of a branch.
            with source.loop(0, bottom - top + 1, source.lanes) as first:
                self.i = top + first + source.lane
                self.j, self.inside = d - self.i, self.i <= bottom
                self._own = self.i * self.pitch + self.j
                self.node = self._own + self.pair * source.integer("nodes", "int64")
                yield
            source.barrier()

    def after(self, step: Sequence[int]) -> Value:
        """Whether the node lies so far from the first."""
        return self.inside & (self.i >= step[0]) & (self.j >= step[1])

    def moved(self, step: Sequence[int], sign: int) -> Value:
        return self.node + (self.pitch * step[0] + step[1]) * sign

    def entry(self, name: str, k: int) -> tuple[Value, Value]:
        """Where the node's entry is in a tensor like score k, and whether there is one."""
        source, span = self.source, self.recurrence.spans[k]
        pair, row, column = (source.integer(f"{name}{k}_{x}", "int64") for x in range(3))
        at = source.pointer(f"{name}{k}") + self.pair * pair
        return at + (self.i - span[0]) * row + (self.j - span[1]) * column, self.after(span)

    def scores(self, name: str, scale: Value, blank: Value) -> list[Value]:
        entries = (self.entry(name, k) for k in range(len(self.recurrence.spans)))
        return [mask.where(self.source.read(at, mask) * scale, blank) for at, mask in entries]

    def exits(self, state: int, words: Value | int) -> list[tuple[Value, Value]]:
        """Those of a state, in a tensor [B, exits, words]."""
        ends, memory = self.recurrence.ends, self.source.pointer("exits")
        if self.recurrence.local:
            return [(memory + self.node * words, self.inside)] * (state == ends[0])
        last = self.inside & self.i.equals(self.n) & self.j.equals(self.m)
        first = self.pair * len(ends) + self.source.lane * 0
        return [(memory + (first + k) * words, last) for k, x in enumerate(ends) if x == state]

    def keep(
        self, state: int, words: Value | int, place: Value | int, value: Value, one: Value
    ) -> None:
        """Write a word of a state's value, which at the first node is that of ``one``."""
        started = self._own.equals(0).where(one, value)
        own = started if state == 0 and not self.recurrence.local else value
        at = self.source.pointer("values") + (self.node * self.recurrence.states + state) * words
        self.source.write(at + place, self.inside, own)
        for at, mask in self.exits(state, words):
            self.source.write(at + place, mask, started if self.recurrence.local else own)

    def origin(self, move: Move, words: Value | int) -> Value:
        node = self.moved(move.step, -1) * self.recurrence.states + move.origin
        return self.source.pointer("values") + node * words


@cache
def forward(plan: Plan) -> Any:
    """The kernel. It writes ``values``, ``exits`` and each move's share, as ``weights``."""
    program = _Program("nodes_forward", plan)
    source, moves = program.source, plan.recurrence.moves
    semiring = Scaled(source) if plan.soft else Tropical(source)
    with program.nodes():
        scores = [
            *map(semiring.score, program.scores("scores", source.number("scale"), source.never))
        ]
        changes = plan.dual and program.scores("tangents", source.number("slope"), source.zero)
        for state in range(plan.recurrence.states):
            terms, tangents, into = [], [], plan.recurrence.into(state)
            for move in (moves[k] for k in into):
                factors, words = [scores[k] for k in move.scores], [source.zero]
                if move.origin is not None:
                    at, mask = program.origin(move, plan.words), program.after(move.step)
                    words = [source.read(at, mask, source.never)]
                    alive, blanks = words[0].differs(source.never), [source.one, source.zero]
                    words += [
                        source.read(at + k, alive, blanks[k - 1]) for k in range(1, plan.words)
                    ]
                    factors.append(Element(words[: 1 + plan.soft]))
                terms.append(semiring.masked(semiring.product(factors), program.after(move.step)))
                if changes:
                    tangents.append(
                        reduce(operator.add, [changes[k] for k in move.scores], words[-1])
                    )
            total = semiring.plus(terms)
            parts = zip(into, total.parts(source.one), strict=True)
            shares = [program.after(moves[k].step).where(x, source.zero) for k, x in parts]
            weights, words = [[x] for x in shares], [*semiring.normalised(total).words]
            if changes:
                words.append(source.dot(shares, tangents))
                weights = [[x, x * (y - words[-1])] for x, y in zip(shares, tangents, strict=True)]
            for k, pair in enumerate(zip(words, [*semiring.one, source.zero], strict=False)):
                program.keep(state, plan.words, k, *pair)
            for k, own in zip(into, weights, strict=True):
                at = source.pointer("weights") + (program.node * len(moves) + k) * len(own)
                source.store(at, 0, program.inside, own)
    return source.compile()


@cache
def backward(plan: Plan) -> Any:
    """The kernel. From the flows through the ``exits``, it turns each weight into the flow along
    its move. A ``gradient`` that is wanted gets the last word of the flows that read its score."""
    program = _Program("nodes_backward", plan)
    source, moves, blank = (
        program.source,
        plan.recurrence.moves,
        [program.source.zero] * (1 + plan.dual),
    )

    def weights(node: Value, move: int) -> Value:
        return source.pointer("weights") + (node * len(moves) + move) * len(blank)

    with program.nodes(backward=True):
        edges = {}
        for state in range(plan.recurrence.states):
            places = program.exits(state, len(blank))
            for k, move in enumerate(moves):
                if move.origin == state:
                    room = (program.i + move.step[0] <= program.n) & (
                        program.j + move.step[1] <= program.m
                    )
                    places.append((weights(program.moved(move.step, 1), k), room & program.inside))
            found = (source.load(at, 0, mask, blank) for at, mask in places)
            flow = [reduce(operator.add, x) for x in zip(blank, *found, strict=True)]
            for k in plan.recurrence.into(state):
                share = source.load(weights(program.node, k), 0, program.inside, blank)
                edge = [flow[0] * share[0], *[source.dot(flow, share[::-1])] * plan.dual]
                source.store(weights(program.node, k), 0, program.inside, edge)
                edges[k] = edge[-1]
        for k in range(len(plan.recurrence.spans)):
            at, mask = program.entry("gradient", k)
            reading = (edges[index] for index in plan.recurrence.reading(k))
            source.write(
                at, mask & source.flag(f"wanted{k}"), reduce(operator.add, reading, source.zero)
            )
    return source.compile()


@cache
def ranking(plan: Plan) -> Any:
    """The kernel for the k best paths. A state's values are in order, so a node merges a sorted
    list for each move. ``pointers`` holds the move that it took, times k, plus the rank in it.
    """
    program = _Program("nodes_ranking", plan)
    source, moves, k = program.source, plan.recurrence.moves, program.source.integer("k")
    with program.nodes():
        scores, none = (
            program.scores("scores", source.number("scale"), source.never),
            source.lane * 0,
        )
        for state in range(plan.recurrence.states):
            into = plan.recurrence.into(state)
            heads = source.variables([none] * len(into))
            with source.loop(0, k, 1) as rank:
                best, pointer = source.never, none + k * into[0]
                for index, head in zip(into, heads, strict=True):
                    move, mask = moves[index], program.after(moves[index].step)
                    value = (mask & head.equals(0)).where(source.zero, source.never)
                    if move.origin is not None:
                        value = source.read(program.origin(move, k) + head, mask, source.never)
                    value += reduce(operator.add, [scores[x] for x in move.scores])
                    wins = mask & ((value > best) | value.differs(value))
                    best, pointer = wins.where(value, best), wins.where(head + k * index, pointer)
                program.keep(
                    state, k, rank, best, none.equals(rank).where(source.zero, source.never)
                )
                at = (
                    source.pointer("pointers") + (program.node * plan.recurrence.states + state) * k
                )
                source.write(at + rank, program.inside, pointer)
                taken = [(pointer // k).equals(x).to("int32") for x in into]
                source.assign(heads, map(operator.add, heads, taken))
    return source.compile()
