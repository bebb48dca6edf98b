"""Which words translate which: by their spelling, by a dictionary, and by the beads so far."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchalign.data.corpus.sequences import Sequences
from torchalign.errors import InputError
from torchalign.kernels import load
from torchalign.kernels.specs.batch import SOURCE_BITS
from torchalign.models.translation.aligner import WordAligner
from torchalign.models.translation.model1 import IBMModel1
from torchalign.models.translation.prior import Entry, entries_of, word_pairs
from torchalign.models.translation.spelling import latin
from torchalign.tasks.sentences.cross_fitting import SMOOTHING, cross_fitted
from torchalign.tasks.sentences.features import Text, stems
from torchalign.tasks.sentences.window_batch import WindowBatch

TRUST = 0.85
"""The most of a word that goes to the translations which spelling and dictionaries give it."""
PRIOR = 2.0
"""They weigh as much as so many occurrences."""
COGNATE = 0.3
"""The weight of two words that only begin alike."""
LEAST = 0.02
"""A word model's lower probabilities are not used."""
LEAST_LEARNED = 0.003
TURNED = [1, 0, 3, 2]
FOLDS, FEW_FOLDS, MANY_LINES = 8, 4, 3000
"""A long text can spare a larger part of itself, and fewer folds take less time."""


def known_entries(dictionary: Any, model: Any) -> list[Entry]:
    """What the user knows beforehand."""
    entries = [] if dictionary is None else entries_of(dictionary)
    if model is not None:
        if not isinstance(model, WordAligner | IBMModel1):
            raise InputError(f"the model must be one of words or ibm1, not {model!r:.60}")
        table, sources, targets = model.table.cpu(), model.source_symbols, model.target_symbols
        kept = table.values() >= LEAST
        rows = zip(*table.indices()[:, kept].tolist(), table.values()[kept].tolist(), strict=True)
        entries += [(sources[e], targets[f], p) for e, f, p in rows]
    return entries


class Weights(NamedTuple):
    """Weights of pairs of word ids."""

    sources: NDArray
    targets: NDArray
    weights: NDArray

    @classmethod
    def of(cls, rows: Iterable[tuple[int, int, float]]) -> "Weights":
        table = np.array([*rows], np.float64).reshape(-1, 3)
        return cls(table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2])

    def summed(self) -> "Weights":
        """Sorted, with each pair once."""
        keys, places = np.unique(self.sources << SOURCE_BITS | self.targets, return_inverse=True)
        weights = np.bincount(places, self.weights, len(keys))
        return Weights(keys >> SOURCE_BITS, keys & (1 << SOURCE_BITS) - 1, weights)

    def turned(self) -> "Weights":
        return Weights(self.targets, self.sources, self.weights)

    def __add__(self, other: Any) -> "Weights":
        return Weights(*map(np.concatenate, zip(self, other, strict=True)))


class Lexicon:
    """Translation tables in both directions, over the words of two texts."""

    def __init__(self, source: Sequences, target: Sequences, dictionary: list[Entry]) -> None:
        prior = _alike(source, target) + _listed(source, target, dictionary)
        self._directions = (
            _Direction(source, target, prior.summed()),
            _Direction(target, source, prior.turned().summed()),
        )

    def learn(self, boxes: NDArray, posteriors: NDArray) -> None:
        """From beads (i, j, stop, end), in place of what was learned before."""
        self._directions[0].learn(boxes, posteriors)
        self._directions[1].learn(boxes[:, TURNED], posteriors)

    def gains(
        self, texts: tuple[Text, Text], frame: WindowBatch, longest: int
    ) -> tuple[Tensor, Tensor]:
        """How much likelier groups of lines make a line's words, in nats, as `bead_gains` takes."""
        source, target = (x.words for x in texts)
        forward = self._directions[0].gains(source, target, frame.windows, longest)
        reverse = self._directions[1].gains(target, source, frame.windows[:, TURNED], longest)
        return frame.tensor(forward), frame.tensor(reverse)


class _Direction:
    """How input words explain output words: a table for each fold of the output lines."""

    def __init__(self, inputs: Sequences, outputs: Sequences, prior: Weights) -> None:
        self._sides, (e, f, weights) = (inputs, outputs), prior
        n, m = (np.bincount(x.ids, minlength=len(x.vocabulary)) for x in self._sides)
        weights = weights / np.bincount(e, weights, len(n)).clip(1)[e]
        # A frequent word is seldom translated by a rare one.
        self._prior = Weights(e, f, weights * np.minimum(m[f] / n[e], 1))
        self._frequencies = m / max(m.sum(), 1)
        self._tables = [self._table(Weights.of([]), np.full(len(n), SMOOTHING))]

    def learn(self, boxes: NDArray, posteriors: NDArray) -> None:
        folds = FOLDS if len(self._sides[1].offsets) < MANY_LINES else FEW_FOLDS
        prior = self._prior._replace(weights=PRIOR * self._prior.weights)
        if found := cross_fitted(self._sides, boxes, posteriors, prior, folds):
            e, f, probs, seen = found
            self._tables = [
                self._table(Weights(e[kept], f[kept], x[kept]), y)
                for x, y, kept in zip(probs.T, seen.T, probs.T > LEAST_LEARNED, strict=True)
            ]

    def gains(
        self, inputs: Sequences, outputs: Sequences, windows: NDArray, longest: int
    ) -> NDArray:
        """[B, longest, H, W], for a group of input lines by its size and start, and an output."""
        kernels, (height, width) = (
            load("bead_scores", "cpu"),
            (windows[:, 2:] - windows[:, :2]).max(0),
        )
        # Blocks of lines belong to no fold.
        tables = self._tables if outputs is self._sides[1] else self._tables[:1]
        folds, own = len(tables), np.array(windows, order="C")
        found = np.zeros((len(windows), longest, height, width + folds), np.float32)
        for fold, table in enumerate(tables):
            own[:, 1::2] = -((fold - windows[:, 1::2]) // folds)
            lines = outputs.selected(slice(fold, None, folds))
            bags = (kernels.Bags(*x[1:]) for x in (inputs, lines))
            parts = kernels.gains(table, *bags, own, longest)
            for out, part, first in zip(found, parts, (fold - windows[:, 1]) % folds, strict=True):
                out[..., first::folds][..., : part.shape[2]] = part
        return found[..., :width]

    def _table(self, learned: Weights, seen: NDArray) -> Any:
        e, f, weights = self._prior
        known = Weights(e, f, TRUST * weights * np.minimum(PRIOR / seen[e], 1))
        e, f, probs = (known + learned).summed()
        totals = np.bincount(e, probs, len(seen))
        ratios = probs / (totals / TRUST).clip(1)[e] / self._frequencies[f]
        firsts = e.searchsorted(np.arange(len(seen) + 1))
        return load("bead_scores", "cpu").Ratios(firsts, f, ratios, 1.0 - totals.clip(0, TRUST))


def _alike(source: Sequences, target: Sequences) -> Weights:
    """Words of the same spelling in Latin letters, or with the same first four."""
    spelt = [[*map(latin, x.vocabulary.symbols)] for x in (source, target)]
    groups = defaultdict(list)
    for f, word in enumerate(spelt[1][1:], 1):
        groups[word if word.isdecimal() else word[:4]].append(f)
    return Weights.of(
        (e, f, 1 if word == spelt[1][f] else COGNATE)
        for e, word in enumerate(spelt[0][1:], 1)
        for f in groups.get(word if word.isdecimal() else word[:4], ())
    )


def _listed(source: Sequences, target: Sequences, dictionary: list[Entry]) -> Weights:
    """The words of two phrases share their entry's weight."""
    sides = [
        stems([str(x[k]) for x in dictionary]).in_vocabulary(side.vocabulary)
        for k, side in enumerate((source, target))
    ]
    (e, f), weights = word_pairs(sides, dictionary)
    kept = (e < len(source.vocabulary)) & (f < len(target.vocabulary))
    e, f, weights = Weights(e[kept], f[kept], weights[kept]).summed()
    return Weights(e, f, weights.clip(0, 1))
