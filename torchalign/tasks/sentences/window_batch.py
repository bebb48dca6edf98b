"""A padded batch of windows, and the parts of the texts that it covers."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.allocation import uploaded
from torchalign.kernels.specs.recurrence import Step


class WindowBatch:
    """For windows (i, j, stop, end). Axis 0 is the source, and axis 1 the target."""

    def __init__(self, windows: NDArray, device: torch.device) -> None:
        self.windows, self.device = windows, device
        self.size: list[int] = (windows[:, 2:] - windows[:, :2]).max(0).tolist()

    def lines(self, axis: int, values: NDArray) -> Tensor:
        """[B, lines, ...], from a value for each line of a text."""
        places = self.windows[:, axis, None] + np.arange(self.size[axis])
        return self.tensor(values.take(places, 0, mode="clip"))

    def tensor(self, values: NDArray) -> Tensor:
        return uploaded(torch.from_numpy(values).float(), self.device)


def runs(values: Tensor, count: int, axis: int = 1, skip: int = 0) -> Tensor:
    """The sum of each ``count`` neighbours, without the first ``skip`` of them."""
    size = max(values.shape[axis] + 1 - count, 0)
    if size and not values.is_cpu:  # one launch, where the CPU is faster with a pass for each
        return values.unfold(axis, count, 1)[..., skip:].sum(-1)
    total = torch.zeros_like(values.narrow(axis, 0, size))
    for k in range(skip, count if size else 0):
        total += values.narrow(axis, k, size)
    return total


def bead_gains(forward: Tensor, reverse: Tensor, shapes: list[Step]) -> dict[Step, Tensor]:
    """From what groups gain for single lines, [B, size, H, W] and [B, size, W, H]."""
    height, width = forward.shape[2:]
    return {
        (a, b): runs(forward[:, a - 1, : max(height + 1 - a, 0)], b, 2)
        + runs(reverse.mT[:, b - 1, :, : max(width + 1 - b, 0)], a, 1)
        for a, b in shapes
    }
