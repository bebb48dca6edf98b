"""What the models of P(target | source) share."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchalign.data.corpus.batches import batches
from torchalign.data.corpus.cache import BatchCache
from torchalign.data.corpus.encoded import Corpus, Pairs, encode
from torchalign.data.corpus.sequences import UNITS
from torchalign.data.formats.links import format_links
from torchalign.errors import DataError, InputError, choose, examples, suggestion, warn
from torchalign.kernels.specs.batch import Batch
from torchalign.models import display
from torchalign.models.base import Model
from torchalign.progress import progress
from torchalign.terminal import visible
from torchalign.training import em


class PairModel(Model):
    """A model of P(target | source)."""

    _empty_label: ClassVar[str] = "<null>"
    """How the empty symbol is shown."""
    _formats: ClassVar[tuple[str, ...]] = ("links",)
    """What ``align --format`` offers."""
    _impossible_advice: ClassVar[str] = ""

    def __init__(self, source_units: str, target_units: str) -> None:
        super().__init__()
        self.source_units = choose("source_units", source_units, UNITS)
        self.target_units = choose("target_units", target_units, UNITS)

    @property
    def source_symbols(self) -> tuple[str, ...]:
        """The source symbols by id. The first is ``""``."""
        return self._vocabulary("source").symbols

    @property
    def target_symbols(self) -> tuple[str, ...]:
        """The target symbols by id. The first is ``""``."""
        return self._vocabulary("target").symbols

    @property
    def source_counts(self) -> Tensor:
        """How often training saw each source symbol. The empty one counts once for each pair."""
        self._require_fit()
        return self._parameters["source_counts"]

    def prob(self, target: str, given: str) -> float:
        """Look up one entry of the table. The empty string stands for a gap, or for NULL.

        Args:
            target: a target symbol.
            given: a source symbol.

        Returns:
            p(target | given), or 0 if the table has no such entry.

        >>> import torchalign as ta
        >>> model = ta.EditModel().fit([("cat", "kat"), ("cot", "kot")])
        >>> round(model.prob("k", given="c"), 2)
        0.98
        """
        ids, probs = self._row(given)
        return float(probs[ids == self._vocabulary("target").ids.get(target, -1)].sum())

    def top(self, given: str, k: int = 10) -> list[tuple[str, float]]:
        """The likeliest target symbols for a source symbol.

        Args:
            given: the source symbol. The empty string stands for a gap, or for NULL.
            k: the most entries to return.

        Returns:
            Each target symbol with its probability, best first.

        >>> import torchalign as ta
        >>> model = ta.EditModel().fit([("cat", "kat"), ("cot", "kot")])
        >>> model.top("c", 1)[0][0]
        'k'
        """
        ids, probs = self._row(given)
        best = probs.argsort(descending=True, stable=True)[: max(k, 0)]
        found = zip(ids[best].tolist(), probs[best].tolist(), strict=True)
        return [(self.target_symbols[index], prob) for index, prob in found if prob > 0]

    @abstractmethod
    def score(self, pairs: Pairs) -> Tensor:
        """[pairs]: log P(target | source)."""

    @abstractmethod
    def align(self, pairs: Pairs) -> list[Any]:
        """The best alignment of each pair."""

    @abstractmethod
    def _row(self, given: str) -> tuple[Tensor, Tensor]:
        """Target ids, and their probabilities given a source symbol."""

    def _encode(self, pairs: Pairs) -> Corpus:
        return encode(pairs, self.source_units, self.target_units)

    def _training_corpus(self, pairs: Pairs, iterations: int, tolerance: float) -> Corpus:
        em.check(iterations, tolerance)
        corpus = self._encode(pairs)
        if not any(corpus.whole.symbols):
            raise DataError("there is nothing to train on: no pair has a symbol")
        return corpus

    def _start(self, corpus: Corpus, parameters: dict[str, Tensor]) -> None:
        """Forget any earlier training, and take the corpus's vocabularies."""
        self._vocabularies = {
            "source": corpus.source.vocabulary,
            "target": corpus.target.vocabulary,
        }
        self._parameters = {**parameters, "source_counts": self._counts(corpus, 0)}
        self.history, self._events = [], corpus.whole.symbols[1]

    def _counts(self, corpus: Corpus, side: int) -> Tensor:
        counts = torch.tensor(corpus.whole.counts[side], device=self.device)
        counts[0] = corpus.whole.pairs
        return counts

    def _cached_batches(self, corpus: Corpus, cells: int) -> BatchCache[Batch]:
        return BatchCache(corpus.store, self.device, batches(corpus, cells, self.device))

    def _check(self) -> None:
        if self.source_counts.shape != (len(self.source_symbols),):
            raise ValueError("its counts do not match its vocabulary")

    def _in_own_ids(self, corpus: Corpus) -> Corpus:
        for name, side in ("source", corpus.source), ("target", corpus.target):
            known = self._vocabulary(name).ids
            if unseen := [x for x in side.vocabulary.symbols if x not in known]:
                message = f"{name} symbols not seen in training {examples(unseen)}"
                warn(message, stacklevel=4)
        return corpus.in_vocabularies(self._vocabulary("source"), self._vocabulary("target"))

    def _batches(self, corpus: Corpus, cells: int, description: str) -> Iterator[Batch]:
        """Batches of new pairs in the model's ids, with progress."""
        with progress(description, len(corpus), "pairs") as bar:
            for batch in batches(self._in_own_ids(corpus), cells, self.device):
                yield batch
                bar.update(len(batch.indices))

    def _aligned_lines(self, corpus: Corpus, style: str | None) -> list[tuple[str, bool]]:
        """For ``align``: the text for each pair, and whether the model cannot produce the pair."""
        return [(format_links(links), False) for links in self.align(corpus)]

    def _overview(self) -> Iterator[str]:
        yield from super()._overview()
        yield f"source symbols: {len(self.source_symbols) - 1}"
        yield f"target symbols: {len(self.target_symbols) - 1}"
        yield from self._training_report()
        yield ""
        if len(self.source_symbols) > display.OVERVIEW_SYMBOLS:
            yield "The commonest source symbols; name others to see them:"

    def _table_lines(self, symbols: Sequence[str], top: int) -> Iterable[str]:
        return [self._table_line(x, top) for x in self._shown_symbols(symbols)]

    def _table_line(self, symbol: str, top: int) -> str:
        ranked = [(x or self._empty_label, prob) for x, prob in self.top(symbol, top)]
        return display.row(self._label(symbol), ranked)

    def _heat_map(self, symbols: Sequence[str], top: int) -> display.HeatMap:
        rows = self._shown_symbols(symbols)
        columns = self._in_order(dict.fromkeys(x for row in rows for x, _ in self.top(row, top)))
        probs = [[self.prob(column, given=row) for column in columns] for row in rows]
        labels = [*map(self._label, rows)], [*map(self._label, columns)]
        return display.HeatMap(probs, *labels, "P(target | source)")

    def _shown_symbols(self, symbols: Sequence[str]) -> list[str]:
        """The source symbols that these name, or else the commonest."""
        if not symbols:
            order = self.source_counts.argsort(descending=True, stable=True)
            common = [self.source_symbols[k] for k in order[: display.OVERVIEW_SYMBOLS].tolist()]
            return self._in_order(x for x in common if self.top(x, 1))
        labelled = {self._label(x): x for x in self.source_symbols}
        known = labelled | {x: x for x in self.source_symbols}
        for symbol in symbols:
            if symbol not in known and not self.top(symbol, 1):  # a chunk has several symbols
                hint = suggestion(symbol, labelled)
                raise InputError(f"the model has no source symbol {symbol!r}. {hint}".strip())
        return [known.get(x, x) for x in symbols]

    def _in_order(self, symbols: Iterable[str]) -> list[str]:
        return list(symbols)

    def _label(self, symbol: str) -> str:
        return visible(symbol) or self._empty_label
