"""What a way of aligning words gives the aligner."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchalign.data.corpus.batches import batches
from torchalign.data.corpus.cache import BatchCache
from torchalign.data.corpus.encoded import Corpus
from torchalign.data.corpus.store import Store
from torchalign.data.corpus.vocabulary import Vocabulary
from torchalign.errors import DataError
from torchalign.kernels import kernel
from torchalign.kernels.halving import halving
from torchalign.kernels.specs.word_align import UNSEEN, Cells
from torchalign.models.translation.settings import Settings
from torchalign.training.em import Steps
from torchalign.training.process_group import ProcessGroup

SIDES = ("source", "target")
INPUTS = {"forward": "source", "reverse": "target"}
OUTPUTS = {"forward": "target", "reverse": "source"}
OPPOSITE = {"forward": "reverse", "reverse": "forward"}


class Decoded(NamedTuple):
    """A batch, by direction."""

    cells: Cells
    posteriors: dict[str, Tensor]
    gains: dict[str, Tensor]
    """[B]: log P(outputs | inputs) - log P(outputs), the latter from word frequencies alone."""
    logs: dict[str, Tensor]
    """[B]: log P(outputs | inputs)."""


class Method(ABC):
    """Trains, and decodes with, a model's parameters. It changes them in place.

    They include ``keys``, the pairs of words in the table, and each side's word ``_counts``.
    """

    stateful = False
    """Whether training keeps something for each cell."""

    def __init__(
        self,
        settings: Settings,
        parameters: dict[str, Tensor],
        vocabularies: dict[str, Vocabulary],
        dtype: torch.dtype,
    ) -> None:
        self.settings, self.parameters, self.vocabularies = settings, parameters, vocabularies
        self.device, self.dtype = parameters["source_counts"].device, dtype
        self.data: BatchCache[Cells] = BatchCache(Store(0), self.device)
        """The training corpus."""

    @abstractmethod
    def begin(self, corpus: Corpus) -> None:
        """Set ``data``, and the parameters to their first values."""

    @abstractmethod
    def stage(self, name: str) -> Steps:
        """Go on from the stage before."""

    @abstractmethod
    def end(self) -> None:
        """Drop what only training needed."""

    @abstractmethod
    def decode(self, corpus: Corpus | None) -> Iterator[Decoded]:
        """A corpus in its own vocabularies, or the one just trained on."""

    @abstractmethod
    def weights(self, direction: str) -> Tensor:
        """By entry: in proportion to t(output | input), for each input word."""

    @abstractmethod
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes that its own parameters must have."""

    @property
    def tables(self) -> Any:
        return kernel("tables", self.device)

    def frequencies(self, side: str) -> Tensor:
        """How often training saw each word. The empty word and, last, any unseen one have 0."""
        return torch.nn.functional.pad(self.parameters[f"{side}_counts"][1:], (1, 1))

    def alone(self, direction: str, outputs: Tensor) -> Tensor:
        """[B]: log P(outputs) from the frequencies of their words, given in the model's ids."""
        counts = self.frequencies(OUTPUTS[direction]).to(self.dtype)
        logs = (counts / counts.sum()).clamp(min=UNSEEN).log()[outputs]
        return logs.where(outputs > 0, 0).sum(1)

    def meetings(self, corpus: Corpus, process_group: ProcessGroup) -> Tensor:
        """The keys of the words that meet in a corpus, on any rank."""
        model1 = kernel("model1", self.device)
        keys = model1.cooccurrences(batches(corpus, model1.BATCH_CELLS, self.device), False)
        keys = process_group.union(keys.to(self.device))
        if len(keys) >= 1 << 31:
            raise DataError(f"{len(keys):,} pairs of words meet, but a table holds fewer than 2³¹")
        return keys

    def located(self, keys: Tensor, corpus: Corpus) -> Iterable[Cells]:
        found = batches(corpus, self.tables.BATCH_CELLS, self.device, self.tables.BATCH_JUMPS)
        return halving(partial(self.tables.locate, keys), found)
