"""What the Viterbi search over options takes: tags for words, or words for typos."""

from typing import NamedTuple

from numpy.typing import NDArray


class Options(NamedTuple):
    """Row r has the options from ``firsts[r]`` to before ``firsts[r + 1]``, and at least one."""

    firsts: NDArray
    symbols: NDArray
    """What the model sees of each option. An automaton passes over -1."""
    logs: NDArray
    rows: NDArray
    """The row of each position, with the sequences end to end."""
    offsets: NDArray
    """Where each sequence begins, and the last one ends."""


class Trigrams(NamedTuple):
    """A state is the last symbol times the number of symbols, plus the one before."""

    contexts: NDArray
    """[symbols, symbols]: the row of ``logs`` that follows two symbols."""
    logs: NDArray


class Beam(NamedTuple):
    paths: int
    """For each state, and in the result."""
    states: int
    """The most at each position."""
    margin: float
    """A state is dropped if its best path is this much worse than the best of all."""
