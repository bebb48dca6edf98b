"""Whether each pair of a corpus is a translation, and if not, why.

An aligner is surer of text that it was trained on, noise included. So the pairs are split into
folds, and each fold is judged by an aligner of the others, beside noise made from its own pairs.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.encoded import Corpus
from torchalign.errors import warn
from torchalign.progress import counted, progress
from torchalign.tasks.filtering.classifier import Classifier
from torchalign.tasks.filtering.features import FeatureExtractor, Shapes
from torchalign.tasks.filtering.noise import Damage, damaged
from torchalign.tasks.filtering.screening import Screen, fingerprints, misplaced
from torchalign.tasks.filtering.selections import (
    BLOCK_WORDS,
    blocks,
    joined,
    lengths,
    selected,
    thinned,
)

FEWEST = 300
"""Of the different sources that are left after screening."""
FOLDS, FOLD_CELLS = 5, 6_000_000
"""There are fewer folds, down to two, where their aligners would train on more cells in all."""
TRAINING_CELLS, TRAINING_WORDS = 1 << 26, 1 << 22
"""The most that one aligner trains on."""
EXAMPLES = 10_000
"""The most real ones for the classifier, and the most synthetic ones."""
_ONLY = "so only empty sides, copies and sides in each other's language are rejected"
_SPLIT = "If the text is not split into words, pass --raw"


class Verdict(IntEnum):
    KEPT = 0
    BLANK = 1
    EMPTY_SIDE = 2
    COPY = 3
    SIDES_EXCHANGED = 4
    SOURCE_IN_WRONG_LANGUAGE = 5
    TARGET_IN_WRONG_LANGUAGE = 6
    UNRELATED = 7
    SOURCE_HAS_EXTRA_TEXT = 8
    TARGET_HAS_EXTRA_TEXT = 9


_OF_DAMAGE = {
    Damage.SWAPPED: (Verdict.UNRELATED, Verdict.UNRELATED),
    Damage.CUT: (Verdict.TARGET_HAS_EXTRA_TEXT, Verdict.SOURCE_HAS_EXTRA_TEXT),
    Damage.PADDED: (Verdict.SOURCE_HAS_EXTRA_TEXT, Verdict.TARGET_HAS_EXTRA_TEXT),
    Damage.FOREIGN: (Verdict.SOURCE_IN_WRONG_LANGUAGE, Verdict.TARGET_IN_WRONG_LANGUAGE),
}
_OF_KIND = np.array([Verdict.KEPT, *(x for damage in Damage for x in _OF_DAMAGE[damage])])


def judge(corpus: Corpus, device: str = "cpu") -> NDArray:
    """uint8: each pair's `Verdict`. A repeated pair counts once."""
    sides = np.sum([np.diff(x.offsets) > 0 for x in (corpus.source, corpus.target)], 0)
    verdicts = np.array([Verdict.BLANK, Verdict.EMPTY_SIDE, Verdict.KEPT], np.uint8)[sides]
    pairs = np.flatnonzero(sides == 2)
    sources, targets = fingerprints(corpus, pairs)
    _, first, places = np.unique(sources * 3 + targets, return_index=True, return_inverse=True)
    distinct = np.sort(first)
    left = distinct[_screen(corpus, pairs[distinct], verdicts)]
    if (count := len(np.unique(sources[left]))) < FEWEST:
        warn(
            f"the corpus is too small to learn from, {_ONLY}. It needs {FEWEST} different sources "
            f"besides those, and has {count}"
        )
    elif min(map(np.median, lengths(corpus, pairs[left]))) < 2:
        warn(f"most pairs have a side of one word, which is too little to judge, {_ONLY}. {_SPLIT}")
    else:
        _classify(corpus, pairs[left], sources[left], device, verdicts)
    verdicts[pairs] = verdicts[pairs[first]][places]
    return verdicts


def _screen(corpus: Corpus, pairs: NDArray, verdicts: NDArray) -> NDArray:
    """Set the verdicts that need no aligner, and tell which pairs are left."""
    left = [np.zeros(0, np.bool_)]
    if len(pairs):
        words = np.sum(lengths(corpus, pairs))
        screen = Screen(corpus, selected(corpus, thinned(pairs, words / BLOCK_WORDS)))
    for part, sides in blocks(corpus, pairs):
        copies, identical, languages = screen(sides)
        wrong, (source, target) = misplaced(languages), languages < 0
        cases = {
            Verdict.COPY: copies,
            Verdict.SIDES_EXCHANGED: wrong & source & target,
            Verdict.SOURCE_IN_WRONG_LANGUAGE: wrong & source,
            Verdict.TARGET_IN_WRONG_LANGUAGE: wrong,
        }
        verdicts[part] = np.select([*cases.values()], [*cases], Verdict.KEPT)
        left.append(~(copies | wrong | identical))
    return np.concatenate(left)


def _classify(
    corpus: Corpus, pairs: NDArray, hashes: NDArray, device: str, verdicts: NDArray
) -> None:
    """Pairs with the same source have the same hash, and so share a fold."""
    (n, m), random = lengths(corpus, pairs), np.random.default_rng(0)
    count = int(np.clip(1 + FOLD_CELLS // (n @ m), 2, FOLDS))
    folds = (hashes % count).astype(np.uint8)
    # Outliers make no examples, since padding one with another could take any amount of memory.
    pool = pairs[(n <= 4 * np.quantile(n, 0.9)) & (m <= 4 * np.quantile(m, 0.9))]
    sample = np.isin(pairs, thinned(pool, len(pool) / EXAMPLES))
    shapes = [Shapes.of(x.vocabulary) for x in (corpus.source, corpus.target)]
    extractors, examples = [], []
    for fold in counted(range(count), "learning", "folds"):
        rest, own = folds != fold, pairs[sample & (folds == fold)]
        excess = max(n[rest] @ m[rest] / TRAINING_CELLS, (n + m)[rest].sum() / TRAINING_WORDS)
        training = selected(corpus, thinned(pairs[rest], excess))
        extractors.append(FeatureExtractor(training, corpus, shapes, device))
        originals = np.resize(own, min(len(own) * 8, len(own) * EXAMPLES // sample.sum()))
        noise, kinds, parents = damaged(corpus, originals, pairs[sample], random)
        both = [*map(joined, zip(selected(corpus, own), noise, strict=True))]
        columns = np.r_[np.zeros_like(own), kinds], np.r_[np.c_[own, own], parents]
        examples.append((extractors[-1].features(both), *columns))
    features, kinds, parents = map(np.concatenate, zip(*examples, strict=True))
    order = np.lexsort([parents[:, 0], kinds])
    features, kinds, parents = features[order], kinds[order], parents[order]
    if not _learnt(-features[:, 0], kinds):
        warn(
            f"the pairs look no more like translations than sentences put together by chance, "
            f"{_ONLY}. Check that the lines match. {_SPLIT}"
        )
        return
    classifier = Classifier(features, kinds, pairs[sample].searchsorted(parents), random)
    verdicts[pairs[sample]] = _OF_KIND[classifier(features[kinds == 0])]
    if (share := np.mean(verdicts[pairs[sample]] > 0)) > 0.6:
        warn(f"{share:.0%} of the pairs look like noise, which is too many for reliable verdicts")
    with progress("judging", int((~sample).sum()), "pairs") as bar:
        for fold, extractor in enumerate(extractors):
            for part, sides in blocks(corpus, pairs[~sample & (folds == fold)]):
                verdicts[part] = _OF_KIND[classifier(extractor.features(sides))]
                bar.update(len(part))


def _learnt(scores: NDArray, kinds: NDArray) -> bool:
    """Whether a quarter of the real pairs score higher than nine in ten unrelated ones."""
    unrelated = scores[_OF_KIND[kinds] == Verdict.UNRELATED]
    return bool(np.quantile(scores[kinds == 0], 0.75) > np.quantile(unrelated, 0.9))
