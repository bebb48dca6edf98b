"""A recurrence as the equations that a kernel evaluates at each node, with common parts shared.

The moves into a state often differ only in the state that they leave. With affine gaps::

    pair[i, j] = (pair ⊕ deletion ⊕ insertion)[i - 1, j - 1] ⊗ score[i, j]

The sum in brackets belongs to the earlier node, so it becomes a further state there. Then one value
passes between lanes in place of three, and one product is taken in place of three.
"""

from collections.abc import Collection
from typing import NamedTuple

from torchalign.kernels.specs.recurrence import Recurrence, Step

HERE = 0, 0


class Term(NamedTuple):
    """The product of an earlier value, if there is an origin, and some scores."""

    origin: int | None
    step: Step
    scores: tuple[int, ...]


class Equation(NamedTuple):
    """The sum of the terms, times the common scores."""

    terms: tuple[Term, ...]
    scores: tuple[int, ...] = ()


class System(NamedTuple):
    """An equation for each state: the recurrence's own, then those that combine them at a node."""

    equations: tuple[Equation, ...]
    end: int
    """The state that sums the recurrence's ends."""

    def terms(self) -> list[Term]:
        return [term for equation in self.equations for term in equation.terms]


def literal(recurrence: Recurrence) -> System:
    """A term for each move, in their order. Best paths need this, for its rounding and its ties."""
    equations = [Equation(_terms(recurrence, state)) for state in range(recurrence.states)]
    return _ended(recurrence, equations)


def factored(recurrence: Recurrence, uniform: Collection[int]) -> System:
    """Fewer operations for the same sums. The ``uniform`` scores are the same at every node."""
    equations = [Equation(())] * recurrence.states
    for state in range(recurrence.states):
        terms, merged = _terms(recurrence, state), []
        for step in dict.fromkeys(term.step for term in terms):
            group = [x for x in terms if x.step == step and x.origin is not None]
            merged += [x for x in terms if x.step == step and x.origin is None]
            rest, common = _common(group)
            if len(group) > 1 and all(k in uniform for term in rest for k in term.scores):
                local = Equation(tuple(term._replace(step=HERE) for term in rest))
                group = [Term(_state(equations, local), step, common)]
            merged += group
        equations[state] = Equation(*_common(merged))
    return _ended(recurrence, equations)


def _terms(recurrence: Recurrence, state: int) -> tuple[Term, ...]:
    moves = [recurrence.moves[k] for k in recurrence.into(state)]
    return tuple(Term(move.origin, move.step, move.scores) for move in moves)


def _common(terms: list[Term]) -> tuple[tuple[Term, ...], tuple[int, ...]]:
    """The terms without the scores that each of them has once, and those scores."""
    first = terms[0].scores if terms else ()
    common = tuple(k for k in first if all(term.scores.count(k) == 1 for term in terms))
    rest = [x._replace(scores=tuple(k for k in x.scores if k not in common)) for x in terms]
    return tuple(rest), common


def _state(equations: list[Equation], equation: Equation) -> int:
    if equation not in equations:
        equations.append(equation)
    return equations.index(equation)


def _ended(recurrence: Recurrence, equations: list[Equation]) -> System:
    ends = Equation(tuple(Term(state, HERE, ()) for state in recurrence.ends))
    end = _state(equations, ends) if len(recurrence.ends) > 1 else recurrence.ends[0]
    return System(tuple(equations), end)
