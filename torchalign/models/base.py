"""What all models share: devices, saving, and the handling of pairs."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchalign.data.batches import batches
from torchalign.data.corpus import Corpus, Pairs, encode
from torchalign.data.layout import PathLike
from torchalign.data.sequences import UNITS
from torchalign.data.store import Shelf
from torchalign.data.vocabulary import Vocabulary
from torchalign.errors import DataError, InputError, choose, examples
from torchalign.kernels.batch import Batch
from torchalign.progress import progress
from torchalign.training import em, files
from torchalign.training.checkpoints import Checkpoint, Iteration
from torchalign.training.team import Team


class Model(ABC):
    """What can be trained, saved and loaded."""

    kind: ClassVar[str]
    _portable: ClassVar[bool] = True
    """Otherwise it stays on the CPU, whatever `to` is given."""

    def __init__(self) -> None:
        self.device = torch.device("cpu")
        self.history: list[float] = []
        """The log-likelihood of the training data at each E step."""
        self._events = 0
        self._parameters: dict[str, Tensor] = {}
        self._vocabularies: dict[str, Vocabulary] = {}

    @property
    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The arguments that make a model like this one."""

    @property
    def perplexities(self) -> list[float]:
        """`history` as perplexities per target symbol."""
        return [em.perplexity(value, self._events) for value in self.history]

    def to(self, device: torch.device | str) -> Self:
        """Move the model, in place. It then trains and runs on that device."""
        if not self._portable:
            return self
        self.device = torch.empty(0, device=device).device
        self._parameters = {
            name: x.to(self.device, self._dtype if x.is_floating_point() else None)
            for name, x in self._parameters.items()
        }
        return self

    def save(self, path: PathLike) -> None:
        """Write the model as one safetensors file, which `torchalign.load` reads."""
        self._require_fit()
        tensors = {
            **self._parameters,
            **{f"{name}_symbols": x.to_tensor() for name, x in self._vocabularies.items()},
            "history": torch.tensor(self.history, dtype=torch.float64, device="cpu"),
            "events": torch.tensor(self._events, device="cpu"),
        }
        files.write(path, files.Saved(self.kind, self.settings, tensors))

    @classmethod
    def _restore(cls, saved: files.Saved) -> Self:
        model, tensors = cls(**saved.settings), dict(saved.tensors)
        model.history, model._events = tensors.pop("history").tolist(), int(tensors.pop("events"))
        for name, tensor in tensors.items():
            if name.endswith("_symbols"):
                model._vocabularies[name.removesuffix("_symbols")] = Vocabulary.from_tensor(tensor)
            else:
                model._parameters[name] = tensor
        model._check()
        return model.to("cpu")

    @abstractmethod
    def _check(self) -> None:
        """Raise a ValueError if the loaded tensors do not fit together."""

    @property
    def _dtype(self) -> torch.dtype:
        # In float32, rounding would lower the likelihood now and then.
        return torch.float32 if self.device.type == "mps" else torch.float64

    def _require_fit(self) -> None:
        if not self._parameters:
            raise RuntimeError(f"this {type(self).__name__} has not been trained: call fit first")

    def _vocabulary(self, side: str) -> Vocabulary:
        self._require_fit()
        return self._vocabularies[side]

    def _train(
        self,
        corpus: Corpus,
        stages: list[em.Stage],
        data: Iterable[Any],
        checkpoint: PathLike | None,
        resume: bool,
        stateful: bool = False,
        **options: Any,
    ) -> list[Iteration]:
        """Run EM. ``options`` are the rest of what `fit` was given, with ``tolerance``."""
        if resume and checkpoint is None:
            raise InputError("resume needs the folder of a checkpoint")
        counts = [int(x.iterations) for x in stages]
        settings = {"kind": self.kind, **self.settings, "iterations": counts[-1], **options}
        keeper = None if checkpoint is None else Checkpoint(checkpoint, resume, settings, corpus)
        sizes, team = (len(corpus), self._events), Team(*corpus.shard)
        record = em.train(
            em.Run(stages, options["tolerance"], data, *sizes, team, keeper, stateful)
        )
        self.history = [x.log_likelihood for x in record]
        return record

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        return f"{type(self).__name__}({settings})"


class PairModel(Model):
    """A model of P(target | source)."""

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
        """The probability of a target symbol given a source symbol. ``""`` is the empty symbol.

        It is 0 if the table has no such entry.
        """
        ids, probs = self._row(given)
        return float(probs[ids == self._vocabulary("target").ids.get(target, -1)].sum())

    def top(self, given: str, k: int = 10) -> list[tuple[str, float]]:
        """The k likeliest target symbols for a source symbol, with their probabilities."""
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
        if len(set(Team(*corpus.shard).collect((corpus.whole.digest, *corpus.whole.bounds)))) > 1:
            raise DataError("the ranks have read different text: each needs the same whole corpus")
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
        self.history = []

    def _counts(self, corpus: Corpus, side: int) -> Tensor:
        counts = torch.tensor(corpus.whole.counts[side], device=self.device)
        counts[0] = corpus.whole.pairs
        return counts

    def _shelf(self, corpus: Corpus, cells: int) -> Shelf[Batch]:
        return Shelf(corpus.store, self.device, batches(corpus, cells, self.device))

    def _check(self) -> None:
        if self.source_counts.shape != (len(self.source_symbols),):
            raise ValueError("its counts do not match its vocabulary")

    def _in_own_ids(self, corpus: Corpus) -> Corpus:
        for name, side in ("source", corpus.source), ("target", corpus.target):
            known = self._vocabulary(name).ids
            if unseen := [x for x in side.vocabulary.symbols if x not in known]:
                message = f"{name} symbols not seen in training {examples(unseen)}"
                warnings.warn(message, stacklevel=4)
        return corpus.in_vocabularies(self._vocabulary("source"), self._vocabulary("target"))

    def _batches(self, corpus: Corpus, cells: int, description: str) -> Iterator[Batch]:
        """Batches of new pairs in the model's ids, with progress."""
        with progress(description, len(corpus), "pairs") as bar:
            for batch in batches(self._in_own_ids(corpus), cells, self.device):
                yield batch
                bar.update(len(batch.indices))
