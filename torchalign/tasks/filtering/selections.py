"""Some of a corpus's sentences, or pieces of them, without going back to their text."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.encoded import Corpus, Whole
from torchalign.data.corpus.sequences import Sequences
from torchalign.data.corpus.vocabulary import Vocabulary

Sides = Sequence[Sequences]
"""The sources and the targets of some pairs, in the corpus's vocabularies. No sentence is empty."""
BLOCK_WORDS = 1 << 20


def selected(corpus: Corpus, pairs: NDArray) -> Sides:
    return [x.selected(pairs) for x in (corpus.source, corpus.target)]


def blocks(corpus: Corpus, pairs: NDArray) -> Iterator[tuple[NDArray, Sides]]:
    """Those pairs and their sides, about `BLOCK_WORDS` at a time."""
    words = sum(lengths(corpus, pairs), np.ones_like(pairs)).cumsum()
    for part in np.split(pairs, np.flatnonzero(np.diff(words // BLOCK_WORDS)) + 1):
        if len(part):
            yield part, selected(corpus, part)


def lengths(corpus: Corpus, pairs: NDArray) -> list[NDArray]:
    return [x.offsets[pairs + 1] - x.offsets[pairs] for x in (corpus.source, corpus.target)]


def joined(parts: Sequence[Sequences]) -> Sequences:
    sizes = np.concatenate([[0], *(np.diff(x.offsets) for x in parts)])
    return Sequences(parts[0].vocabulary, np.concatenate([x.ids for x in parts]), sizes.cumsum())


def thinned(pairs: NDArray, excess: float) -> NDArray:
    """Evenly spaced ones, if there are so many times too many."""
    return pairs[np.arange(0, len(pairs) - 0.5, max(excess, 1)).astype(np.int64)]


def as_corpus(sides: Sides, like: Corpus) -> Corpus:
    """A corpus of one block, with the budget of another and only the words that occur in it."""
    n, m = (np.diff(x.offsets) for x in sides)
    whole, compact = (
        Whole(pairs=len(n), two_sided=len(n), cells=int(n @ m), counts=[], bounds=[0, len(n)]),
        [],
    )
    for vocabulary, ids, offsets in sides:
        counts = np.bincount(ids)
        used = np.append(0, np.flatnonzero(counts))
        whole.counts.append(counts[used])
        own = Vocabulary(vocabulary.symbols[k] for k in used.tolist())
        compact.append(Sequences(own, (counts > 0).cumsum(dtype=np.int32)[ids], offsets))
    return Corpus(compact[0], compact[1], ("word", "word"), whole, like.shard, like.store)


def owners(side: Sequences) -> NDArray:
    """The sentence of each word."""
    return np.arange(len(side.offsets) - 1).repeat(np.diff(side.offsets))


def sums(side: Sequences, values: NDArray) -> NDArray:
    """For each sentence, the sum of its words' values."""
    return np.add.reduceat(values, side.offsets[:-1], dtype=np.result_type(values, np.int64))
