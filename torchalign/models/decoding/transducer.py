"""Joint n-gram models over chunks (Bisani and Ney, 2008), read in both directions."""

from collections.abc import Iterable
from functools import cached_property
from itertools import islice
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from torchalign.data.corpus.encoded import Corpus, Pairs, encode
from torchalign.data.corpus.sequences import UNITS, encode_sequences
from torchalign.data.formats.limits import MAX_CELLS, check_cells, check_length
from torchalign.errors import InputError, choose, warn, whole_number
from torchalign.kernels import load
from torchalign.kernels.specs.automata import Automaton, Beam
from torchalign.models.base import Model
from torchalign.models.chunks import ChunkModel
from torchalign.models.decoding.alphabet import spell
from torchalign.models.decoding.context import best_choices
from torchalign.models.decoding.lexicon import Lexicon, counted, trie
from torchalign.models.decoding.rewrite_rules import check_request
from torchalign.models.ngram.counts import START, Grams, estimate
from torchalign.progress import progress

DIRECTIONS = ("forward", "reverse")
COVERED = 0.995
"""Chunks are long enough for this share of the pairs, within `LONGEST`."""
LONGEST = 6
USUAL, UNUSUAL = 0.9, 1e-4
"""A chunk may be one longer than the first share of the pairs needs. Each further symbol multiplies
its first probability by the second: from an even start, EM would give long chunks to every word."""
DISCOUNTS = 1.1
"""Chunks are predicted a little better with larger discounts than their counts suggest."""
BEAM, LISTED_BEAM = Beam(24, 10.0), Beam(100, 20.0)
"""A word list ends most paths, so the search through one must be wider."""
CANDIDATES = 8
UNFOUND = 15.0
"""How far below its best the reverse model puts a candidate that its beam lost."""
WINDOW_WEIGHT = 0.5
"""Of the model of windows, against 1 for the two n-gram models together."""
COUNT_WEIGHT = 0.25
BLOCK_WORDS = 2048
LONGEST_INPUT = 500_000
"""The search takes about 2 kB for each letter."""

Ranked = list[tuple[tuple[int, ...], float]]


class Transducer(Model):
    """Learns to write a word's pronunciation, or its spelling in another script.

    Each input letter is aligned with a few output symbols or none. An n-gram model of these chunks
    proposes outputs from left to right, and one from right to left has an equal say in ranking
    them. A model of each chunk given the letters around it has half the say of those two
    together. It runs on the CPU.

    Args:
        order: of the n-gram models.
        target_units: ``"word"`` for phones with spaces between them, or ``"char"`` for a spelling.

    >>> import torchalign as ta
    >>> pairs = [("cat", "K AE T"), ("bat", "B AE T"), ("tab", "T AE B"), ("at", "AE T")]
    >>> ta.Transducer().fit(pairs).decode(["cab"])[0][0][0]
    'K AE B'
    """

    kind = "transducer"
    _flags = "nbest", "lexicon"
    _portable = False

    def __init__(self, *, order: int = 9, target_units: str = "word") -> None:
        super().__init__()
        self.order, self.target_units = (
            whole_number("order", order, 1),
            choose("target_units", target_units, UNITS),
        )

    @property
    def settings(self) -> dict[str, Any]:
        return {"order": self.order, "target_units": self.target_units}

    def fit(self, pairs: Pairs, iterations: int = 10, *, tolerance: float = 1e-4) -> Self:
        """Train on (word, output) pairs. Those that cannot be aligned are listed in a warning.

        Args:
            iterations: the most iterations of EM for the alignment.
            tolerance: stop once its log-likelihood changes by less than this fraction of itself.
        """
        if isinstance(pairs, Corpus):
            if pairs.shard.ranks > 1:
                raise InputError("a transducer trains in one process: read the corpus whole")
            glue = [" " * (units == "word") for units in pairs.units]
            pairs = [(glue[0].join(x), glue[1].join(y)) for x, y in pairs]
        corpus = encode(pairs, "decomposed", self.target_units)
        n, m = (side.lengths(0, len(corpus)) for side in (corpus.source, corpus.target))
        for k in np.flatnonzero(n * m > MAX_CELLS)[:1]:
            check_cells(f"pair {k + 1:,}", n[k], m[k], MAX_CELLS, "Split it into words")
        widths = np.append(-(-m // n.clip(1)), 2)
        usual, needed = np.quantile(widths, [USUAL, COVERED], method="higher")
        # A chunk's key has a digit for each symbol, and must fit 63 bits.
        inputs, base = (len(x.vocabulary) + 1 for x in (corpus.source, corpus.target))
        sizes = [k for k in range(2, min(int(needed), LONGEST) + 1) if inputs * base**k < 1 << 63]
        shapes = [(1, 1), (1, 0), *((1, k) for k in sizes)]
        chunks = ChunkModel(shapes, penalty=0, target_units=self.target_units)
        chunks.source_units = "decomposed"
        data = chunks._fit(
            chunks._training_corpus(corpus, iterations, tolerance),
            iterations,
            tolerance,
            None,
            False,
            lambda lengths: UNUSUAL ** (lengths - max(usual, 2) - 1).clip(0),
        )
        entries, offsets = chunks._best(data, len(corpus))
        # The entries are sorted by source, so the chunks that read one letter have adjacent ids.
        (used, ids), offsets = np.unique(entries, return_inverse=True), np.unique(offsets)
        reads, writes = (np.pad(x, ((1, 0), (0, 0))) for x in chunks._unpacked(used))
        arrays = {"reads": reads[:, 0].copy(), "writes": writes}
        letters = arrays["reads"][ids + 1]
        answers = ids + 1 - arrays["reads"].searchsorted(letters)
        counts = np.bincount(arrays["reads"])
        arrays["windows"] = load("letter_classifier", "cpu").fit(letters, offsets, answers, counts)
        sequences = (ids, offsets), (ids[::-1], offsets[-1] - offsets[::-1])
        for direction, (tokens, ends) in zip(DIRECTIONS, sequences, strict=True):
            grams = estimate(tokens + 1, ends, len(reads), self.order, DISCOUNTS)
            arrays |= {f"{direction}_{name}": x for name, x in grams._asdict().items()}
        self._parameters = {name: torch.from_numpy(x) for name, x in arrays.items()}
        self._vocabularies, self._events = chunks._vocabularies, chunks._events
        self.history = chunks.history
        self.__dict__.pop("_automata", None)
        return self

    def decode(
        self,
        words: Iterable[str],
        nbest: int = 1,
        *,
        lexicon: Lexicon | None = None,
    ) -> list[list[tuple[str, float]]]:
        """For each word, up to ``nbest`` outputs with their log-probabilities, best first.

        The probabilities are shares among the candidates that the search found. Unknown letters are
        read as the nearest known ones, with a warning, and the parts of a phrase one by one. A word
        with no letter that can be read gives nothing, with ``-inf``.

        Args:
            lexicon: the outputs that are allowed, perhaps with counts. A word that leads to none
                gets its best free outputs, with a warning.
        """
        self._require_fit()
        check_request(words, nbest)
        known = {
            self._vocabularies["source"].symbols[k]: k for k in self._array("reads")[1:].tolist()
        }
        words = [*words]
        spelt, count = spell(words, known), max(CANDIDATES, nbest + nbest // 2)
        parts = [part for word in spelt for part in word]
        check_length("a word", max(map(len, parts), default=0), LONGEST_INPUT, "Split it")
        found = self._ranked(parts, count, None if lexicon is None else self._word_list(lexicon))
        if lost := [k for k, ranked in enumerate(found) if not ranked]:
            message = (
                f"inputs that lead to no word of the lexicon are decoded freely ({len(lost):,})"
            )
            warn(message)
            for k, ranked in zip(
                lost, self._ranked([parts[k] for k in lost], count, None), strict=True
            ):
                found[k] = ranked
        symbols = self._vocabularies["target"].symbols
        glue, results = " " * (self.target_units == "word"), []
        candidates = (
            [(glue.join([symbols[k] for k in ids]), log) for ids, log in ranked[:nbest]]
            for ranked in found
        )
        phrases = best_choices(([*islice(candidates, len(word))] for word in spelt), nbest)
        for text, word, choices in zip(words, spelt, phrases, strict=True):
            best: dict[str, float] = {}
            for texts, log in choices:
                best.setdefault(" ".join(filter(None, texts)), log)
            results.append([*best.items()] if word or not text.strip() else [("", -np.inf)])
        return results

    def _ranked(self, parts: list[list[int]], count: int, listed: Automaton | None) -> list[Ranked]:
        found: list[Ranked] = []
        # Long inputs go in small blocks, since room for outputs follows the longest.
        size = max(1, min(BLOCK_WORDS, (1 << 20) // (count * max(map(len, parts), default=1))))
        with progress("decoding", len(parts), "words") as bar:
            for first in range(0, len(parts), size):
                found += self._rank(parts[first : first + size], count, listed)
                bar.update(len(found) - first)
        return found

    def _rank(self, parts: list[list[int]], count: int, listed: Automaton | None) -> list[Ranked]:
        free = Automaton.free(len(self._vocabularies["target"]))
        beam = BEAM if listed is None else LISTED_BEAM
        beam, roots = (
            beam._replace(width=max(beam.width, 2 * count)),
            np.full(len(parts), int(listed is not None)),
        )
        letters, offsets = np.concatenate(parts), np.append(0, np.cumsum([*map(len, parts)]))
        windows = self._array("windows"), letters, offsets, np.bincount(self._array("reads"))
        text = letters, offsets, load("letter_classifier", "cpu").predict(*windows)
        ahead = self._search(
            "forward", text, free if listed is None else listed, roots, beam, count
        )
        owners, ranks = np.nonzero(ahead.scores > -np.inf)
        outputs, scores = ahead.symbols[owners, ranks], ahead.scores[owners, ranks]
        lengths = np.count_nonzero(outputs, axis=1)
        outputs = outputs[:, : lengths.max(initial=0)]

        mirror, ends = Automaton.trie(_mirrored(outputs), np.zeros(len(owners)), owners, len(parts))
        wider = beam._replace(margin=beam.margin + 5)
        back = self._search("reverse", text, mirror, np.arange(len(parts)) + 1, wider, count)
        by_end = np.full(len(mirror.logs), -np.inf)
        by_end[back.ends] = back.scores
        floors = np.nan_to_num(back.scores[:, 0] - UNFOUND, neginf=0)
        scores += np.maximum(by_end[ends], floors[owners])
        if listed is not None:  # the forward score has it once, and the mean is to have it whole
            flat, offsets = outputs[outputs > 0], np.append(0, lengths.cumsum())
            scores += load("beam_search", "cpu").score(listed, 1, flat, offsets)

        table = np.full(ahead.scores.shape, -np.inf)
        table[owners, ranks] = scores / 2
        scores = scores / 2 - np.logaddexp.reduce(table, 1)[owners]
        found: list[Ranked] = [[] for _ in parts]
        order = np.argsort(-scores, kind="stable")
        columns = (x[order].tolist() for x in (owners, outputs, lengths, scores))
        for owner, ids, length, score in zip(*columns, strict=True):
            found[owner].append((tuple(ids[:length]), score))
        return found

    def _search(
        self,
        direction: str,
        text: tuple[NDArray, NDArray, NDArray],
        outputs: Automaton,
        roots: NDArray,
        beam: Beam,
        count: int,
    ) -> Any:
        kernels, reads, writes = (
            load("beam_search", "cpu"),
            self._array("reads"),
            self._array("writes"),
        )
        letters, offsets, biases = text
        if direction == "reverse":
            order = (offsets[:-1] + offsets[1:] - 1).repeat(np.diff(offsets)) - np.arange(
                len(letters)
            )
            letters, biases, writes = letters[order], biases[order], _mirrored(writes)
        ranges = np.stack([reads.searchsorted(letters), reads.searchsorted(letters, "right")], 1)
        options = ranges[:, None].astype(np.int32), WINDOW_WEIGHT * biases
        query = self._automata[direction], START, writes, outputs, roots, offsets, *options
        return kernels.search(kernels.Query(*query, np.full(len(roots), -np.inf)), beam, count)

    def _word_list(self, lexicon: Lexicon) -> Automaton:
        counts = counted(lexicon)
        words = encode_sequences(counts, self.target_units)
        logs = COUNT_WEIGHT * np.log([*counts.values()])
        return trie(words.in_vocabulary(self._vocabularies["target"]), logs - logs.max())[0]

    def _array(self, name: str) -> NDArray:
        return self._parameters[name].numpy()

    def _grams(self, direction: str) -> Grams:
        return Grams(*(self._array(f"{direction}_{name}") for name in Grams._fields))

    @cached_property
    def _automata(self) -> dict[str, Automaton]:
        return {direction: self._grams(direction).automaton() for direction in DIRECTIONS}

    def _check(self) -> None:
        reads, writes = self._array("reads"), self._array("writes")
        sizes = (len(self._vocabularies[side]) for side in ("source", "target"))
        for ids, axes, size in zip((reads, writes), (1, 2), sizes, strict=True):
            fits = ids.dtype == np.int32 and ids.ndim == axes and len(ids) == len(reads)
            if not fits or not 0 <= ids.min() <= ids.max() < size or (np.diff(reads) < 0).any():
                raise ValueError("its chunks are out of order or outside its vocabularies")
        windows = self._array("windows")
        fits = windows.dtype == np.float32 and windows.ndim == 1 and len(reads) > 1
        if not fits or len(windows) < np.bincount(reads).max() or not np.isfinite(windows).all():
            raise ValueError("its model of windows does not fit its chunks")
        for direction in DIRECTIONS:
            self._grams(direction).check(len(reads))


def _mirrored(strings: NDArray) -> NDArray:
    """Rows padded with 0, each read backward."""
    places = np.count_nonzero(strings, axis=1)[:, None] - 1 - np.arange(strings.shape[1])
    return np.ascontiguousarray(np.take_along_axis(strings, places, 1))
