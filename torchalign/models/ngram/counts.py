"""N-grams as a tree in arrays, and their estimation by modified Kneser-Ney smoothing."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.specs.automata import PARENT_BITS, Automaton

START = 1
"""The node of the symbol 0 alone. As a context it begins a sequence, and as an event ends one."""


class Grams(NamedTuple):
    """A node for each n-gram, below the node of its context, in the order of `Automaton`."""

    keys: NDArray
    logs: NDArray
    """log P(the last symbol | those before)."""
    backoffs: NDArray
    suffixes: NDArray
    """The node of the longest n-gram that this one ends in."""

    def automaton(self) -> Automaton:
        return Automaton.of(*self)

    def check(self, symbols: int) -> None:
        """Raise a ValueError unless a walk through these nodes stays among them, and ends."""
        keys, nodes = self.keys, np.arange(len(self.keys))
        if keys.dtype != np.int64 or {x.shape for x in self} != {(len(keys),)}:
            raise ValueError("its n-grams need one of each value")
        parents, last = keys[1:] >> PARENT_BITS, keys[1:] & (1 << PARENT_BITS) - 1
        ordered = (
            np.array_equal(keys[: symbols + 1], nodes[: symbols + 1] - 1) and len(keys) > symbols
        )
        ordered = ordered and bool((np.diff(keys) > 0).all() and (parents < nodes[1:]).all())
        linked = (self.suffixes >= 0) & (self.suffixes < np.maximum(nodes, 1))
        if not ordered or last.max() >= symbols or not linked.all():
            raise ValueError("its n-grams are out of order or outside its vocabulary")
        if not (self.logs <= 1e-6).all() or not (self.backoffs < np.inf).all():
            raise ValueError("its n-grams do not hold probabilities")


def estimate(ids: NDArray, offsets: NDArray, symbols: int, order: int, scale: float = 1.0) -> Grams:
    """The interpolated model (Chen and Goodman, 1998) of sequences of ids.

    Ids run from 1 to below ``symbols``. ``scale`` multiplies the discounts.
    """
    tokens = np.insert(ids.astype(np.int64), offsets, 0)
    # For each order: its keys, counts and suffixes, and which of its n-grams begin a sequence.
    counts = np.bincount(tokens[1:], minlength=symbols)
    levels = [
        (np.arange(symbols), counts, np.zeros(symbols, np.int64), np.zeros(symbols, np.bool_))
    ]
    places, nodes, size = np.arange(len(tokens) - 1), tokens + 1, symbols + 1
    for length in range(2, order + 1):
        keys = nodes[places] << PARENT_BITS | tokens[places + 1]
        keys, examples, found, counts = np.unique(keys, True, True, True)
        ends = places[examples] + 1
        levels.append((keys, counts, nodes[ends], tokens[ends - length + 1] == 0))
        nodes[places + 1], size = size + found, size + len(keys)
        if not len(places := places[tokens[places + 1] != 0] + 1):
            break

    keys, counts, suffixes, _ = (np.concatenate([[0], *x]) for x in zip(*levels, strict=True))
    continuations = np.bincount(suffixes, minlength=size)
    probs, backoffs, first = np.full(size, 1 / symbols), np.ones(size), 1
    for length, (level, raw, shorter, begins) in enumerate(levels, 1):
        own, parents = slice(first, first + len(level)), level >> PARENT_BITS
        adjusted = raw if length == len(levels) else np.where(begins, raw, continuations[own])
        taken = _discounts(adjusted, scale)[np.minimum(adjusted, 3)]
        totals = np.bincount(parents, adjusted)[parents]
        backoffs[parents] = np.bincount(parents, taken)[parents] / totals
        probs[own] = (adjusted - taken) / totals + backoffs[parents] * probs[shorter]
        first = own.stop
    keys[0], probs[0], backoffs[0] = -1, 1, 1
    return Grams(
        keys,
        np.log(probs).astype(np.float32),
        np.log(backoffs).astype(np.float32),
        suffixes.astype(np.int32),
    )


def _discounts(counts: NDArray, scale: float) -> NDArray:
    """For counts of 0, 1, 2 and more. With too little data to tell, half of each."""
    n, sizes = np.bincount(np.minimum(counts, 5), minlength=6), np.arange(4)
    discounts = sizes / 2
    if n[1:5].all():
        found = sizes[1:] - (sizes[1:] + 1) * n[1] / (n[1] + 2 * n[2]) * n[2:5] / n[1:4]
        discounts = np.append(0, found) if (found > 0).all() else discounts
    return np.minimum(discounts * scale, sizes)
