"""How one side of a corpus uses its words and phrases, with case ignored."""

import unicodedata
from collections import Counter
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.sequences import Sequences
from torchalign.progress import counted

BLOCK_WORDS = 1 << 18
FUNCTION = 7.3
"""A word whose content is below this is a function word, which cannot begin or end a term."""
_SLOTS = 64
"""Neighbours are hashed to so many slots, which counts them in a fixed space."""
_FACTOR = np.uint64(0x9E3779B97F4A7C15)


class Usage(NamedTuple):
    """Each array has an item for each phrase."""

    counts: NDArray
    burstiness: NDArray
    """By how many nats its sentences are closer together than chance would put them, less twice
    the standard error."""
    variety: NDArray
    """From 0 to 1: how varied the words beside it are, on its less varied side."""
    spellings: list[str]
    """The commonest of those that differ in case."""


class Language:
    """Arrays have an item for each id. Words that differ only in case have the same values."""

    def __init__(self, side: Sequences, counts: NDArray) -> None:
        self._side, self.keys = side, [x.casefold() for x in side.vocabulary.symbols]
        first: dict[str, int] = {}
        self._folded = np.array([first.setdefault(x, k) for k, x in enumerate(self.keys)], np.int32)
        self.counts = np.bincount(self._folded, counts, len(self.keys))[self._folded]
        letters = np.array([sum(unicodedata.category(c)[0] in "LM" for c in x) for x in self.keys])
        self.inside = (letters > 0) | np.array([*map(_joins, self.keys)])
        """Whether it may be within a term."""
        numbers = [x[:1].isdigit() for x in self.keys]
        self._contexts = np.where(numbers, len(numbers), self._folded)
        running = counts * (letters > 0)
        total = max(running.sum(), 1)
        # Function words are common and short in every language.
        length = np.minimum(letters / max(running @ letters / total, 1), 2)
        content = np.log(total / np.maximum(self.counts, 1)) + 2 * length
        order = content.argsort()
        median = content[order[np.searchsorted(running[order].cumsum(), running.sum() / 2)]]
        # A word of the usual length is spared: in a narrow field, the main terms are very common.
        self.content = np.maximum(content - min(FUNCTION, median), np.where(length > 0.95, 0.3, -1))
        """Below 0 for a function word. At most half of a text's words are, however small it is."""
        self.edge = (self.content >= 0) & (length > 0.25) & [x[:1].isalpha() for x in self.keys]
        """Whether it may begin or end a term."""

    def admits(self, phrases: NDArray) -> NDArray:
        """Which phrases, padded with 0, could be terms."""
        return self.edge[ends(phrases)].all(1) & self.inside[phrases].all(1)

    def usage(self, phrases: NDArray) -> Usage:
        """Counts every occurrence, however it is linked. Phrases are told apart by a hash."""
        codes = np.zeros(len(phrases), np.uint64)
        for column in phrases.T:
            codes = np.where(column, _extended(codes, column), codes)
        codes, back = np.unique(codes, return_inverse=True)
        counts, gaps, logs = np.zeros((3, len(codes)))
        last, spellings = np.full(len(codes), -1), Counter[tuple]()
        seen = np.zeros((len(codes), 2, _SLOTS), np.bool_)
        for which, sentences, ids, beside in self._occurrences(codes, phrases):
            hashes = reduce(_extended, self._contexts[beside], np.ones(1, np.uint64))
            seen[which, [[0], [1]], hashes % _SLOTS] = True
            gap = sentences - np.where(
                np.diff(which, prepend=-1), last[which], np.roll(sentences, 1)
            )
            np.maximum.at(last, which, sentences)
            for sums, values in (counts, None), (gaps, gap > 0), (logs, np.log(gap + (gap == 0))):
                sums += np.bincount(which, values, len(codes))
            spelt = reduce(_extended, ids.T, np.zeros(len(ids), np.uint64))
            _, firsts, times = np.unique(spelt, return_index=True, return_counts=True)
            found = map(tuple, np.column_stack([which, ids])[firsts].tolist())
            spellings.update(dict(zip(found, times.tolist(), strict=True)))
        best, words = {x[0]: x[1:] for x, _ in spellings.most_common()[::-1]}, self._side.vocabulary
        # By chance, gaps are exponential, and the mean of their logarithm is this.
        chance = np.log((len(self._side.offsets) - 1) / gaps) - np.euler_gamma
        texts = [" ".join([words.symbols[x] for x in best[k]]) for k in back.tolist()]
        burstiness = np.maximum(chance - logs / gaps - 2.5 / np.sqrt(gaps), 0)
        variety = seen.sum(2).min(1) / (_SLOTS * (1 - (1 - 1 / _SLOTS) ** counts))
        return Usage(counts[back], burstiness[back], np.minimum(variety, 1)[back], texts)

    def _occurrences(self, codes: NDArray, phrases: NDArray) -> Iterator[tuple[NDArray, ...]]:
        """For each block and length: places in ``codes``, in order; their sentences; their ids; and
        the ids [nearest or next, before or after, occurrences] of their neighbours."""
        offsets, begins = self._side.offsets, np.zeros(len(self.keys), np.bool_)
        begins[phrases[:, 0]] = True
        for first in counted(range(0, offsets[-1], BLOCK_WORDS), "counting terms", "blocks"):
            start, stop = np.searchsorted(offsets, [first, min(first + BLOCK_WORDS, offsets[-1])])
            # Two zeros follow each sentence, so that no neighbour is in another one.
            gaps = (offsets[start + 1 : stop + 1] - offsets[start]).repeat(2)
            ids = np.insert(self._side.ids[offsets[start] : offsets[stop]], gaps, 0)
            folded, sentences = self._folded[ids], start + (ids == 0).cumsum() // 2
            at = np.flatnonzero(begins[folded])
            code = np.zeros(len(at), np.uint64)
            for n in range(phrases.shape[1]):
                going = (ids[at + n] > 0) & self.inside[ids[at + n]]
                at, code = at[going], _extended(code, folded[at + n])[going]
                which = np.searchsorted(codes, code) % len(codes)
                hits = np.flatnonzero(codes[which] == code)
                hits = hits[which[hits].argsort(kind="stable")]
                own = at[hits]
                beside = ids.take(
                    own + np.array([[-1, n + 1], [-2, n + 2]])[..., None], mode="wrap"
                )
                yield which[hits], sentences[own], ids[own[:, None] + np.arange(n + 1)], beside


def ends(phrases: NDArray) -> NDArray:
    """[phrases, 2]: the first word and the last."""
    last = phrases[np.arange(len(phrases)), np.count_nonzero(phrases, 1) - 1]
    return np.column_stack([phrases[:, 0], last])


def _extended(codes: NDArray, words: NDArray) -> NDArray:
    mixed = (codes + words.astype(np.uint64)) * _FACTOR
    return mixed ^ mixed >> np.uint64(32)


def _joins(word: str) -> bool:
    """A hyphen or an apostrophe that a tokenizer has split off, or the padding."""
    return word in ("", "-", "\u2010", "\u2011", "'", "\u2019", "\u00b7", "\u30fb")
