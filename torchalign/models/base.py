"""What all models share: devices, saving, training, and what the commands ask of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchalign.data.corpus.cache import BatchCache
from torchalign.data.corpus.encoded import Corpus
from torchalign.data.corpus.vocabulary import Vocabulary
from torchalign.data.formats.lexicons import first_column
from torchalign.data.io.blocks import in_blocks
from torchalign.data.io.layout import PathLike
from torchalign.errors import InputError
from torchalign.models.display import HeatMap
from torchalign.process_group import ProcessGroup
from torchalign.training import em, files
from torchalign.training.checkpoints import Checkpoint, Iteration


class Model(ABC):
    """What can be trained, saved and loaded."""

    kind: ClassVar[str]
    _portable: ClassVar[bool] = True
    """Otherwise it stays on the CPU, whatever `to` is given."""
    _flags: ClassVar[tuple[str, ...]] = ("nbest",)
    """Those options of ``align``, ``decode`` and ``inspect`` that suit only some models."""

    def __init__(self) -> None:
        self.device = torch.device("cpu")
        self.history: list[float] = []
        """The log-likelihood of the training data at each E step."""
        self._events: float = 0
        """What perplexity divides by: the target symbols of the training data."""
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
        """Move the model, in place. It then trains and runs on that device.

        Args:
            device: such as ``"cuda"``.

        Returns:
            The model itself.

        >>> import torchalign as ta
        >>> ta.EditModel().to("cpu").device
        device(type='cpu')
        """
        if not self._portable:
            torch.device(device)  # refuses what is no device
            return self
        self.device = torch.empty(0, device=device).device
        self._parameters = {
            name: x.to(self.device, self._dtype if x.is_floating_point() else None)
            for name, x in self._parameters.items()
        }
        return self

    def save(self, path: PathLike) -> None:
        """Write the model as one safetensors file, which `load` reads.

        Args:
            path: the file. An existing one is replaced only once the new one is complete.

        >>> import tempfile, torchalign as ta
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ta.EditModel().fit([("cat", "kat")]).save(f"{folder}/model.safetensors")
        """
        self._require_fit()
        for name in self._parameters:
            if name in ("history", "events") or name.endswith("_symbols"):
                raise ValueError(f"a model file keeps the name {name!r} for its own use")
        tensors = {
            **self._parameters,
            **{f"{name}_symbols": x.to_tensor() for name, x in self._vocabularies.items()},
            "history": torch.tensor(self.history, dtype=torch.float64, device="cpu"),
            "events": torch.from_numpy(np.array(self._events)),
        }
        files.write(path, files.Saved(self.kind, self.settings, tensors))

    @classmethod
    def _restore(cls, saved: files.Saved) -> Self:
        model, tensors = cls(**saved.settings), dict(saved.tensors)
        model.history, model._events = tensors.pop("history").tolist(), tensors.pop("events").item()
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

    @contextmanager
    def _unchanged_on_error(self) -> Iterator[None]:
        """For `fit`, which replaces the parameters: a model that it fails on stays as it was."""
        before = dict(vars(self))
        try:
            yield
        except Exception:
            vars(self).clear()
            vars(self).update(before)
            raise

    def _clear_caches(self) -> None:
        for name in [*vars(self)]:
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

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
        counts = [int(x.iterations) for x in stages]
        settings = {"kind": self.kind, **self.settings, "iterations": counts[-1], **options}
        keeper = Checkpoint.asked_for(checkpoint, resume, settings, corpus)
        sizes, process_group = (len(corpus), self._events), ProcessGroup(*corpus.shard)
        if not isinstance(data, BatchCache):
            data = BatchCache(corpus.store, self.device, data)
        record = em.train(
            em.Run(stages, options["tolerance"], data, *sizes, process_group, keeper, stateful)
        )
        self.history = [x.log_likelihood for x in record]
        return record

    def _overview(self) -> Iterator[str]:
        """The lines with which ``inspect`` begins, if it is given no symbols."""
        yield f"kind: {self.kind}"
        yield from (f"{name}: {x}" for name, x in self._shown_settings().items())

    def _shown_settings(self) -> dict[str, Any]:
        return self.settings

    def _training_report(self) -> Iterator[str]:
        if self.history:
            yield "perplexity by iteration: " + " ".join(f"{x:.5g}" for x in self.perplexities)

    def _table_lines(self, symbols: Sequence[str], top: int) -> Iterable[str]:
        """For ``inspect``: the top entries of some symbols or, given none, of the commonest."""
        if symbols:
            raise InputError(f"a model of the kind {self.kind} has no table of symbols to show")
        return []

    def _heat_map(self, symbols: Sequence[str], top: int) -> HeatMap:
        """For ``inspect --plot``."""
        raise InputError(f"a model of the kind {self.kind} has no table to draw")

    def _decoded_lines(self: Any, path: str, **given: Any) -> Iterator[str]:
        """For ``decode``, with those of its `_flags` that were given.

        By default the model's ``decode`` takes a list of strings, and gives for each a list of
        outputs with their log-probabilities.
        """
        for block in in_blocks(first_column(path)):
            for x, ranked in zip(block, self.decode(block, **given), strict=True):
                yield from (f"{x}\t{y}\t{round(log, 4) + 0.0:.4f}" for y, log in ranked)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        return f"{type(self).__name__}({settings})"
