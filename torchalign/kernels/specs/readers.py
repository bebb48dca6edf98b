"""Scores that a lattice reads where they are, so that no [B, N, M] tensor has to be built for it.

A reader takes the first few tensors of a problem, its *inputs*, and gives the recurrence its first
few score tensors. Gradients are those of the inputs. The problem's other tensors hold scores too,
and get no gradient. If it has costs, only the sign of the values changes.
"""

from typing import NamedTuple

from torch import Tensor

METRICS = ("sqeuclidean", "euclidean", "manhattan")


class Lookup(NamedTuple):
    """From a table [B, N, V], three scores::

        [B, N, M]   table[i, labels[j]]
        [B, N, 1]   table[i, blank]
        [B, 1, M]   -inf if labels[j] equals labels[j - 1], and otherwise 0

    The last is NaN for a label that is the blank, or outside the table.
    """

    labels: Tensor
    """int64 [B, M]."""
    blank: int

    @property
    def inputs(self) -> int:
        return 1

    @property
    def outputs(self) -> int:
        return 3


class Joint(NamedTuple):
    """From logits [B, N, M + 1, V] in any precision, two scores::

        [B, N, M + 1]   log_softmax(logits[i, j])[blank]
        [B, N + 1, M]   log_softmax(logits[i, j])[labels[j]], or -inf once the source is used up

    The second is NaN for a label that is the blank, or not a class.
    """

    labels: Tensor
    """int64 [B, M]."""
    blank: int

    @property
    def inputs(self) -> int:
        return 1

    @property
    def outputs(self) -> int:
        return 2


class Distance(NamedTuple):
    """From vectors [B, N, D] and [B, M, D], a score [B, N, M] for each weight::

        -weight × distance(source[i], target[j])

    It is NaN if a vector is not finite. Where a distance has no derivative, 0 stands for one.
    """

    metric: str
    weights: tuple[float, ...] = (1.0,)

    @property
    def inputs(self) -> int:
        return 2

    @property
    def outputs(self) -> int:
        return len(self.weights)


Reader = Lookup | Joint | Distance


def check_inputs(reader: Reader, inputs: list[Tensor], size: tuple[int, int]) -> None:
    """Refuse tensors that would send a kernel out of bounds."""
    first, (height, width) = inputs[0], size
    shapes: list[tuple[int, ...]]
    batch, depth = first.shape[0], first.shape[-1]
    if isinstance(reader, Distance):
        second = inputs[1]
        fits = reader.metric in METRICS and second.dtype == first.dtype
        shapes = [(batch, height, depth), (batch, width, depth)]
    else:
        second = reader.labels
        fits = 0 <= reader.blank < depth and str(second.dtype) == "torch.int64"
        columns = (width + 1,) if isinstance(reader, Joint) else ()
        shapes = [(batch, height, *columns, depth), (batch, width)]
    if not fits or [first.shape, second.shape] != shapes or first.device != second.device:
        raise ValueError(f"{first.shape} and {second.shape} do not fit lattices of size {size}")
