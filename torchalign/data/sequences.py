"""One side of a corpus: sequences of symbols, encoded end to end."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain, count, groupby
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.data.vocabulary import Vocabulary
from torchalign.errors import InputError, choose

UNITS = ("char", "word")
Text = str | Sequence[str]

_END = b"\xff"  # no UTF-8 text holds this byte


class Sequences(NamedTuple):
    vocabulary: Vocabulary
    ids: NDArray
    """int32: every symbol of every sequence."""
    offsets: NDArray
    """int64: where each sequence begins, and where the last one ends."""

    @property
    def lengths(self) -> NDArray:
        return np.diff(self.offsets)

    def symbols(self, index: int) -> list[str]:
        ids = self.ids[self.offsets[index] : self.offsets[index + 1]]
        return [self.vocabulary.symbols[k] for k in ids.tolist()]

    def padded(self, indices: NDArray) -> tuple[Tensor, Tensor]:
        """The ids [B, L] of some sequences, padded with 0, and their lengths."""
        starts = self.offsets[indices]
        lengths = self.offsets[indices + 1] - starts
        places = np.arange(lengths.max(initial=0))
        ids = self.ids.take(starts[:, None] + places, mode="clip") * (places < lengths[:, None])
        return torch.from_numpy(ids), torch.from_numpy(lengths)

    def in_vocabulary(self, vocabulary: Vocabulary) -> "Sequences":
        """The same sequences in another vocabulary's ids, where unknown symbols follow the last."""
        ids = vocabulary.lookup(self.vocabulary.symbols).numpy()
        return Sequences(vocabulary, ids[self.ids], self.offsets)


class Encoder:
    """Builds `Sequences` a block at a time, with no Python code run for each symbol.

    Strings are put in NFC and split into ``units``: characters, or words at ASCII white space.
    Lists of tokens are taken as they are.
    """

    def __init__(self, units: str) -> None:
        self.units = choose("units", units, UNITS)
        self._ids: dict[bytes, int] = defaultdict(count(1).__next__, {_END: -1, b"": 0})
        self._blocks = [np.zeros(0, np.int32)]
        self._lengths = [np.zeros(1, np.int64)]

    def add(self, items: Sequence[Text]) -> None:
        for kind, group in groupby(items, type):
            run: list = list(group)
            if not issubclass(kind, str):
                ids, lengths = self._tokens(run)
            else:
                if not all(map(str.isascii, run)):
                    run = [unicodedata.normalize("NFC", text) for text in run]
                ids, lengths = self._words(run) if self.units == "word" else self._characters(run)
            self._blocks.append(ids)
            self._lengths.append(np.asarray(lengths, np.int64))

    def finish(self) -> Sequences:
        symbols = [key.decode("utf-8", "surrogatepass") for key in self._ids if key != _END]
        offsets = np.concatenate(self._lengths).cumsum()
        return Sequences(Vocabulary(symbols), np.concatenate(self._blocks), offsets)

    def _words(self, texts: list[str]) -> tuple[NDArray, list[int]]:
        ids = self._lookup((b" %b " % _END).join([*map(_bytes, texts), b""]).split())
        return ids[ids >= 0], (np.diff(np.flatnonzero(ids < 0), prepend=-1) - 1).tolist()

    def _characters(self, texts: list[str]) -> tuple[NDArray, list[int]]:
        points = np.frombuffer("".join(texts).encode("utf-32-le", "surrogatepass"), "<i4")
        table = np.bincount(points).astype(np.int32)
        seen = np.flatnonzero(table)
        table[seen] = self._lookup([_bytes(chr(point)) for point in seen])
        return table[points], [*map(len, texts)]

    def _tokens(self, sequences: list[Sequence[str]]) -> tuple[NDArray, list[int]]:
        try:
            lengths = [*map(len, sequences)]
            ids = self._lookup([*map(_bytes, chain.from_iterable(sequences))])
        except (AttributeError, TypeError) as error:
            raise TypeError(
                f"each side of a pair must be a string or a list of strings ({error})"
            ) from None
        if not ids.all():
            raise InputError('a token is the empty string "", which stands for a gap or for NULL')
        return ids, lengths

    def _lookup(self, keys: list[bytes]) -> NDArray:
        return np.fromiter(map(self._ids.__getitem__, keys), np.int32, len(keys))


def _bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")
