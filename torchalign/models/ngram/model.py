"""A language model over characters or words."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchalign.data.corpus.sequences import UNITS, Sequences, Text, encode_sequences
from torchalign.data.corpus.vocabulary import Vocabulary
from torchalign.data.io.layout import PathLike
from torchalign.data.io.output import open_lines
from torchalign.errors import DataError, choose, whole_number
from torchalign.kernels import load
from torchalign.kernels.specs.automata import Automaton
from torchalign.models.base import Model
from torchalign.models.ngram import arpa
from torchalign.models.ngram.counts import START, Grams, estimate


class NGramModel(Model):
    """P(sequence), with interpolated modified Kneser-Ney smoothing. It runs on the CPU.

    The empty string stands for the start and the end of a sequence. All symbols that training never
    saw count as one, which has the share that smoothing leaves for it.

    Args:
        order: the length of an n-gram, with the symbol that it predicts.
        units: how strings are split: ``"word"`` at white space, or ``"char"``. Lists of tokens,
            such as chunks, are taken as they are.

    >>> import torchalign as ta
    >>> model = ta.NGramModel(order=2).fit(["the dog barks", "the cat sleeps", "the dog sleeps"])
    >>> model.prob("dog", given="the") > model.prob("cat", given="the")
    True
    >>> model.perplexity(["the cat barks"]) < model.perplexity(["barks cat the"])
    True
    """

    kind = "ngram"
    _portable = False

    def __init__(self, order: int = 3, *, units: str = "word") -> None:
        super().__init__()
        self.order, self.units = whole_number("order", order, 1), choose("units", units, UNITS)

    @property
    def settings(self) -> dict[str, Any]:
        return {"order": self.order, "units": self.units}

    @property
    def symbols(self) -> tuple[str, ...]:
        """By id. The first is ``""``."""
        return self._symbols.symbols

    def fit(self, sequences: Iterable[Text]) -> Self:
        """Count the n-grams of a text, in place of any earlier ones.

        Args:
            sequences: strings, or lists of tokens.

        Returns:
            The model itself.

        >>> import torchalign as ta
        >>> ta.NGramModel(2).fit(["the dog barks"])
        NGramModel(order=2, units='word')
        """
        vocabulary, ids, offsets = encode_sequences(sequences, self.units)
        if not len(ids):
            raise DataError("there is nothing to train on: no sequence has a symbol")
        self._set(estimate(ids, offsets, len(vocabulary) + 1, self.order), vocabulary)
        return self

    def score(self, sequences: Iterable[Text]) -> Tensor:
        """Score whole sequences.

        Args:
            sequences: strings, or lists of tokens.

        Returns:
            [sequences], the natural log of each one's probability, with that of its end.

        >>> import torchalign as ta
        >>> model = ta.NGramModel(2).fit(["the dog", "the cat"])
        >>> model.score(["the dog", "dog the"]).argmax()
        tensor(0)
        """
        return self._score(encode_sequences(sequences, self.units))

    def perplexity(self, sequences: Iterable[Text]) -> float:
        """How well the model predicts a text. Lower is better.

        Args:
            sequences: strings, or lists of tokens.

        Returns:
            The perplexity per symbol, where the end of each sequence counts as a symbol.

        >>> import torchalign as ta
        >>> model = ta.NGramModel(2).fit(["the dog", "the cat"])
        >>> model.perplexity(["the dog"]) < model.perplexity(["dog the"])
        True
        """
        encoded = encode_sequences(sequences, self.units)
        events = len(encoded.ids) + len(encoded.offsets) - 1
        return float((-self._score(encoded).sum() / max(events, 1)).exp())

    def prob(self, symbol: str, given: Text = ()) -> float:
        """The probability of the next symbol.

        Args:
            symbol: the next symbol, or ``""`` for the end.
            given: the sequence so far, as a string or a list of tokens.

        Returns:
            The probability.

        >>> import torchalign as ta
        >>> model = ta.NGramModel(2).fit(["the dog", "the cat"])
        >>> model.prob("dog", given="the") > model.prob("the", given="the")
        True
        """
        context = encode_sequences([given], self.units).in_vocabulary(self._symbols).ids
        symbols = np.append(context, self._symbols.lookup([symbol])).astype(np.int64)
        return math.exp(load("automata", "cpu").follow(self._automaton, START, symbols))

    def to_arpa(self, path: PathLike) -> None:
        """Write the model in the ARPA format, with ``<space>`` for a space.

        Args:
            path: the file to write.

        >>> import tempfile, torchalign as ta
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ta.NGramModel(2).fit(["a b"]).to_arpa(f"{folder}/model.arpa")
        """
        with open_lines(path) as write:
            write(arpa.write(self._grams, self.symbols))

    @classmethod
    def from_arpa(cls, path: PathLike, *, units: str = "word") -> Self:
        """Read a model in the ARPA format.

        Args:
            path: the file, which may be compressed.
            units: how the model will split strings: ``"word"`` at white space, or ``"char"``.

        Returns:
            The new model.

        >>> import pathlib, tempfile, torchalign as ta
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ta.NGramModel(2).fit(["a b"]).to_arpa(path := pathlib.Path(folder, "model.arpa"))
        ...     ta.NGramModel.from_arpa(path)
        NGramModel(order=2, units='word')
        """
        grams, symbols, order = arpa.read(path)
        model = cls(order, units=units)
        model._set(grams, Vocabulary(symbols))
        return model

    def _set(self, grams: Grams, vocabulary: Vocabulary) -> None:
        self._vocabularies = {"own": vocabulary}
        self._parameters = {name: torch.from_numpy(x) for name, x in grams._asdict().items()}
        self._clear_caches()

    def _score(self, sequences: Sequences) -> Tensor:
        _, ids, offsets = sequences.in_vocabulary(self._symbols)
        return torch.from_numpy(load("automata", "cpu").score(self._automaton, START, ids, offsets))

    @property
    def _symbols(self) -> Vocabulary:
        return self._vocabulary("own")

    @property
    def _grams(self) -> Grams:
        self._require_fit()
        return Grams(*(np.asarray(self._parameters[name]) for name in Grams._fields))

    @cached_property
    def _automaton(self) -> Automaton:
        return self._grams.automaton()

    def _check(self) -> None:
        self._grams.check(len(self.symbols) + 1)
