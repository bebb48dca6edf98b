"""IBM Model 1, one target word at a time. The reference back end states the model.

A target word's keys are adjacent in the table. They are spread over a dense array indexed by source
word, which all the word's tokens in the batch then read: no search, no index kept for each cell,
and the hot entries in cache. Threads take different words, so they share no counts, and the result
does not depend on how many there are.
"""

import math
from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import compact_kernel, kernel
from torchalign.kernels.cpu.word_align import inverted_index
from torchalign.kernels.cpu.word_align.inverted_index import Index
from torchalign.kernels.reference.word_align import model1 as reference
from torchalign.kernels.specs.batch import SOURCE_BITS, Batch

BATCH_CELLS = 1 << 26
"""Each batch walks most of the table, so it should have many more cells than the table has keys."""

trainer = reference.trainer


def cooccurrences(batches: Iterable[Batch], null: bool) -> Tensor:
    """The sorted keys of all pairs of words that meet in the batches."""
    found = [np.zeros(0, np.int64)]
    for batch in batches:
        found += _meetings(inverted_index.invert(batch, null))
        if sum(map(len, found)) > 1.5 * len(found[0]):  # merging costs a constant factor in all
            _merge(found)
    _merge(found)
    return torch.from_numpy(found[0])


def expect(keys: Tensor, probs: Tensor, batch: Batch, null: bool, counts: Tensor) -> Tensor:
    """Add the posteriors to ``counts``, and return the log-likelihood.

    Target words that the table cannot explain are left out of both.
    """
    index = inverted_index.invert(batch, null)
    table = _table(index, keys, probs, counts)
    logs = np.zeros(len(index.starts))
    inverted_index.share(
        index, lambda *words: _expect(index, *words, *table, _scratch(index), logs)
    )
    return torch.tensor(logs.sum(), dtype=probs.dtype, device="cpu")


def decode(keys: Tensor, probs: Tensor, batch: Batch, null: bool) -> tuple[Tensor, Tensor]:
    """Each target word's probability [B, M], and its best source position or -1 for none."""
    index = inverted_index.invert(batch, null)
    table = _table(index, keys, probs)
    results = np.zeros(batch.target.shape), np.full(batch.target.shape, -1, np.int32)
    inverted_index.share(
        index, lambda *words: _decode(index, *words, *table, _scratch(index), *results)
    )
    return torch.from_numpy(results[0]).to(probs.dtype), torch.from_numpy(results[1])


def _table(index: Index, keys: Tensor, *columns: Tensor) -> list[NDArray]:
    """Where each target word's keys begin, then the keys and the columns beside them."""
    if any(x.shape != keys.shape for x in columns):
        raise ValueError("a table needs one value for each key")
    return [
        inverted_index.firsts(keys, len(index.starts)),
        keys.numpy(),
        *(x.numpy() for x in columns),
    ]


def _scratch(index: Index) -> NDArray:
    """A probability and a count for each source word, and a spare row for those the batch lacks."""
    return np.zeros((index.source_words + 1, 2))


def _merge(found: list[NDArray]) -> None:
    """Replace a sorted set and some more keys by one sorted set."""
    if len(found) > 1:
        keys = np.concatenate(found)
        found.clear()
        keys.sort()
        first = np.ones(len(keys), np.bool_)
        np.not_equal(keys[1:], keys[:-1], out=first[1:])
        found.append(keys[first])


def _meetings(index: Index) -> list[NDArray]:
    found = []

    def collect(first: int, stop: int) -> None:
        met = np.full(index.source_words, -1, np.int32)
        while first < stop:
            keys = np.empty(index.source_words + (1 << 18), np.int64)
            first, count = _collect(index, first, stop, met, keys)
            found.append(keys[:count])

    inverted_index.share(index, collect)
    return found


@compact_kernel
def _collect(index: Index, first: int, stop: int, met: NDArray, keys: NDArray) -> tuple[int, int]:
    """Write keys until the next word's might not fit. Returns that word, and how many there are."""
    count = 0
    for word in range(first, stop):
        if count + index.source_words >= len(keys):
            return word, count
        if index.null and index.starts[word] < index.starts[word + 1]:
            keys[count], met[0] = word << SOURCE_BITS, word
            count += 1
        for k in range(index.starts[word], index.starts[word + 1]):
            inverted_index.look_ahead(index, k)
            for source in inverted_index.sentence(index, k):
                keys[unsigned(count)] = word << SOURCE_BITS | source
                count += met[unsigned(source)] != word
                met[unsigned(source)] = word
    return stop, count


@kernel
def _expect(
    index: Index,
    first: int,
    stop: int,
    firsts: NDArray,
    keys: NDArray,
    probs: NDArray,
    counts: NDArray,
    dense: NDArray,
    logs: NDArray,
) -> None:
    for word in range(first, stop):
        if index.starts[word] == index.starts[word + 1]:
            continue
        for entry in range(firsts[word], firsts[word + 1]):
            dense[inverted_index.source(index, keys[entry]), 0] = probs[entry]
            dense[inverted_index.source(index, keys[entry]), 1] = 0
        product = 1.0  # a logarithm for each token would take as long as its cells
        for k in range(index.starts[word], index.starts[word + 1]):
            inverted_index.look_ahead(index, k)
            sentence = inverted_index.sentence(index, k)
            total = dense[0, 0] if index.null else 0.0
            for source in sentence:
                total += dense[unsigned(source), 0]
            if total > 0:
                share = 1 / total
                if product > 1e100 or share > 1e100:
                    logs[word], product = logs[word] - math.log(product), 1.0
                product *= share * (len(sentence) + index.null)
                dense[0, 1] += share * index.null
                for source in sentence:
                    dense[unsigned(source), 1] += share
        logs[word] -= math.log(product)
        for entry in range(firsts[word], firsts[word + 1]):
            row = inverted_index.source(index, keys[entry])
            counts[entry] += probs[entry] * dense[row, 1]
            dense[row, 0] = 0


@kernel
def _decode(
    index: Index,
    first: int,
    stop: int,
    firsts: NDArray,
    keys: NDArray,
    probs: NDArray,
    dense: NDArray,
    likelihoods: NDArray,
    links: NDArray,
) -> None:
    for word in range(first, stop):
        if index.starts[word] == index.starts[word + 1]:
            continue
        for entry in range(firsts[word], firsts[word + 1]):
            dense[inverted_index.source(index, keys[entry]), 0] = probs[entry]
        for k in range(index.starts[word], index.starts[word + 1]):
            sentence, b, j = inverted_index.sentence(index, k), index.pairs[k], index.positions[k]
            n, m = len(sentence), index.target_lengths[b]
            total = best = dense[0, 0] if index.null else 0.0
            link, nearest = -1, 1 << 62
            for i in range(n):
                prob = dense[unsigned(sentence[i]), 0]
                total += prob
                if prob >= best and prob > 0:
                    distance = abs((2 * i + 1) * m - (2 * j + 1) * n)
                    if prob > best or distance < nearest:
                        best, link, nearest = prob, i, distance
            likelihoods[b, j], links[b, j] = total / max(n + index.null, 1), link
        for entry in range(firsts[word], firsts[word + 1]):
            dense[inverted_index.source(index, keys[entry]), 0] = 0
