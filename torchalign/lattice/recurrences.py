"""The moves and boundaries of each kind of lattice.

Operators can only take plain values, so a recurrence goes by a name:

* ``"dtw"``: three steps that all read one tensor.
* A mode, its steps, and perhaps ``affine``, as in ``"local 1,1 1,0 0,1 affine"``. It reads a tensor
  for each step, then ``gap_start`` if affine, then two masks for each of its free gaps.
* Any global recurrence as `spelled` writes it.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any

from torchalign.kernels.specs.exact import MODES
from torchalign.kernels.specs.recurrence import Move, Recurrence, Step

PAIR, DELETE, INSERT, TRANSPOSE = (1, 1), (1, 0), (0, 1), (2, 2)

FREE_GAPS: dict[str, tuple[Step, ...]] = dict.fromkeys(MODES, ())
FREE_GAPS |= {"overlap": (DELETE, INSERT), "infix": (INSERT,)}
"""For each mode, the gaps that cost nothing along the edges of the lattice."""


def name_of(mode: str, steps: Iterable[Step], affine: bool = False) -> str:
    return " ".join([mode, *[f"{a},{b}" for a, b in steps], *["affine"] * affine])


def spelled(rules: Recurrence) -> str:
    """Each move as its step, its two states and its scores; then the spans; then the ends."""
    moves = [[*x.step, x.origin, x.state, *x.scores] for x in rules.moves]
    parts: list[Any] = [moves, rules.spans, [rules.ends]]
    return " | ".join([" ".join([",".join([str(z) for z in y]) for y in x]) for x in parts])


def build(name: str) -> Recurrence:
    """The recurrence of a name. A tie goes to the step that the name lists first."""
    if name == "dtw":
        return Recurrence(tuple(Move(step, (0,)) for step in (PAIR, DELETE, INSERT)), (PAIR,))
    if " | " in name:
        own, sizes, (ends,) = [
            [(*[int(z) for z in y.split(",")],) for y in x.split()] for x in name.split(" | ")
        ]
        listed = [Move((x[0], x[1]), x[4:], x[2], x[3]) for x in own]
        return Recurrence((*listed,), (*[(a, b) for a, b in sizes],), ends)
    mode, *words = name.split()
    if mode not in FREE_GAPS:
        raise ValueError(f"unknown recurrence {name!r}")
    affine, local = "affine" in words, mode == "local"
    steps = [(int(a), int(b)) for a, comma, b in (x.partition(",") for x in words) if comma]
    spans = steps + [(0, 0)] * affine

    # A state remembers as much of the last move as the next one, or the end, needs to know.
    def kind(step: Step) -> object:
        if affine and step in (DELETE, INSERT):
            return step
        return "unpaired" if local and step != PAIR else PAIR

    kinds = list(dict.fromkeys([PAIR, *map(kind, steps)]))
    moves = [Move(PAIR, (steps.index(PAIR),), None)] if local else []
    for index, step in enumerate(steps):
        state = kinds.index(kind(step))
        scores: tuple[int, ...] = (index,)
        free = step in FREE_GAPS[mode]
        if free:  # one mask forbids the paid gap on the edges, the next allows the free one there
            scores, spans = (index, len(spans)), [*spans, (0, 0), (0, 0)]
        for origin in range(len(kinds)):
            opens = affine and step in (DELETE, INSERT) and origin != state
            moves.append(Move(step, scores + (len(steps),) * opens, origin, state))
            if free and (origin == 0 or opens):
                moves.append(Move(step, (len(spans) - 1,), origin))
    return Recurrence(tuple(moves), tuple(spans), (0,) if local else (*range(len(kinds)),), local)


recurrence = cache(build)
"""For eager code. Compilers trace `build`, and would warn of a cache."""
