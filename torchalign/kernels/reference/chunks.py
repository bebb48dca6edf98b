"""The chunk model's E step: from its table to lattices, and from their marginals to counts."""

from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.specs.chunks import Located, Weights
from torchalign.kernels.specs.recurrence import Problem

BATCH_CELLS = 1 << 17


def expect(weights: Weights, located: Located, counts: Tensor) -> Tensor:
    """Add the expected count of each entry, and return the values [B]."""
    wanted = [True] * len(located.entries)
    values, found = kernel("lattice", counts.device).marginals(
        problem(weights, located, 1.0), wanted
    )
    for entries, marginal in zip(located.entries, found, strict=True):
        counts.index_add_(0, entries.flatten(), marginal.flatten().to(counts.dtype))
    return values


def problem(weights: Weights, located: Located, temperature: float) -> Problem:
    moves = zip(located.entries, weights.factors, strict=True)
    scores = [(weights.logs * y).index_select(0, x.flatten()).view(x.shape) for x, y in moves]
    return lattices(weights, located, scores, temperature)


def lattices(
    weights: Weights, located: Located, scores: list[Tensor], temperature: float
) -> Problem:
    lengths, size = located.batch[3:], located.batch.shape()[1:]
    return Problem(weights.recurrence, scores, *lengths, size, temperature)
