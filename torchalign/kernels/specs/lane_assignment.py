"""Which lanes of a GPU take which pairs of sentences.

A lane has `PLACES` adjacent places of one pair's input, where place 0 lies before the first word.
Pairs that need equally many lanes share a program, with those of like output length together.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.specs.batch import Batch

PLACES = 8
WARPS = 1, 8, 32
"""The sizes of programs. A pair goes to the smallest that holds it."""
LONGEST = 32 * WARPS[-1] * PLACES - 1


class LaneAssignment(NamedTuple):
    """For one direction of a batch."""

    lanes: dict[int, Tensor]
    """By a program's warps, int32 [threads, 3]: the pair or -1, the lane's number among those of
    its pair, and the pair's first row."""
    rows: int
    """A pair has a row for each of its lanes and outputs, in which to keep what it computes."""


def assign_lanes(batch: Batch) -> tuple[LaneAssignment, LaneAssignment] | None:
    """Forward and in reverse; None if a sentence is too long. This waits for the device."""
    n, m = torch.stack(batch[3:]).cpu().numpy()
    if max(n.max(initial=0), m.max(initial=0)) > LONGEST:
        return None
    return _assigned(n, m, batch.source.device), _assigned(m, n, batch.source.device)


def _assigned(n: NDArray, m: NDArray, device: torch.device) -> LaneAssignment:
    widths = n // PLACES + 1
    firsts, order = np.append(0, (widths * m).cumsum()), np.lexsort((-m, -widths))
    found: dict[int, list[NDArray]] = {}
    for pairs in np.split(order, np.flatnonzero(np.diff(widths[order])) + 1) if len(n) else ():
        width = int(widths[pairs[0]])
        warps = next(x for x in WARPS if 32 * x >= width)
        each = 32 * warps // width
        programs, members = np.divmod(np.arange(len(pairs)), each)
        threads = (programs * 32 * warps + members * width)[:, None] + np.arange(width)
        lanes = np.full((32 * warps * (programs[-1] + 1), 3), [-1, 0, 0], np.int32)
        for k, column in enumerate([pairs[:, None], np.arange(width), firsts[pairs, None]]):
            lanes[threads, k] = column
        found.setdefault(warps, []).append(lanes)
    tensors = {warps: torch.from_numpy(np.vstack(x)).to(device) for warps, x in found.items()}
    return LaneAssignment(tensors, int(firsts[-1]))
