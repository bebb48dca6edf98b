"""Deterministic weighted automata with back-off: n-gram models, and tries of words."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

PARENT_BITS = 32
"""A node's key is ``parent << PARENT_BITS | symbol``. Node 0 is the root, and has the key -1."""


class Automaton(NamedTuple):
    """Nodes in the order of their keys, so that a node's children are adjacent. Symbol 0 ends."""

    firsts: NDArray
    """int32 [nodes + 1]: where each node's children begin."""
    symbols: NDArray
    masks: NDArray
    """uint64: a bit for each child whose symbol is below 64, which spares a search for it."""
    logs: NDArray
    """float32: the weight of the arc into each node."""
    backoffs: NDArray
    """The weight of going on to ``suffixes`` for a symbol that no child has."""
    suffixes: NDArray
    states: NDArray
    """Where the arc into each node leads: itself or, if nothing depends on it, a suffix."""

    @classmethod
    def of(cls, keys: NDArray, logs: NDArray, backoffs: NDArray, suffixes: NDArray) -> "Automaton":
        nodes = np.arange(len(keys), dtype=np.int32)
        firsts = 1 + np.append(
            0, np.bincount(keys[1:] >> PARENT_BITS, minlength=len(keys)).cumsum()
        )
        states = np.where((np.diff(firsts) > 0) | (backoffs != 0), nodes, suffixes).astype(np.int32)
        while ((further := states[states]) != states).any():
            states = further
        symbols = keys & (1 << PARENT_BITS) - 1
        masks, low = np.zeros(len(keys), np.uint64), np.flatnonzero(symbols < 64)
        np.add.at(masks, keys[low] >> PARENT_BITS, np.uint64(1) << symbols[low].astype(np.uint64))
        firsts, symbols, suffixes = (x.astype(np.int32) for x in (firsts, symbols, suffixes))
        logs, backoffs = logs.astype(np.float32), backoffs.astype(np.float32)
        return cls(firsts, symbols, masks, logs, backoffs, suffixes, states)

    @classmethod
    def free(cls, symbols: int) -> "Automaton":
        """Takes any string of so many symbols, from its root, at no cost."""
        zeros = np.zeros(symbols + 1, np.int32)
        return cls.of(np.arange(-1, symbols), zeros, zeros, zeros)

    @classmethod
    def trie(
        cls, strings: NDArray, weights: NDArray, groups: NDArray, count: int
    ) -> tuple["Automaton", NDArray]:
        """Takes only these strings, [strings, length] padded with 0, each from its group's node.

        Of ``count`` groups, g begins at node g + 1. A string's weight, at most 0, is spread so that
        each node has had the best weight below it, which lets a beam compare prefixes. Also returns
        each string's last node.
        """
        keys, best = [np.arange(-1, count)], [np.zeros(count + 1)]
        nodes, alive, size = groups.astype(np.int64) + 1, np.arange(len(strings)), count + 1
        for column in [*strings.T, np.zeros(len(strings), np.int32)]:
            level, places = np.unique(
                nodes[alive] << PARENT_BITS | column[alive], return_inverse=True
            )
            keys.append(level)
            best.append(np.full(len(level), -np.inf))
            np.maximum.at(best[-1], places, weights[alive])
            nodes[alive], size, alive = size + places, size + len(level), alive[column[alive] != 0]
        every, potentials = np.concatenate(keys), np.concatenate(best)
        logs = potentials - potentials[np.maximum(every >> PARENT_BITS, 0)]
        return cls.of(every, logs, np.full(size, -np.inf), np.zeros(size, np.int32)), nodes


class Beam(NamedTuple):
    width: int
    """The most hypotheses at one place of the input."""
    margin: float
    """How far behind the best, in nats, one may be."""
    silent: int = 0
    """The most chunks in a row that read nothing."""
