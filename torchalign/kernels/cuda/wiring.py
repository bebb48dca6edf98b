"""A recurrence as tables, which the kernels unroll when they are compiled."""

from dataclasses import dataclass
from functools import cache

from torchalign.kernels.recurrence import Recurrence, Step


@dataclass(frozen=True)
class Wiring:
    """Moves with the same step and origin read one value: they share a link."""

    spans: tuple[Step, ...]
    ends: tuple[int, ...]
    local: bool
    links: tuple[Step, ...]
    """Each link's step. Those that change rows come first."""
    origins: tuple[int, ...]
    """The state that each link leaves: its channel in the forward sweep."""
    own: tuple[int, ...]
    """Each link's index: its channel in the backward sweep."""
    leaving: tuple[tuple[int, ...], ...]
    """The links that leave each state."""
    crossing: int
    """How many links change rows."""
    link: tuple[int, ...]
    """Each move's link, or -1 if it begins a local path."""
    state: tuple[int, ...]
    """The state that each move enters."""
    steps: tuple[Step, ...]
    scores: tuple[tuple[int, ...], ...]
    """The score tensors that each move adds up."""
    into: tuple[tuple[int, ...], ...]
    """The moves into each state."""
    along: tuple[tuple[int, ...], ...]
    """The moves along each link."""
    readers: tuple[tuple[int, ...], ...]
    """The moves that read each score tensor."""
    planes: int
    """What is kept for each node: the weight of each move and, if local, the node's value."""
    reach: int
    rows: int
    """The most rows that one move crosses, and at least 1."""
    columns: int


@cache
def wiring(recurrence: Recurrence) -> Wiring:
    moves, states = recurrence.moves, range(recurrence.states)
    wires = [None if move.origin is None else (*move.step, move.origin) for move in moves]
    links = sorted({wire for wire in wires if wire is not None}, reverse=True)
    return Wiring(
        spans=recurrence.spans,
        ends=recurrence.ends,
        local=recurrence.local,
        links=tuple(link[:2] for link in links),
        origins=tuple(link[2] for link in links),
        own=tuple(range(len(links))),
        leaving=tuple(tuple(k for k, x in enumerate(links) if x[2] == state) for state in states),
        crossing=sum(link[0] > 0 for link in links),
        link=tuple(-1 if wire is None else links.index(wire) for wire in wires),
        state=tuple(move.state for move in moves),
        steps=tuple(move.step for move in moves),
        scores=tuple(move.scores for move in moves),
        into=tuple(tuple(recurrence.into(state)) for state in states),
        along=tuple(tuple(k for k, wire in enumerate(wires) if wire == link) for link in links),
        readers=tuple(
            tuple(k for k, move in enumerate(moves) if index in move.scores)
            for index in range(len(recurrence.spans))
        ),
        planes=len(moves) + recurrence.local,
        reach=recurrence.reach,
        rows=max(1, *(move.step[0] for move in moves)),
        columns=max(move.step[1] for move in moves),
    )
