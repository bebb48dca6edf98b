"""Word classes by exchange clustering (Kneser and Ney, 1993).

With N(g, h) the number of times that a word of class h follows one of class g, and N(g) the number
of words of class g, a bigram model of classes has the log-likelihood, up to a constant::

    Σ N(g, h) log N(g, h) - 2 Σ N(g) log N(g)

Each word in turn goes to the class that makes this largest. Word 0 marks the ends of sentences, so
that every word begins as many bigrams as it ends, and it stays alone in the last class.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import kernel, leaf

TABULATED = 1 << 14


class Clustering(NamedTuple):
    classes: NDArray
    """By word. `improve` changes them."""
    firsts: NDArray
    """[2, V + 1]: where each word's successors begin, and its predecessors."""
    others: NDArray
    """[2, bigrams]: those words."""
    counts: NDArray
    joint: NDArray
    """[2, C + 1, C + 1]: N(h, g) and N(g, h), so that the loops over g run along rows."""
    sizes: NDArray

    @classmethod
    def of(cls, bigrams: NDArray, counts: NDArray, classes: NDArray) -> "Clustering":
        """``bigrams`` is [2, K]."""
        order, words = bigrams.argsort(1, kind="stable"), np.arange(len(classes) + 1)
        firsts = np.stack([x[y].searchsorted(words) for x, y in zip(bigrams, order, strict=True)])
        joint = np.zeros((classes[0] + 1, classes[0] + 1), np.int64)
        np.add.at(joint, tuple(classes[bigrams]), counts)
        others, both = np.take_along_axis(bigrams[::-1], order, 1), np.array([joint.T, joint])
        return cls(classes, firsts, others, counts[order], both, joint.sum(1))

    def improve(self, words: NDArray) -> int:
        """Try these words in turn. Returns how many moved."""
        table, size = _terms(np.arange(TABULATED)), len(self.sizes)
        return _improve(self, words, table, np.zeros((2, size), np.int64), np.zeros(size))

    def log_likelihood(self) -> float:
        return float(_terms(self.joint[0]).sum() - 2 * _terms(self.sizes).sum())


def _terms(counts: NDArray) -> NDArray:
    return counts * np.log(counts.clip(1))


@leaf
def _term(table: NDArray, count: int) -> float:
    return table[unsigned(count)] if count < TABULATED else count * math.log(count)


@leaf
def _put(x: Clustering, near: NDArray, twice: int, total: int, g: int, sign: int) -> None:
    for side in range(2):
        for h in range(len(x.sizes)):
            x.joint[side, h, g] += sign * near[side, h]
            x.joint[1 - side, g, h] += sign * near[side, h]
        x.joint[side, g, g] += sign * twice
    x.sizes[g] += sign * total


@kernel
def _improve(x: Clustering, words: NDArray, table: NDArray, near: NDArray, gains: NDArray) -> int:
    moved, count = 0, len(x.sizes) - 1
    for word in words:
        twice = total = 0
        for side in range(2):
            for h in range(count + 1):
                near[side, h] = 0
            for k in range(x.firsts[side, word], x.firsts[side, word + 1]):
                total += x.counts[side, k] * side
                if x.others[side, k] == word:
                    twice = x.counts[side, k]
                else:
                    near[side, x.classes[x.others[side, k]]] += x.counts[side, k]
        best = old = x.classes[word]
        _put(x, near, twice, total, old, -1)
        for g in range(count):
            # The class's bigrams with itself gain from both sides at once.
            own, after, before = x.joint[0, g, g], near[0, g], near[1, g]
            gains[g] = 2 * (_term(table, x.sizes[g]) - _term(table, x.sizes[g] + total))
            if twice or (after and before):
                gains[g] += _term(table, own + after + before + twice) + _term(table, own)
                gains[g] -= _term(table, own + after) + _term(table, own + before)
        for side in range(2):
            for h in range(count + 1):
                for g in range(count if near[side, h] else 0):
                    now = x.joint[side, h, g]
                    gains[g] += _term(table, now + near[side, h]) - _term(table, now)
        for g in range(count):
            best = g if gains[g] > gains[best] + 1e-6 else best
        _put(x, near, twice, total, best, 1)
        x.classes[word], moved = best, moved + (best != old)
    return moved
