"""What shows without aligning: repeated pairs, copies, and sides in each other's language."""

import unicodedata

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.encoded import Corpus
from torchalign.tasks.filtering.selections import Sides, blocks, owners, sums

COPIED = 0.85
"""The share of its words that a near copy is taken to keep."""
SURE = 4.0
"""The log-odds that decide. A name or two do not reach them."""
ROUNDS = 3
_MARKS = "".join(x for x in map(chr, range(0x3100)) if unicodedata.category(x)[0] == "P")


def fingerprints(corpus: Corpus, pairs: NDArray) -> NDArray:
    """uint64 [2, pairs]: a hash of each side."""
    found = [np.zeros((2, 0), np.uint64)]
    for _, sides in blocks(corpus, pairs):
        places = (np.arange(len(x.ids)) - x.offsets[owners(x)] for x in sides)
        words = (_mixed(y << 32 | x.ids) for x, y in zip(sides, places, strict=True))
        found.append(
            np.stack(
                [np.add.reduceat(y, x.offsets[:-1]) for x, y in zip(sides, words, strict=True)]
            )
        )
    return np.concatenate(found, 1)


def misplaced(languages: NDArray) -> NDArray:
    """Whether a side is surely in the other's language, given the log-odds of `Screen`."""
    return languages.clip(max=0).sum(0) < -SURE


def _mixed(values: NDArray) -> NDArray:
    """The last steps of SplitMix64."""
    bits = values.astype(np.uint64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits


class Screen:
    """Learns from a sample how often each word stands on each side, and on both at once.

    So close languages may share many words, and any two may share names and numbers. Pairs that
    fail are left out of the next round's counts. Words are compared without case and punctuation.
    """

    def __init__(self, corpus: Corpus, sample: Sides) -> None:
        ids: dict[str, int] = {}
        words = [x.vocabulary.symbols for x in (corpus.source, corpus.target)]
        self._forms = [
            np.array([ids.setdefault(x.casefold().strip(_MARKS), len(ids)) for x in side])
            for side in words
        ]
        self._spelt = np.array([any(map(str.isalpha, x)) for x in ids])
        self._named = np.ones(len(ids), np.bool_)
        for forms, side in zip(self._forms, words, strict=True):
            self._named[forms[[x == x.lower() for x in side]]] = False
        compared = self._compared(sample)
        counted = ~self._alike(sample, compared, 1)
        for _ in range(ROUNDS):
            self._count(sample, compared, counted)
            copies, identical, languages = self._judged(sample, compared, counted)
            counted = ~(copies | identical | misplaced(languages))
        self._count(sample, compared, counted)

    def __call__(self, sides: Sides) -> tuple[NDArray, NDArray, NDArray]:
        """Which pairs are copies, and which have the same words on both sides.

        Last come [2, pairs]: the log-odds that a side is in its own language, not in the other's.
        """
        return self._judged(sides, self._compared(sides), np.zeros(len(sides[0].offsets) - 1))

    def _compared(self, sides: Sides) -> list[tuple[NDArray, NDArray]]:
        """For each side: its words' forms, and whether the other side has them too."""
        forms = [y[x.ids] for x, y in zip(sides, self._forms, strict=True)]
        keys = [owners(x) << 32 | y for x, y in zip(sides, forms, strict=True)]
        others = (np.sort(x) for x in keys[::-1])
        shared = (
            y.take(y.searchsorted(x), mode="clip") == x for x, y in zip(keys, others, strict=True)
        )
        return [*zip(forms, shared, strict=True)]

    def _alike(
        self, sides: Sides, compared: list[tuple[NDArray, NDArray]], share: float
    ) -> NDArray:
        """Whether each side has that share of its words, other than marks, in the other too."""
        found = (
            sums(x, shared & (forms > 0)) >= share * sums(x, forms > 0)
            for x, (forms, shared) in zip(sides, compared, strict=True)
        )
        return np.logical_and(*found)

    def _count(
        self, sides: Sides, compared: list[tuple[NDArray, NDArray]], counted: NDArray
    ) -> None:
        size = len(self._spelt)
        self._seen, self._shared = np.zeros((2, 2, size))
        for k, (side, (forms, shared)) in enumerate(zip(sides, compared, strict=True)):
            weights = counted[owners(side)]
            self._seen[k] = np.bincount(forms, weights, size)
            self._shared[k] = np.bincount(forms, weights * shared, size)
        rare = (self._seen <= 2) & self._spelt & ~self._named
        usual = (self._shared[rare].sum() + 1) / (self._seen[rare].sum() + 10)
        self._usual = np.where(self._named, max(usual, 0.5), usual)

    def _judged(
        self, sides: Sides, compared: list[tuple[NDArray, NDArray]], counted: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        copying, languages = [], []
        totals = self._seen.sum(1) + 1
        for k, (side, (forms, shared)) in enumerate(zip(sides, compared, strict=True)):
            own, spelt = counted[owners(side)], self._spelt[forms]
            seen = (
                (self._seen[k, forms] - own).clip(0),
                (self._seen[1 - k, forms] - own * shared).clip(0),
            )
            both = (self._shared.sum(0)[forms] - 2 * own * shared).clip(0)
            rate = ((both + self._usual[forms]) / (seen[0] + seen[1] + 1)).clip(0.01, COPIED)
            odds = np.where(shared, COPIED / rate, (1 - COPIED) / (1 - rate))
            copying.append(sums(side, np.log(odds) * spelt))
            here, there = (
                x / y + 1 / totals.sum() for x, y in zip(seen, totals[[k, 1 - k]], strict=True)
            )
            languages.append(sums(side, np.log(here / there).clip(-3, 3) * spelt * ~shared))
        copies = (np.mean(copying, 0) > SURE) & self._alike(sides, compared, 0.4)
        return copies, self._alike(sides, compared, 1), np.stack(languages)
