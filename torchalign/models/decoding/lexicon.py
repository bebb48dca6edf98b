"""Word lists as priors over what a search may write."""

import math
import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.sequences import Sequences
from torchalign.data.formats.word_lists import read_word_list
from torchalign.data.io.layout import PathLike
from torchalign.errors import InputError
from torchalign.kernels.specs.automata import Automaton

Lexicon = Mapping[str, float] | Iterable[str] | PathLike
LONGEST_WORD = 256


def counted(lexicon: Lexicon) -> dict[str, float]:
    """Each word in NFC, with its count. Words that are given alone count once."""
    if isinstance(lexicon, str | os.PathLike):
        lexicon = read_word_list(lexicon)
    counts: dict[str, float] = defaultdict(float)
    for word, count in (
        lexicon if isinstance(lexicon, Mapping) else dict.fromkeys(lexicon, 1)
    ).items():
        if not isinstance(word, str) or len(word) > LONGEST_WORD:
            raise InputError(
                f"the lexicon holds strings of at most {LONGEST_WORD} characters, not {word!r:.60}"
            )
        if not 0 < count < math.inf:
            raise InputError(f"counts must be above 0, but the lexicon has {count} for {word!r}")
        counts[unicodedata.normalize("NFC", word.rstrip("\r\n"))] += count
    if not any(counts):
        raise InputError("the lexicon needs words")
    return dict(counts)


def trie(words: Sequences, logs: NDArray) -> tuple[Automaton, NDArray]:
    """Takes each word at its log-probability. Also gives, by node, the word that ends there."""
    numbers = np.arange(len(logs))
    automaton, ends = Automaton.trie(words.padded(numbers)[0].numpy(), logs, 0 * numbers, 1)
    owners = np.full(automaton.size, -1)
    owners[ends] = numbers
    return automaton, owners
