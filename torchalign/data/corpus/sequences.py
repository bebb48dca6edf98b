"""One side of a corpus: sequences of symbols, encoded end to end."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from torch import Tensor

from torchalign.data.corpus.ranges import ranges
from torchalign.data.corpus.vocabulary import Vocabulary
from torchalign.data.io.blocks import in_blocks
from torchalign.data.segmentation import split_words
from torchalign.errors import InputError, choose
from torchalign.kernels import load

UNITS = ("char", "word")
WORDS = ("word", "raw")
Text = str | Sequence[str]

_SPACES = b" \t\n\r\v\f"


class Sequences(NamedTuple):
    vocabulary: Vocabulary
    ids: NDArray
    """int32: every symbol of every sequence."""
    offsets: NDArray
    """int64: where each sequence begins, and where the last one ends."""

    def lengths(self, start: int, stop: int) -> NDArray:
        return np.diff(self.offsets[start : stop + 1])

    def symbols(self, index: int) -> list[str]:
        ids = self.ids[self.offsets[index] : self.offsets[index + 1]]
        return [self.vocabulary.symbols[k] for k in ids.tolist()]

    def padded(self, indices: NDArray) -> tuple[Tensor, Tensor]:
        """The ids [B, L] of some sequences, padded with 0, and their lengths."""
        starts = self.offsets[indices]
        lengths = self.offsets[indices + 1] - starts
        places = np.arange(lengths.max(initial=0))
        last = len(self.ids) - len(places)
        ids = sliding_window_view(self.ids, len(places))[starts.clip(max=last)]
        ids[starts > last] = self.ids.take(starts[starts > last, None] + places, mode="clip")
        ids *= places < lengths[:, None]
        return torch.from_numpy(ids), torch.from_numpy(lengths)

    def spliced(self, starts: NDArray, stops: NDArray) -> "Sequences":
        """Each row of bounds [sequences, pieces] in the ids gives a new sequence."""
        sizes = stops - starts
        ids = self.ids[ranges(starts.ravel(), sizes.ravel())]
        return Sequences(self.vocabulary, ids, np.append(0, sizes.sum(1).cumsum()))

    def selected(self, indices: NDArray | slice) -> "Sequences":
        return self.spliced(self.offsets[:-1][indices, None], self.offsets[1:][indices, None])

    def in_vocabulary(self, vocabulary: Vocabulary) -> "Sequences":
        """The same sequences in another vocabulary's ids, where unknown symbols follow the last."""
        ids = vocabulary.lookup(self.vocabulary.symbols).numpy()
        return Sequences(vocabulary, ids[self.ids], self.offsets)


class Encoder:
    """Gives symbols ids in the order in which they come, with no Python code run for each.

    Strings are put in NFC and split into ``units``: characters, or words at ASCII white space.
    Lists of tokens are taken as they are. The units ``"decomposed"`` are characters in NFD,
    and ``"raw"`` the words that `split_words` finds.
    """

    def __init__(self, units: str) -> None:
        self.units = units if units in ("decomposed", "raw") else choose("units", units, UNITS)
        self._kernels = load("interning", "cpu")
        self._symbols = self._kernels.Symbols()

    def encode(self, items: Sequence[Text]) -> tuple[NDArray, NDArray]:
        """The int32 ids of all symbols, and the int64 length of each item."""
        parts = [(np.zeros(0, np.int32), np.zeros(0, np.int64))]
        for kind, group in groupby(items, type):
            run: list = list(group)
            if not issubclass(kind, str):
                parts.append(self._tokens(run))
                continue
            if not all(map(str.isascii, run)):
                form: Any = "NFD" if self.units == "decomposed" else "NFC"
                run = [unicodedata.normalize(form, text) for text in run]
            if self.units == "raw":
                run = [" ".join(split_words(text)) for text in run]
            parts.append(self._words(run) if self.units in WORDS else self._characters(run))
        ids, lengths = map(np.concatenate, zip(*parts, strict=True))
        return ids, lengths

    def symbols(self, first: int) -> list[str]:
        """Those from an id on."""
        return self._symbols.strings(first)

    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self._symbols.strings())

    def _words(self, texts: list[str]) -> tuple[NDArray, NDArray]:
        end, joined = self._kernels.END, "\0".join([*texts, ""])
        if joined.count("\0") == len(texts):
            return self._symbols.encode(_bytes(joined).replace(b"\0", end), _SPACES)
        return self._symbols.encode(end.join([*map(_bytes, texts), b""]), _SPACES)

    def _characters(self, texts: list[str]) -> tuple[NDArray, NDArray]:
        points = np.frombuffer("".join(texts).encode("utf-32-le", "surrogatepass"), "<i4")
        return self.numbers(points, chr), np.fromiter(map(len, texts), np.int64, len(texts))

    def numbers(self, values: NDArray, spell: Callable[[int], str]) -> NDArray:
        """The ids of small natural numbers, which stand for the symbols that ``spell`` gives."""
        table = np.full(int(values.max(initial=0)) + 1, len(values), np.int32)
        np.minimum.at(table, values, np.arange(len(values), dtype=np.int32))
        seen = values[np.sort(table[table < len(values)])]
        table[seen] = self.lookup([*map(spell, seen.tolist())])
        return table.take(values)

    def _tokens(self, sequences: list[Sequence[str]]) -> tuple[NDArray, NDArray]:
        try:
            lengths = np.fromiter(map(len, sequences), np.int64, len(sequences))
            ids = self.lookup([*chain.from_iterable(sequences)])
        except (AttributeError, TypeError) as error:
            raise TypeError(f"a sequence must be a string or a list of strings ({error})") from None
        if len(ids) < lengths.sum():
            raise InputError('a token is the empty string "", which stands for a gap or for NULL')
        return ids, lengths

    def lookup(self, symbols: list[str]) -> NDArray:
        text = self._kernels.BETWEEN.join(map(_bytes, symbols)) + self._kernels.END
        return self._symbols.encode(text, self._kernels.BETWEEN)[0]


def encode_sequences(items: Iterable[Text], units: str) -> Sequences:
    """Strings or token lists that have no other side."""
    if isinstance(items, str):
        raise TypeError("expected a list of sequences, but got one string")
    encoder = Encoder(units)
    parts = [(np.zeros(0, np.int32), np.zeros(1, np.int64))]
    parts += map(encoder.encode, in_blocks(items, 8192))
    ids, lengths = map(np.concatenate, zip(*parts, strict=True))
    return Sequences(encoder.vocabulary(), ids, lengths.cumsum())


def _bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")
