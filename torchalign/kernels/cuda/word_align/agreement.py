"""Training by agreement. The reference back end states it.

One launch gives each cell its weights in both directions, one for each direction turns those into
posteriors, and a last one multiplies them. Every cell must have an entry: none may be -1.
"""

import operator
from functools import cache, reduce
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.cuda.chain import jumps as chain
from torchalign.kernels.cuda.runtime import elements
from torchalign.kernels.cuda.runtime.elements import STRETCH
from torchalign.kernels.cuda.runtime.source import LANES, Source, Value
from torchalign.kernels.cuda.word_align import mixture, pair_lanes
from torchalign.kernels.cuda.word_align.mixture import Posteriors, Weights
from torchalign.kernels.reference.word_align import agreement as reference
from torchalign.kernels.self_checks import word_align as checks
from torchalign.kernels.specs.word_align import DISCOUNT, LEAST_NULL, VIEWS, WHOLE, Cells, Evidence

COLUMNS = 2 * VIEWS + 2


def expect(evidence: Evidence, cells: Cells, own: Tensor, counts: Tensor) -> Tensor:
    if not _usable(evidence, cells):
        return reference.expect(evidence, cells, own, counts)
    directions = zip(_weights(evidence, cells, own), counts, strict=True)
    forward, reverse = (_infer(evidence, x, cells, tally) for x, tally in directions)
    both = {"forward": forward.words, "reverse": reverse.words, "own": own}
    elements.start(_agreeing(evidence.hmm), len(own), own.device, **both)
    return torch.stack([forward.logs, reverse.logs], 1)


def decode(evidence: Evidence, cells: Cells) -> tuple[Tensor, Tensor, Tensor]:
    if not _usable(evidence, cells):
        return reference.decode(evidence, cells)
    found, logs = [], []
    for given in _weights(evidence, cells, cells.entries.new_empty(0, dtype=torch.int16)):
        first = _infer(evidence, given, cells, None)
        pair_lanes.start(
            _crowding, cells, given.reverse, weights=given.words, posteriors=first.words
        )
        found.append(_infer(evidence, given, cells, None).words)
        logs.append(first.logs)
    return found[0], found[1], torch.stack(logs, 1)


def _usable(evidence: Evidence, cells: Cells) -> bool:
    return pair_lanes.usable(checks.agreement, cells, torch.float32, evidence.hmm)


def _infer(evidence: Evidence, given: Weights, cells: Cells, counts: Tensor | None) -> Posteriors:
    jumps = (evidence.source if given.reverse else evidence.target).jumps
    if evidence.hmm:
        return chain.hmm(given, cells, jumps, counts)
    return mixture.uniform(given, cells, jumps.null)


def _weights(evidence: Evidence, cells: Cells, own: Tensor) -> tuple[Weights, Weights]:
    """With no own counts, they are all 0."""
    tables = evidence.records, evidence.source.words, evidence.target.words
    records, sources, targets = (x.float().contiguous() for x in tables)
    forward, reverse = (
        Weights(
            records.new_empty(len(cells.entries)), records.new_empty(cells.sides(x)[1].shape), x
        )
        for x in (False, True)
    )
    pair_lanes.start(
        _weighing,
        cells,
        False,
        records=records,
        sources=sources,
        targets=targets,
        entries=cells.entries,
        own=own,
        training=int(len(own) > 0),
        forward=forward.words,
        backward=reverse.words,
        forward_null=forward.null,
        backward_null=reverse.null,
    )
    return forward, reverse


@cache
def _weighing(warps: int) -> Any:
    """Lanes hold the source words, with their rarities and shares."""
    program = pair_lanes.PairProgram("weighing", warps)
    source, training = program.source, program.source.flag("training")

    def row(name: str, word: Value, mask: Value, columns: range) -> list[Value]:
        at = source.pointer(name) + word.to("int64") * COLUMNS
        return [x for k in columns[::2] for x in source.load(at, k, mask, [source.zero] * 2)]

    def null(name: str, word: Value, mask: Value, own: Value) -> Value:
        first, second = row(name, word, mask, range(2 * VIEWS, COLUMNS))
        return source.fma(second, own, first).maximum(LEAST_NULL)

    def weight(views: list[Value], taking: list[Value], giving: list[Value]) -> Value:
        terms = (source.fma(x, y, source.one) for x, y in zip(views, taking, strict=False))
        return source.dot([*terms], giving[VIEWS:])

    def inputs() -> list[tuple[Value, Value]]:
        """They are read again at the end, as the loop has no registers to spare."""
        at = source.pointer("inputs") + first
        return [(source.read(at + k, mask), mask) for k, mask in enumerate(program.words)]

    first = program.pair * source.integer("height") + (program.places[0] - 1)
    sources = [row("sources", *x, range(2 * VIEWS)) for x in inputs()]
    sums = source.variables([source.zero] * len(sources))
    with program.outputs() as (j, live):
        word = source.read(program.token("outputs", j), live)
        target, forward, backward = row("targets", word, live, range(2 * VIEWS)), [], []
        counts = [source.read(at, mask & training) for at, mask in program.cells("own", j)]
        counts = [x.to("float32") * (1 / WHOLE) for x in counts]
        for entry, own, giving in zip(program.read("entries", j), counts, sources, strict=True):
            # A place with no word reads the first record, which saves five masks.
            at = source.pointer("records") + entry.to("uint32").to("int64") * (VIEWS + 1)
            *record, bonus = (source.vector(at, k, 1)[0] for k in range(VIEWS + 1))
            rests = [(x - own).maximum(0.0) for x in record]
            views = [source.fma(x, x / (x + DISCOUNT), bonus) for x in rests]
            forward.append(weight(views, target, giving))
            backward.append(weight(views, giving, target))
        program.write("forward", j, forward)
        program.write("backward", j, backward)
        (own,) = program.group.gathered([reduce(operator.add, counts)])
        leads = live & program.leads
        source.write(program.token("forward_null", j), leads, null("targets", word, leads, own))
        source.assign(sums, map(operator.add, sums, counts))
    at = source.pointer("backward_null") + first
    for k, (word, mask) in enumerate(inputs()):
        source.write(at + k, mask, null("sources", word, mask, sums[k]))
    return source.compile()


@cache
def _crowding(warps: int) -> Any:
    """Lowers each weight by the posteriors that the other outputs gave its input."""
    program = pair_lanes.PairProgram("crowding", warps)
    source = program.source
    sums = source.variables([source.zero] * len(program.places))
    with program.outputs() as (j, _):
        source.assign(sums, map(operator.add, sums, program.read("posteriors", j)))
    with program.outputs() as (j, _):
        crowds = [x - y + 1 for x, y in zip(sums, program.read("posteriors", j), strict=True)]
        weights = zip(program.read("weights", j), crowds, strict=True)
        program.write("weights", j, [x / (y * y) for x, y in weights])
    return source.compile()


@cache
def _agreeing(hmm: bool) -> Any:
    source = Source("agreeing", torch.float32)
    first = source.program() * STRETCH.value
    left = (source.integer("size", "int64") - first).minimum(STRETCH.value).to(
        "int32"
    ) - source.lane
    *posteriors, own = (
        source.pointer(x) + first + source.lane for x in ("forward", "reverse", "own")
    )
    for k in range(0, STRETCH.value, LANES):
        x, y = (source.load(at, k, left > k, [source.zero])[0] for at in posteriors)
        both = (x * y if hmm else source.call("sqrt", x * y)).minimum(1.0)
        source.write(own + k, left > k, source.fma(both, source.full(WHOLE), source.full(0.5)))
    return source.compile()
