"""Chooses among the candidates for each word of a phrase, perhaps by their context."""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchalign.kernels import load
from torchalign.kernels.specs.viterbi import Beam, Options
from torchalign.models.ngram.counts import START
from torchalign.models.ngram.model import NGramModel

Candidates = list[tuple[str, float]]
"""Texts with their log-probabilities, best first."""
Reading = list[Candidates]
"""The candidates for each word, and for each space or mark, of some text."""
STATES = 16
DECISIVE = 1.5
"""By how many nats a model must prefer another reading to the first. Less is mostly its noise."""


class Stretch(NamedTuple):
    """A part of a line, with the readings that may take its place, best first."""

    start: int
    stop: int
    readings: list[Reading]


class Line(NamedTuple):
    pieces: Reading
    stretches: list[Stretch]
    """In order, and apart."""


def best_texts(lines: Iterable[Line], model: NGramModel | None) -> Iterator[str]:
    """The best text for each line. A model judges each stretch between the words around it."""
    if model is None:
        return ("".join(row[0][0] for row in _spliced(*line)[0]) for line in lines)
    lines, reach = list(lines), 2 * model.order
    windows, doubted = [], []
    for line in lines:
        rows, starts = _spliced(*line)
        for k, (start, (_, _, readings)) in enumerate(zip(starts, line.stretches, strict=True)):
            if len(readings) > 1:
                stop = start + len(readings[0])
                before, after = rows[max(start - reach, 0) : start], rows[stop : stop + reach]
                windows += [before + x + after for x in readings]
                doubted.append((line.stretches, k))
    scores = (found[0][1] for found in best_choices(windows, 1, model))
    for stretches, k in doubted:
        readings = stretches[k].readings
        best = np.argmax([next(scores) + DECISIVE * (x is readings[0]) for x in readings])
        stretches[k] = stretches[k]._replace(readings=[readings[best]])
    phrases = (_spliced(*line)[0] for line in lines)
    return ("".join(found[0][0]) for found in best_choices(phrases, 1, model))


def _spliced(pieces: Reading, stretches: list[Stretch]) -> tuple[Reading, list[int]]:
    """With the first reading of each stretch, and where those begin."""
    rows, starts, at = [], [], 0
    for start, stop, readings in stretches:
        rows += pieces[at:start]
        starts.append(len(rows))
        rows += readings[0]
        at = stop
    return rows + pieces[at:], starts


def best_choices(
    phrases: Iterable[list[Candidates]], count: int, model: NGramModel | None = None
) -> list[list[tuple[list[str], float]]]:
    """For each phrase, the ``count`` best ways to take one candidate for each of its words.

    A model adds how much likelier a word is in its context than alone. Only that ratio is used, so
    that a word list's counts still tell apart the words which a small model has not seen.
    """
    phrases = list(phrases)
    if model is None and all(len(phrase) == 1 for phrase in phrases):
        return [[([text], log) for text, log in phrase[0][:count]] for phrase in phrases]
    rows = [candidates for phrase in phrases for candidates in phrase]
    texts, ids = [text for row in rows for text, _ in row], model._symbols.ids if model else {}

    @cache
    def symbol(word: str) -> int:
        """Punctuation that the model has not seen is passed over."""
        forms = word, word.lower(), word.capitalize(), word.upper()
        unseen = len(ids) if any(map(str.isalnum, word)) else -1
        return next((ids[x] for x in forms if x in ids), unseen)

    options = Options(
        np.cumsum([0, *map(len, rows)]),
        np.array([*map(symbol, texts)], np.int64),
        np.array([log for row in rows for _, log in row], np.float64),
        np.arange(len(rows)),
        np.cumsum([0, *map(len, phrases)]),
    )
    automaton, start = (model._automaton, START) if model else (None, 0)
    found = load("viterbi", "cpu").best(options, automaton, start, Beam(count, STATES, math.inf))
    return [
        [
            ([texts[k] for k in found.options[rank, first:stop].tolist()], score)
            for rank, score in enumerate(scores)
            if not math.isnan(score)
        ]
        for (first, stop), scores in zip(
            pairwise(options.offsets), found.scores.tolist(), strict=True
        )
    ]
