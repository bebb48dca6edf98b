"""Following symbols through a weighted automaton with back-off arcs."""

import math

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.integers import bit_count, signed, unsigned
from torchalign.kernels.cpu.runtime.jit import kernel, leaf
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.specs.automata import Automaton


def score(automaton: Automaton, start: int, ids: NDArray, offsets: NDArray) -> NDArray:
    """The weight of each sequence, with its end."""
    totals = np.zeros(len(offsets) - 1)
    share(lambda *part: _score(automaton, start, ids, offsets, totals, *part), 8 * len(ids))
    return totals


@leaf
def first_child(nodes: NDArray, node: int, symbol: int) -> int:
    """The first child whose symbol is not less."""
    low, high = signed(nodes[unsigned(node)].first), signed(nodes[unsigned(node + 1)].first)
    if node == 0 and low + symbol < high:  # the root has a child for every symbol
        return low + symbol
    while low < high:
        middle = (low + high) >> 1
        less = nodes[unsigned(middle)].symbol < symbol
        low, high = (middle + 1, high) if less else (low, middle)
    return low


@leaf
def advance(automaton: Automaton, state: int, symbol: int) -> tuple[float, int]:
    """A symbol's weight, and the next state. Callers pass int64s, so that it is compiled once."""
    nodes, total = automaton.nodes, 0.0
    while total > -math.inf:
        node = nodes[unsigned(state)]
        if symbol < 64:
            below = node.mask << unsigned(63 - symbol)
            child, found = node.first + bit_count(below) - 1, signed(below) < 0
        else:
            child = first_child(nodes, state, symbol)
            last = nodes[unsigned(state + 1)].first
            found = child < last and nodes[unsigned(child)].symbol == symbol
        if found:
            arc = nodes[unsigned(child)]
            return total + arc.log, signed(arc.state)
        total += node.backoff if state else -math.inf
        state = signed(node.suffix)
    return total, 0


@kernel
def follow(automaton: Automaton, state: int, symbols: NDArray) -> float:
    """The weight of the last symbol, after the others."""
    log = 0.0
    for symbol in symbols:
        log, state = advance(automaton, state, signed(symbol))
    return log


@kernel
def _score(
    automaton: Automaton,
    start: int,
    ids: NDArray,
    offsets: NDArray,
    totals: NDArray,
    thread: int,
    threads: int,
) -> None:
    for b in range(len(totals) * thread // threads, len(totals) * (thread + 1) // threads):
        state = start
        for k in range(offsets[b], offsets[b + 1] + 1):
            weight, state = advance(automaton, state, signed(ids[k] if k < offsets[b + 1] else 0))
            totals[b] += weight
