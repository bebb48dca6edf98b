"""The transducer's tables: joint n-gram models (Bisani and Ney, 2008), and their search.

A chunk is one letter with the few symbols that it writes. There is an n-gram model of chunks for
each direction, and a log-linear model of a letter's chunk given the window of letters around it.

A word list brings its own prior over outputs, which should replace the one that training implied.
So a third n-gram model, of the outputs alone, is divided out (the density ratio method).
"""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels import load
from torchalign.kernels.specs.automata import ROOT, Automaton, Beam
from torchalign.models.ngram.counts import START, Grams, estimate

DISCOUNTS = 1.1
"""Chunks are predicted a little better with larger discounts than their counts suggest."""
BEAM, LISTED_BEAM = Beam(24, 10.0), Beam(100, 20.0)
"""A word list ends most paths, so the search through one must be wider."""
UNFOUND = 15.0
"""How far below its best a model puts a candidate that its beam lost."""
WINDOW_WEIGHT = 0.5
"""Of the model of windows, against 1 for the two n-gram models together."""
OUTPUT_ORDER = 3
COUNT_WEIGHT, OUTPUT_WEIGHT = 0.85, 1.4
"""Of a listed word's count, and of the model of outputs that is divided out."""
SEARCH_COUNT_WEIGHT = 0.25
"""The search has the count alone, which would favour short words if it weighed more."""


class Aligned(NamedTuple):
    """Pairs as sequences of chunks."""

    reads: NDArray
    """[chunks]: each one's letter, in order. Chunk 0 is the end of a word."""
    writes: NDArray
    """[chunks, longest], padded with 0."""
    chunks: NDArray
    """Those of all pairs, end to end."""
    offsets: NDArray

    def answers(self) -> NDArray:
        """Each of `chunks`, counted among those of its letter."""
        return self.chunks - self.reads.searchsorted(self.reads[self.chunks])

    def outputs(self) -> tuple[NDArray, NDArray]:
        """The symbols that all pairs write, end to end, and where each pair's begin."""
        written = self.writes[self.chunks]
        return written[written > 0], np.append(0, np.count_nonzero(written, axis=1).cumsum())[
            self.offsets
        ]

    def only(self, kept: NDArray) -> Self:
        """The pairs for which ``kept`` is true."""
        lengths = np.diff(self.offsets)
        offsets = np.append(0, lengths[kept].cumsum())
        return self._replace(chunks=self.chunks[kept.repeat(lengths)], offsets=offsets)


class Candidates(NamedTuple):
    """The outputs that a search found, in the order of their words."""

    owners: NDArray
    """The number of each one's word."""
    outputs: NDArray
    """[candidates, longest], padded with 0."""
    scores: NDArray
    priors: NDArray
    """What a word list adds to each score."""


class JointNGrams:
    def __init__(self, arrays: dict[str, NDArray], symbols: int) -> None:
        """``symbols`` is the size of the outputs' vocabulary."""
        self.arrays, self.symbols = arrays, symbols
        self.reads, self.writes = arrays["reads"], arrays["writes"]

    @classmethod
    def estimate(cls, aligned: Aligned, symbols: int, order: int) -> Self:
        reads, writes, chunks, offsets = aligned
        examples = reads[chunks], offsets, aligned.answers(), np.bincount(reads)
        windows = load("letter_classifier", "cpu").fit(*examples)
        arrays = {"reads": reads, "writes": writes, "windows": windows}
        mirrored = chunks[::-1], offsets[-1] - offsets[::-1]
        models = {
            "forward": estimate(chunks, offsets, len(reads), order, DISCOUNTS),
            "reverse": estimate(*mirrored, len(reads), order, DISCOUNTS),
            "output": estimate(*aligned.outputs(), symbols, OUTPUT_ORDER),
        }
        for model, grams in models.items():
            arrays |= {f"{model}_{name}": x for name, x in grams._asdict().items()}
        return cls(arrays, symbols)

    def candidates(
        self,
        words: list[list[int]],
        count: int,
        listed: Automaton | None,
        biases: NDArray | None = None,
        wider: float = 0,
    ) -> Candidates:
        """Up to ``count`` for each word, from a word list's trie if one is given.

        ``biases`` [letters, the most chunks] are added to each letter's chunks while the outputs
        are sought, but are no part of their scores. ``wider`` is added to the margin of the beam.
        """
        beam = BEAM if listed is None else LISTED_BEAM
        beam = Beam(max(beam.width, 2 * count), beam.margin + wider)
        letters, offsets = np.concatenate(words), np.append(0, np.cumsum([*map(len, words)]))
        windows = self.arrays["windows"], letters, offsets, np.bincount(self.reads)
        logs = WINDOW_WEIGHT * load("letter_classifier", "cpu").predict(*windows)
        text, steered = (
            (letters, offsets, x) for x in (logs, logs if biases is None else logs + biases)
        )
        allowed = Automaton.free(self.symbols) if listed is None else listed
        roots = np.full(len(words), int(listed is not None))
        ahead = self._search("forward", steered, allowed, roots, beam, count)
        owners, ranks = np.nonzero(ahead.scores > -np.inf)
        outputs, scores = ahead.symbols[owners, ranks], ahead.scores[owners, ranks]
        lengths = np.count_nonzero(outputs, axis=1)
        outputs = outputs[:, : lengths.max(initial=0)]
        if biases is not None:
            scores = self._scores("forward", text, outputs, owners, beam, count)
        scores += self._scores("reverse", text, outputs, owners, beam, count)
        if listed is None:
            return Candidates(owners, outputs, scores / 2, np.zeros(len(owners)))
        score = load("automata", "cpu").score
        flat = outputs[outputs > 0], np.append(0, lengths.cumsum())
        priors = score(listed, ROOT, *flat)
        if biases is None:
            scores -= priors  # which the forward search added
        if "output" in self.automata:
            priors *= COUNT_WEIGHT / SEARCH_COUNT_WEIGHT
            priors -= OUTPUT_WEIGHT * score(self.automata["output"], START, *flat)
        return Candidates(owners, outputs, scores / 2, priors)

    def _scores(
        self,
        direction: str,
        text: tuple[NDArray, NDArray, NDArray],
        outputs: NDArray,
        owners: NDArray,
        beam: Beam,
        count: int,
    ) -> NDArray:
        """Of given outputs, by a search that is allowed no others."""
        words, outputs = len(text[1]) - 1, outputs if direction == "forward" else _mirrored(outputs)
        trie, ends = Automaton.trie(outputs, np.zeros(len(owners)), owners, words)
        beam = beam._replace(margin=beam.margin + 5)
        found = self._search(direction, text, trie, np.arange(words) + 1, beam, count)
        by_end = np.full(trie.size, -np.inf)
        by_end[found.ends] = found.scores
        floors = np.nan_to_num(found.scores[:, 0] - UNFOUND, neginf=0)
        return np.maximum(by_end[ends], floors[owners])

    def _search(
        self,
        direction: str,
        text: tuple[NDArray, NDArray, NDArray],
        outputs: Automaton,
        roots: NDArray,
        beam: Beam,
        count: int,
    ) -> Any:
        kernels, reads, writes = load("beam_search", "cpu"), self.reads, self.writes
        letters, offsets, biases = text
        if direction == "reverse":
            lasts = (offsets[:-1] + offsets[1:] - 1).repeat(np.diff(offsets))
            order = lasts - np.arange(len(letters))
            letters, biases, writes = letters[order], biases[order], _mirrored(writes)
        ranges = np.stack([reads.searchsorted(letters), reads.searchsorted(letters, "right")], 1)
        options = ranges[:, None].astype(np.int32), biases
        query = self.automata[direction], START, writes, outputs, roots, offsets, *options
        return kernels.search(kernels.Query(*query), beam, count)

    @property
    def _grams(self) -> dict[str, Grams]:
        """Older files have no model of outputs."""
        models = ["forward", "reverse"] + ["output"] * ("output_keys" in self.arrays)
        return {x: Grams(*(self.arrays[f"{x}_{name}"] for name in Grams._fields)) for x in models}

    @cached_property
    def automata(self) -> dict[str, Automaton]:
        return {model: grams.automaton() for model, grams in self._grams.items()}

    def check(self, letters: int) -> None:
        """Raise a ValueError if the arrays do not fit together, or go beyond so many letters."""
        reads, windows = self.reads, self.arrays["windows"]
        for ids, axes, size in (reads, 1, letters), (self.writes, 2, self.symbols):
            fits = ids.dtype == np.int32 and ids.ndim == axes and len(ids) == len(reads)
            if not fits or not 0 <= ids.min() <= ids.max() < size or (np.diff(reads) < 0).any():
                raise ValueError("its chunks are out of order or outside its vocabularies")
        fits = windows.dtype == np.float32 and windows.ndim == 1 and len(reads) > 1
        if not fits or len(windows) < np.bincount(reads).max() or not np.isfinite(windows).all():
            raise ValueError("its model of windows does not fit its chunks")
        for model, grams in self._grams.items():
            grams.check(self.symbols if model == "output" else len(reads))


def _mirrored(strings: NDArray) -> NDArray:
    """Rows padded with 0, each read backward."""
    places = np.count_nonzero(strings, axis=1)[:, None] - 1 - np.arange(strings.shape[1])
    return np.ascontiguousarray(np.take_along_axis(strings, places, 1))
