"""The counts of Model 3's distortions: an output's place, given its input and both lengths."""

from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import kernel
from torchalign.kernels.specs.fertility import Sentences


def count(sentences: Sentences, starts: Tensor, links: Tensor, counts: Tensor) -> None:
    """Add the posteriors of the cells to a table that is laid out like the distortions."""
    n, m = sentences.n, sentences.m
    if len(links) != (n * m).sum() or not inside(sentences, starts, counts):
        raise ValueError("the table of distortions does not fit the batch")
    _count(*(x.numpy() for x in (n, m, starts, links, counts)), sentences.reverse)


def inside(sentences: Sentences, starts: Tensor, table: Tensor) -> bool:
    return bool(((starts >= 0) & (starts + sentences.n * (sentences.m + 1) <= len(table))).all())


@kernel
def _count(
    n: NDArray, m: NDArray, starts: NDArray, links: NDArray, counts: NDArray, reverse: bool
) -> None:
    first = 0
    for b in range(len(n)):
        down, across = (m[b], 1) if reverse else (1, n[b])
        for i in range(n[b]):
            row = starts[b] + i * (m[b] + 1) + 1
            for j in range(m[b]):
                counts[unsigned(row + j)] += links[unsigned(first + i * down + j * across)]
        first += n[b] * m[b]
