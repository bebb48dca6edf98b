"""Pronunciation and transliteration: tables of chunks and, if asked for, a network beside them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice, zip_longest
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from torchalign.data.corpus.encoded import Corpus, Pairs, encode
from torchalign.data.corpus.sequences import UNITS, encode_sequences
from torchalign.data.io.layout import PathLike
from torchalign.data.io.limits import MAX_CELLS, check_cells, check_length
from torchalign.errors import InputError, choose, option, warn, whole_number
from torchalign.kernels.specs.automata import Automaton
from torchalign.models.base import Model
from torchalign.models.chunks import ChunkModel
from torchalign.models.decoding.alphabet import spell
from torchalign.models.decoding.context import best_choices
from torchalign.models.decoding.joint_ngrams import SEARCH_COUNT_WEIGHT, Aligned, JointNGrams
from torchalign.models.decoding.lexicon import Lexicon, counted, trie
from torchalign.models.decoding.network import Network
from torchalign.models.decoding.network_training import Examples, fit_weights, train_network
from torchalign.models.decoding.rescoring import Weights, rescored
from torchalign.models.decoding.rewrite_rules import check_request
from torchalign.process_group import ProcessGroup
from torchalign.progress import progress
from torchalign.training.checkpoints import Checkpoint
from torchalign.training.em import logger

COVERED = 0.995
"""Chunks are long enough for this share of the pairs, within `LONGEST`."""
LONGEST = 6
USUAL, UNUSUAL = 0.9, 1e-4
"""A chunk may be one longer than the first share of the pairs needs. Each further symbol multiplies
its first probability by the second: from an even start, EM would give long chunks to every word."""
CANDIDATES, LISTED_CANDIDATES = 8, 16
BLOCK_WORDS = 2048
LONGEST_INPUT = 500_000
"""The search takes about 2 kB for each letter."""
NETWORK = "network."
"""What the names of its tensors begin with."""

Ranked = list[tuple[tuple[int, ...], float]]


class Transducer(Model):
    """Learns to write a word's pronunciation, or its spelling in another script.

    Each input letter is aligned with a few output symbols or none. An n-gram model of these chunks
    proposes outputs from left to right, and one from right to left has an equal say in ranking
    them. A model of each chunk given the letters around it has half the say of those two
    together. These tables run on the CPU.

    With ``neural=True``, a small network also steers the search and ranks its outputs. It is more
    accurate, and takes minutes to train where the tables take seconds. It runs on the model's
    device.

    Args:
        order: the length of the n-grams of chunks.
        target_units: ``"word"`` for phones with spaces between them, or ``"char"`` for a spelling.
        neural: train a network beside the tables.
        width: the size of the network's layers. By default it grows with the data, from 128 to 192.

    >>> import torchalign as ta
    >>> pairs = [("cat", "K AE T"), ("bat", "B AE T"), ("tab", "T AE B"), ("at", "AE T")]
    >>> ta.Transducer().fit(pairs).decode(["cab"])[0][0][0]
    'K AE B'
    """

    kind = "transducer"
    _flags = "nbest", "lexicon"
    _portable = False

    def __init__(
        self,
        *,
        order: int = 9,
        target_units: str = "word",
        neural: bool = False,
        width: int | None = None,
    ) -> None:
        super().__init__()
        self.order = whole_number("order", order, 1)
        self.target_units = choose("target_units", target_units, UNITS)
        self.neural = bool(neural)
        self.width = None if width is None else whole_number("width", width, 2, 4096)
        self._need_network(width=width)

    @property
    def settings(self) -> dict[str, Any]:
        network = {"neural": True, "width": self.width} if self.neural else {}
        return {"order": self.order, "target_units": self.target_units, **network}

    def to(self, device: torch.device | str) -> Self:
        """Move the network, in place. The tables stay on the CPU.

        Args:
            device: such as ``"cuda"``.

        Returns:
            The model itself.

        >>> import torchalign as ta
        >>> ta.Transducer(neural=True).to("cpu").device
        device(type='cpu')
        """
        if self.neural:
            self.device = torch.empty(0, device=device).device
            self.__dict__.pop("_network", None)
        return super().to(device)

    def fit(
        self,
        pairs: Pairs,
        iterations: int = 10,
        *,
        tolerance: float = 1e-4,
        epochs: int | None = None,
        checkpoint: PathLike | None = None,
        resume: bool = False,
    ) -> Self:
        """Train on (word, output) pairs. Those that cannot be aligned are listed in a warning.

        The ranks of ``torch.distributed`` share a network's training if each gives its shard of a
        corpus.

        Args:
            pairs: (word, output) pairs of strings, or a `Corpus`.
            iterations: the most iterations of EM for the alignment.
            tolerance: stop once its log-likelihood changes by less than this fraction of itself.
            epochs: the most passes of the network over the pairs. By default it makes from 60 over
                a few hundred down to 12 over 100,000.
            checkpoint: a folder that keeps the network's state after each epoch.
            resume: go on from that folder.

        Returns:
            The model itself.

        >>> import torchalign as ta
        >>> pairs = [("cat", "K AE T"), ("bat", "B AE T"), ("tab", "T AE B"), ("at", "AE T")]
        >>> ta.Transducer().fit(pairs, iterations=3).decode(["at"])[0][0][0]
        'AE T'
        """
        process_group = ProcessGroup()
        if isinstance(pairs, Corpus):
            process_group = ProcessGroup(*pairs.shard)
            if process_group.ranks > 1 and not self.neural:
                raise InputError("a transducer trains in one process: read the corpus whole")
            shards = process_group.collect(pairs._as_strings())
            pairs = filter(None, chain.from_iterable(zip_longest(*shards)))
        loop = {"iterations": iterations, "tolerance": tolerance, "epochs": epochs}
        return self._fit(pairs, process_group, checkpoint, resume, **loop)

    def _fit(
        self,
        pairs: Pairs,
        process_group: ProcessGroup,
        checkpoint: PathLike | None,
        resume: bool,
        **loop: Any,
    ) -> Self:
        """Every rank is given all the pairs."""
        epochs = None if loop["epochs"] is None else whole_number("epochs", loop["epochs"], 1)
        self._need_network(epochs=epochs, checkpoint=checkpoint, resume=resume)
        corpus = encode(pairs, "decomposed", self.target_units)
        if len({*process_group.collect(corpus.whole.digest)}) > 1:
            raise InputError("the ranks have read different pairs: give each the same file")
        settings = {"kind": self.kind, **self.settings, **loop}
        keeper = Checkpoint.asked_for(
            checkpoint, resume, settings, replace(corpus, shard=process_group)
        )
        chunks, aligned = self._align(corpus, loop["iterations"], loop["tolerance"])
        aligned = process_group.from_first(aligned)  # rounding might break a tie differently
        symbols, parameters = len(corpus.target.vocabulary), {}
        if self.neural:
            with torch.inference_mode(False):
                examples = Examples(aligned)
                width = self.width or examples.width
                network = self._new_network(aligned.reads, aligned.writes, symbols, width)
                network.initialise()
                train_network(network, examples, epochs, process_group, keeper)
            rest = JointNGrams.estimate(aligned.only(examples.kept), symbols, self.order)
            weights = process_group.from_first(fit_weights(rest, network, examples.held_out()))
            logger.info("weights: tables %.2f, network %.2f", *weights[:2])
            if not weights.network:
                warn(
                    "the network did not help on held-out words, so only the tables will decode", 3
                )
            parameters = {NETWORK + name: x.cpu() for name, x in network.state_dict().items()}
            parameters["weights"] = torch.from_numpy(np.array(weights))
        arrays = JointNGrams.estimate(aligned, symbols, self.order).arrays
        self._parameters = parameters | {name: torch.from_numpy(x) for name, x in arrays.items()}
        self._vocabularies, self._events = chunks._vocabularies, chunks._events
        self.history = chunks.history
        self._clear_caches()
        return self

    def _need_network(self, **given: Any) -> None:
        for name in (name for name, x in given.items() if x and not self.neural):
            raise InputError(
                f"{option(name)} is for the network, so it needs {option('neural', True)}"
            )

    def _align(
        self, corpus: Corpus, iterations: int, tolerance: float
    ) -> tuple[ChunkModel, Aligned]:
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
        return chunks, Aligned(reads[:, 0].copy(), writes, ids + 1, offsets)

    def decode(
        self,
        words: Iterable[str],
        nbest: int = 1,
        *,
        lexicon: Lexicon | None = None,
    ) -> list[list[tuple[str, float]]]:
        """Write the pronunciation, or the spelling, of words.

        Unknown letters are read as the nearest known ones, with a warning. The parts of a phrase
        are decoded one by one.

        Args:
            words: the inputs.
            nbest: the most results for each input.
            lexicon: the outputs that are allowed, perhaps with counts. A word that leads to none
                gets its best free outputs, with a warning.

        Returns:
            For each word, a list of (output, log-probability), best first. The probabilities are
            shares among the candidates that the search found. A word with no letter that can be
            read gets an empty output, with ``-inf``.

        >>> import torchalign as ta
        >>> pairs = [("cat", "K AE T"), ("bat", "B AE T"), ("tab", "T AE B"), ("at", "AE T")]
        >>> ta.Transducer().fit(pairs).decode(["cab"])[0][0][0]
        'K AE B'
        """
        self._require_fit()
        check_request(words, nbest)
        known = {
            self._vocabularies["source"].symbols[k]: k for k in self._tables.reads[1:].tolist()
        }
        words = [*words]
        fewest = CANDIDATES if lexicon is None else LISTED_CANDIDATES
        spelt, count = spell(words, known), max(fewest, nbest + nbest // 2)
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
        if (weights := self._weights).network:
            candidates = rescored(self._tables, self._network, weights, parts, count, listed)
        else:
            candidates = self._tables.candidates(parts, count, listed)
        owners, outputs, scores = *candidates[:2], candidates.scores + candidates.priors
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        scores -= np.logaddexp.reduceat(scores, firsts).repeat(np.diff(firsts, append=len(owners)))
        found: list[Ranked] = [[] for _ in parts]
        order, lengths = np.argsort(-scores, kind="stable"), np.count_nonzero(outputs, axis=1)
        columns = (x[order].tolist() for x in (owners, outputs, lengths, scores))
        for owner, ids, length, score in zip(*columns, strict=True):
            found[owner].append((tuple(ids[:length]), score))
        return found

    def _word_list(self, lexicon: Lexicon) -> Automaton:
        counts = counted(lexicon)
        words = encode_sequences(counts, self.target_units)
        logs = SEARCH_COUNT_WEIGHT * np.log([*counts.values()])
        return trie(words.in_vocabulary(self._vocabularies["target"]), logs - logs.max())[0]

    def _overview(self) -> Iterator[str]:
        yield from super()._overview()
        if self.neural:
            yield "weights: tables {:.2f}, network {:.2f}".format(*self._weights)

    @property
    def _weights(self) -> Weights:
        return Weights(*self._parameters["weights"].tolist()) if self.neural else Weights()

    @cached_property
    def _tables(self) -> JointNGrams:
        arrays = {name: x.numpy() for name, x in self._parameters.items()}
        return JointNGrams(arrays, len(self._vocabularies["target"]))

    @cached_property
    def _network(self) -> Network:
        tables, width = self._tables, self._parameters[NETWORK + "chunks.weight"].shape[-1] // 2
        network = self._new_network(
            tables.reads, tables.writes, tables.symbols, self.width or width
        )
        own = {name: x for name, x in self._parameters.items() if name.startswith(NETWORK)}
        network.load_state_dict({name.removeprefix(NETWORK): x for name, x in own.items()})
        return network

    def _new_network(self, reads: NDArray, writes: NDArray, symbols: int, width: int) -> Network:
        return Network(
            torch.from_numpy(reads), torch.from_numpy(writes), symbols, width, self.device
        )

    def _check(self) -> None:
        self._tables.check(len(self._vocabularies["source"]))
        if self.neural:
            weights = self._parameters["weights"]
            finite = all(x.isfinite().all() for x in (weights, *self._network.parameters()))
            if not finite or weights.shape != (len(Weights()),) or weights.min() < 0:
                raise ValueError("its network, or the weight that it has, is not valid")
