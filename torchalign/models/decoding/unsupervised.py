"""Learning to spell without corrections: from bare misspellings, or from raw text."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchalign.data.corpus.cache import BatchCache
from torchalign.data.corpus.store import Store
from torchalign.errors import DataError
from torchalign.models.decoding import error_model, running_text
from torchalign.models.decoding.candidates import AS_TYPED, WordList
from torchalign.models.decoding.lexicon import LONGEST_WORD
from torchalign.models.decoding.rewrite_rules import Rules
from torchalign.process_group import ProcessGroup
from torchalign.training import em

FREQUENT = 3
"""A text's own word list has the words that it uses so often."""
LEAST_POSTERIOR = 0.02
BATCH_WORDS = 2048


def count_words(lines: Iterable[str]) -> Counter[str]:
    chunks = Counter(chunk for line in lines for chunk in line.split())
    counts: Counter[str] = Counter()
    for chunk, count in chunks.items():
        for piece in running_text.split(chunk):
            for part in piece.split("-"):
                if len(part) <= LONGEST_WORD and running_text.is_word(part):
                    counts[part] += count
    return counts


def frequent_words(counts: Counter[str]) -> dict[str, float]:
    """Those that are too frequent to be typos: in themselves, and beside their neighbours."""
    if not counts:
        raise DataError("there is nothing to train on: the text has no words")
    every = WordList(dict(counts))
    frequent = {x: n for x, n in zip(every.words, every.counts, strict=True) if n >= FREQUENT}
    if not frequent:
        raise DataError(f"no word occurs {FREQUENT} times: give more text, or a word list")
    listed = WordList(frequent)
    channel = listed.channel(error_model.guessed(listed.encoded))
    words, logs = listed.suggest(channel, [*listed.places], 1, 0.0)
    slips = np.exp(logs - listed.logs[words]) * listed.counts[words]
    expected = np.where(words == AS_TYPED, 0, slips).sum(1)
    return {x: n for x, n, k in zip(listed.words, listed.counts, expected, strict=True) if n > k}


class _Batch(NamedTuple):
    indices: range


class SelfTraining:
    """EM in which the hidden variable is the word that each typo was meant as."""

    def __init__(self, listed: WordList, typos: list[str]) -> None:
        self.rules: Rules = error_model.guessed(listed.encoded)
        self._listed, self._typos, self._guesses = listed, typos, self.rules
        self._channel = listed.channel(self.rules)

    def run(self, iterations: int, tolerance: float) -> list[float]:
        """The log-likelihood at each E step."""
        size = len(self._typos)
        steps = em.Steps(self._new_counts, self._expect, self._maximize, dict)
        batches = [_Batch(range(size)[k : k + BATCH_WORDS]) for k in range(0, size, BATCH_WORDS)]
        stages, data = (
            [em.Stage(lambda: steps, iterations)],
            BatchCache(Store(), torch.device("cpu"), batches),
        )
        record = em.train(em.Run(stages, tolerance, data, size, self.events, ProcessGroup(), None))
        return [x.log_likelihood for x in record]

    @property
    def events(self) -> int:
        return sum(len(x) + 1 for x in self._typos)

    def _new_counts(self) -> list[Tensor]:
        """Each typo's posteriors, and the words that they are for."""
        shape = len(self._typos), 5
        return [torch.zeros(shape, dtype=x, device="cpu") for x in (torch.float64, torch.int64)]

    def _expect(self, batch: _Batch, counts: list[Tensor]) -> Tensor:
        own = slice(batch.indices.start, batch.indices.stop)
        words, logs = map(
            torch.from_numpy, self._listed.suggest(self._channel, self._typos[own], 1, 0.0)
        )
        counts[0][own], counts[1][own] = logs.softmax(1), words
        return logs.logsumexp(1).sum()

    def _maximize(self, counts: list[Tensor]) -> None:
        posteriors, words = (x.numpy() for x in counts)
        typos, ranks = np.nonzero((posteriors >= LEAST_POSTERIOR) & (words != AS_TYPED))
        if len(typos):
            listed, forms = self._listed, [*self._listed.places]
            meant = listed.encode(forms[k] for k in words[typos, ranks])
            typed = listed.encode(self._typos[k] for k in typos)
            self.rules = error_model.learned(meant, typed, posteriors[typos, ranks], self._guesses)
            self._channel = listed.channel(self.rules)
