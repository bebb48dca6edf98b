"""Measures of output against a gold standard."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import islice
from operator import index
from typing import NamedTuple

from torchalign.data.formats.beads import Bead
from torchalign.data.formats.links import Link, Links, read_links
from torchalign.data.io.layout import PathLike
from torchalign.data.io.text import display_name
from torchalign.errors import InputError, warn


class LinkScores(NamedTuple):
    """How well word links agree with a gold standard (Och and Ney, 2003).

    All three are fractions, pooled over the sentences.

    >>> import torchalign as ta
    >>> ta.alignment_error_rate([[(0, 0)]], [[(0, 0), (1, 1)]]).recall
    0.5
    """

    aer: float
    """The alignment error rate. Lower is better."""
    precision: float
    """The share of the predicted links that are sure or possible."""
    recall: float
    """The share of the sure links that were predicted."""


def alignment_error_rate(
    predicted: Iterable[Iterable[Link]],
    sure: Iterable[Iterable[Link]],
    possible: Iterable[Iterable[Link]] | None = None,
) -> LinkScores:
    """The alignment error rate of word links, with their precision and recall.

    Args:
        predicted: for each sentence pair, its links (i, j), as `WordAligner.align` gives them.
        sure: for each pair, the links that an aligner must find.
        possible: for each pair, further links that are not wrong.

    Returns:
        ``aer``, ``precision`` and ``recall``, as fractions pooled over all pairs.

    >>> import torchalign as ta
    >>> ta.alignment_error_rate([[(0, 0), (1, 2)]], [[(0, 0), (1, 1)]], [[(1, 2)]])
    LinkScores(aer=0.25, precision=1.0, recall=0.5)
    """
    guesses, needed = _link_sets("predicted", predicted), _link_sets("sure", sure)
    allowed = needed if possible is None else _link_sets("possible", possible)
    if not len(guesses) == len(needed) == len(allowed):
        counts = f"{len(guesses):,} predicted, {len(needed):,} sure"
        counts += f", {len(allowed):,} possible" * (possible is not None)
        raise InputError(f"each sentence pair needs a list of links in each argument; got {counts}")
    return score_links((Links(x, x | y) for x, y in zip(needed, allowed, strict=True)), guesses)


def _link_sets(name: str, sentences: Iterable[Iterable[Link]]) -> list[set[Link]]:
    try:
        return [{(index(i), index(j)) for i, j in links} for links in sentences]
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must have a list of links (i, j) for each sentence pair"
        ) from None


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


def evaluate_links(
    gold: PathLike, predicted: PathLike, skip: int = 0, one_based: bool = False
) -> tuple[LinkScores, int]:
    """Score the lines of a file from ``skip`` on, as far as the gold goes. Also says how many."""
    sentences = list(read_links(gold))
    from_0 = any(0 in link for x in sentences for link in x.possible)
    if one_based and from_0:
        raise InputError(f"{display_name(gold)} has a position 0, so it does not count from 1")
    if one_based:
        sentences = [Links(*({(i - 1, j - 1) for i, j in own} for own in x)) for x in sentences]
    elif not from_0 and any(x.possible for x in sentences):
        warn(f"no link of {display_name(gold)} has a 0; if it counts from 1, pass --one-based")
    guesses = [links.possible for links in islice(read_links(predicted), skip + len(sentences))]
    if len(guesses) < skip + len(sentences):
        raise InputError(
            f"{display_name(predicted)} has {len(guesses):,} lines, but {display_name(gold)} "
            f"covers lines {skip + 1:,} to {skip + len(sentences):,}"
        )
    return score_links(sentences, guesses[skip:]), len(sentences)


class BeadScores(NamedTuple):
    f1: float
    precision: float
    """Of all predicted beads."""
    recall: float
    """Of the gold beads that have two sides."""


def score_beads(
    documents: Iterable[tuple[Iterable[Bead], Iterable[Bead]]],
) -> tuple[BeadScores, BeadScores]:
    """Strict and lax scores, pooled over documents' gold and predicted beads.

    A bead is strictly right if the other list has it, and laxly so if some bead there shares a line
    with it on each side (Sennrich and Volk, 2010).
    """
    precision, recall = [], []
    for document in documents:
        gold, predicted = (
            {(frozenset(x[0]), frozenset(x[1])) for x in beads if x[0] or x[1]}
            for beads in document
        )
        precision += _matches(predicted, gold)
        recall += _matches({x for x in gold if all(x)}, predicted)
    if not recall:
        raise InputError("the gold standard has no bead with two sides, so recall is undefined")
    scores = []
    for k in 0, 1:
        p, r = (sum(x[k] for x in found) / max(len(found), 1) for found in (precision, recall))
        scores.append(BeadScores(2 * p * r / (p + r or 1), p, r))
    return scores[0], scores[1]


def _matches(beads: set, others: set) -> list[tuple[bool, bool]]:
    partners: dict[int, set[int]] = defaultdict(set)
    for source, target in others:
        for line in source:
            partners[line] |= target
    return [(x in others, x in others or any(partners[k] & x[1] for k in x[0])) for x in beads]
