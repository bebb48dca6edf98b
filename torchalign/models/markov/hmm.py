"""The hidden Markov model over discrete symbols."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchalign.data.corpus.batches import batches
from torchalign.data.corpus.cache import BatchCache
from torchalign.data.corpus.encoded import Corpus
from torchalign.data.corpus.sequences import UNITS
from torchalign.data.corpus.vocabulary import Vocabulary
from torchalign.data.io.layout import PathLike
from torchalign.data.io.limits import check_length
from torchalign.errors import (
    DataError,
    InputError,
    choose,
    examples,
    on_command_line,
    warn,
    whole_number,
)
from torchalign.kernels import kernel
from torchalign.kernels.allocation import affordable
from torchalign.kernels.halving import halving
from torchalign.kernels.specs.batch import Batch
from torchalign.kernels.specs.chains import Chains
from torchalign.models.base import Model
from torchalign.models.markov import display
from torchalign.models.markov.inputs import Weights, as_numbers, corpus_of, training_corpus
from torchalign.models.markov.steps import Tables, Training, drawn, of_batch
from torchalign.process_group import ProcessGroup
from torchalign.progress import progress
from torchalign.training import em

MOST_VALUES = 200_000_000
"""A sequence's length times the states."""
BATCH_VALUES, GPU_VALUES = 1 << 23, 1 << 26
"""Steps × states."""
LABELLED_SMOOTHING = 0.1


class HMM(Model):
    """A first-order hidden Markov model, with no end state.

    A sequence is a string, or a list of tokens. Integer tokens stand for their digits. A symbol
    that the model never emits is equally likely in every state, and is named in a warning.

    Args:
        states: how many. Labels or tables, if given, decide instead.
        units: ``"word"`` splits strings at ASCII white space, and ``"char"`` into characters.

    >>> import torchalign as ta
    >>> model = ta.HMM(2, units="char").fit(["abababab", "bababa"], 50, restarts=3)
    >>> states, _ = model.decode(["abab"])[0]
    >>> states[0] == states[2] != states[1], round(model.score(["abab"]).exp().item(), 2)
    (True, 0.5)
    """

    kind = "hmm"
    _flags = ("labelled",)
    _table_lines, _heat_map = display.table_lines, display.heat_map
    _decoded_lines = display.decoded_lines  # type: ignore[assignment]

    def __init__(self, states: int = 2, *, units: str = "word") -> None:
        super().__init__()
        self._size, self.units = whole_number("states", states, 1), choose("units", units, UNITS)

    @classmethod
    def from_tables(
        cls,
        start: Any,
        transition: Any,
        emission: Any,
        *,
        states: Sequence[str] | None = None,
        symbols: Sequence[str] | None = None,
        units: str = "word",
    ) -> Self:
        """Make a model from its probabilities, for K states and V symbols.

        Args:
            start: [K], the probability of each first state.
            transition: [K, K], from the row's state to the column's.
            emission: [K, V], the probability of each symbol in each state.
            states: their names; by default ``"0"``, ``"1"`` and so on.
            symbols: their names, with the same default.
            units: ``"word"`` splits strings at ASCII white space, and ``"char"`` into characters.

        Returns:
            The new model.

        >>> import torchalign as ta
        >>> model = ta.HMM.from_tables([1, 0], [[0, 1], [1, 0]], [[1, 0], [0.5, 0.5]], symbols="xy")
        >>> model.score(["x y x"]).exp()
        tensor([0.5000], dtype=torch.float64)
        """
        tables = Tables(*map(as_numbers, Tables._fields, (start, transition, emission)))
        tables.check()
        model, sizes = cls(len(tables.start), units=units), tables.emission.shape
        names = [
            [*map(str, range(n) if x is None else x)]
            for x, n in zip((states, symbols), sizes, strict=True)
        ]
        for what, own, size in zip(("states", "symbols"), names, sizes, strict=True):
            if len({*own} - {""}) != size or len(own) != size:
                raise InputError(
                    f"the tables need {size} different names of {what}, got {own!r:.80}"
                )
        model._set(tables.normalized(), *(Vocabulary(["", *x]) for x in names))
        return model

    @property
    def settings(self) -> dict[str, Any]:
        return {"states": self._size, "units": self.units}

    @property
    def states(self) -> tuple[str, ...]:
        """Their names, in the order of the tables."""
        return self._vocabulary("states").symbols[1:]

    @property
    def symbols(self) -> tuple[str, ...]:
        """In the order of the columns of `emission`."""
        return self._vocabulary("own").symbols[1:]

    @property
    def start(self) -> Tensor:
        """[K] probabilities."""
        return self._tables.start

    @property
    def transition(self) -> Tensor:
        """[K, K], from the row's state to the column's."""
        return self._tables.transition

    @property
    def emission(self) -> Tensor:
        """[K, V]."""
        return self._tables.emission

    def fit(
        self,
        sequences: Iterable[Any],
        iterations: int = 20,
        *,
        labels: Iterable[Any] | None = None,
        weights: Iterable[float] | None = None,
        fixed: str | Iterable[str] = (),
        smoothing: float | None = None,
        hard: bool = False,
        restarts: int = 1,
        seed: int = 0,
        keep: float = 0.0,
        tolerance: float = 1e-6,
        checkpoint: PathLike | None = None,
        resume: bool = False,
    ) -> Self:
        """Count from ``labels``, or else run EM. EM goes on from the model's tables, if it has any.

        Args:
            sequences: strings, or lists of tokens.
            iterations: the most iterations of EM.
            labels: the states of each sequence, as a list or with spaces between them.
            weights: a number from 0 for each sequence. A weight of 3 counts as three copies.
            fixed: the tables to leave as they are, of ``"start"``, ``"transition"`` and
                ``"emission"``.
            smoothing: added to every count. The default is 0.1 with labels, and 0 in EM.
            hard: count only the best path of each sequence, which is Viterbi training.
            restarts: run EM so many times and keep the best. A run that does not go on from the
                model's tables starts at random, by ``seed``.
            seed: for the random starts.
            keep: the weight in EM of the counts from labels, if they were the last training.
            tolerance: stop once the log-likelihood changes by less than this fraction of itself.
            checkpoint: a folder in which to keep the state after each iteration.
            resume: go on from the state there.

        Returns:
            The model itself.

        >>> import torchalign as ta
        >>> ta.HMM().fit(["the dog", "a cat"], labels=["D N", "D N"]).decode(["a dog"])[0][0]
        ['D', 'N']
        """
        em.check(iterations, tolerance)
        added = LABELLED_SMOOTHING * (labels is not None) if smoothing is None else smoothing
        if not (0 <= added < math.inf and 0 <= keep < math.inf):
            raise InputError(f"smoothing and keep must be finite, from 0, got {added} and {keep}")
        if labels is not None and (hard or keep or restarts != 1):
            raise InputError("labels are counted, so hard, keep and restarts do not go with them")
        held = self._held(fixed)
        named = self._parameters and self.states != tuple(map(str, range(self._size)))
        if named and restarts != 1 and "emission" not in held:
            raise InputError(
                "this model's states have names, and a random restart would mix them up"
            )
        corpus, weighted = training_corpus(sequences, labels, weights, self.units)
        if labels is not None:
            self._count(corpus, weighted, added, held)
            return self
        symbols, first, prior = self._beginning(corpus, weighted, keep, "emission" in held)
        own_weights = weighted.on(self.device, self._dtype)
        training = Training(Tables(*(x + added for x in prior)), hard, own_weights, held)
        generator = torch.Generator().manual_seed(seed)
        occurs = weighted.occurrences(corpus, symbols).to(first.emission)

        def begin(number: int) -> em.Steps:
            if self._parameters and not number:
                return training.begin(number, first)
            return training.begin(number, drawn(self._size, occurs, generator)._replace(**held))

        if "emission" in held:
            corpus = self._known(corpus)
        else:
            corpus = corpus.in_vocabularies(Vocabulary(), symbols)
        runs = range(whole_number("restarts", restarts, 1))
        stages = [
            em.Stage(partial(begin, k), iterations, f"run {k + 1}" * (restarts > 1)) for k in runs
        ]
        data: Any = BatchCache(corpus.store, self.device, self._padded(corpus))
        origin = hashlib.sha256(b"".join(x.cpu().numpy().tobytes() for x in first)).hexdigest()[:12]
        origin += "".join(f", fixed {x}" for x in held)
        origin += f", weights {weighted.digest}" * (weights is not None)
        options: dict[str, Any] = {"smoothing": added, "hard": hard, "restarts": restarts}
        options |= {"seed": seed, "keep": keep, "tolerance": tolerance, "tables": origin}
        with self._unchanged_on_error():
            self._events = weighted.counts.sum().item()
            record = self._train(corpus, stages, data, checkpoint, resume, **options)
            best, impossible = training.finish()
            if impossible == weighted.sequences:
                raise DataError("the model gives every sequence a probability of 0")
        if impossible:
            message = f"sequences of probability 0 are not learned from ({impossible:,})"
            warn(message)
        states = self._vocabularies.get("states") or Vocabulary(["", *map(str, range(self._size))])
        self._set(training.best, states, symbols)
        self.history = [x.log_likelihood for x in record if x.stage == best]
        return self

    def score(self, sequences: Iterable[Any]) -> Tensor:
        """Score each sequence by the sum over all paths of states.

        Args:
            sequences: strings, or lists of tokens.

        Returns:
            [sequences], the natural log of each one's probability.

        >>> import torchalign as ta
        >>> model = ta.HMM.from_tables([1, 0], [[0, 1], [1, 0]], [[1, 0], [0, 1]], symbols="HT")
        >>> model.score(["H T", "H H"]).tolist()
        [0.0, -inf]
        """
        corpus = self._known(sequences)
        scores = self.start.new_zeros(len(corpus))
        for batch, totals in self._swept(kernel("chain", self.device).total, corpus):
            scores[batch.indices] = totals
        return scores

    def decode(self, sequences: Iterable[Any]) -> list[tuple[list[str], float]]:
        """Find the likeliest states of each sequence, by Viterbi's algorithm.

        Args:
            sequences: strings, or lists of tokens.

        Returns:
            For each sequence, its states and the log-probability of it and them together. A
            sequence that the model cannot produce gets no states, ``-inf`` and a warning.

        >>> import torchalign as ta
        >>> model = ta.HMM.from_tables([1, 0], [[0, 1], [1, 0]], [[1, 0], [0, 1]], symbols="HT")
        >>> model.decode(["H T H"])
        [(['0', '1', '0'], 0.0)]
        """
        found, names, best = {}, self.states, kernel("chain", self.device).best
        for batch, paths in self._swept(best, self._known(sequences)):
            for index, score, path in zip(
                *(x.tolist() for x in (batch.indices, *paths)), strict=True
            ):
                found[index] = [names[k] for k in path if k >= 0], score
        if lost := sorted(k + 1 for k, (_, score) in found.items() if score == -math.inf):
            warn(f"sequences of probability 0 get no states {examples(lost)}")
        return [found[k] for k in range(len(found))]

    def posteriors(self, sequences: Iterable[Any]) -> list[Tensor]:
        """The probability of each state at each step, given the whole sequence.

        Args:
            sequences: strings, or lists of tokens.

        Returns:
            For each sequence, a tensor [steps, K].

        >>> import torchalign as ta
        >>> model = ta.HMM.from_tables([1, 0], [[0, 1], [1, 0]], [[1, 0], [0, 1]], symbols="HT")
        >>> model.posteriors(["H T"])[0].tolist()
        [[1.0, 0.0], [0.0, 1.0]]
        """
        found: dict[int, Tensor] = {}
        for batch, states in self._swept(_posteriors, self._known(sequences)):
            parts = zip(states, batch.target_lengths.tolist(), strict=True)
            found.update(zip(batch.indices.tolist(), (x[:n] for x, n in parts), strict=True))
        return [found[k] for k in range(len(found))]

    def sample(
        self, n: int, length: int, generator: torch.Generator | None = None
    ) -> list[tuple[list[str], list[str]]]:
        """Draw sequences from the model.

        Args:
            n: how many.
            length: the symbols in each.
            generator: the source of random numbers; by default torch's own.

        Returns:
            For each sequence, its symbols and its states.

        >>> import torchalign as ta
        >>> model = ta.HMM.from_tables([1, 0], [[0, 1], [1, 0]], [[1, 0], [0, 1]], symbols="HT")
        >>> model.sample(1, 3)
        [(['H', 'T', 'H'], ['0', '1', '0'])]
        """
        shape = 2, whole_number("n", n, 0), whole_number("length", length, 0)
        device = "cpu" if generator is None else generator.device
        noise = torch.rand(shape, generator=generator, dtype=torch.float64, device=device).cpu()
        symbols, states = self._tables.sampled(noise)
        sides = (
            np.array(x, object)[y.numpy()].tolist()
            for x, y in ((self.symbols, symbols), (self.states, states))
        )
        return [*zip(*sides, strict=True)]

    @property
    def _tables(self) -> Tables:
        self._require_fit()
        return Tables(*(self._parameters[name] for name in Tables._fields))

    def _set(self, tables: Tables, states: Vocabulary, symbols: Vocabulary) -> None:
        self._parameters = {name: x.contiguous() for name, x in tables._asdict().items()}
        self._vocabularies, self._size = {"states": states, "own": symbols}, len(states) - 1

    def _held(self, fixed: str | Iterable[str]) -> dict[str, Tensor]:
        given = [fixed] if isinstance(fixed, str) else fixed
        names = sorted({choose("table", x, Tables._fields) for x in given})
        if names and not self._parameters:
            advice = "give --init" if on_command_line.get() else "begin with HMM.from_tables"
            raise InputError(f"a new model has no tables to hold fixed: {advice}")
        return {name: self._parameters[name] for name in names}

    def _count(
        self, corpus: Corpus, weights: Weights, smoothing: float, held: dict[str, Tensor]
    ) -> None:
        states, symbols = corpus.source.vocabulary, corpus.target.vocabulary
        if held:  # the other tables must then have the same states and symbols
            if unknown := sorted({*states.symbols[1:]} - {*self.states}):
                raise DataError(f"the fixed tables have no state for labels {examples(unknown)}")
            states = self._vocabulary("states")
            symbols = self._beginning(corpus, weights, 0, "emission" in held)[0]
            corpus = corpus.in_vocabularies(states, symbols)
        counts = self._zeros(len(states) - 1, len(symbols) - 1)
        own = weights.on(self.device, self._dtype)
        for batch in batches(corpus, BATCH_VALUES, self.device):
            counts.add_paths(batch.target, batch.source.long() - 1, of_batch(own, batch))
        ProcessGroup(*corpus.shard).sum_(counts)
        counts = Tables(*(x + smoothing for x in counts))
        self._set(counts.normalized()._replace(**held), states, symbols)
        self._parameters["totals"] = torch.cat([x.sum(-1).view(-1) for x in counts])
        self.history = []

    def _zeros(self, states: int, symbols: int) -> Tables:
        shapes = (states,), (states, states), (states, symbols)
        return Tables(*(torch.zeros(x, dtype=self._dtype, device=self.device) for x in shapes))

    def _beginning(
        self, corpus: Corpus, weights: Weights, keep: float, closed: bool
    ) -> tuple[Vocabulary, Tables, Tables]:
        """The symbols, the present tables with room for new ones, and the counts to keep.

        A ``closed`` emission table gets no room.
        """
        if keep and "totals" not in self._parameters:
            raise InputError("keep needs a model that was last trained from labels")
        seen = corpus.target.vocabulary
        if not self._parameters:
            nothing = self._zeros(self._size, len(seen) - 1)
            return seen, nothing, nothing
        further = () if closed else seen.symbols
        symbols = Vocabulary(dict.fromkeys([*self._vocabulary("own").symbols, *further]))
        emission = torch.nn.functional.pad(self.emission, (0, len(symbols) - 1 - len(self.symbols)))
        tables = self._tables._replace(emission=emission)
        totals = self._parameters.get("totals", emission.new_zeros(2 * self._size + 1)) * keep
        rows = totals[:1], *totals[1:, None].split(self._size)
        shares = weights.occurrences(corpus, symbols).to(emission)
        new = (shares / shares.sum()).where((emission.sum(0) == 0) & (not closed), 0)
        first = tables._replace(emission=emission * (1 - new.sum()) + new)
        return symbols, first, Tables(*map(torch.mul, tables, rows))

    def _known(self, sequences: Any) -> Corpus:
        corpus, own = corpus_of(sequences, self.units), self._vocabulary("own")
        ids = own.lookup(corpus.target.vocabulary.symbols).long()
        emitted = torch.nn.functional.pad(self.emission.sum(0).cpu() > 0, (1, 1))[ids]
        flags = zip(corpus.target.vocabulary.symbols, emitted.tolist(), strict=True)
        if unseen := [x for x, known in flags if x and not known]:
            warn(f"symbols not seen in training, or never emitted {examples(unseen)}", stacklevel=3)
        target = corpus.target._replace(ids=(ids * emitted).int().numpy()[corpus.target.ids])
        return replace(corpus, target=target)

    def _padded(self, corpus: Corpus) -> Iterator[Batch]:
        advice = f"Split it, or use fewer than {self._size:,} states"
        values = affordable(GPU_VALUES, self.device) if self.device.type == "cuda" else BATCH_VALUES
        for batch in batches(corpus, values // self._size, self.device):
            check_length("a sequence", batch.target.shape[1], MOST_VALUES // self._size, advice)
            yield batch

    def _swept(self, verb: Callable[[Chains], Any], corpus: Corpus) -> Iterator[tuple[Batch, Any]]:
        def sweep(batch: Batch) -> tuple[Batch, Any]:
            return batch, verb(self._tables.chains(batch.target, batch.target_lengths))

        with progress("scoring", len(corpus), "sequences") as bar:
            for batch, found in halving(sweep, self._padded(corpus)):
                yield batch, found
                bar.update(len(batch.indices))

    def _check(self) -> None:
        self._tables.check()
        totals = self._parameters.get("totals", torch.zeros(2 * self._size + 1))
        sizes = len(self.states), len(self.symbols)
        if self.emission.shape != sizes or (self._size, len(totals)) != (
            sizes[0],
            2 * sizes[0] + 1,
        ):
            raise ValueError("its tables do not match its states and symbols")


def _posteriors(chains: Chains) -> Tensor:
    rows = torch.arange(chains.rows.numel(), device=chains.rows.device).view_as(chains.rows)
    own = chains._replace(table=chains.table[chains.rows.flatten()], rows=rows, shared=False)
    return kernel("chain", rows.device).expect(own, own.start.new_ones(len(rows)))[1].table[rows]
