"""Monotonic alignment (Kim and others, 2020): each frame takes one label, and none is skipped::

value[t, s] = (value[t - 1, s] + value[t - 1, s - 1]) × exp(scores[t, s])
"""

from torch import Tensor

from torchalign.kernels.specs.recurrence import Move, Recurrence
from torchalign.lattice import arguments
from torchalign.lattice.arguments import Lengths, Scores
from torchalign.lattice.grid import Counted, Grid
from torchalign.lattice.recurrences import DELETE, PAIR, spelled

_NAME = spelled(Recurrence((Move(DELETE, (0,)), Move(PAIR, (0,))), (PAIR,)))


def monotonic(
    scores: Tensor, lengths: tuple[Lengths, Lengths], temperature: Scores, band: Lengths | int
) -> Grid:
    scores = arguments.grid("scores", scores, axes="B, T, S")
    size = scores.shape[1], scores.shape[2]
    settings = arguments.settings(_NAME, scores, size, *lengths, temperature, band, costs=False)
    return Grid([scores], *settings, {PAIR: Counted((0,), PAIR)})
