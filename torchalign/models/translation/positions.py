"""p(input place | output place, the two lengths), for the lengths that a corpus has."""

from functools import cached_property

import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.specs.batch import SOURCE_BITS
from torchalign.kernels.specs.word_align import Diagonal

LEAST = 1e-12
"""No place is ruled out, so that every new sentence has an alignment."""


def shape_keys(n: Tensor, m: Tensor) -> Tensor:
    return m.add(n, alpha=1 << SOURCE_BITS)


def table_size(shapes: Tensor) -> int:
    return int(_sizes(shapes).sum())


class Positions:
    """The layout of a flat table: a block [outputs, 1 + inputs] for each shape. Place 0 is NULL."""

    def __init__(self, shapes: Tensor, dtype: torch.dtype) -> None:
        """``shapes`` are sorted and distinct `shape_keys`."""
        self.shapes = shapes
        n, m = shapes >> SOURCE_BITS, shapes & (1 << SOURCE_BITS) - 1
        self.starts = _starts(shapes)
        self.shape, j = _expand(m)
        """Each row's shape."""
        self.rows, i = _expand(n[self.shape] + 1)
        """Each entry's row."""
        self.inputs, self.words = n[self.shape].to(dtype), i > 0
        self._outputs = m[self.shape].to(dtype)
        self._places = (j + 1) / self._outputs
        self._offsets = i / self.inputs.clamp(min=1)[self.rows] - self._places[self.rows]

    def find(self, n: Tensor, m: Tensor) -> Tensor:
        """Where each pair's block begins."""
        return self.starts[torch.searchsorted(self.shapes, shape_keys(n, m))]

    def uniform(self, null: bool) -> Tensor:
        """NULL is as likely as a word, if there is any."""
        return self.normalised(self.words.to(self.inputs.dtype).clamp(min=1 if null else LEAST))

    def diagonal(self, tension: Tensor | float, null: float) -> Tensor:
        """In proportion to exp(-tension × the distance from the diagonal), as in fast_align."""
        nearness, alone = self._nearness
        weights = (nearness * tension).exp_().mul_(self.words)
        priors = weights.div_(self._sums(weights).clamp_(min=1e-30)[self.rows])
        return priors.mul_(1 - null).where(self.words, alone.clamp(min=null))

    def normalised(self, counts: Tensor) -> Tensor:
        counts = counts.clamp(min=LEAST)
        return counts / self._sums(counts)[self.rows]

    def tension(self, counts: Tensor, tension: Tensor) -> Tensor:
        """Eight steps that bring the prior's mean distance toward that of the counts.

        To end where fast_align does, this measures as it does: observed outputs count from 0, and
        the expected distance is scaled by the ratio of the lengths. The likeliest tension is
        higher, and aligns worse.
        """
        distances, ratios = self._measures
        weights, observed = self._sums(counts).mul_(ratios), counts.dot(distances)
        diagonal = Diagonal(self.inputs, self._places, weights, observed, counts.sum())
        return kernel("directed", counts.device).tension(diagonal, tension)

    def borrowed(self, shapes: Tensor, priors: Tensor, default: Tensor) -> Tensor:
        """Another table's blocks where it has the shape, and otherwise the default's."""
        theirs = torch.searchsorted(shapes, self.shapes).clamp(max=len(shapes) - 1)
        shift, shape = _starts(shapes)[theirs] - self.starts, self.shape[self.rows]
        known = (shapes[theirs] == self.shapes)[shape]
        places = torch.arange(len(default), device=default.device) + shift[shape]
        return priors[places.where(known, 0)].where(known, default)

    @cached_property
    def _nearness(self) -> tuple[Tensor, Tensor]:
        """For each entry: minus its distance from the diagonal, and 1 if its row has only NULL."""
        return -self._offsets.abs(), (self.inputs == 0).to(self.inputs.dtype)[self.rows]

    @cached_property
    def _measures(self) -> tuple[Tensor, Tensor]:
        """Each entry's distance as fast_align observes it, and each row's ratio of the lengths."""
        shifted = (self._offsets + 1 / self._outputs[self.rows]).abs()
        return shifted * self.words, self.inputs / self._outputs

    def _sums(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self.inputs).index_add_(0, self.rows, values)


def _sizes(shapes: Tensor) -> Tensor:
    return ((shapes >> SOURCE_BITS) + 1) * (shapes & (1 << SOURCE_BITS) - 1)


def _starts(shapes: Tensor) -> Tensor:
    return _sizes(shapes).cumsum(0) - _sizes(shapes)


def _expand(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """For runs of these sizes, end to end: each element's run, and its place in it."""
    runs = torch.repeat_interleave(sizes)
    return runs, torch.arange(len(runs), device=sizes.device) - (sizes.cumsum(0) - sizes)[runs]
