"""The interface of the word aligner's methods of training and decoding."""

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
from torchalign.kernels import kernel
from torchalign.kernels.allocation import trim_heap
from torchalign.kernels.halving import halving
from torchalign.kernels.specs.word_align import UNSEEN, Cells
from torchalign.models.translation.cooccurrence import Cooccurrences, cooccurrences
from torchalign.models.translation.prior import Counts, Prior
from torchalign.models.translation.settings import Settings
from torchalign.models.translation.table import TranslationTable
from torchalign.process_group import merged
from torchalign.training.em import Steps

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

    @property
    def indices(self) -> Tensor:
        return self.cells.indices

    def part(self, start: int, stop: int) -> "Decoded":
        """Some of the pairs."""
        cells, pairs = slice(*self.cells.offsets[[start, stop]].tolist()), slice(start, stop)
        parts = zip(self[1:], (cells, pairs, pairs), strict=True)
        values = ({name: x[own] for name, x in found.items()} for found, own in parts)
        return Decoded(self.cells.part(start, stop), *values)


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
        self._known: tuple[Tensor, Tensor] | None = None
        self._earlier: dict[str, Tensor] = {}
        self._share = 0.0

    def prepare(self, corpus: Corpus, most: int, prior: Prior | None) -> None:
        """Choose the table's entries, of which the corpus gives at most so many, and `begin`."""
        keys, pruned = cooccurrences(corpus, False, self.device, most)
        if pruned and self.stateful:  # entry 0, of no words, stands for those that are missing
            keys = torch.nn.functional.pad(keys, (1, 0))
        if prior is not None:
            known = prior.keys.to(self.device)
            keys = merged(keys, known)
            self._known = torch.searchsorted(keys, known), prior.links.to(self.device, self.dtype)
            for side, more in zip(SIDES, prior.frequencies, strict=True):
                self.parameters[f"{side}_counts"] += more.to(self.device)
        trim_heap()
        self.begin(corpus.reserving(len(keys) * self.entry_bytes), Cooccurrences(keys, pruned))
        trim_heap()

    def go_on_from(self, earlier: "Method") -> None:
        """Keep an earlier model's other parameters for `blended`. Its links are in the prior."""
        tokens = [sum(float(x.frequencies(side).sum()) for side in SIDES) for x in (earlier, self)]
        self._share = tokens[0] / tokens[1]
        for direction, side in OUTPUTS.items():
            ids = earlier.vocabularies[side].lookup(self.vocabularies[side].symbols).long()
            for name, x in self.carried(earlier, direction, ids).items():
                self._earlier[name] = x.to(self.device, self.dtype)

    @abstractmethod
    def carried(self, earlier: "Method", direction: str, ids: Tensor) -> dict[str, Tensor]:
        """Those of its parameters that suit this model. ``ids`` has its id for each output word."""

    def blended(self, name: str, estimate: Tensor) -> Tensor:
        """A parameter's mean with an earlier model's, by the amount of text that each has seen."""
        earlier = self._earlier.get(name)
        return estimate if earlier is None else estimate.lerp(earlier, self._share)

    def counted(self) -> Counts:
        """The links and the words that training has seen."""
        table = TranslationTable(self.parameters["keys"].cpu(), self.links().cpu())
        return Counts(
            [self.vocabularies[x].symbols for x in SIDES],
            [table.sources.numpy(), table.targets.numpy()],
            table.probs.numpy(),
            [self.parameters[f"{x}_counts"].cpu().numpy() for x in SIDES],
        )

    def with_prior(self, links: Tensor) -> Tensor:
        """Add, in place, the links that were known before training."""
        return links if self._known is None else links.index_add_(0, *self._known)

    @abstractmethod
    def begin(self, corpus: Corpus, table: Cooccurrences) -> None:
        """Set ``data``, and the parameters to their first values."""

    @property
    @abstractmethod
    def entry_bytes(self) -> int:
        """About what training holds for each entry of the table."""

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
    def links(self) -> Tensor:
        """By entry: how often training linked its two words."""

    @abstractmethod
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes that its own parameters must have."""

    def check(self, iterations: int) -> None:
        """Raise a ValueError if loaded parameters do not fit together."""
        parameters, sizes = self.parameters, [len(self.vocabularies[x]) for x in SIDES]
        shapes = self.shapes() | {"iterations": (iterations, 2), "target_counts": (sizes[1],)}
        for name, shape in shapes.items():
            x = parameters[name]
            if x.shape != shape or not (x.isfinite() & (x >= 0)).all():
                raise ValueError(f"its {name} are negative, or do not fit the rest")
        keys = parameters["keys"]
        if len(keys):
            TranslationTable(keys, torch.zeros(len(keys))).check(*sizes)
        if (parameters["iterations"][:, 0] >= len(self.settings.stages)).any():
            raise ValueError("its iterations do not fit its schedule")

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

    def located(self, keys: Tensor, corpus: Corpus) -> Iterable[Cells]:
        found = batches(corpus, self.tables.BATCH_CELLS, self.device, self.tables.BATCH_JUMPS)
        return halving(partial(self.tables.locate, keys), found)
