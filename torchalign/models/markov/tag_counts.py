"""A tagger's counts, in memory that follows their number and not that of the tags."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.ranges import ranges
from torchalign.kernels.specs.automata import PARENT_BITS, Automaton
from torchalign.kernels.specs.viterbi import Trigrams

BACK_OFF = 6.0
"""A context leaves so many counts to the shorter one for each distinct tag that follows it."""
DENSE_ENTRIES = 1 << 22
"""The most for a full table of transitions, in which the search is faster than in an automaton."""


class Sparse(NamedTuple):
    """[rows, tags]. Row r has the entries from ``firsts[r]`` to before ``firsts[r + 1]``."""

    firsts: NDArray
    tags: NDArray
    values: NDArray
    width: int

    @classmethod
    def summed(cls, rows: NDArray, tags: NDArray, values: NDArray, height: int, width: int) -> Self:
        """Values at the same place add up."""
        keys, places = np.unique(rows * width + tags, return_inverse=True)
        sums = np.zeros(len(keys), np.float32)
        np.add.at(sums, places, values.astype(np.float32))
        return cls(keys.searchsorted(np.arange(height + 1) * width), keys % width, sums, width)

    def entries(self, rows: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Of these rows: each entry's place in ``rows``, its tag and its value."""
        sizes = self.firsts[rows + 1] - self.firsts[rows]
        owners = np.arange(len(rows)).repeat(sizes)
        places = ranges(self.firsts[rows], sizes)
        return owners, self.tags[places], self.values[places]

    def dense(self, rows: NDArray) -> NDArray:
        owners, tags, values = self.entries(rows)
        table = np.zeros((len(rows), self.width), np.float32)
        table[owners, tags] = values
        return table


class Transitions(NamedTuple):
    """P(tag | the two before), after Witten and Bell. Tag 0 stands between sentences."""

    model: Trigrams | Automaton
    start: int
    shares: NDArray
    """What a word's P(tag | word) must be divided by, for each tag from 1."""

    @classmethod
    def of(cls, trigrams: NDArray, size: int) -> Self:
        """From rows of three tags and their count."""
        a, b, c, counts = trigrams.T
        shares = np.bincount(c, counts, size) / counts.sum()
        seen, places = np.unique(a * size + b, return_inverse=True)
        if (size + len(seen)) * size > DENSE_ENTRIES:
            # The search divides an automaton's weights by the shares.
            return cls(*_automaton(trigrams, shares), np.ones(size - 1))
        bigrams, table = np.zeros((size, size)), np.zeros((len(seen), size))
        np.add.at(bigrams, (b, c), counts)
        table[places, c] = counts
        bigrams = _backed_off(bigrams, shares)
        contexts = np.tile(np.arange(size), size)
        contexts[seen] = size + np.arange(len(seen))
        rows = np.vstack([bigrams, _backed_off(table, bigrams[seen % size])])
        return cls(Trigrams(contexts.reshape(size, size), np.log(rows)), 0, shares[1:])


def _backed_off(counts: NDArray, shorter: NDArray) -> NDArray:
    weights = BACK_OFF * np.count_nonzero(counts, 1, keepdims=True).clip(1)
    return (counts + weights * shorter) / (counts.sum(1, keepdims=True) + weights)


def _automaton(trigrams: NDArray, shares: NDArray) -> tuple[Automaton, int]:
    """The same probabilities with a node for each n-gram that was seen, and the first state."""
    a, b, c, counts = trigrams[np.lexsort(trigrams.T[2::-1])].T
    contexts, endings = (a + 1) << PARENT_BITS | b, (b + 1) << PARENT_BITS | c
    opening = 1 << PARENT_BITS
    pairs, first = np.unique(np.concatenate([[opening], contexts, endings])), len(shares) + 1
    shorter, parents = pairs.searchsorted(endings), first + pairs.searchsorted(contexts)
    keys = np.concatenate([np.arange(-1, len(shares)), pairs, parents << PARENT_BITS | c])
    suffixes = np.concatenate([np.zeros(first, np.int64), pairs % opening + 1, first + shorter])
    probs, backoffs = np.ones(len(keys)), np.ones(len(keys))
    probs[1:first] = shares
    for seen in np.bincount(shorter, counts, len(pairs)), counts:
        own = slice(first, first + len(seen))
        above = keys[own] >> PARENT_BITS
        weights = BACK_OFF * np.bincount(above, seen > 0).clip(1)[above]
        totals = np.bincount(above, seen)[above] + weights
        backoffs[above] = weights / totals
        probs[own], first = (seen + weights * probs[suffixes[own]]) / totals, own.stop
    return Automaton.of(keys, np.log(probs), np.log(backoffs), suffixes), len(shares) + 1
