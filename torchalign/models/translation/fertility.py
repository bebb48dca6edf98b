"""The tables of Models 3, 4 and 5, from their counts. Each is drawn toward a commoner one."""

import torch
from torch import Tensor

from torchalign.kernels.specs.fertility import AFTER, FIRST, FOLLOWER, SPAN
from torchalign.models.translation.positions import Positions

FERTILITY_PRIOR = 64.0
"""How often each word is taken to have behaved like the average word beforehand."""
DISTORTION_PRIOR = 16.0
"""Likewise, how often each place has given a word near the diagonal, as in fast_align."""
TENSION = 4.0
DISPLACEMENT_PRIOR = 100.0
FLAT = 0.1
"""The share of each row of displacements that is uniform."""
INSERTION = 0.02
"""p, before any counts."""


def fertilities(counts: Tensor) -> Tensor:
    """n(φ | word), from counts [words, 1 + the largest φ]."""
    sizes = torch.arange(counts.shape[1], dtype=counts.dtype, device=counts.device)
    common = _shares(counts.sum(0) + (1 + (sizes - 1).abs()) ** -3)
    return _shares(counts + FERTILITY_PRIOR * common)


def insertion(counts: Tensor, null: float, model: int) -> Tensor:
    """p, from the outputs of NULL and of words. It is 0 only if ``null`` is, and never 1.

    Models 3 and 4 waste probability on the placements of all words but NULL's, so EM would give
    NULL ever more of them. Their p is held to half of ``null``.
    """
    most = null / 2 if model < 5 or not null else 1
    return ((counts[0] + INSERTION) / (counts[1] + 1)).clamp(max=most)


def distortions(positions: Positions, counts: Tensor | float) -> Tensor:
    """d(output place | input place), in a table whose rows are the inputs."""
    return positions.normalised(counts + DISTORTION_PRIOR * positions.diagonal(TENSION, 0))


def displacements(taken: Tensor, chances: Tensor | None = None) -> Tensor:
    """Weights [rows, output classes, DISPLACEMENTS], from counts of that shape.

    In Model 5 a displacement is not always open, so its weight is how often it was taken over its
    ``chances``: the minorise-maximise step for a choice among some of several weights.
    """
    if chances is None:
        chances = taken.sum(2, keepdim=True).expand_as(taken)
    lengths = torch.arange(-SPAN, SPAN + 1, dtype=taken.dtype, device=taken.device)
    near, result = (1 + (lengths - 1).abs()) ** -2, torch.empty_like(taken)
    heads = slice(FIRST, None), torch.ones_like(near)
    for rows, possible in (slice(FOLLOWER, FIRST), (lengths > 0).to(near.dtype)), heads:
        weights = _shares(near * possible)
        for axes in (0, 1), (0,), ():  # all words, each class of output, and each row too
            x, y = (z[rows].sum(axes, keepdim=True) if axes else z[rows] for z in (taken, chances))
            weights = _shares(
                (x.clamp(min=0) + DISPLACEMENT_PRIOR * weights) / (y + DISPLACEMENT_PRIOR)
            )
        result[rows] = (1 - FLAT) * weights + FLAT * _shares(possible)
    return result


def displacements_shape(input_classes: int, output_classes: int) -> tuple[int, int, int]:
    return AFTER + input_classes, output_classes, 2 * SPAN + 1


def _shares(counts: Tensor) -> Tensor:
    return counts / counts.sum(-1, keepdim=True)
