"""A word list and a channel, composed: the words that a string may have been meant as."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.sequences import Sequences, encode_sequences
from torchalign.data.corpus.vocabulary import Vocabulary
from torchalign.errors import DataError
from torchalign.kernels import load
from torchalign.kernels.specs.automata import ROOT, Automaton, Beam
from torchalign.kernels.specs.channels import Lookahead, Scout
from torchalign.models.decoding import error_model, lexicon
from torchalign.models.decoding.alphabet import spell
from torchalign.models.decoding.rewrite_rules import Channel, Rules
from torchalign.models.decoding.running_text import folded, styled
from torchalign.models.ngram.counts import START, estimate

COUNT_WEIGHT = 0.6
"""Rare words are mistyped more often than their counts suggest."""
SPELLING_ORDER = 4
REAL_WORD = np.log(0.01)
"""The log-odds that a word of the list is a typo for another."""
LOOKED_FOR = 12.0
"""How far below the string itself, in nats, a word is still looked for."""
APOSTROPHE = 5.0
"""By how many nats a word that was typed without its apostrophes leads the other candidates."""
AS_TYPED = -1
SCOUTS = (
    Scout(Beam(8, 9.0, 1), -10.5, -1.0),
    Scout(Beam(8, 9.0, 1), -13.5, -1.0),
    Scout(Beam(16, 9.0, 1), -17.5, -6.0),
)
"""Most typos are one likely edit from a word, which is quickly found. The floors count from the
commonest word's weight."""


class Suggestions(NamedTuple):
    """Each [strings, count], best first."""

    words: NDArray
    """Places in the word list, or `AS_TYPED` for the string itself."""
    logs: NDArray
    """Of the word and the string together; ``-inf`` once the words run out."""


class WordList:
    """Words that differ only in case are one. Their letters follow those of ``letters``."""

    def __init__(
        self, counts: dict[str, float], letters: Iterable[str] = ("", error_model.END)
    ) -> None:
        self.places: dict[str, int] = {}
        self.words: list[str] = []
        shouting = all(word == word.upper() for word in counts)
        self._dotless = 20 * sum("\u0131" in word for word in counts) > len(counts)
        totals = []
        for word, count in sorted(counts.items(), key=lambda x: -x[1]):
            if not word:
                continue
            place = self.places.setdefault(self.fold(word), len(self.words))
            if place == len(self.words):
                self.words.append(word)
                totals.append(0.0)
            if shouting or word == word.lower():
                self.words[place] = word.lower()
            totals[place] += count
        self.counts = np.array(totals)
        self.letters = Vocabulary(dict.fromkeys([*letters, *sorted(set("".join(self.places)))]))
        if len(self.letters) ** error_model.LONGEST >= 1 << 63:
            raise DataError(f"the words have too many distinct letters: {len(self.letters):,}")

    def fold(self, word: str) -> str:
        return folded(word, self._dotless)

    def has(self, word: str) -> bool:
        return self.fold(word) in self.places

    def read(self, words: Iterable[str]) -> dict[str, str]:
        """Each word folded, and with its unknown letters read as the nearest known ones."""
        read, known = {x: self.fold(x) for x in words}, frozenset(self.alphabet)
        foreign = {x: y for x, y in read.items() if not known.issuperset(y)}
        spelt = spell(foreign.values(), self.alphabet, stacklevel=4)
        for word, parts in zip(foreign, spelt, strict=True):
            read[word] = "".join(self.letters.symbols[k] for part in parts for k in part)
        return read

    def styled(self, place: int, like: str) -> str:
        return styled(self.words[place], like, self._dotless)

    def encode(self, words: Iterable[str]) -> Sequences:
        """Folded words, with their marks."""
        marked = (f"{error_model.END}{word}{error_model.END}" for word in words)
        return encode_sequences(marked, "decomposed").in_vocabulary(self.letters)

    def channel(self, rules: Rules) -> Channel:
        every = error_model.with_copies(rules, len(self.letters))
        return Channel(every, len(every.logs) - len(rules.logs))

    def suggest(
        self, channel: Channel, strings: list[str], count: int, new_word: float
    ) -> Suggestions:
        """For folded strings of known letters. ``new_word`` is the log-odds of one being right."""
        _, ids, offsets = self.encode(strings)
        own = np.array([self.places.get(x, AS_TYPED) for x in strings], np.int64)
        spelling = load("automata", "cpu").score(self._spelling, START, ids, offsets)
        kept = np.where(own == AS_TYPED, spelling + new_word, self.logs[own])
        odds = np.where(own == AS_TYPED, 0.0, REAL_WORD)
        trie, owners = self._trie
        least = kept - odds - LOOKED_FOR if count == 1 else np.full(len(own), -np.inf)
        words = np.full((len(own), count + 4), AS_TYPED)
        logs = np.full(words.shape, -np.inf)
        logs[:, 0] = kept
        scouts = [x._replace(floor=x.floor + self.logs.max()) for x in SCOUTS]
        query = ids, offsets, trie, ROOT, count, least, self._lookahead, scouts
        for chosen, found in channel.search(*query, spelt=False):
            words[chosen, 1:] = owners[found.ends]
            others = words[chosen, 1:] != own[chosen, None]
            logs[chosen, 1:] = np.where(others, found.scores + odds[chosen, None], -np.inf)
        order = np.argsort(-logs, 1, kind="stable")
        return Suggestions(*(np.take_along_axis(x, order, 1) for x in (words, logs)))

    def favour_apostrophes(self, strings: list[str], words: NDArray, logs: NDArray) -> None:
        """In the result of `suggest`, put first the word that a string is, but for apostrophes."""
        for k, string in enumerate(strings):
            if string not in self.places and (place := self._bare.get(string)) is not None:
                others = np.flatnonzero(words[k] != place)[: words.shape[1] - 1]
                row = [max(logs[k, 0], self.logs[place]) + APOSTROPHE, *logs[k, others]]
                words[k, : len(row)], logs[k, : len(row)] = [place, *words[k, others]], row

    @cached_property
    def alphabet(self) -> dict[str, int]:
        """The ids of the letters, without the mark."""
        return {x: k for x, k in self.letters.ids.items() if k > error_model.MARK}

    @cached_property
    def _bare(self) -> dict[str, int]:
        """Words without their apostrophes, each with the commonest that is so spelt."""
        return {x.replace("'", ""): k for x, k in reversed(self.places.items()) if "'" in x}

    @cached_property
    def encoded(self) -> Sequences:
        return self.encode(self.places)

    @cached_property
    def logs(self) -> NDArray:
        logs = COUNT_WEIGHT * np.log(self.counts)
        return logs - np.logaddexp.reduce(logs)

    @cached_property
    def _trie(self) -> tuple[Automaton, NDArray]:
        return lexicon.trie(self.encoded, self.logs)

    @cached_property
    def _lookahead(self) -> Lookahead:
        letters, ids, offsets = self.encoded
        mirrored = Sequences(letters, ids[::-1].copy(), offsets[-1] - offsets[::-1])
        return Lookahead(lexicon.trie(mirrored, self.logs[::-1])[0], self._trie[0].potentials())

    @cached_property
    def _spelling(self) -> Automaton:
        """What words look like, by which to judge a string that the list lacks."""
        _, ids, offsets = self.encoded
        return estimate(ids, offsets, len(self.letters), SPELLING_ORDER).automaton()
