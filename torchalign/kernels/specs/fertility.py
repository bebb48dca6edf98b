"""What the search of IBM Models 3, 4 and 5 takes and gives. All tensors are on the CPU.

The outputs that one input word gives are its *cept*, and their number its *fertility* φ. With m
outputs, of which NULL gives φ₀, all three models have::

    P(outputs, alignment | inputs) = C(m - φ₀, φ₀) p^φ₀ (1 - p)^(m - 2 φ₀)
        × Π n(φ | input) × Π t(output | its input) × the placement of each cept

Model 3 places a cept with φ! Π d(output place | input place, the two lengths). Models 4 and 5
place the cepts in the order of their inputs, each from left to right, by relative distortion. The
first word, or *head*, is displaced from the centre of the cept before: the mean of its places,
rounded up, or 0 if there is none. Each *follower* is displaced from the word before it. Model 5
counts only vacant places, and divides by the weight of all the displacements that leave room for
the rest of the cept.
"""

from typing import NamedTuple

from numpy.typing import NDArray
from torch import Tensor

SPAN = 15
"""Longer displacements share this one's weight: k further on has 1 / ((k + 1) (k + 2)) of it."""
DISPLACEMENTS = 2 * SPAN + 1
FOLLOWER, FIRST, AFTER = range(3)
"""Rows of weights: for a follower, the first head, and a head after an input of class 0, 1, ..."""


def explainable(n: NDArray, m: NDArray, most: int, null: bool) -> NDArray:
    """Whether n inputs can give m outputs. NULL adds at most one to each output of a word."""
    return m <= n * most * (2 if null else 1)


class Sentences(NamedTuple):
    """One direction of a batch, with what the tables say of its words."""

    n: Tensor
    """int64 [B]: the number of inputs."""
    m: Tensor
    reverse: bool
    weights: Tensor
    """By cell: t(output | input)."""
    null: Tensor
    """[B, M]: t(output | NULL)."""
    fertilities: Tensor
    """[B, N, 1 + the largest fertility]: n(φ | input)."""
    input_classes: Tensor
    """int32 [B, N]."""
    output_classes: Tensor
    start: Tensor
    """bool, by cell: the links to climb from, one at most for each output."""


class Placement(NamedTuple):
    insertion: float
    """p."""
    distortions: Tensor
    """Model 3's d. Input i of pair b puts a word at j with ``[starts[b] + i (m + 1) + 1 + j]``."""
    starts: Tensor
    displacements: Tensor
    """[AFTER + input classes, output classes, DISPLACEMENTS], by the placed word's class."""


class Search(NamedTuple):
    model: int
    """3, 4 or 5 scores alignments. With 0 the start stands alone, and only gives counts."""
    counted: int = 0
    """The model whose placements are counted, if any."""
    least: float = 1e-4
    """A neighbour is passed over if, displacements aside, it is less likely by this much."""
    climb: bool = True


class Results(NamedTuple):
    """They come holding an earlier model's, which stay where the search does not apply."""

    posteriors: Tensor
    """By cell."""
    unlinked: Tensor
    """[B, M]: the posterior of NULL."""
    logs: Tensor
    """[B]: the log-probability of the best alignment and its neighbours together."""


class Found(NamedTuple):
    explained: Tensor
    """bool [B]: whether the pair has words on both sides, and an alignment within the limits."""
    best: Tensor
    """[B]: the log-probability of the best alignment alone."""
    inserted: Tensor
    """[B]: the expected φ₀."""
    fertilities: Tensor
    """[B, N, 1 + the largest fertility]: their posteriors."""
    displacements: Tensor
    """[2, ...]: how often each was taken and, in Model 5, Σ 1 / divisor where it was open."""
