"""The word classes that Models 4 and 5 place words by. Class 0 is for words that have no other."""

import os
import unicodedata
from collections.abc import Hashable, Mapping

import numpy as np
import torch
from torch import Tensor

from torchalign.data.corpus.encoded import Corpus
from torchalign.data.formats.lexicons import read_classes
from torchalign.data.io.layout import PathLike
from torchalign.errors import InputError, examples, warn
from torchalign.kernels import load
from torchalign.kernels.specs.batch import SOURCE_BITS
from torchalign.models.translation.settings import MOST_CLASSES
from torchalign.process_group import ProcessGroup
from torchalign.progress import progress

PASSES = 10

Given = Mapping[str, Hashable] | PathLike


def induced(corpus: Corpus, side: str, count: int) -> Tensor:
    """int32, by word: a class from 1 to ``count``, by exchange clustering."""
    keys, counts = _bigrams(corpus, side)
    occurs = corpus.whole.counts[side == "target"]
    order = 1 + (-occurs[1:]).argsort(kind="stable")
    bigrams, found = np.stack(np.divmod(keys.numpy(), 1 << SOURCE_BITS)), []
    # Exchanges find only a local optimum. Either the commonest words begin in classes of their
    # own and all the others in one, or all are dealt out in turn.
    with progress(f"{side} classes", 2 * PASSES, "passes") as bar:
        for start in np.arange(len(order)).clip(max=count - 1), np.arange(len(order)) % count:
            classes = np.full(len(occurs), count)
            classes[order] = start
            found.append(
                load("word_classes", "cpu").Clustering.of(bigrams, counts.numpy(), classes)
            )
            for _ in range(PASSES):
                if not found[-1].improve(order):
                    break
                bar.update(1)
    best = max(found, key=lambda x: x.log_likelihood())
    return torch.from_numpy((best.classes + 1) % (count + 1)).int()


def listed(corpus: Corpus, side: str, given: Given) -> Tensor:
    """int32, by word: the class that a mapping or a file gives it, numbered from 1."""
    if isinstance(given, str | os.PathLike):
        given = read_classes(given)
    if not isinstance(given, Mapping):
        raise TypeError(f"{side}_classes must map words to classes, or name a file")
    words = getattr(corpus, side).vocabulary.symbols[1:]
    labels = {unicodedata.normalize("NFC", str(x)): y for x, y in given.items()} | {**given}
    numbers = {x: k for k, x in enumerate({labels[x]: 0 for x in words if x in labels}, 1)}
    if not numbers:
        raise InputError(
            f"none of the corpus's {side} words is among those listed {examples(given)}"
        )
    if len(numbers) > MOST_CLASSES:
        raise InputError(f"the {side} words have {len(numbers):,} classes, over {MOST_CLASSES}")
    if missing := [x for x in words if x not in labels]:
        warn(f"{side} words with no class are put into one class together {examples(missing)}")
    found = [0, *(numbers[labels[x]] if x in labels else 0 for x in words)]
    return torch.tensor(found, dtype=torch.int32, device="cpu")


def _bigrams(corpus: Corpus, side: str) -> tuple[Tensor, Tensor]:
    """The keys and counts of all ranks' bigrams. Word 0 stands before and after each sentence."""
    sequences, process_group = getattr(corpus, side), ProcessGroup(*corpus.shard)
    keys, counts = (torch.zeros(0, dtype=torch.int64, device="cpu") for _ in range(2))
    for start, stop in corpus.blocks():
        offsets = np.unique(sequences.offsets[start : stop + 1])
        ids = sequences.ids[offsets[0] : offsets[-1]].astype(np.int64)
        ids = np.insert(ids, offsets - offsets[0], 0)
        found = np.unique(ids[:-1] << SOURCE_BITS | ids[1:], return_counts=True)
        new, more = map(torch.from_numpy, found)
        keys, places = torch.cat([keys, new]).unique(return_inverse=True)
        counts = torch.zeros_like(keys).index_add_(0, places, torch.cat([counts, more]))
    every = process_group.union(keys)
    counts = torch.zeros_like(every).index_add_(0, torch.searchsorted(every, keys), counts)
    process_group.sum_([counts])
    return every, counts
