"""Chains of hidden states, as every back end takes them.

    score(path) = start[first] + sum of transition[from, to] + sum of table[row, state] + end[last]

A sequence of length 0 has one path, of score 0. One with no path counts for nothing.

`Chain`, `HMM` and the word aligner all have this structure. The aligner's transitions differ from
step to step, and follow from its `Jumps`: `reference.chain.jumps` gives them.
"""

from typing import NamedTuple

from torch import Tensor


class Chains(NamedTuple):
    """Scores are of the dtype that the engine's ``precision`` gives. A first axis of size 1 is
    shared by the batch."""

    start: Tensor
    """[1 or B, K]."""
    transition: Tensor
    """[1 or B, K, K] or, for each step after the first, [B, T - 1, K, K]."""
    end: Tensor
    """[1 or B, K]."""
    table: Tensor
    """[R, K]: emission scores."""
    rows: Tensor
    """int64 [B, T]: the table's row for each step."""
    lengths: Tensor
    """int64 [B]."""
    shared: bool = True
    """Whether steps may have the same row. Otherwise step t of sequence b has row b T + t."""
    rough: bool = False
    """Whether a GPU may sweep float64 scores in float32. It still sums their counts in float64."""


class Counts(NamedTuple):
    """How often each score is used, in its shape."""

    start: Tensor
    transition: Tensor
    end: Tensor
    table: Tensor
