"""Which words translate which: by their spelling, by a dictionary, and by the beads so far."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.data.corpus.sequences import Sequences
from torchalign.errors import InputError
from torchalign.kernels import load
from torchalign.kernels.specs.batch import SOURCE_BITS
from torchalign.kernels.specs.recurrence import Step
from torchalign.models.translation.aligner import WordAligner
from torchalign.models.translation.model1 import IBMModel1
from torchalign.models.translation.prior import Entry, entries_of, word_pairs
from torchalign.models.translation.spelling import latin
from torchalign.tasks.sentences.features import Text, stems
from torchalign.tasks.sentences.window_batch import WindowBatch, runs

TRUST = 0.7
"""The share of a word that goes to the translations which it is known to have."""
PRIOR = 2.0
"""Spelling and dictionaries weigh as much as so many occurrences."""
DISCOUNT = 1.0
"""Taken from every count, so that no bead is confirmed by what was learned from it alone."""
COGNATE = 0.3
"""The weight of two words that only begin alike."""
LEAST = 0.02
"""A word model's lower probabilities are not used."""
MOST_WORDS = 200
"""Longer beads are not learned from."""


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
        self._sides = source, target
        self._occurs = [np.bincount(x.ids, minlength=len(x.vocabulary)) for x in self._sides]
        self._prior = (_alike(source, target) + _listed(source, target, dictionary)).summed()
        self._update(Weights.of([]), [0 * x for x in self._occurs])

    def learn(self, boxes: NDArray, device: torch.device) -> None:
        """From beads (i, j, stop, end), in place of what was learned before."""
        spans = [x.offsets[boxes[:, k::2]] for k, x in enumerate(self._sides)]
        sizes = np.hstack([np.diff(x) for x in spans])
        spans = [x[(sizes.min(1) > 0) & (sizes.max(1) <= MOST_WORDS)] for x in spans]
        if len(spans[0]) < 2:
            return
        texts, seen = [], []
        for side, own in zip(self._sides, spans, strict=True):
            words = np.array(side.vocabulary.symbols, object)[side.ids].tolist()
            texts.append([" ".join(words[a:b]) for a, b in own.tolist()])
            used = np.concatenate([side.ids[a:b] for a, b in own.tolist()])
            seen.append(np.bincount(used, minlength=len(side.vocabulary)))
        model = WordAligner().to(device).fit(zip(*texts, strict=True))
        _, (sources, targets), counts, _ = model._method().counted()
        ids = [
            side.vocabulary.lookup(symbols).long().numpy()
            for side, symbols in zip(
                self._sides, (model.source_symbols, model.target_symbols), strict=True
            )
        ]
        kept = counts > DISCOUNT
        self._update(
            Weights(ids[0][sources[kept]], ids[1][targets[kept]], counts[kept] - DISCOUNT), seen
        )

    def gains(
        self, texts: tuple[Text, Text], frame: WindowBatch, shapes: list[Step]
    ) -> dict[Step, Tensor]:
        """How much likelier each side of a bead makes the other's words, in nats."""
        kernels, longest, (height, width) = (
            load("bead_scores", "cpu"),
            max(map(max, shapes)),
            frame.size,
        )
        source, target = (kernels.Bags(*x.words[1:]) for x in texts)
        turned = np.ascontiguousarray(frame.windows[:, [1, 0, 3, 2]])
        forward = frame.tensor(
            kernels.gains(self._tables[0], source, target, frame.windows, longest)
        )
        reverse = frame.tensor(kernels.gains(self._tables[1], target, source, turned, longest)).mT
        return {
            (a, b): runs(forward[:, a - 1, : max(height + 1 - a, 0)], b, 2)
            + runs(reverse[:, b - 1, :, : max(width + 1 - b, 0)], a, 1)
            for a, b in shapes
        }

    def _update(self, counts: Weights, seen: list[NDArray]) -> None:
        self._tables = (
            _ratios(self._prior, counts, seen[0], *self._occurs),
            _ratios(self._prior.turned(), counts.turned(), seen[1], *self._occurs[::-1]),
        )


def _ratios(
    prior: Weights, counts: Weights, seen: NDArray, inputs: NDArray, outputs: NDArray
) -> Any:
    e, f, weights = prior
    weights = weights / np.bincount(e, weights, len(inputs)).clip(1)[e]
    # A frequent word is seldom translated by a rare one.
    weights = weights * np.minimum(outputs[f] / inputs[e], 1)
    e, f, weights = (Weights(e, f, PRIOR * weights) + counts).summed()
    probs = weights / ((seen - DISCOUNT).clip(0) + PRIOR)[e]
    totals = np.bincount(e, probs, len(inputs))
    probs = TRUST * probs / totals.clip(1)[e]
    firsts = e.searchsorted(np.arange(len(inputs) + 1))
    ratios = probs * outputs.sum() / outputs[f]
    return load("bead_scores", "cpu").Ratios(firsts, f, ratios, 1 - TRUST * totals.clip(0, 1))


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
