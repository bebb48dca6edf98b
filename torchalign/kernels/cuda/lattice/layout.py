"""How a batch is laid out over warps: the rows for each lane, and the lanes for each pair.

More rows in a lane share the cost of a tick, but make the warps fewer and longer. Fewer lanes for a
pair idle less while a strip starts and ends, but put more values on the borders. One lane for each
pair has no idle lanes at all, but its borders pass the budget for bytes.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch

from torchalign.kernels.cuda.runtime.source import LANES
from torchalign.kernels.specs.recurrence import Recurrence

TICK = {1: 124, 2: 224, 4: 384}
"""By the rows of a lane: the instructions of a tick of soft edit distance, in both sweeps."""
ENOUGH = 145
"""The instructions for each cell that are worth paying for more and shorter warps."""
FULL = 2048
"""The warps that keep a large GPU busy."""
LOWEST = 8
"""The fewest rows that a strip may have. `Sweeper.nodes` relies on it."""


class Layout(NamedTuple):
    rows: int
    lanes: int


def fitting(recurrence: Recurrence, dtype: torch.dtype, paths: bool) -> tuple[int, ...]:
    """The numbers of rows whose values fit in a lane's registers."""
    size = sum(max(move.step) for move in recurrence.moves)
    return (1,) if paths or dtype == torch.float64 or size > 10 else (1, 2, 4)[: 2 + (size <= 3)]


@lru_cache(maxsize=1024)
def choose(batch: int, height: int, width: int, rows: tuple[int, ...]) -> Layout:
    """The layout with the fewest rows, and then the most lanes, of those that are cheap enough."""
    if batch == 1:  # the device is idle anyway, so only the length of a warp counts
        return Layout(rows[0], LANES)

    def instructions(x: Layout) -> float:
        warps = math.ceil(batch * x.lanes / LANES) * (height // (x.rows * x.lanes) + 1)
        return LANES * warps * (width + x.lanes + 2) * TICK[x.rows]

    least = max((x for x in rows if batch * (height + 1) >= x * LANES * FULL), default=1)
    layouts = [Layout(x, n) for x in rows for n in (32, 16, 8, 4, 2) if x * n >= LOWEST]
    layouts = [x for x in layouts if x.rows >= least]
    cheap = (x for x in layouts if instructions(x) <= ENOUGH * batch * height * width)
    return next(cheap, None) or min(layouts, key=instructions)
