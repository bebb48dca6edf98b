"""P(tag | word) for any word, from its counts, its other case, its ending and its shape."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torchalign.models.markov.tag_counts import Sparse

RARE = 10
"""Words that occur at most so often stand in for those never seen."""
SUFFIX = 6
SUFFIX_WEIGHT = 7.0
"""How many words a shorter ending counts for, beside those that have a longer one."""
CASE_WEIGHT = 1.0
"""Likewise its ending, beside its other cases."""
WORD_WEIGHT = 0.25
"""Likewise all those, beside its own occurrences."""

_DIGIT = re.compile(r"\d")


class Guesser:
    def __init__(self, words: Sequence[str], counts: Sparse, rows: NDArray) -> None:
        """``rows`` has each word's row in ``counts``, whose row 0 is empty."""
        self._ids, self._counts = dict(zip(words, rows.tolist(), strict=True)), counts
        (owners, tags, values), width = counts.entries(rows), counts.width
        self._folded, places = _numbered([x.lower() for x in words])
        self._any_case = Sparse.summed(places[owners], tags, values, len(self._folded), width)
        totals = np.bincount(owners, values, len(words)).astype(np.float32)
        (rare,) = np.nonzero(totals <= max(RARE, totals.min()))
        owners, tags, values = counts.entries(rows[rare])
        shares = values / totals[rare][owners]
        self._endings, places = _numbered([x for k in rare.tolist() for x in _endings(words[k])])
        places = places.reshape(len(rare), -1)[owners]
        entry = np.nonzero(places)[0]
        self._by_ending = Sparse.summed(
            places[places > 0], tags[entry], shares[entry], len(self._endings), width
        )
        base = np.bincount(tags, shares, width) + 0.1
        self._base = (base / base.sum()).astype(np.float32)

    def __call__(self, words: Sequence[str]) -> NDArray:
        """[words, tags]."""
        known = self._endings.get
        endings = np.array([known(x, 0) for word in words for x in _endings(word)], np.int64)
        probs = self._base
        for level in endings.reshape(-1, SUFFIX + 1).T:
            probs = smoothed(self._by_ending.dense(level), probs, SUFFIX_WEIGHT)
        own = self._counts.dense(np.array([self._ids.get(x, 0) for x in words], np.int64))
        folded = np.array([self._folded.get(x.lower(), 0) for x in words], np.int64)
        others = self._any_case.dense(folded) - own
        others /= others.sum(1, keepdims=True).clip(1) ** 0.5
        return smoothed(own, smoothed(others, probs, CASE_WEIGHT), WORD_WEIGHT)


def smoothed(counts: NDArray, prior: NDArray, weight: float) -> NDArray:
    return (counts + weight * prior) / (counts.sum(-1, keepdims=True) + weight)


def _endings(word: str) -> list[str]:
    """Its shape with ever more letters, and then ``""``."""
    if word.isalpha():
        shape = "U" if word.isupper() else "C" if word[0].isupper() else "l"
    elif _DIGIT.search(word):
        shape, word = "m" if word.lower() != word.upper() else "d", _DIGIT.sub("0", word)
    else:
        shape = "H" if word[0].isupper() else "h" if any(map(str.isalpha, word)) else "p"
    word = word.lower()
    return [shape, *(shape + word[-k:] if k <= len(word) else "" for k in range(1, SUFFIX + 1))]


def _numbered(keys: list[str]) -> tuple[dict[str, int], NDArray]:
    ids = {"": 0}
    return ids, np.array([ids.setdefault(x, len(ids)) for x in keys], np.int64)
