"""The entries of a translation table: the pairs of words that meet in a corpus.

Where they are too many for the memory, the weakest are pruned before training. Two steps of
Model 1 give each pair an expected count, and its rank is that count over the square root of its
target word's frequency. Those steps treat each target word on its own, so the words are taken a
range at a time, and all the pairs are never held at once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.data.corpus.batches import batches
from torchalign.data.corpus.cache import BatchCache
from torchalign.data.corpus.encoded import Corpus
from torchalign.data.corpus.store import Spool
from torchalign.data.io.layout import PathLike
from torchalign.errors import option, warn
from torchalign.kernels import kernel
from torchalign.kernels.allocation import trim_heap
from torchalign.kernels.halving import halving
from torchalign.kernels.specs.batch import SOURCE_BITS, Batch
from torchalign.process_group import ProcessGroup
from torchalign.progress import progress
from torchalign.training import checkpoints

MOST_ENTRIES = (1 << 31) - 2
"""A cell names its entry with an int32."""
FEWEST_ENTRIES, ENTRIES_PER_WORD = 1 << 20, 8
"""No budget prunes a table below either of these."""
SMOOTHING = 10
"""Added to a source word's frequency, so that rare words do not take every count."""
_STEPS, _TIES, _OCTAVES = 64, 64, 64
"""Ranks are rounded to so many steps an octave, and equal ones are split by a hash of the key."""


class Cooccurrences(NamedTuple):
    keys: Tensor
    pruned: bool


def most_entries(corpus: Corpus, entry_bytes: int) -> int:
    """How many fit in the memory that the corpus was given, if it was given any."""
    if corpus.store.memory is None:
        return MOST_ENTRIES
    words = len(corpus.source.vocabulary) + len(corpus.target.vocabulary)
    fewest = max(FEWEST_ENTRIES, ENTRIES_PER_WORD * words)
    return min(max(corpus.store.memory // entry_bytes, fewest), MOST_ENTRIES)


def training_limit(corpus: Corpus, entry_bytes: int, resumed: PathLike | None) -> int:
    """`most_entries` on the first rank. A resumed run keeps the table that it began with."""
    process_group, most = ProcessGroup(*corpus.shard), None
    if resumed is not None and not process_group.rank:
        most = checkpoints.begun_with(resumed, "most_entries", MOST_ENTRIES)
    return process_group.from_first(most or most_entries(corpus, entry_bytes))


def expected_entries(corpus: Corpus) -> NDArray:
    """For each target word, how many source words it would meet if words came at random."""
    whole = corpus.whole
    counts, words = np.unique(whole.counts[0], return_counts=True)
    draws = np.geomspace(1, whole.cells + 2, 64)
    distinct = -np.expm1(-draws[:, None] * counts / max(whole.symbols[0], 1)) @ words
    own = whole.counts[1] * (whole.cells / max(whole.symbols[1], 1))
    return np.interp(own, draws, distinct, left=0)


def cooccurrences(
    corpus: Corpus,
    null: bool,
    device: torch.device,
    most: int,
    whole: Iterable[Batch] | None = None,
) -> Cooccurrences:
    """The sorted keys of at most so many pairs of words that meet on any rank.

    ``whole`` has the corpus's batches, if they are made already.
    """
    model1, process_group = kernel("model1", device), ProcessGroup(*corpus.shard)

    def met(data: Iterable[Batch]) -> Tensor:
        return process_group.union(model1.cooccurrences(data, null).to(device))

    expected = expected_entries(corpus).cumsum()
    if expected[-1] <= most:
        keys = met(whole or batches(corpus, model1.BATCH_CELLS, device))
        if len(keys) <= most:
            return Cooccurrences(keys, False)
    corpus = corpus.reserving(corpus.store.memory or 0)
    count = int(2 * max(expected[-1], most) / most) + 1
    inner = expected.searchsorted(np.linspace(0, expected[-1], count + 1)[1:-1]).tolist()
    bounds = sorted({0, *inner, len(expected)})
    kept: list[tuple[Tensor, Tensor]] = []
    levels = torch.zeros(_OCTAVES * _STEPS * _TIES, dtype=torch.int64, device=device)
    with progress("pruning", len(bounds) - 1, "passes") as bar:
        for first, stop in pairwise(bounds):
            part = _with_targets(corpus, first, stop)
            data = BatchCache(corpus.store, device, batches(part, model1.BATCH_CELLS // 4, device))
            keys = met(data)
            kept.append((keys, _ranks(corpus, data, keys, null)))
            levels += kept[-1][1].bincount(minlength=len(levels))
            cut = int((levels.flip(0).cumsum(0) > most).sum())
            for k, (keys, ranks) in enumerate(kept):
                kept[k] = keys[ranks >= cut], ranks[ranks >= cut]
            trim_heap()
            bar.update()
    keys, total = torch.cat([x for x, _ in kept]), int(levels.sum())
    if len(keys) < total:
        limit = option("memory") if most < MOST_ENTRIES else "its limit"
        found = f"{len(keys):,} of the {total:,} pairs of words that meet"
        warn(f"to stay within {limit}, the table keeps the strongest {found}", stacklevel=4)
    return Cooccurrences(keys, len(keys) < total)


def _with_targets(corpus: Corpus, first: int, stop: int) -> Corpus:
    """Without the target tokens whose ids are outside a range."""
    store, target, done = corpus.store.fork(), corpus.target, 0
    ids, offsets = Spool(store, np.zeros(0, np.int32)), Spool(store, np.zeros(1, np.int64))
    for start, end in corpus.blocks():
        bounds = target.offsets[start : end + 1]
        own = target.ids[bounds[0] : bounds[-1]]
        places = np.flatnonzero((own >= first) & (own < stop))
        ids.append(own[places])
        offsets.append(done + places.searchsorted(bounds[1:] - bounds[0]))
        done += len(places)
    return replace(corpus, target=target._replace(ids=ids.finish(), offsets=offsets.finish()))


def _ranks(corpus: Corpus, data: Iterable[Batch], keys: Tensor, null: bool) -> Tensor:
    """int32, by key: higher for the pairs that are more worth keeping."""
    sources, targets = (torch.tensor(x, device=keys.device).float() for x in corpus.whole.counts)
    sources[0] = corpus.whole.pairs
    dtype = torch.float32 if keys.device.type == "mps" else torch.float64
    ranks = torch.empty_like(keys, dtype=torch.int32)

    def parts(*columns: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """To keep temporaries small."""
        return zip(*(x.split(1 << 20) for x in (keys, *columns)), strict=True)

    def counted(weights: Tensor) -> Tensor:
        counts, expect = torch.zeros_like(weights), kernel("model1", keys.device).expect
        if len(keys):
            [*halving(partial(expect, keys, weights, null=null, counts=counts), data)]
        ProcessGroup(*corpus.shard).sum_([counts])
        return counts

    weights = counted(torch.ones_like(keys, dtype=dtype))
    for own, x in parts(weights):
        x /= sources[own & (1 << SOURCE_BITS) - 1] + SMOOTHING
    for own, x, out in parts(counted(weights), ranks):
        octaves = (x / targets[own >> SOURCE_BITS].sqrt()).log2_().add_(_OCTAVES * 0.7)
        steps = octaves.mul_(_STEPS).clamp_(0, _OCTAVES * _STEPS - 1).int()
        out.copy_(steps * _TIES + (own + (own >> SOURCE_BITS)) % _TIES)
    return ranks
