"""What the chunk model's E step takes."""

from typing import NamedTuple

from torch import Tensor

from torchalign.kernels.specs.batch import Batch
from torchalign.kernels.specs.recurrence import Recurrence


class Located(NamedTuple):
    batch: Batch
    entries: list[Tensor]
    """For each move, int32 in the shape of its scores. New chunks get the entry after the last."""

    @property
    def indices(self) -> Tensor:
        return self.batch.indices


class Weights(NamedTuple):
    """A move scores its own factor times the logarithm at its entry."""

    recurrence: Recurrence
    logs: Tensor
    factors: list[float]
