"""Missing and stray spaces: the ways to read a few typed words as other words.

A reading cuts their letters into words anew. Its score is the sum of the log-probabilities of its
words, and of the spaces that were left out or put in. A word that keeps both of its ends has the
score of its best candidate, so a split or a join has to beat every ordinary correction.
"""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from torchalign.models.decoding.candidates import REAL_WORD, WordList
from torchalign.models.decoding.context import Candidates, Reading, Stretch
from torchalign.models.decoding.running_text import Piece, is_free, may_be_word

MISSING, STRAY = math.log(0.01), math.log(0.002)
"""The log-probabilities of a space being left out, and put in."""
RUN_ON = math.log(0.15)
"""Of a space being left out, if the one before it was."""
LETTER = -9.0
"""Of a lone letter that the list lacks."""
JOINED, COMMONER = 0.09, 0.75
"""Two words of the list are joined if the result has this share of a geometric mean of their
counts, in which the commoner has this weight. By their product, most phrases would look rare."""
COMPOUNDS = 5.0
"""The weight of new compounds, as a multiple of the share of text that the list lacks."""
INNER_PART = 0.15
"""The weight of each part of a compound beyond two."""
PART_PRIOR = 0.8
"""Added to the number of compounds that a word is part of."""
SMALL_LIST = 2000
"""A list of fewer words overrates the strings that look like its own, so those count less."""
COINED = 0.003
"""The share of text that even the longest list lacks."""
UNCOUNTED = 0.0005
"""That share for a list without counts, where the guessed counts make every split look rare."""
FRAGMENT = 2.5
"""By how many nats a cut in two must win if it leaves a lone last letter, or a short, rare word."""
SHORT, RARE = 3, -9.0
"""The most letters, and the highest log-probability, of such a word. Most are abbreviations."""
SPARSE, DOUBT = (0.09, 0.15), 4.0
"""As the share of text that a small list lacks rises through this range, the margin by which every
split must win rises from 0 to this many nats."""
NAMED = -1.7
"""Added for joining a lone letter to a word before it, which often names it, as in "plan b"."""
READINGS, MARGIN = 4, 6.0
"""How many readings are kept, and how far below the best, in nats."""

_Paths = list[tuple[float, Any]]
"""Scores, each with its last word's candidates and the path before that."""


class Spacing:
    """What a word list says about where words end."""

    def __init__(self, listed: WordList) -> None:
        self._fold, self._sorted = listed.fold, sorted(listed.places)
        counts, size = listed.counts, len(listed.counts)
        self._counted = bool(counts.min() < counts.max())
        if self._counted:  # by Zipf's law, about this share of text is rarer than the rarest word
            lacking = size * counts.min() / counts.sum() + COINED
        else:  # the lengths of words in text follow a gamma distribution
            lengths = np.array([*map(len, listed.places)])
            counts = lengths**2 * 0.55**lengths / np.bincount(lengths)[lengths]
            lacking = UNCOUNTED
        logs = np.log(counts) - np.log(counts.sum())
        self._logs: dict[str, float] = dict(zip(listed.places, logs.tolist(), strict=True))
        trust = size / (size + SMALL_LIST)
        self._unlisted = math.log(trust * max(math.exp(REAL_WORD), lacking))
        self._compounds = float(trust * lacking * COMPOUNDS)
        self._doubt = float(np.interp((1 - trust) * lacking, SPARSE, (0.0, DOUBT)))
        self._fragment = FRAGMENT * trust**2 * self._counted  # long lists have the abbreviations

    def stretches(
        self, lines: list[list[Piece]], found: Mapping[Piece, Candidates]
    ) -> Iterator[list[Stretch]]:
        """Where each line's spaces are in doubt. ``found`` has the scores of `WordList.suggest`."""
        options = cache(lambda piece: self._options(piece, found.get(piece)))
        readings = cache(lambda run: self.readings([x for x, _ in run], [*map(options, run)]))
        fold = cache(self._fold)
        for line in lines:
            yield [Stretch(a, b, readings(tuple(line[a:b:2]))) for a, b in self._runs(line, fold)]

    def readings(self, words: Sequence[str], options: Sequence[Candidates]) -> list[Reading]:
        """The best ways to read words with one space between them, given their candidates."""
        text, ends = "".join(words), [*accumulate(map(len, words))]
        typed = {b - len(x): (b, row) for x, b, row in zip(words, ends, options, strict=True)}
        pairs = zip(words, words[1:], ends, strict=False)
        joins = {(end - len(x), end + len(y)): self._joined(x, y) for x, y, end in pairs}
        paths: dict[int, _Paths] = {0: [(0.0, None)]}
        for start in range(len(text)):
            if start not in paths:
                continue
            end, own = typed.get(start, (0, []))
            steps = [(end, own)] if own else []
            for stop, word in self._words(text, start):
                if stop != end and may_be_word(text[start:stop]):
                    strays = sum(k in typed for k in range(start + 1, stop))
                    log = self._logs[word] + joins.get((start, stop), strays * STRAY)
                    if stop < len(text) and stop not in typed:
                        log += MISSING if own else RUN_ON
                    steps.append((stop, [(text[start:stop], log)]))
            best = _best(paths.pop(start))
            for stop, row in steps:
                paths.setdefault(stop, []).extend((x + row[0][1], (row, rest)) for x, rest in best)
        return [_reading(path) for _, path in _best(paths[len(text)])]

    def _runs(self, line: list[Piece], fold: Callable[[str], str]) -> list[list[int]]:
        """A space is in doubt beside an unlisted word, and between the halves of a listed one."""
        runs: list[list[int]] = []
        logs, before, at = self._logs, "", -3
        for k, (piece, odds) in enumerate(line):
            if odds is None:
                continue
            word = fold(piece)
            unlisted = word not in logs
            linked = at == k - 2 and (unlisted or before not in logs or before + word in logs)
            if linked and line[k - 1][0] == " " and is_free(line, at) and is_free(line, k):
                runs.append([runs.pop()[0] if runs and runs[-1][1] > at else at, k + 1])
            elif unlisted and is_free(line, k):
                runs.append([k, k + 1])
            before, at = word, k
        return runs

    def _options(self, piece: Piece, found: Candidates | None) -> Candidates:
        """A typed word's candidates, with the log-probability of each being meant and so typed."""
        word, odds = piece[0], piece[1] or 0.0
        if (listed := self._logs.get(self._fold(word))) is not None:
            found = found or [(word, 0.0)]
            shift = listed - next(log for x, log in found if x == word)
            return [(x, log + shift) for x, log in found]
        if found is None:
            return [(word, LETTER + odds)]
        options = [(x, log + self._unlisted) for x, log in found]
        # Short words spell many a typo too, so only what would be split counts as a compound.
        best = [row[0][0] for row in self.readings([word], [options])[0][::2]]
        if len(best) == 1:
            return options
        rare = any(len(x) <= SHORT and self._logs[self._fold(x)] < RARE for x in best)
        doubt = self._doubt + self._fragment * (len(best) == 2 and (rare or len(best[1]) == 1))
        return [(word, max(options[0][1], self._compound(word) + odds) + doubt)]

    def _joined(self, first: str, second: str) -> float:
        """The score of the stray space, if two typed words are one."""
        a, b = (self._logs.get(self._fold(x)) for x in (first, second))
        if a is None or b is None:
            return STRAY + NAMED * (self._counted and a is not None and len(second) == 1)
        mean = COMMONER * max(a, b) + (1 - COMMONER) * min(a, b)
        return a + b - mean - math.log(JOINED) if self._counted else -math.inf

    def _words(self, text: str, start: int) -> Iterator[tuple[int, str]]:
        """The ends and the folded forms of the list's words that begin at a place."""
        at = 0
        for stop in range(start + 1, len(text) + 1):
            word = self._fold(text[start:stop])
            at = bisect_left(self._sorted, word, at)
            if at == len(self._sorted) or not self._sorted[at].startswith(word):
                return
            if self._sorted[at] == word:
                yield stop, word

    def _compound(self, text: str) -> float:
        """The log-probability of a new word that is made of the list's words, as its own are."""
        heads, tails, compounds = self._parts
        size = len(self._logs) + SMALL_LIST
        total = compounds + PART_PRIOR * size
        probs = [self._compounds * total / size] + [0.0] * len(text)
        for start in range(len(text)):
            for stop, word in self._words(text, start):
                count = (tails if stop == len(text) else heads)[word] + PART_PRIOR
                weight = INNER_PART if start and stop < len(text) else 1.0
                probs[stop] += probs[start] * weight * count / total
        return math.log(probs[-1]) if probs[-1] else -math.inf

    @cached_property
    def _parts(self) -> tuple[Counter[str], Counter[str], int]:
        """Of the words that are two others, how many each word begins and ends, and the total."""
        heads, tails, prefixes = Counter[str](), Counter[str](), list[str]()
        for word in self._sorted:
            while prefixes and not word.startswith(prefixes[-1]):
                prefixes.pop()
            for head in prefixes:
                if (tail := word[len(head) :]) in self._logs:
                    heads[head] += 1
                    tails[tail] += 1
            prefixes.append(word)
        return heads, tails, heads.total()


def _best(paths: _Paths) -> _Paths:
    best = sorted(paths, key=lambda x: -x[0])[:READINGS]
    return [x for x in best if x[0] >= best[0][0] - MARGIN]


def _reading(path: Any) -> Reading:
    rows: Reading = []
    while path:
        row, path = path
        rows += row, [(" ", 0.0)]
    return rows[-2::-1]
