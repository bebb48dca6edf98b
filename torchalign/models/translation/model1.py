"""IBM Model 1 (Brown et al., 1993)."""

import math
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from torchalign.data.corpus.encoded import Corpus, OneSided, Pairs
from torchalign.data.io.layout import PathLike
from torchalign.errors import DataError, warn
from torchalign.kernels import kernel
from torchalign.kernels.halving import halving
from torchalign.kernels.specs.batch import Batch
from torchalign.kernels.specs.word_align import UNSEEN
from torchalign.models.pair_model import PairModel
from torchalign.models.translation.cooccurrence import (
    cooccurrences,
    expected_entries,
    training_limit,
)
from torchalign.models.translation.table import TranslationTable
from torchalign.training import em


class IBMModel1(PairModel):
    """Learns t(target word | source word) from sentence pairs, without regard to word order.

    Sentences are lists of tokens, or strings, which are split at ASCII white space. The table
    holds only the pairs of words that meet in training; all others have a probability of 0.

    Args:
        null: give every source sentence a NULL word, ``""``, for target words that translate none.

    >>> import torchalign as ta
    >>> pairs = [("dangerous dog", "chien méchant"), ("small dog", "petit chien")]
    >>> model = ta.IBMModel1(null=False).fit(pairs, iterations=2)
    >>> round(model.prob("chien", given="dog"), 3)
    0.6
    >>> model.align(pairs)
    [[(0, 1), (1, 0)], [(0, 0), (1, 1)]]
    """

    kind = "ibm1"

    def __init__(self, *, null: bool = True) -> None:
        super().__init__("word", "word")
        self.null = bool(null)

    @property
    def settings(self) -> dict[str, Any]:
        return {"null": self.null}

    @property
    def table(self) -> Tensor:
        """A sparse [source words, target words] copy of t, in the order of `source_symbols`."""
        return self._table.sparse(len(self.source_symbols), len(self.target_symbols))

    def fit(
        self,
        pairs: Pairs,
        iterations: int = 5,
        *,
        tolerance: float = 1e-6,
        checkpoint: PathLike | None = None,
        resume: bool = False,
    ) -> Self:
        """Train from a uniform table on (source, target) pairs of sentences.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.
            iterations: the most iterations of EM.
            tolerance: stop once the log-likelihood changes by less than this fraction of itself.
            checkpoint: a folder in which to keep the state after each iteration.
            resume: go on from the state there.

        Returns:
            The model itself.

        >>> import torchalign as ta
        >>> pairs = [("the dog", "le chien"), ("the cat", "le chat"), ("a dog", "un chien")]
        >>> ta.IBMModel1().fit(pairs).top("dog", 1)[0][0]
        'chien'
        """
        corpus = self._training_corpus(pairs, iterations, tolerance)
        events = self._explicable_words(corpus)
        entry_bytes = 24 if self.device.type == "cpu" else 32
        most = training_limit(corpus, entry_bytes, checkpoint if resume else None)
        room = entry_bytes * min(most, int(expected_entries(corpus).sum()))
        data = self._cached_batches(corpus.reserving(room), self._kernels.BATCH_CELLS)
        keys, _ = cooccurrences(corpus, self.null, self.device, most, data)
        probs = torch.full_like(keys, 1 / (len(corpus.target.vocabulary) - 1), dtype=self._dtype)
        with self._unchanged_on_error():
            self._start(corpus, {"keys": keys, "probs": probs})
            self._events = events
            trainer = self._kernels.trainer(keys, probs, self.null, len(self.source_symbols))
            data.transform(trainer.prepare)
            steps = em.Steps(
                trainer.new_counts, trainer.expect, trainer.maximize, lambda: {"probs": probs}
            )
            stages = [em.Stage(lambda: steps, iterations)]
            self._train(
                corpus, stages, data, checkpoint, resume, tolerance=tolerance, most_entries=most
            )
        return self

    def score(self, pairs: Pairs) -> Tensor:
        """Score each pair by the sum over all of its alignments.

        A target word that met none of the source's words in training has a probability of 1e-9.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.

        Returns:
            [pairs], the natural log of P(target | source, the target's length).

        >>> import torchalign as ta
        >>> pairs = [("the dog", "le chien"), ("the cat", "le chat"), ("a dog", "un chien")]
        >>> ta.IBMModel1().fit(pairs).score([("a cat", "un chat"), ("a cat", "le chien")]).argmax()
        tensor(0)
        """
        corpus = self._encode(pairs)
        result = self._table.probs.new_empty(len(corpus))
        for batch, likelihoods, _ in self._decode(corpus, "scoring"):
            logs = likelihoods.log().where(likelihoods > 0, math.log(UNSEEN))
            result[batch.indices] = logs.where(batch.target != 0, 0).sum(1)
        return result

    def align(self, pairs: Pairs) -> list[list[tuple[int, int]]]:
        """Link each target word to the source word that explains it best.

        A word that NULL explains best, or that nothing explains, has no link. Among equally good
        source words the one nearest the diagonal wins.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.

        Returns:
            For each pair, its sorted links (source position, target position).

        >>> import torchalign as ta
        >>> pairs = [("the dog", "le chien"), ("the cat", "le chat"), ("a dog", "un chien")]
        >>> ta.IBMModel1().fit(pairs).align([("a cat", "un chat")])
        [[(0, 0), (1, 1)]]
        """
        corpus = self._encode(pairs)
        found: dict[int, list[tuple[int, int]]] = {}
        for batch, _, links in self._decode(corpus, "aligning"):
            sources, targets = links.sort(stable=True)
            linked = sources >= 0
            flat = list(zip(sources[linked].tolist(), targets[linked].tolist(), strict=True))
            stops = linked.sum(1).cumsum(0).tolist()
            for index, start, stop in zip(batch.indices.tolist(), [0, *stops], stops, strict=False):
                found[index] = flat[start:stop]
        return [found[index] for index in range(len(corpus))]

    def _explicable_words(self, corpus: Corpus) -> int:
        """How many target words training can use. Without NULL, an empty source explains none."""
        lost = OneSided() if self.null else corpus.whole.one_sided[1]
        if lost.symbols == corpus.whole.symbols[1]:
            raise DataError("there is nothing to train on: no pair has words on both sides")
        if lost.pairs:
            first = ", ".join(map(str, lost.first)) + ", ..." * (lost.pairs > len(lost.first))
            warn(
                f"without NULL, pairs with an empty source are left out ({lost.pairs:,}); "
                f"counting from 1, they are {first}",
                stacklevel=3,
            )
        return corpus.whole.symbols[1] - lost.symbols

    def _decode(self, corpus: Corpus, description: str) -> Iterator[tuple[Batch, Tensor, Tensor]]:
        own = self._batches(corpus, self._kernels.BATCH_CELLS, description)
        return halving(lambda x: (x, *self._kernels.decode(*self._table, x, self.null)), own)

    def _row(self, given: str) -> tuple[Tensor, Tensor]:
        index = int(self._vocabulary("source").lookup([given]))
        return self._table.row(index, len(self.target_symbols))

    @property
    def _table(self) -> TranslationTable:
        self._require_fit()
        return TranslationTable(self._parameters["keys"], self._parameters["probs"])

    @property
    def _kernels(self) -> Any:
        return kernel("model1", self.device)

    def _check(self) -> None:
        super()._check()
        self._table.check(len(self.source_symbols), len(self.target_symbols))
