"""The weights of an HMM's jumps, from their counts.

How far an aligner moves depends much on the commonest words: an article points at the noun that
follows. A weight is therefore a product of three factors: one for the length of the jump, one for
that length given the output word, and one for that length given the output word before.
"""

import torch
from torch import Tensor

from torchalign.kernels.specs.word_align import JUMPS, REACH

FLAT = 0.2
"""The share of the first factor that is uniform."""
PRIOR = 50.0
"""The jumps of the common kind that each class of words is taken to have made beforehand."""


def initial(classes: int, like: Tensor) -> Tensor:
    """Factors [2, C, JUMPS], with a preference for the next word."""
    lengths = torch.arange(-REACH, REACH + 1, dtype=like.dtype, device=like.device)
    near = (1 + (lengths - 1).abs()) ** -1.5
    return torch.stack([_shares(near), torch.ones_like(near)])[:, None].repeat(1, classes, 1)


def estimate(counts: Tensor) -> Tensor:
    """Factors [..., 2, C, JUMPS], for the word before and for this one, from [..., C, C, JUMPS]."""
    common = _shares(counts.sum((-3, -2)) + 0.01)[..., None, :]
    before, this = (_shares(counts.sum(axis) + PRIOR * common) / common for axis in (-2, -3))
    return torch.stack([((1 - FLAT) * common + FLAT / JUMPS) * before, this], -3)


def weights(factors: Tensor) -> Tensor:
    """[C, C, JUMPS]."""
    return factors[0, :, None] * factors[1]


def word_classes(frequencies: Tensor, own: int) -> Tensor:
    """A class from 2 on for each of the ``own`` commonest words, and 1 for the rest."""
    classes = torch.ones_like(frequencies, dtype=torch.int32)
    common = frequencies[1:].argsort(descending=True, stable=True)[:own] + 1
    classes[common] = torch.arange(2, len(common) + 2, dtype=torch.int32, device=classes.device)
    return classes


def _shares(counts: Tensor) -> Tensor:
    return counts / counts.sum(-1, keepdim=True)
