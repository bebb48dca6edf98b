"""Measures of output against a gold standard."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from torchalign.data.links import Link, Links, read_links
from torchalign.data.text import PathLike, display_name
from torchalign.errors import InputError


class LinkScores(NamedTuple):
    """Fractions, pooled over all sentences (Och and Ney, 2003)."""

    aer: float
    precision: float
    """Against the possible links."""
    recall: float
    """Of the sure links."""


def score_links(gold: Iterable[Links], predicted: Iterable[Iterable[Link]]) -> LinkScores:
    """The alignment error rate of as many predictions as there are gold sentences."""
    sure = guesses = sure_hits = possible_hits = 0
    for links, guess in zip(gold, map(set, predicted), strict=True):
        sure, guesses = sure + len(links.sure), guesses + len(guess)
        sure_hits += len(guess & links.sure)
        possible_hits += len(guess & links.possible)
    if not sure:
        raise InputError("the gold standard has no sure link, so the error rate is undefined")
    aer = 1 - (sure_hits + possible_hits) / (sure + guesses)
    return LinkScores(aer, possible_hits / max(guesses, 1), sure_hits / sure)


def evaluate_links(gold: PathLike, predicted: PathLike, skip: int = 0) -> tuple[LinkScores, int]:
    """Score the lines of a file from ``skip`` on, as far as the gold goes. Also says how many."""
    sentences = list(read_links(gold))
    guesses = [links.possible for links in islice(read_links(predicted), skip + len(sentences))]
    if len(guesses) < skip + len(sentences):
        raise InputError(
            f"{display_name(predicted)} has {len(guesses):,} lines, but {display_name(gold)} "
            f"covers lines {skip + 1:,} to {skip + len(sentences):,}"
        )
    return score_links(sentences, guesses[skip:]), len(sentences)
