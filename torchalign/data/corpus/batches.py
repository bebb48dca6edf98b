"""Padded batches of pairs of like length."""

from collections.abc import Iterator

import torch
from numpy.typing import NDArray

from torchalign.data.corpus.encoded import Corpus
from torchalign.kernels.allocation import affordable, uploaded
from torchalign.kernels.halving import by_halves
from torchalign.kernels.specs.batch import Batch, by_length


def batches(
    corpus: Corpus, cells: int, device: torch.device, squares: int | None = None
) -> Iterator[Batch]:
    """Every pair once, block by block, under the budgets of `by_length` for each batch.

    On a GPU a batch also fits the free memory, and has little padding.
    """
    for start, stop in corpus.blocks():
        most, gpu = affordable(cells, device), device.type == "cuda"
        lengths = corpus.source.lengths(start, stop), corpus.target.lengths(start, stop)
        groups = (start + x for x in by_length(*lengths, most, squares, tight=gpu))
        yield from (x for _, x in by_halves(lambda x: pad(corpus, x, device), groups))
        corpus.store.release()


def pad(corpus: Corpus, indices: NDArray, device: torch.device) -> Batch:
    source, source_lengths = corpus.source.padded(indices)
    target, target_lengths = corpus.target.padded(indices)
    tensors = torch.from_numpy(indices), source, target, source_lengths, target_lengths
    return Batch(*(uploaded(x, device) for x in tensors))
