"""What an aligner sees in pairs that it was not trained on."""

import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.encoded import Corpus
from torchalign.data.corpus.sequences import Sequences
from torchalign.data.corpus.vocabulary import Vocabulary
from torchalign.models.translation.aligner import WordAligner
from torchalign.models.translation.choosing import links_of
from torchalign.tasks.filtering.selections import Sides, as_corpus, owners, sums

SCHEDULE = "ibm1:3,hmm:2"
"""Further iterations give better links, but no better verdicts."""
SIGNS = 3
"""The first features rise with any noise: the score with its sign changed, the difference in
length, and the odds of an untranslated head or tail."""
CHANCE = 0.15
"""How often a word with no translation in its pair is linked all the same."""


class Shapes(NamedTuple):
    """For each word of a vocabulary, its length and the classes that stand in for it if rare."""

    letters: NDArray
    stem: NDArray
    first: NDArray
    last: NDArray

    @classmethod
    def of(cls, vocabulary: Vocabulary) -> "Shapes":
        words = [x or " " for x in vocabulary.symbols]
        keys = (
            [x[:4].casefold() for x in words],
            [unicodedata.category(x[0]) for x in words],
            ["a" if x[-1].isalnum() else x[-1] for x in words],
        )
        classes = (np.unique(x, return_inverse=True)[1] for x in keys)
        return cls(np.array([*map(len, words)]), *classes)


class _Words(NamedTuple):
    """For each word of one side."""

    letters: NDArray
    seen: NDArray
    """The logarithm of how often training saw its stem."""
    linked: NDArray
    """The chance that it is linked; that it begins a line; and that it ends one."""
    begins: NDArray
    ends: NDArray


class FeatureExtractor:
    """An aligner, and what its training pairs say of each word."""

    def __init__(self, sides: Sides, corpus: Corpus, shapes: list[Shapes], device: str) -> None:
        self._like = corpus
        aligner = WordAligner(schedule=SCHEDULE, threshold=0.1).to(device)
        self._aligner = aligner.fit(as_corpus(sides, corpus))
        _, words, counts, _ = aligner._method().counted()
        self._words = [_words(*x, counts) for x in zip(sides, shapes, words, strict=True)]
        letters = [x.letters[y.ids].sum() for x, y in zip(shapes, sides, strict=True)]
        self._ratios = len(sides[0].ids) / len(sides[1].ids), letters[0] / letters[1]

    def features(self, sides: Sides) -> NDArray:
        """[pairs, features]."""
        gains, links = self._align(sides)
        sizes = [np.diff(x.offsets) for x in sides]
        letters = [sums(x, y.letters[x.ids]) for x, y in zip(sides, self._words, strict=True)]
        columns, tails = [], []
        for (n, m), ratio in zip((sizes, letters), self._ratios, strict=True):
            excess = (n - m * ratio) / np.sqrt(n + m * ratio)
            columns += [
                np.log(n),
                np.log(m),
                np.log(n / m),
                _squashed(excess),
                _squashed(abs(excess)),
            ]
        for side, words, gain, linked, n in zip(
            sides, self._words, gains, links, sizes, strict=True
        ):
            *others, tail = _coverage(side, words, linked)
            columns += [gain / n, _squashed(gain), *others]
            tails.append(tail)
        signs = [-(gains / sizes).mean(0), _squashed(abs(excess)), np.maximum(*tails)]
        return np.stack(signs + columns, 1).astype(np.float32)

    def _align(self, sides: Sides) -> tuple[NDArray, list[NDArray]]:
        """For each side: its sentences' gains from the other, and its words' likeliest links."""
        gains = np.zeros((2, len(sides[0].offsets) - 1))
        linked = [np.zeros(len(x.ids), np.float32) for x in sides]
        for decoded in self._aligner._method().decode(as_corpus(sides, self._like)):
            pairs, links = (
                decoded.cells.indices.cpu().numpy(),
                links_of(decoded, self._aligner._settings),
            )
            gains[:, pairs] = [decoded.gains[x].cpu().numpy() for x in ("reverse", "forward")]
            for side, best, places in zip(
                sides, linked, (links.sources, links.targets), strict=True
            ):
                np.maximum.at(best, side.offsets[pairs[links.pairs]] + places, links.values)
        return gains, linked


def _words(side: Sequences, shapes: Shapes, ids: NDArray, links: NDArray) -> _Words:
    """The aligner has linked each of the ``ids``, which are its own, so many times."""
    size = len(side.vocabulary)
    seen = np.bincount(side.ids, minlength=size)
    ids = np.append(0, np.flatnonzero(seen))[ids]

    def rates(counts: NDArray, classes: NDArray) -> NDArray:
        usual = (np.bincount(classes, counts) + counts.sum() / seen.sum()) / (
            np.bincount(classes, seen) + 1
        )
        return (counts + 2 * usual[classes]) / (seen + 2)

    first, last = (
        np.bincount(side.ids[x], minlength=size) for x in (side.offsets[:-1], side.offsets[1:] - 1)
    )
    return _Words(
        shapes.letters,
        np.log1p(np.bincount(shapes.stem, seen))[shapes.stem],
        rates(np.bincount(ids, links, size), shapes.stem).clip(CHANCE + 0.05, 0.95),
        rates(first, shapes.first),
        rates(last, shapes.last),
    )


def _coverage(side: Sequences, words: _Words, links: NDArray) -> Iterator[NDArray]:
    """How much of each sentence is linked, and whether an end of it is missing or superfluous."""
    starts, last, n, owner = (
        side.offsets[:-1],
        side.offsets[1:] - 1,
        np.diff(side.offsets),
        owners(side),
    )
    _, seen, expected, begins, ends = (x[side.ids] for x in words)
    sure = (2 * links - 1).clip(0, 1)
    # The log-odds that a word has no translation here.
    extra = sure * np.log(CHANCE / expected) + (1 - sure) * np.log((1 - CHANCE) / (1 - expected))
    total = sums(side, extra)
    yield _squashed(total)
    yield from (sums(side, x) / n for x in (links, sure, sure > 0.8, expected, seen, seen == 0))
    yield sums(side, seen > words.seen.max() - 3) / n
    rare = words.seen.max() + 1 - seen
    yield _squashed(sums(side, sure * rare * (seen > 0)) / 4)
    place = (np.arange(len(links)) - starts[owner] + 0.5) / n[owner]
    for centre in 0, 1 / 3, 2 / 3, 1:
        yield _squashed(sums(side, extra * (1 - 3 * abs(place - centre)).clip(0)))

    # The best place to cut off a head or a tail, with and without signs of a sentence's end there.
    running = extra.cumsum()
    head = running - (running - extra)[starts][owner]
    inner = np.ones(len(links), np.bool_)
    inner[last] = False
    seams = np.log(ends + 1e-3), np.log(np.roll(begins, -1) + 1e-3)
    cuts = [
        _squashed(np.maximum.reduceat(np.where(inner, run + bonus, -10), starts))
        for bonus in (0, np.maximum(*seams), (seams[0] + seams[1]) / 2)
        for run in (head, total[owner] - head)
    ]
    for distance in place, 1 - place:
        nearest = np.minimum.reduceat(np.where(sure > 0.5, distance, 1), starts)
        yield from (nearest, np.log1p(nearest * n))
    yield from (np.log(x + 1e-3) for x in (begins[starts], ends[last]))
    yield from (links[starts], links[last])
    for seam in ends, np.roll(begins, -1), ends * np.roll(begins, -1):
        yield np.sqrt(sums(side, seam * inner))
    yield np.sqrt(sums(side, ends * inner * (1 - sure)))
    yield from (*cuts, np.maximum(*cuts[-2:]))


def _squashed(values: NDArray) -> NDArray:
    return np.arcsinh(values / 2)
