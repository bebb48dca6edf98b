"""What the models' kernels take."""

from typing import NamedTuple

from torch import Tensor

SOURCE_BITS = 32
"""A translation table's key for two words is ``target << SOURCE_BITS | source``."""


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
