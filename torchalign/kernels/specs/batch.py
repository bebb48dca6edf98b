"""What the models' kernels take."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

SOURCE_BITS = 32
"""A translation table's key for two words is ``target << SOURCE_BITS | source``."""
PADDING, SPARE_CELLS = 4, 1 << 14
"""With its padding, a tight batch has at most PADDING × its real nodes + SPARE_CELLS."""


class Batch(NamedTuple):
    """Pairs of id sequences, padded with 0."""

    indices: Tensor
    """int64 [B]: each pair's place in its corpus."""
    source: Tensor
    """int32 [B, N]."""
    target: Tensor
    """int32 [B, M]."""
    source_lengths: Tensor
    """int64 [B]."""
    target_lengths: Tensor

    def shape(self) -> tuple[int, int, int]:
        """B, N and M."""
        if len({len(x) for x in self}) > 1:
            raise ValueError("the tensors of a batch differ in length")
        return len(self.source), self.source.shape[1], self.target.shape[1]

    def arrays(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The ids and the lengths of a batch on the CPU, made safe to index with."""
        _, height, width = self.shape()
        source, target = self.source.numpy(), self.target.numpy()
        n = self.source_lengths.numpy().clip(0, height)
        m = self.target_lengths.numpy().clip(0, width)
        if min(source.min(initial=0), target.min(initial=0)) < 0:
            raise ValueError("a symbol has a negative id")
        return source, target, n, m


def by_length(
    source_lengths: NDArray,
    target_lengths: NDArray,
    cells: int,
    squares: int | None = None,
    tight: bool = False,
) -> Iterator[NDArray]:
    """Split pairs into groups whose padded lattices have at most ``cells`` nodes in all.

    ``squares`` bounds each side too, for kernels that relate a side's positions to each other: it
    is the most for a group's size times the square of its longer side. A pair that is too large by
    itself is a group of one. If it is to be ``tight``, a group pads little: see `PADDING`.
    With ``squares`` the cells are not padded, so that only the ids count.
    """
    order = np.lexsort((target_lengths, source_lengths))
    rows, columns = source_lengths[order] + 1, target_lengths[order] + 1
    start = 0
    while start < len(order):
        most = slice(start, start + cells // (rows[start] * columns[start]))
        heights, widths = rows[most], np.maximum.accumulate(columns[most])
        counts = np.arange(1, len(heights) + 1)
        fits = heights * widths * counts <= cells
        if squares is not None:
            fits &= np.maximum(heights, widths).astype(np.int64) ** 2 <= squares // counts
        if tight:
            padded = counts * (heights * widths if squares is None else heights + widths)
            fits &= padded <= PADDING * (heights * columns[most]).cumsum() + SPARE_CELLS
        count = int(np.flatnonzero(fits).max(initial=0)) + 1
        yield order[start : start + count]
        start += count
