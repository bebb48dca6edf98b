"""Vectors of words and subwords in context, from a text encoder of the transformers library."""

import copy
import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchalign.errors import InputError
from torchalign.kernels.allocation import uploaded
from torchalign.models.pretrained import loading

LAYERS = 0.55, 2 / 3
"""The part of an encoder's depth whose outputs are summed. Languages are most alike there."""
WINDOW = 512
"""The most subwords that an encoder reads at once, if its own limit is not lower."""
CPU_SUBWORDS, GPU_SUBWORDS = 1 << 10, 1 << 14
"""Of a batch, with its padding."""

_kept: WeakKeyDictionary[Any, tuple[Any, "Encoder"]] = WeakKeyDictionary()


class _Subwords(NamedTuple):
    ids: NDArray
    rows: NDArray
    """The row of the result to which each subword's vector is added, or -1."""


class Encoder:
    """Shares a model's weights, and leaves the model as it is."""

    def __init__(self, model: Any, tokenizer: Any, layers: tuple[float, float] = LAYERS) -> None:
        self.name, self._tokenizer = model.name_or_path or type(model).__name__, tokenizer
        model = model.get_encoder() if model.config.is_encoder_decoder else model.base_model
        config, words = model.config, len(tokenizer)
        if model.main_input_name != "input_ids" or not hasattr(config, "num_hidden_layers"):
            raise InputError(f"{self.name!r} is not a text encoder")
        if not len(tokenizer.all_special_ids) < words <= len(model.get_input_embeddings().weight):
            raise InputError(f"the tokenizer of {self.name!r} is missing, or does not fit it")
        first, last = (max(round(x * config.num_hidden_layers), 1) for x in layers)
        self._model, self._layers = _first_layers(model, last), slice(first, last + 1)
        framed = tokenizer("a", return_special_tokens_mask=True)
        ids, own = framed["input_ids"], np.flatnonzero(np.equal(framed["special_tokens_mask"], 0))
        self._before, self._after = ids[: own[0]], ids[own[-1] + 1 :]
        # RoBERTa's positions begin at 2.
        positions = (getattr(config, "max_position_embeddings", None) or 0) - 2
        limits = WINDOW, tokenizer.model_max_length, positions if positions > 0 else WINDOW
        self._window = min(limits) - len(self._before) - len(self._after)

    def vectors(self, sentences: Sequence[Sequence[str]]) -> Tensor:
        """[sentences, words, D]: the mean of each word's subwords, less that of its sentence's.

        The padding has zeros, and so has a word of which the tokenizer knows no part.
        """
        width = max(map(len, sentences))
        totals = self._sums(self._by_word(sentences, width), len(sentences) * width)
        sums, counts = (x.view(len(sentences), width, x.shape[1]) for x in totals)
        centres = sums.sum(1, True) / counts.sum(1, True).clamp(min=1)
        return sums.div_(counts.clamp(min=1)).sub_(centres).mul_(counts > 0)

    def subword_vectors(self, lines: list[str]) -> tuple[Tensor, ...]:
        """[subwords, D] for each line of raw text."""
        ids = [np.array(x, np.int64) for x in self._ids(lines)]
        sizes = [*map(len, ids)]
        rows = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        return self._sums(map(_Subwords, ids, rows), sum(sizes))[0].split(sizes)

    def _ids(self, texts: list[str]) -> list[list[int]]:
        texts = [x.encode("utf-8", "replace").decode() for x in texts]  # no lone surrogates
        options = {"add_special_tokens": False, "split_special_tokens": True, "verbose": False}
        return self._tokenizer(texts, **options)["input_ids"] if texts else []

    def _by_word(self, sentences: Sequence[Sequence[str]], width: int) -> Iterator[_Subwords]:
        words = [*{*chain.from_iterable(sentences)}]
        # The space tells some tokenizers that a word begins.
        subwords = dict(zip(words, self._ids([" " + x for x in words]), strict=True))
        for k, sentence in enumerate(sentences):
            parts = [subwords[x] for x in sentence]
            ids = np.fromiter(chain.from_iterable(parts), np.int64)
            rows = np.arange(k * width, k * width + len(parts)).repeat([*map(len, parts)])
            rows[ids == self._tokenizer.unk_token_id] = -1
            yield _Subwords(ids, rows)

    @torch.no_grad()
    def _sums(self, sentences: Iterable[_Subwords], size: int) -> tuple[Tensor, Tensor]:
        """For each row, the sum of its subwords' vectors [size, D] and their number [size, 1]."""
        device = self._model.device
        sums = torch.zeros(size + 1, self._model.config.hidden_size, device=device)
        counts = torch.zeros(size + 1, 1, device=device)
        windows = sorted(
            (x for y in sentences for x in self._windows(*y)), key=lambda x: len(x.ids)
        )
        while windows:
            most = CPU_SUBWORDS if device.type == "cpu" else GPU_SUBWORDS
            count = min(max(most // len(windows[-1].ids), 1), len(windows))
            states, rows = self._states([windows.pop() for _ in range(count)])
            sums.index_add_(0, rows % len(sums), states)
            counts.index_add_(0, rows % len(sums), torch.ones_like(states[:, :1]))
        if not sums[:-1].sum().isfinite():
            raise InputError(f"the encoder {self.name!r} gives vectors that are not finite")
        return sums[:-1], counts[:-1]

    def _windows(self, ids: NDArray, rows: NDArray) -> Iterator[_Subwords]:
        """Those of a long sentence overlap by half. A subword counts where it is most central."""
        size, margins = self._window, (len(self._before), len(self._after))
        last = max(len(ids) - size, 0)
        starts = [*range(0, last, (size + 1) // 2), last] if len(ids) else []
        for start, following in zip(starts, [*starts[1:], None], strict=False):
            own = rows[start : start + size].copy()
            if following is not None:
                middle = (start + following + size) // 2
                own[middle - start :], rows[:middle] = -1, -1
            framed = np.array([*self._before, *ids[start : start + size], *self._after])
            yield _Subwords(framed, np.pad(own, margins, constant_values=-1))

    def _states(self, windows: list[_Subwords]) -> tuple[Tensor, Tensor]:
        """The vector and the row of each place in a batch, whose first window is its longest."""
        table = np.zeros((3, len(windows), len(windows[0].ids)), np.int64)
        table[0], table[1] = self._tokenizer.pad_token_id or 0, -1
        for k, window in enumerate(windows):
            table[:, k, : len(window.ids)] = *window, np.ones_like(window.ids)
        ids, rows, mask = uploaded(torch.from_numpy(table), self._model.device)
        found = self._model(
            input_ids=ids, attention_mask=mask, output_hidden_states=True, return_dict=True
        )
        states = torch.stack(found.hidden_states[self._layers]).sum(0, dtype=torch.float32)
        return states.flatten(0, 1), rows.flatten()


def encoder(given: Any, device: torch.device, owner: Any) -> Encoder:
    """From what `WordAligner.align` takes. The last that an owner named is kept while it lives."""
    if isinstance(given, Encoder):
        return given
    if isinstance(given, str | os.PathLike):
        key = os.fspath(given), device
        if owner not in _kept or _kept[owner][0] != key:
            _kept.pop(owner, None)
            _kept[owner] = key, _load(*key)
        return _kept[owner][1]
    if isinstance(given, nn.Module) and hasattr(given, "tokenizer"):  # a SentenceTransformer
        given = next((x for x in given.modules() if _is_model(x)), None), given.tokenizer
    if isinstance(given, tuple | list) and len(given) == 2:
        model, tokenizer = given if _is_model(given[0]) else given[::-1]
        if _is_model(model) and hasattr(tokenizer, "all_special_ids"):
            return Encoder(model, tokenizer)
    raise TypeError(
        "embeddings must be a name, a folder, a (model, tokenizer) of transformers or a "
        f"SentenceTransformer, got {type(given).__name__}"
    )


def _is_model(x: Any) -> bool:
    return isinstance(x, nn.Module) and hasattr(x, "base_model")


def _first_layers(model: Any, count: int) -> Any:
    """A copy with the same weights. It keeps all layers unless they are plainly one list."""
    model = copy.deepcopy(model, {id(x): x for x in chain(model.parameters(), model.buffers())})
    depth = model.config.num_hidden_layers
    lists = [x for x in model.modules() if isinstance(x, nn.ModuleList) and len(x) == depth]
    if len(lists) == 1:
        del lists[0][count:]
    return model.eval()


def _load(name: str, device: torch.device) -> Encoder:
    with loading(name, "transformers") as library:
        model, report = library.AutoModel.from_pretrained(
            name, trust_remote_code=False, output_loading_info=True
        )
        tokenizer = library.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    found = Encoder(model, tokenizer)
    if missing := sorted(x for x in report["missing_keys"] if not x.startswith("pooler.")):
        raise InputError(f"the transformers model {name!r} lacks weights, such as {missing[0]}")
    found._model.to(device, torch.float32)
    return found
