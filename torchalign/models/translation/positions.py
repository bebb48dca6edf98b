"""p(input place | output place, the two lengths), for the lengths that a corpus has."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchalign.kernels.batch import SOURCE_BITS

LEAST = 1e-12
"""No place is ruled out, so that every new sentence has an alignment."""
TENSIONS = 0.1, 14.0


def shape_keys(n: Tensor, m: Tensor) -> Tensor:
    return n << SOURCE_BITS | m


class Positions:
    """The layout of a flat table: a block [outputs, 1 + inputs] for each shape. Place 0 is NULL."""

    def __init__(self, shapes: Tensor, dtype: torch.dtype) -> None:
        """``shapes`` are sorted and distinct `shape_keys`."""
        self.shapes = shapes
        n, m = shapes >> SOURCE_BITS, shapes & (1 << SOURCE_BITS) - 1
        self.starts = ((n + 1) * m).cumsum(0) - (n + 1) * m
        self.shape, j = _expand(m)
        """Each row's shape."""
        self.rows, i = _expand(n[self.shape] + 1)
        """Each entry's row."""
        self.inputs, self.words = n[self.shape].to(dtype), i > 0
        places = (j + 1).to(dtype) / m[self.shape]
        self.distances = (i / self.inputs.clamp(min=1)[self.rows] - places[self.rows]).abs()

    @classmethod
    def of(cls, lengths: Sequence[tuple[Tensor, Tensor]], dtype: torch.dtype) -> "Positions":
        return cls(torch.cat([shape_keys(*x) for x in lengths]).unique(), dtype)

    def find(self, n: Tensor, m: Tensor) -> Tensor:
        """Where each pair's block begins."""
        return self.starts[torch.searchsorted(self.shapes, shape_keys(n, m))]

    def uniform(self, null: bool) -> Tensor:
        """NULL is as likely as a word, if there is any."""
        return self.normalised(self.words.to(self.inputs.dtype).clamp(min=1 if null else LEAST))

    def diagonal(self, tension: Tensor | float, null: float) -> Tensor:
        """In proportion to exp(-tension × the distance from the diagonal), as in fast_align."""
        weights = (-tension * self.distances).exp() * self.words
        priors = weights * ((1 - null) / self._sums(weights).clamp(min=1e-300))[self.rows]
        return priors.where(
            self.words, (self.inputs == 0).to(priors.dtype).clamp(min=null)[self.rows]
        )

    def normalised(self, counts: Tensor) -> Tensor:
        counts = counts.clamp(min=LEAST)
        return counts / self._sums(counts)[self.rows]

    def tension(self, counts: Tensor, tension: Tensor) -> Tensor:
        """Eight steps up the gradient of the expected log-prior."""
        tokens, total = self._sums(counts)[self.rows] * self.words, counts.sum()
        observed = (counts * self.distances * self.words).sum()
        for _ in range(8):
            expected = (tokens * self.diagonal(tension, 0) * self.distances).sum()
            tension = (tension + 20 * (expected - observed) / total).clamp(*TENSIONS)
        return tension

    def borrowed(self, shapes: Tensor, priors: Tensor, default: Tensor) -> Tensor:
        """Another table's blocks where it has the shape, and otherwise the default's."""
        sizes = ((shapes >> SOURCE_BITS) + 1) * (shapes & (1 << SOURCE_BITS) - 1)
        theirs = torch.searchsorted(shapes, self.shapes).clamp(max=len(shapes) - 1)
        shift, shape = (sizes.cumsum(0) - sizes)[theirs] - self.starts, self.shape[self.rows]
        known = (shapes[theirs] == self.shapes)[shape]
        places = torch.arange(len(default), device=default.device) + shift[shape]
        return priors[places.where(known, 0)].where(known, default)

    def _sums(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self.inputs).index_add_(0, self.rows, values)


def _expand(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """For runs of these sizes, end to end: each element's run, and its place in it."""
    runs = torch.repeat_interleave(sizes)
    return runs, torch.arange(len(runs), device=sizes.device) - (sizes.cumsum(0) - sizes)[runs]
