"""Posteriors where outputs choose their places independently, as in Models 1 and 2::

posterior[j, i] = prior[j, i] weight[j, i] / the sum of those over i, where place 0 is NULL
"""

import operator
from functools import cache, partial, reduce
from typing import Any, NamedTuple, Self

from torch import Tensor

from torchalign.kernels.cuda.word_align import pair_lanes
from torchalign.kernels.specs.word_align import Cells


class Weights(NamedTuple):
    """How well each output is explained, in float32."""

    words: Tensor
    """By cell."""
    null: Tensor
    """[B, outputs]."""
    reverse: bool


class Posteriors(NamedTuple):
    words: Tensor
    null: Tensor
    """Empty, unless it was asked for."""
    logs: Tensor
    """[B]."""

    @classmethod
    def blank(cls, given: Weights, unlinked: bool) -> Self:
        new = given.words.new_empty
        null = given.null.new_zeros(given.null.shape) if unlinked else new(0)
        return cls(new(len(given.words)), null, new(len(given.null)))

    def arguments(self, given: Weights) -> dict[str, Any]:
        own = {"posteriors": self.words, "unlinked": self.null, "logs": self.logs}
        flag = int(self.null.numel() > 0)
        return own | {"weights": given.words, "null": given.null, "unlinking": flag}


def uniform(given: Weights, cells: Cells, null: float) -> Posteriors:
    """NULL has its probability, and the words share the rest."""
    found = Posteriors.blank(given, False)
    own = found.arguments(given)
    pair_lanes.start(partial(_kernel, False), cells, given.reverse, **own, staying=null)
    return found


def by_position(
    given: Weights, cells: Cells, priors: Tensor, starts: Tensor, counts: Tensor | None
) -> Posteriors:
    """The arguments are those of the reference's ``mixture``."""
    found = Posteriors.blank(given, True)
    own = found.arguments(given) | {"priors": priors.float(), "starts": starts}
    with pair_lanes.counting(counts, cells) as tallies:
        pair_lanes.start(partial(_kernel, True), cells, given.reverse, **own, **tallies)
    return found


@cache
def _kernel(positions: bool, warps: int) -> Any:
    program = pair_lanes.PairProgram("mixture", warps)
    source, n, first = program.source, program.n, program.group.first
    if positions:
        start = source.read(source.pointer("starts") + program.pair, program.real)
        start, tallies = start + program.places[0], program.tallies()
    else:
        null = source.number("staying")
        priors = [(source.one - null) / n.maximum(1).to("float32")] * len(program.places)
        priors[0] = first.where((n > 0).where(null, source.one), priors[0])
    log = source.variable(source.zero)
    with program.outputs() as (j, live):
        weights = program.read("weights", j)
        weights[0] += source.read(program.token("null", j), live & first)
        if positions:
            row, present = start + j * (n + 1), [live & (a <= n) for a in program.places]
            at = source.pointer("priors") + row
            priors = [source.load(at, k, x, [source.zero])[0] for k, x in enumerate(present)]
        terms = [*map(operator.mul, weights, priors)]
        total = live.where(program.group.total(reduce(operator.add, terms)), source.one)
        scale = source.one / total
        posteriors = [x * scale for x in terms]
        program.write("posteriors", j, posteriors)
        if positions:
            source.write(program.token("unlinked", j), live & first, posteriors[0])
            with program.wants("counting"):
                at = tallies + row
                for k, (posterior, mask) in enumerate(zip(posteriors, present, strict=True)):
                    program.tally(at + k, mask, posterior)
        source.assign([log], [log + source.log(total)])
    source.write(source.pointer("logs") + program.pair, program.leads, log)
    return source.compile()
