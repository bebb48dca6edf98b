"""Chooses among the candidates for each word of a phrase, perhaps by their context."""

import math
from collections.abc import Iterable
from functools import cache
from itertools import pairwise

import numpy as np

from torchalign.kernels import load
from torchalign.kernels.specs.viterbi import Beam, Options
from torchalign.models.ngram.counts import START
from torchalign.models.ngram.model import NGramModel

Candidates = list[tuple[str, float]]
"""Texts with their log-probabilities, best first."""
STATES = 16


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
