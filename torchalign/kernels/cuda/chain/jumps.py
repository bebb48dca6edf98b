"""The word aligner's forward-backward, in one launch. The reference states it.

A jump's weight depends only on its length, so a step is a convolution of 11 terms and a running sum
for the long jumps on each side. A lane gets the six places on each side of its own from its two
neighbours. With share = p(a jump) / the sum of the weights of the jumps from a place::

    arriving[b] = weight[b] × sum over a of jump[b - a] share[a] alpha[a]
    alpha'[b]   = (arriving[b] + stay × alpha[b]) × scale, so that they sum to 1

The tape has a pair's rows [output, vector, lane, 4]: for each place its alpha, share and arriving,
and then the output's scale, stay and context.
"""

import operator
from collections.abc import Sequence
from functools import cache, reduce
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.cuda.runtime.source import Value
from torchalign.kernels.cuda.word_align import pair_lanes
from torchalign.kernels.cuda.word_align.mixture import Posteriors, Weights
from torchalign.kernels.specs.lane_assignment import PLACES
from torchalign.kernels.specs.word_align import JUMPS, REACH, Cells, Jumps

ROW = 3 * PLACES + 4
TINY = 1e-30


def hmm(
    given: Weights, cells: Cells, jumps: Jumps, counts: Tensor | None, unlinked: bool = False
) -> Posteriors:
    """Expected jumps are added to ``counts``."""
    assert cells.assignment is not None
    found, kinds = Posteriors.blank(given, unlinked), len(jumps.weights)
    own = {"jumps": jumps.weights.float().contiguous(), "ending": jumps.ending.float()}
    tape = given.words.new_empty(cells.assignment[given.reverse].rows * ROW, dtype=torch.float32)
    with pair_lanes.counting(counts, cells) as tallies:
        pair_lanes.start(
            _kernel,
            cells,
            given.reverse,
            **found.arguments(given) | own | tallies,
            classes=jumps.classes,
            kinds=kinds,
            staying=jumps.null,
            tape=tape,
        )
    return found


@cache
def _kernel(warps: int) -> Any:
    program = _Program("jumps", warps)
    program.backward(program.forward())
    return program.source.compile()


class _Program(pair_lanes.PairProgram):
    def forward(self) -> list[Value]:
        """Returns the last beta, scaled so that the posteriors sum to 1."""
        source, null = self.source, self.source.number("staying")
        around = [self.places[0] + k for k in range(-REACH, PLACES + REACH)]
        words = [self.is_word(a).where(source.one, source.zero) for a in around]
        spread = [*map(self._rightward, around[:PLACES])], [*map(self._leftward, around[-PLACES:])]
        moving, staying = source.one - null, (self.n > 0).where(null, source.one)
        alpha = source.variables(a.equals(0).where(source.one, source.zero) for a in self.places)
        log, before = source.variable(source.zero), source.variable(self.n * 0)
        with self.outputs() as (j, live):
            word = source.read(self.token("outputs", j), live)
            kind = source.read(source.pointer("classes") + word, live)
            context = (before * source.integer("kinds") + kind) * JUMPS
            jumps = self._jumps(context, live)
            stay = live.where(source.read(self.token("null", j), live) * staying, source.one)
            sums = (source.dot(jumps, words[k : k + JUMPS]) for k in range(PLACES))
            shares = [moving / x.maximum(TINY) for x in sums]
            terms = self._terms([*map(operator.mul, alpha, shares)], spread)
            weights = zip(terms, self.read("weights", j), strict=True)
            arriving = [source.dot(jumps[::-1], x) * weight for x, weight in weights]
            after = [source.fma(x, stay, y) for x, y in zip(alpha, arriving, strict=True)]
            total = live.where(self.group.total(reduce(operator.add, after)), source.one)
            scale = source.one / total
            kept = [*alpha, *shares, *arriving, scale, stay, context.bits("float32"), source.zero]
            for k, at in enumerate(self._tape(j)):
                source.store(at, 0, live, kept[4 * k : 4 * k + 4])
            source.assign(
                [*alpha, log, before], [*(x * scale for x in after), log + source.log(total), kind]
            )
        ending = source.pointer("ending")
        beta = [source.read(ending + (self.n - a).minimum(REACH), a <= self.n) for a in self.places]
        total = self.group.total(source.dot(alpha, beta))
        source.write(source.pointer("logs") + self.pair, self.leads, log + source.log(total))
        return [x / total for x in beta]

    def backward(self, last: list[Value]) -> None:
        source, beta, tallies = self.source, self.source.variables(last), self.tallies()
        ends = [(self._leftward(a), self._rightward(a)) for a in self.places]
        with self.outputs(backward=True) as (j, live):
            blanks = [[source.zero] * 4] * (ROW // 4 - 1) + [[source.one] * 2 + [source.zero] * 2]
            vectors = zip(self._tape(j), blanks, strict=True)
            kept = [x for at, blank in vectors for x in source.load(at, 0, live, blank)]
            alpha, shares, arriving = (kept[k * PLACES : (k + 1) * PLACES] for k in range(3))
            scale, stay, context = kept[-4], kept[-3], kept[-2].bits("int32")
            jumps, later = self._jumps(context, live), [x * scale for x in beta]
            self.write("posteriors", j, [*map(operator.mul, arriving, later)])
            terms = self._terms([*map(operator.mul, self.read("weights", j), later)], None)
            for own, (left, right) in zip(terms, ends, strict=True):
                own[0], own[-1] = own[0] * left, own[-1] * right
            with self.wants("unlinking"):
                (stayed,) = self.group.gathered([source.dot(alpha, later)])
                source.write(self.token("unlinked", j), live & self.leads, stayed * stay)
            with self.wants("counting"):
                leaving = [*map(operator.mul, alpha, shares)]
                sums = [source.dot(leaving, x) for x in zip(*terms, strict=True)]
                at, counts = tallies + context, live & self.leads
                for k, total in enumerate(self.group.gathered(sums)):
                    self.tally(at + k, counts, total * jumps[k])
            places = zip(terms, shares, later, strict=True)
            source.assign(
                beta, [source.dot([source.dot(jumps, x), stay], [y, z]) for x, y, z in places]
            )

    def _terms(
        self, values: list[Value], factors: tuple[Sequence[Value], Sequence[Value]] | None
    ) -> list[list[Value]]:
        """For each place, the values that each kind of jump reaches from it.

        The first and the last are sums over all that is far, times any factors of those places.
        """
        group = self.group
        near = [*group.shifted(values[-REACH:], 1, True), *values]
        near += group.shifted(values[:REACH], 1, False)
        before, after = near[:PLACES], near[-PLACES:]
        if factors:
            before, after = (
                [*map(operator.mul, *x)] for x in zip((before, after), factors, strict=True)
            )
        before, after = [*accumulate(before)], [*accumulate(after[::-1])][::-1]
        earlier, later = group.others(before[-1], after[0])
        return [
            [before[k] + earlier, *near[k + 1 : k + JUMPS - 1], after[k] + later]
            for k in range(PLACES)
        ]

    def _leftward(self, place: Value) -> Value:
        """The share of a long jump's weight that each of its ends gets."""
        return self.source.one / (place - REACH).maximum(1).to("float32")

    def _rightward(self, place: Value) -> Value:
        return self._leftward(self.n + 1 - place)

    def _jumps(self, context: Value, live: Value) -> list[Value]:
        at = self.source.pointer("jumps") + context
        return [self.source.load(at, k, live, [self.source.zero])[0] for k in range(JUMPS)]

    def _tape(self, j: Value) -> list[Value]:
        """The vectors of a lane's row."""
        group = self.group
        row = (self.first_row + j * group.size).to("int64") * ROW
        at = self.source.pointer("tape") + row + group.depth * 4
        return [at + group.size * (4 * k) for k in range(ROW // 4)]
