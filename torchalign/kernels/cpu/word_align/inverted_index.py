"""A batch's target tokens, sorted by word, for kernels that take one target word at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.runtime import threads
from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import helper, inline, kernel
from torchalign.kernels.cpu.simd.lanes import prefetch
from torchalign.kernels.specs.batch import SOURCE_BITS, Batch

TOKENS_PER_THREAD = 1 << 14
AHEAD = 8


class Index(NamedTuple):
    """A batch, with the tokens of target word f at ``starts[f] <= k < starts[f + 1]``."""

    source: NDArray
    source_lengths: NDArray
    target_lengths: NDArray
    starts: NDArray
    pairs: NDArray
    positions: NDArray
    null: bool
    source_words: int


def invert(batch: Batch, null: bool) -> Index:
    source, target, n, m = batch.arrays()
    starts = np.zeros(int(target.max(initial=0)) + 3, np.int64)
    pairs, positions = np.empty((2, m.sum()), np.int32)
    _sort_tokens(target, m, starts, pairs, positions)
    return Index(source, n, m, starts[:-1], pairs, positions, null, int(source.max(initial=0)) + 1)


def firsts(keys: Tensor, count: int) -> NDArray:
    """Where the keys of each target word begin in a table."""
    return np.searchsorted(keys.numpy(), np.arange(count) << SOURCE_BITS)


def share(index: Index, task: Callable[[int, int], object]) -> None:
    """Split the target words into ranges of about equal work, and run them on threads."""
    count = min(torch.get_num_threads(), 1 + len(index.pairs) // TOKENS_PER_THREAD)
    work = index.starts + 8 * np.arange(len(index.starts))
    bounds = np.searchsorted(work, np.linspace(0, work[-1], 2 if count == 1 else 8 * count))
    runs = iter(zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True))
    threads.each(lambda _: [task(*run) for run in runs], count)


@kernel
def _sort_tokens(
    target: NDArray, lengths: NDArray, starts: NDArray, pairs: NDArray, positions: NDArray
) -> None:
    for b in range(len(target)):
        for j in range(lengths[b]):
            starts[target[b, j] + 2] += 1
    for word in range(1, len(starts)):
        starts[word] += starts[word - 1]
    for b in range(len(target)):
        for j in range(lengths[b]):
            k = starts[target[b, j] + 1]
            pairs[k], positions[k], starts[target[b, j] + 1] = b, j, k + 1


@inline
def sentence(index: Index, token: int) -> NDArray:
    pair = unsigned(index.pairs[token])
    return index.source[pair, : index.source_lengths[pair]]


@inline
def look_ahead(index: Index, token: int) -> None:
    """Start to fetch the sentence of a later token."""
    pair = index.pairs[unsigned(min(token + AHEAD, len(index.pairs) - 1))]
    prefetch(index.source, pair * index.source.shape[1])


@helper
def source(index: Index, key: int) -> int:
    return unsigned(min(key & (1 << SOURCE_BITS) - 1, index.source_words))
