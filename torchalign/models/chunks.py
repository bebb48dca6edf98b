"""Monotone many-to-many alignment (Jiampojamarn, Kondrak and Sherif, 2007)."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.data.corpus.batches import batches
from torchalign.data.corpus.cache import BatchCache
from torchalign.data.corpus.encoded import Corpus, Pairs
from torchalign.data.io.layout import PathLike
from torchalign.errors import DataError, InputError, warn
from torchalign.kernels import kernel
from torchalign.kernels.halving import halving
from torchalign.kernels.specs.batch import Batch
from torchalign.kernels.specs.chunks import Located, Weights
from torchalign.kernels.specs.recurrence import Problem, Step
from torchalign.lattice.recurrences import name_of, recurrence
from torchalign.models.decoding.noisy_channel import ChannelModel
from torchalign.models.decoding.rewrite_rules import Rules
from torchalign.process_group import ProcessGroup
from torchalign.terminal import visible
from torchalign.training import em

LONGEST = 8
Chunk = tuple[str, str]


class ChunkModel(ChannelModel):
    """Learns to cut two sequences into equally many chunks, as in ``ph o t o`` and ``f o t o``.

    A chunk is written as its symbols joined: with nothing between characters, and with spaces
    between words. The empty string is a chunk of no symbols.

    Args:
        shapes: the source and target symbols that a pair of chunks may have.
        conditional: learn p(target chunk | source chunk), and not their joint probability.
        penalty: EM prefers long chunks, since a path through them has fewer factors. So a chunk's
            probability is raised to the power 1 + penalty × (its longer side - 1).
        source_units: ``"char"``, or ``"word"`` to split at white space.
        target_units: the same for the targets.

    >>> import torchalign as ta
    >>> pairs = [("phone", "fon"), ("photo", "foto"), ("note", "not"), ("to", "to"), ("on", "on")]
    >>> ta.ChunkModel([(1, 1), (2, 1), (1, 0)], penalty=0.5).fit(pairs).align(pairs)[1]
    [('ph', 'f'), ('o', 'o'), ('t', 't'), ('o', 'o')]
    """

    kind = "chunks"
    _formats = ("columns",)

    def __init__(
        self,
        shapes: Iterable[Step] = ((1, 1), (1, 0), (2, 1), (1, 2)),
        *,
        conditional: bool = False,
        penalty: float = 1.0,
        source_units: str = "char",
        target_units: str = "char",
    ) -> None:
        super().__init__(source_units, target_units)
        try:
            self.shapes = list(dict.fromkeys((a.__index__(), b.__index__()) for a, b in shapes))
        except (AttributeError, TypeError, ValueError):
            self.shapes = []
        if not self.shapes or not all(min(x) >= 0 and 0 < max(x) <= LONGEST for x in self.shapes):
            raise InputError(
                f"shapes are pairs of counts from 0 to {LONGEST}, not both 0; got {shapes!r}"
            )
        if not 0 <= penalty < math.inf:
            raise InputError(f"penalty must be finite and not negative, got {penalty}")
        self.conditional, self.penalty = bool(conditional), float(penalty)

    @property
    def settings(self) -> dict[str, Any]:
        names = "shapes", "conditional", "penalty", "source_units", "target_units"
        return {name: getattr(self, name) for name in names}

    def fit(
        self,
        pairs: Pairs,
        iterations: int = 20,
        *,
        tolerance: float = 1e-6,
        checkpoint: PathLike | None = None,
        resume: bool = False,
    ) -> Self:
        """Train from a uniform table. Pairs that the shapes cannot cover are listed in a warning.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.
            iterations: the most iterations of EM.
            tolerance: stop once the log-likelihood changes by less than this fraction of itself.
            checkpoint: a folder in which to keep the state after each iteration.
            resume: go on from the state in that folder.

        Returns:
            The model itself.

        >>> import torchalign as ta
        >>> ta.ChunkModel([(1, 1), (1, 2)]).fit([("ax", "aks"), ("a", "a")]).top("x", 1)[0][0]
        'ks'
        """
        corpus = self._training_corpus(pairs, iterations, tolerance)
        with self._unchanged_on_error():
            self._fit(corpus, iterations, tolerance, checkpoint, resume)
        return self

    def prob(self, target: str, given: str) -> float:
        """Look up one entry of the table.

        Args:
            target: a target chunk.
            given: a source chunk.

        Returns:
            p(target | given) or, for a joint model, the probability of the two together.

        >>> import torchalign as ta
        >>> model = ta.ChunkModel([(1, 1), (1, 2)]).fit([("ax", "aks"), ("a", "a")])
        >>> model.prob("ks", given="x") > model.prob("s", given="x")
        True
        """
        return dict(self.top(given, len(self._keys))).get(target, 0.0)

    def top(self, given: str, k: int = 10) -> list[tuple[str, float]]:
        """The likeliest target chunks for a source chunk.

        Args:
            given: the source chunk.
            k: the most entries to return.

        Returns:
            Each target chunk with its `prob`, best first.

        >>> import torchalign as ta
        >>> model = ta.ChunkModel([(1, 1), (1, 2)]).fit([("ax", "aks"), ("a", "a")])
        >>> model.top("x", 1)[0][0]
        'ks'
        """
        entries, probs = self._row(given)
        best = probs.argsort(descending=True, stable=True)[: max(k, 0)]
        found = zip(self._spelt(entries[best].cpu().numpy()), probs[best].tolist(), strict=True)
        return [(target, prob) for (_, target), prob in found if prob > 0]

    def score(self, pairs: Pairs) -> Tensor:
        """Score each pair by the sum over all of its alignments.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.

        Returns:
            [pairs], the log of the sum of the products of the chunks' weights. It is ``-inf`` for a
            pair that needs a chunk which training never saw.

        >>> import torchalign as ta
        >>> model = ta.ChunkModel([(1, 1), (1, 2)]).fit([("ax", "aks"), ("a", "a")])
        >>> model.score([("ax", "aks"), ("ax", "ka")]).isfinite()
        tensor([ True, False])
        """
        corpus = self._encode(pairs)
        result = self._parameters["probs"].new_empty(len(corpus))
        located = halving(self._locate, self._batches(corpus, self._kernels.BATCH_CELLS, "scoring"))
        for batch, values in halving(self._totals, located):
            result[batch.indices] = values
        return result

    def align(self, pairs: Pairs) -> list[list[Chunk]]:
        """Cut each pair into its likeliest chunks.

        Args:
            pairs: (source, target) pairs of strings or token lists, or a `Corpus`.

        Returns:
            For each pair, a list of (source chunk, target chunk). It is empty if the pair's score
            is ``-inf``.

        >>> import torchalign as ta
        >>> model = ta.ChunkModel([(1, 1), (1, 2)]).fit([("ax", "aks"), ("a", "a")])
        >>> model.align([("ax", "aks")])
        [[('a', 'a'), ('x', 'ks')]]
        """
        corpus = self._encode(pairs)
        located = halving(
            self._locate, self._batches(corpus, self._kernels.BATCH_CELLS, "aligning")
        )
        entries, offsets = self._best(located, len(corpus))
        distinct, places = np.unique(entries, return_inverse=True)
        chunks = self._spelt(distinct)
        return [[chunks[k] for k in x.tolist()] for x in np.split(places, offsets[1:])[:-1]]

    def _aligned_lines(self, corpus: Corpus, style: str | None) -> list[tuple[str, bool]]:
        def line(chunks: list[Chunk]) -> str:
            sides = zip(*chunks, strict=True)
            return "\t".join(" ".join(visible(x) or "-" for x in side) for side in sides)

        return [
            (line(x), any(y) and not x) for x, y in zip(self.align(corpus), corpus, strict=True)
        ]

    def _fit(
        self,
        corpus: Corpus,
        iterations: int,
        tolerance: float,
        checkpoint: PathLike | None,
        resume: bool,
        prior: Callable[[NDArray], NDArray] | None = None,
    ) -> Iterable[Located]:
        """``prior`` weighs the first probabilities, given the lengths of the chunks' targets."""
        self._start(corpus, {})
        if math.prod(self._ranges) >= 1 << 63:
            raise DataError(
                "there are too many symbols for chunks this long: choose smaller shapes"
            )
        process_group, keys = ProcessGroup(*corpus.shard), self.source_counts[:0]
        for found in halving(self._met, batches(corpus, self._kernels.BATCH_CELLS, self.device)):
            keys = _distinct(torch.cat([keys, found]))
        keys = self._parameters["keys"] = process_group.union(keys)
        probs = self._parameters["probs"] = torch.full_like(
            keys, 1 / max(len(keys), 1), dtype=self._dtype
        )
        if prior is not None:
            targets = self._unpacked(np.arange(len(keys)))[1]
            probs *= torch.from_numpy(prior(np.count_nonzero(targets, axis=1))).to(probs)
        data: BatchCache[Located] = BatchCache(
            corpus.store,
            self.device,
            halving(self._locate, batches(corpus, self._kernels.BATCH_CELLS, self.device)),
        )
        self._events = self._usable_symbols(corpus, data, process_group)
        steps = em.Steps(
            lambda: [probs.new_zeros(len(keys) + 1)],
            self._expect,
            self._maximize,
            lambda: {"probs": probs},
        )
        self._train(
            corpus,
            [em.Stage(lambda: steps, iterations)],
            data,
            checkpoint,
            resume,
            tolerance=tolerance,
        )
        return data

    def _usable_symbols(
        self, corpus: Corpus, data: Iterable[Located], process_group: ProcessGroup
    ) -> int:
        """How many target symbols are in pairs that the shapes can cover."""
        lost, symbols = [], 0
        for batch, values in halving(self._totals, data):
            fits = values.isfinite()
            lost += (batch.indices[~fits] * process_group.ranks + process_group.rank + 1).tolist()
            symbols += int(batch.target_lengths[fits].sum())
        lost = sorted(number for share in process_group.collect(lost) for number in share)
        if len(lost) == corpus.whole.pairs:
            raise DataError("there is nothing to train on: the shapes cover no pair")
        if lost:
            warn(
                f"pairs that chunks of these shapes cannot cover are left out ({len(lost):,}); "
                f"counting from 1, they are {', '.join(map(str, lost))}",
                stacklevel=4,
            )
        return sum(process_group.collect(symbols))

    def _totals(self, located: Located) -> tuple[Batch, Tensor]:
        problem = self._problem(located, self._weights(), 1.0)
        return located.batch, kernel("lattice", self.device).total(problem)

    def _expect(self, located: Located, counts: list[Tensor]) -> Tensor:
        values = self._kernels.expect(self._moves(self._weights()), located, counts[0])
        return values.nan_to_num(neginf=0).sum(dtype=self._dtype)

    def _maximize(self, counts: list[Tensor]) -> None:
        self._parameters["probs"].copy_(self._normalized(counts[0][:-1], self.conditional))

    def _normalized(self, counts: Tensor, conditional: bool) -> Tensor:
        sources = self._keys // self._ranges[1] * conditional
        rows = (sources.diff(prepend=sources[:1]) != 0).cumsum(0)
        totals = torch.zeros_like(counts).index_add_(0, rows, counts)[rows]
        return counts / totals.where(totals > 0, 1)

    def _best(self, data: Iterable[Located], count: int) -> tuple[NDArray, NDArray]:
        """The entries of every pair's best chunks, end to end, and where each pair's begin."""
        # Rounded, their sums are exact, so that ties stay ties.
        weights, none = (self._weights() * 2.0**30).round() / 2.0**30, np.zeros(0, np.int64)
        parts = zip((none, none), *halving(partial(self._best_of, weights), data), strict=True)
        pairs, entries = map(np.concatenate, parts)
        offsets = np.append(0, np.bincount(pairs, minlength=count).cumsum())
        return entries[pairs.argsort(kind="stable")], offsets

    def _best_of(self, weights: Tensor, located: Located) -> tuple[NDArray, NDArray]:
        """For each of a batch's best chunks, its pair and its entry."""
        problem = self._problem(located, weights, 0.0)
        trace = kernel("lattice", self.device).trace(problem, None)[1]
        moves, steps = trace.moves[:, 0], torch.tensor([*self.shapes, (0, 0)], device=self.device)
        nodes = (trace.end - steps[moves].cumsum(1)).flip(1)
        moves, entries = moves.flip(1), torch.zeros_like(moves, dtype=torch.int32)
        for k, table in enumerate(located.entries):
            b, t = (moves == k).nonzero().T
            i, j = (nodes[b, t, axis] * (self.shapes[k][axis] > 0) for axis in (0, 1))
            entries[b, t] = table[b, i, j]
        owners = located.indices[:, None].expand_as(moves)
        return owners[moves >= 0].cpu().numpy(), entries[moves >= 0].cpu().numpy()

    def _problem(self, located: Located, weights: Tensor, temperature: float) -> Problem:
        return self._kernels.problem(self._moves(weights), located, temperature)

    def _moves(self, weights: Tensor) -> Weights:
        factors = [1 + self.penalty * (max(shape) - 1) for shape in self.shapes]
        return Weights(recurrence(name_of("global", self.shapes)), weights, factors)

    @property
    def _kernels(self) -> Any:
        return kernel("chunks", self.device)

    def _weights(self) -> Tensor:
        return torch.nn.functional.pad(self._parameters["probs"], (0, 1)).log()

    def _locate(self, batch: Batch) -> Located:
        keys, entries = torch.nn.functional.pad(self._keys, (0, 1), value=-2), []
        for codes in self._codes(batch):
            places = torch.searchsorted(self._keys, codes, out_int32=True)
            entries.append(places.where(keys[places] == codes, len(self._keys)))
        return Located(batch, entries)

    def _met(self, batch: Batch) -> Tensor:
        return torch.cat([_distinct(x[x >= 0]) for x in self._codes(batch)])

    def _codes(self, batch: Batch) -> Iterator[Tensor]:
        """For each shape, the key of the chunks at each node; -1 in the padding."""
        for shape in self.shapes:
            sides = zip(
                (batch.source, batch.target), shape, self._bases, self._longest, strict=True
            )
            source, target = (_packed(*side) for side in sides)
            codes = source[:, :, None] * self._ranges[1] + target[:, None]
            yield codes.where((source[:, :, None] >= 0) & (target[:, None] >= 0), -1)

    def _unpacked(self, entries: NDArray) -> list[NDArray]:
        """The source and the target ids of chunks, each [entries, longest], padded with 0."""
        sides = np.divmod(self._keys.cpu().numpy()[entries], self._ranges[1])
        return [
            (codes[:, None] // base ** np.arange(longest)[::-1] % base).astype(np.int32)
            for codes, base, longest in zip(sides, self._bases, self._longest, strict=True)
        ]

    def _spelt(self, entries: NDArray) -> list[Chunk]:
        columns = zip(
            self._unpacked(entries),
            (self.source_symbols, self.target_symbols),
            self._glue,
            strict=True,
        )
        sides = [
            [glue.join(names[k] for k in row if k) for row in ids.tolist()]
            for ids, names, glue in columns
        ]
        return list(zip(*sides, strict=True))

    def _rules(self) -> Rules:
        """A joint model's chunks are made conditional, since the decoder brings its own prior."""
        intended, observed = self._unpacked(np.arange(len(self._keys)))
        logs = self._normalized(self._parameters["probs"], True).log().cpu().numpy()
        if not self.conditional:  # nothing is there to condition on where the source is empty
            logs = np.where(intended.any(1), logs, self._weights()[:-1].cpu().numpy())
        longer = np.maximum(*(np.count_nonzero(x, axis=1) for x in (intended, observed)))
        return Rules(intended, observed, logs * (1 + self.penalty * (longer - 1)))

    def _row(self, given: str) -> tuple[Tensor, Tensor]:
        if given and given in self._vocabulary("source").ids:  # a token may have several letters
            symbols = [given]
        else:
            symbols = given.split(" ") if given and self._glue[0] else list(given)
        ids = self._vocabulary("source").lookup(symbols)[None].to(self.device)
        code = (
            _packed(ids, len(symbols), self._bases[0], self._longest[0])
            if len(symbols) <= self._longest[0]
            else -1
        )
        entries = (self._keys // self._ranges[1] == code).flatten().nonzero()[:, 0]
        return entries, self._parameters["probs"][entries]

    @property
    def _keys(self) -> Tensor:
        """Sorted. The digits of a key are the source's ids and then the target's, padded with 0."""
        self._require_fit()
        return self._parameters["keys"]

    @property
    def _bases(self) -> list[int]:
        return [len(self.source_symbols) + 1, len(self.target_symbols) + 1]  # one for new symbols

    @property
    def _longest(self) -> list[int]:
        return [max(side) for side in zip(*self.shapes, strict=True)]

    @property
    def _ranges(self) -> list[int]:
        return [base**longest for base, longest in zip(self._bases, self._longest, strict=True)]

    @property
    def _glue(self) -> list[str]:
        return [self._joiner("source"), self._joiner("target")]

    def _check(self) -> None:
        super()._check()
        keys, probs = self._keys, self._parameters["probs"]
        if keys.dtype != torch.int64 or keys.dim() != 1 or keys.shape != probs.shape:
            raise ValueError("its table needs one probability for each key")
        digits = zip(self._unpacked(np.arange(len(keys))), self._bases, strict=True)
        if (keys.diff() <= 0).any() or any((x == base - 1).any() for x, base in digits):
            raise ValueError("its keys are out of order or outside its vocabularies")
        if not ((probs >= 0) & (probs <= 1)).all():
            raise ValueError("its table does not hold probabilities")


def _packed(ids: Tensor, size: int, base: int, longest: int) -> Tensor:
    """[B, L + 1 - size]: each run of ids as a number, or -1 if it is padded. [B, 1] for size 0."""
    count = max(ids.shape[1] + 1 - size, 0) if size else 1
    codes = ids.new_zeros(len(ids), count, dtype=torch.int64)
    for k in range(size):
        codes += ids[:, k : k + count].long() * base ** (longest - 1 - k)
    return codes.where(ids[:, size - 1 : size - 1 + count] != 0, -1) if size else codes


def _distinct(keys: Tensor) -> Tensor:
    """NumPy sorts many times faster than torch on the CPU."""
    return (
        torch.from_numpy(np.sort(keys.numpy())) if keys.is_cpu else keys.sort().values
    ).unique_consecutive()
