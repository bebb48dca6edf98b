"""A ranked glossary, from the phrase pairs that look like terms. It knows no language."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import combinations
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.encoded import Corpus
from torchalign.data.formats.tables import GLOSSARY
from torchalign.data.segmentation import join_words
from torchalign.errors import warn
from torchalign.tasks.phrases.linked import Piece
from torchalign.tasks.phrases.sorting import sorted_rows
from torchalign.tasks.phrases.table import Extractor
from torchalign.tasks.phrases.usage import Language, Usage, ends

MOST = 200_000
"""The most pairs to rank. The least count rises until no more are left."""
STEM = 6
"""Words that begin with so many of the same letters are taken for forms of one word."""


def glossary(corpus: Corpus, parts: Iterable[Piece], longest: int, least: int) -> Iterator[str]:
    """A header, then the terms from the best down. No source or target comes twice."""
    languages = [*map(Language, (corpus.source, corpus.target), corpus.whole.counts)]
    phrases, counts = _candidates(corpus, parts, languages, longest, least)
    yield GLOSSARY
    if not len(counts):
        warn(f"no terms occur {least:,} times or more")
        return
    usages = [*map(Language.usage, languages, phrases)]
    scores = _scores(languages, phrases, usages, counts)
    sources, targets = (x.spellings for x in usages)
    if "raw" in corpus.units:
        sources, targets = ([*map(join_words, x)] for x in (sources, targets))
    for score, k in _varied(scores, sources, targets, languages[0], phrases[0]):
        yield f"{sources[k]}\t{targets[k]}\t{counts[k]}\t{score:.4g}"


def _scores(
    languages: list[Language], phrases: list[NDArray], usages: list[Usage], counts: NDArray
) -> NDArray:
    """A product, so that a term must pass every test. The two sides count alike."""
    sides = [*zip(languages, phrases, usages, strict=True)]
    words = np.array([x.edge[ids].sum(1) for x, ids, _ in sides])
    several = (words > 1).mean(0) ** 1.5
    alone = np.min([_alone(ids, usage.counts) for _, ids, usage in sides], 0)
    dice = 2 * counts / sum(x.counts for x in usages)
    rarest = [x.counts[ids].min(1, initial=np.inf, where=ids > 0) for x, ids, _ in sides]
    cohesion = np.mean(np.array([x.counts for x in usages]) / rarest, 0)
    content = np.mean([x.content[ends(ids)].min(1) for x, ids, _ in sides], 0)
    copied = [
        x.casefold() == y.casefold() for x, y in zip(*(x.spellings for x in usages), strict=True)
    ]
    factors = [
        np.log(np.maximum(counts * alone, 1.1)) * np.sqrt(alone),  # common, and no fragment
        dice**0.7,  # each is the other's usual translation
        cohesion**0.2,  # its words belong together
        1 - np.exp(-(content + 2 * several + 0.1) / 2),  # its ends are far from function words
        1 + 2 * several,  # it has several content words
        1 + np.mean([x.burstiness for x in usages], 0).clip(max=1),  # it belongs to a topic
        np.mean([x.variety for x in usages], 0),  # not a part of a formula
        0.7 ** np.maximum(words.min(0) - 2, 0),  # not a clause
        np.where(copied, 0.5, 1),  # a name that stays the same needs no entry
    ]
    return np.prod(factors, 0)


def _alone(phrases: NDArray, counts: NDArray) -> NDArray:
    """The share of each phrase's occurrences that are outside the commonest longer one."""
    keys = [tuple(filter(None, x)) for x in phrases.tolist()]
    within: dict[tuple, float] = {}
    for key, count in sorted(
        dict(zip(keys, counts.tolist(), strict=True)).items(), key=itemgetter(1)
    ):
        spans = combinations(range(len(key) + 1), 2)
        within.update({key[a:b]: count for a, b in spans if b - a < len(key)})
    return 1 - np.array([within.get(x, 0) for x in keys]) / counts


def _varied(
    scores: NDArray, sources: list[str], targets: list[str], language: Language, phrases: NDArray
) -> list[tuple[float, int]]:
    """Each phrase's best pair, scored lower for each better term that shares a stem with it."""
    taken, uses, found = set[tuple](), Counter[object](), []
    for k in np.argsort(-scores, kind="stable").tolist():
        if taken.isdisjoint(own := [(0, sources[k]), (1, targets[k])]):
            taken.update(own)
            stems = tuple(language.keys[x][:STEM] for x in phrases[k].tolist() if language.edge[x])
            found.append((scores[k] / (1 + 0.1 * max(uses[x] for x in stems) + 2 * uses[stems]), k))
            uses.update([*stems, stems])
    return sorted(found, key=itemgetter(0), reverse=True)


def _candidates(
    corpus: Corpus, parts: Iterable[Piece], languages: list[Language], longest: int, least: int
) -> tuple[list[NDArray], NDArray]:
    """The source and target phrases that could be terms, and how often they are a pair."""
    extractor = Extractor([x.keys for x in languages], longest)
    n, m = extractor.source.columns, extractor.target.columns

    def admitted(rows: NDArray) -> NDArray:
        rows = rows[languages[0].admits(extractor.phrases(rows[:, m:], 0))]
        rows = rows[languages[1].admits(extractor.phrases(rows, 1))]
        return np.column_stack([rows[:, : m + n], rows[:, -1]])

    kept, asked = np.zeros((0, m + n + 1), np.uint64), least
    for rows in sorted_rows((admitted(y) for x in parts for y in extractor.rows(x)), corpus.store):
        kept = np.concatenate([kept, rows[rows[:, -1] >= least]])
        while len(kept) > MOST:
            least = int(kept[:, -1].min()) + 1
            kept = kept[kept[:, -1] >= least]
    if least > asked:
        warn(f"only pairs that occur at least {least:,} times are ranked, as there are so many")
    return [extractor.phrases(kept[:, m:], 0), extractor.phrases(kept, 1)], kept[:, -1].astype(int)
