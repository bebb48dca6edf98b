"""Chooses among the candidates for each word of a phrase, perhaps by their context."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

from torchalign.models.ngram.counts import START
from torchalign.models.ngram.model import NGramModel

Options = list[tuple[str, float]]
"""Texts with their log-probabilities, best first."""
Step = Callable[[int, str], tuple[float, int]]
"""From a state and a word, a further weight and the next state. The empty word ends."""
STATES = 16


def no_context(state: int, word: str) -> tuple[float, int]:
    return 0.0, state


def context_of(model: NGramModel) -> Step:
    """How much likelier a word is in its context than alone.

    Only the ratio is used, so that a word list's counts still tell apart the words which a small
    model has not seen. Punctuation that it has not seen is passed over.
    """
    ids = model._symbols.ids

    @lru_cache(1 << 18)
    def step(state: int, word: str) -> tuple[float, int]:
        forms = word, word.lower(), word.capitalize(), word.upper()
        symbol = next((ids[x] for x in forms if x in ids), len(ids))
        if symbol == len(ids) and not any(map(str.isalnum, word)):
            return 0.0, state
        (log, after), (alone, _) = (model._advance(x, symbol) for x in (state, 0))
        return (log - alone if min(log, alone) > -math.inf else 0.0), after

    return step


def best_choices(
    slots: Iterable[Options], count: int, step: Step = no_context
) -> list[tuple[list[str], float]]:
    """The ``count`` best ways to take one text from each slot, by Viterbi search."""
    paths: dict[int, list[tuple[float, Any]]] = {START: [(0.0, None)]}
    for options in slots:
        grown: dict[int, list[tuple[float, Any]]] = defaultdict(list)
        for state, ranked in paths.items():
            for text, log in options:
                weight, after = step(state, text)
                grown[after] += [(score + log + weight, (text, past)) for score, past in ranked]
        kept = [(state, sorted(x, key=_worse)[:count]) for state, x in grown.items()]
        paths = dict(sorted(kept, key=lambda x: _worse(x[1][0]))[:STATES])
    ends = [(score + step(state, "")[0], past) for state, x in paths.items() for score, past in x]
    return [(_unwound(past), score) for score, past in sorted(ends, key=_worse)[:count]]


def _worse(path: tuple[float, Any]) -> float:
    return -path[0]


def _unwound(past: Any) -> list[str]:
    texts = []
    while past:
        text, past = past
        texts.append(text)
    return texts[::-1]
