"""A conditional edit transducer, after Ristad and Yianilos (1998) and Oncina and Sebban (2006)."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchalign.data.corpus.batches import pad
from torchalign.data.corpus.encoded import Corpus, Pairs
from torchalign.data.formats.links import format_links
from torchalign.data.io.layout import PathLike
from torchalign.errors import DataError, InputError, choose
from torchalign.kernels import kernel
from torchalign.kernels.halving import halving
from torchalign.kernels.specs.batch import Batch
from torchalign.lattice.alignment import STEP_KINDS, Alignment, spelt
from torchalign.lattice.lattice import Lattice
from torchalign.models.decoding.noisy_channel import ChannelModel
from torchalign.models.decoding.rewrite_rules import Rules
from torchalign.training import em

INITS = ("copy", "uniform")
MAX_ENTRIES = 1 << 26
UNSEEN = 1e-9
"""The probability of writing a symbol that no training target had."""


class EditModel(ChannelModel):
    """Learns P(target | source) as a sum over all edit scripts.

    Before each source symbol, and once more at the end, the model inserts any number of symbols
    with p(y | ε) and stops with p(ε | ε). Each source symbol x then becomes y with p(y | x), or is
    deleted with p(ε | x). The empty string stands for ε.

    Args:
        init: ``"copy"`` starts with a preference for keeping symbols, ``"uniform"`` with none.
        smoothing: added to every count, so that no edit is impossible.
        source_units: how strings are split: ``"char"``, or ``"word"`` at white space. Token lists
            are taken as they are; if a token is longer than a character, this becomes ``"word"``.
        target_units: the same for the targets.

    >>> import torchalign as ta
    >>> model = ta.EditModel().fit([("cat", "kat"), ("cot", "kot"), ("coat", "kot")])
    >>> round(model.prob("k", given="c"), 2)
    0.99
    >>> print(model.align([("coat", "kot")])[0])
    c o a t
    k o - t
    S = D =
    """

    kind = "edit"
    _formats = "columns", "rows", "links"
    _impossible_advice = ". Train with --smoothing above 0 to allow every edit"

    def __init__(
        self,
        *,
        init: str = "copy",
        smoothing: float = 0.01,
        source_units: str = "char",
        target_units: str = "char",
    ) -> None:
        super().__init__(source_units, target_units)
        if not 0 <= smoothing < math.inf:
            raise InputError(f"smoothing must be finite and not negative, got {smoothing}")
        self.init, self.smoothing = choose("init", init, INITS), float(smoothing)

    @property
    def settings(self) -> dict[str, Any]:
        names = "init", "smoothing", "source_units", "target_units"
        return {name: getattr(self, name) for name in names}

    @property
    def table(self) -> Tensor:
        """p(y | x), with a row for each of `source_symbols` and a column for each target."""
        self._require_fit()
        return self._parameters["table"]

    def fit(
        self,
        pairs: Pairs,
        iterations: int = 20,
        *,
        hard: bool = False,
        tolerance: float = 1e-6,
        checkpoint: PathLike | None = None,
        resume: bool = False,
    ) -> Self:
        """Train from the start on (source, target) pairs of strings or token lists.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.
            iterations: the most iterations of EM.
            hard: count only each pair's best path. `history` then holds those paths' probability.
            tolerance: stop once the log-likelihood changes by less than this fraction of itself.
            checkpoint: a folder in which to keep the state after each iteration.
            resume: go on from the state there.

        Returns:
            The model itself.

        >>> import torchalign as ta
        >>> model = ta.EditModel().fit([("cat", "kat"), ("cot", "kot")], iterations=3)
        >>> len(model.history)
        3
        """
        corpus = self._training_corpus(pairs, iterations, tolerance)
        with self._unchanged_on_error():
            self._fit(corpus, iterations, bool(hard), tolerance, checkpoint, resume)
        return self

    def _fit(
        self,
        corpus: Corpus,
        iterations: int,
        hard: bool,
        tolerance: float,
        checkpoint: PathLike | None,
        resume: bool,
    ) -> None:
        self._start(corpus, {"table": self._initial_table(corpus)})
        if any(len(symbol) > 1 for symbol in self.source_symbols):
            self.source_units = "word"
        if any(len(symbol) > 1 for symbol in self.target_symbols):
            self.target_units = "word"
        self._events = corpus.whole.symbols[1] + corpus.whole.pairs  # each target also has to end
        steps = em.Steps(
            lambda: [torch.zeros_like(self.table)],
            partial(self._expect, hard),
            self._maximize,
            lambda: {"table": self.table},
        )
        cells = self._kernels.BATCH_CELLS if hard else self._kernels.SOFT_BATCH_CELLS
        stages, data = [em.Stage(lambda: steps, iterations)], self._cached_batches(corpus, cells)
        self._train(corpus, stages, data, checkpoint, resume, tolerance=tolerance, hard=hard)

    def score(self, pairs: Pairs) -> Tensor:
        """Score each pair by the sum over all of its alignments.

        Symbols that training never saw raise a warning. Such a source symbol becomes any target
        symbol with equal probability, and such a target symbol has a probability of 1e-9.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.

        Returns:
            [pairs], the natural log of P(target | source).

        >>> import torchalign as ta
        >>> model = ta.EditModel().fit([("cat", "kat"), ("cot", "kot")])
        >>> model.score([("cat", "kat"), ("cat", "tak")]).argmax()
        tensor(0)
        """
        corpus = self._encode(pairs)
        result = self.table.new_empty(len(corpus))
        for batch, values in self._swept(Lattice.log_partition, corpus, "scoring"):
            result[batch.indices] = values + self._stops(batch)
        return result

    def align(self, pairs: Pairs) -> list[Alignment]:
        """The likeliest edit script of each pair.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.

        Returns:
            An `Alignment` for each pair, whose cost is minus its log-probability. Without smoothing
            a pair may be impossible. It then has an infinite cost and no operations.

        >>> import torchalign as ta
        >>> model = ta.EditModel().fit([("cat", "kat"), ("cot", "kot")])
        >>> model.align([("cat", "kat")])[0].cigar
        '1X2='
        """
        corpus, found = self._encode(pairs), {}
        for batch, best in self._swept(Lattice.best, corpus, "aligning", exact=True):
            costs = 0.0 - best.score - self._stops(batch)
            columns = batch.indices.tolist(), costs.tolist(), best.steps.tolist()
            for index, cost, steps in zip(*columns, strict=True):
                symbols = corpus.source.symbols(index), corpus.target.symbols(index)
                kinds = (STEP_KINDS[a, b] for a, b in steps if a or b)
                found[index] = spelt(cost, kinds, *symbols)
        return [found[index] for index in range(len(corpus))]

    def costs(self, pairs: Pairs) -> dict[str, Tensor]:
        """The learned table, as keyword arguments for `soft_edit_distance` on one padded batch.

        Costs are minus log-probabilities, and a source symbol's include the stop before it. Only
        the final stop is left out: the distance is ``log p(ε | ε) - score``.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.

        Returns:
            ``substitute`` [B, N, M], ``delete`` [B, N], ``insert`` [B, M], ``source_lengths`` [B]
            and ``target_lengths`` [B].

        >>> import torchalign as ta
        >>> model = ta.EditModel().fit([("cat", "kat"), ("cot", "kot")])
        >>> near, far = ta.soft_edit_distance(**model.costs([("cat", "kat"), ("cat", "tak")]))
        >>> bool(near < far)
        True
        """
        corpus, stop = self._in_own_ids(self._encode(pairs)), self.table[0, 0].log()
        batch = pad(corpus, np.arange(len(corpus)), self.device)
        pair, delete, insert = self._kernels.scores(self._with_unseen(), batch)
        return {
            "substitute": -pair - stop,
            "delete": -delete[:, :, 0] - stop,
            "insert": -insert[:, 0],
            "source_lengths": batch.source_lengths,
            "target_lengths": batch.target_lengths,
        }

    def _aligned_lines(self, corpus: Corpus, style: str | None) -> list[tuple[str, bool]]:
        def line(alignment: Alignment) -> str:
            if style == "links":
                return format_links(alignment.links)
            if style == "rows":
                return f"{alignment}\n"
            return "\t".join(map(" ".join, alignment.rows())) if alignment.operations else ""

        return [(line(x), x.cost == math.inf) for x in self.align(corpus)]

    def _in_order(self, symbols: Iterable[str]) -> list[str]:
        return sorted(symbols)

    def _initial_table(self, corpus: Corpus) -> Tensor:
        source, target = corpus.source.vocabulary, corpus.target.vocabulary
        if len(source) * len(target) > MAX_ENTRIES:
            raise DataError(
                f"{len(source):,} source and {len(target):,} target symbols need a table of more "
                f"than {MAX_ENTRIES:,} entries. For words, use the sparse IBM Model 1"
            )
        table = torch.ones(len(source), len(target), dtype=self._dtype, device=self.device)
        if self.init == "copy":
            same = target.lookup(source.symbols)[:, None].to(self.device)
            table += 9 * len(target) * (same == torch.arange(len(target), device=self.device))
        return table / table.sum(1, keepdim=True)

    def _expect(self, hard: bool, batch: Batch, counts: list[Tensor]) -> Tensor:
        # Every path stops once for each source symbol and once at the end.
        stops, table = batch.source_lengths.sum() + len(batch.indices), self.table
        counts[0][0, 0] += stops
        return self._kernels.expect(table, batch, hard, counts[0]) + stops * table[0, 0].log()

    def _maximize(self, counts: list[Tensor]) -> None:
        smoothed = counts[0] + self.smoothing
        totals = smoothed.sum(1, keepdim=True)
        self._parameters["table"] = (smoothed / totals).where(totals > 0, self.table)

    def _stops(self, batch: Batch) -> Tensor:
        return (batch.source_lengths + 1) * self.table[0, 0].log()

    def _swept(
        self, verb: Callable[[Lattice], Any], corpus: Corpus, description: str, exact: bool = False
    ) -> Iterator[tuple[Batch, Any]]:
        """``exact`` rounds the scores so that their sums are exact, and ties stay ties."""
        table = self._with_unseen()

        def sweep(batch: Batch) -> tuple[Batch, Any]:
            scores, (n, m) = self._kernels.scores(table, batch), batch[3:]
            pair, delete, insert = (
                x.mul(2.0**36).round_().div_(2.0**36) if exact else x for x in scores
            )
            gaps = delete[:, :, 0], insert[:, 0]
            return batch, verb(Lattice(pair, *gaps, source_lengths=n, target_lengths=m))

        return halving(sweep, self._batches(corpus, self._kernels.BATCH_CELLS, description))

    def _with_unseen(self) -> Tensor:
        """The table, with a last row and column for unseen symbols."""
        table = torch.nn.functional.pad(self.table, (0, 0, 0, 1), value=1 / self.table.shape[1])
        return torch.nn.functional.pad(table, (0, 1), value=UNSEEN)

    def _rules(self) -> Rules:
        logs = self._with_unseen()[:-1].log().cpu().numpy()
        logs[1:] += logs[0, 0]
        x, y = np.divmod(np.arange(1, logs.size), logs.shape[1])
        return Rules(x[:, None], y[:, None], logs[x, y])

    def _row(self, given: str) -> tuple[Tensor, Tensor]:
        index, width = self._vocabulary("source").ids.get(given), self.table.shape[1]
        row = self.table.new_full((width,), 1 / width) if index is None else self.table[index]
        return torch.arange(width, device=self.device), row

    @property
    def _kernels(self) -> Any:
        return kernel("edit", self.device)

    def _check(self) -> None:
        super()._check()
        if self.table.shape != (len(self.source_symbols), len(self.target_symbols)):
            raise ValueError("its table does not match its vocabularies")
        if not self.table.is_floating_point() or not ((self.table >= 0) & (self.table <= 1)).all():
            raise ValueError("its table does not hold probabilities")
