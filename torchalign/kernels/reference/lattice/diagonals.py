"""The anti-diagonals of a padded batch, as [B, W] tensors.

Each pair has its own window on a diagonal: W rows, from its first row inside the lengths and the
band. Nothing here reads a tensor's values on the host.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchalign.kernels.specs.recurrence import Problem, Trace, check_signature, constant


class Diagonal(NamedTuple):
    """Nodes (i, j), each [B, W]."""

    i: Tensor
    j: Tensor
    inside: Tensor

    def read(self, values: Tensor, rows: Tensor, blank: Tensor | float) -> Tensor:
        """This diagonal's values [..., B, W] at other rows [B, W]."""
        index = rows - self.i[:, :1]
        held = index.clamp(0, values.shape[-1] - 1)
        return values.gather(-1, held.expand_as(values)).where(index == held, blank)


class Grid:
    """A problem's diagonals, and its scores along them."""

    def __init__(self, problem: Problem) -> None:
        check_signature(problem.recurrence, problem.signature())
        self.recurrence, self.size = problem.recurrence, problem.size
        self.n, self.m = (x[:, None] for x in problem.lengths())
        self.count = sum(problem.size) + 1
        self.band = None if problem.band is None else min(problem.band, max(problem.size))
        width = min(*problem.size, math.inf if self.band is None else 2 * self.band + 1) + 1
        self.bands = problem.own_bands()[:, None]
        self.offsets = torch.arange(width, device=self.n.device)
        self.sign = -1 if problem.costs else 1
        self.spans = problem.recurrence.spans * 2  # tangents follow the scores
        # A number shared by all cells is spread over the rows, so that no two nodes of a diagonal
        # read one entry.
        self.scores = [
            x.expand(-1, max(problem.size[0] + 1 - span[0], 0), 1) if x.shape[1:] == (1, 1) else x
            for x, span in zip(problem.scores, self.spans, strict=False)
        ]
        self.pairs = torch.arange(len(self.n), device=self.n.device)[:, None]

    def diagonal(self, d: int) -> Diagonal:
        n, m = self.n, self.m
        top, bottom = (d - m).clamp(min=0), n.clamp(max=d)
        if self.band is not None:
            slack, both = (2 * self.bands + 1) * n.maximum(m) // 2, (n + m).clamp(min=1)
            top = top.maximum(-((slack - d * n) // both))
            bottom = bottom.minimum((d * n + slack) // both)
        i = top + self.offsets
        return Diagonal(i, d - i, i <= bottom)

    def score(self, k: int, diagonal: Diagonal, blank: float) -> Tensor:
        """Score tensor k at each node of a diagonal."""
        scores = self.scores[k]
        if not scores.numel():
            return scores.new_full(diagonal.i.shape, blank)
        index, present = self.entries(k, diagonal)
        return (self.sign * scores[index]).where(present, blank)

    def entries(self, k: int, diagonal: Diagonal) -> tuple[tuple[Tensor, ...], Tensor]:
        """Each node's index in score tensor k, and whether it has an entry there."""
        _, height, width = self.scores[k].shape
        row, column = diagonal.i - self.spans[k][0], diagonal.j - self.spans[k][1]
        index = self.pairs, row.clamp(0, height - 1), column.clamp(0, width - 1)
        return index, diagonal.inside & (row >= 0) & (column >= 0)

    @property
    def exits(self) -> int:
        """The places where a path can end, in the order that settles ties.

        The first is the empty local path, and the last takes the nodes that end no path.
        """
        height, width = self.size if self.recurrence.local else (0, 0)
        return (height + 1) * len(self.recurrence.ends) * (width + 1) + 2

    def exit(self, end: int, diagonal: Diagonal) -> Tensor:
        """Each node's place among the exits."""
        i, j, ending = diagonal
        if self.recurrence.local:
            place = 1 + (i * len(self.recurrence.ends) + end) * (self.size[1] + 1) + j
        else:
            place, ending = torch.full_like(i, 1 + end), (i == self.n) & (j == self.m)
        return place.where(ending, self.exits - 1)

    def walk(
        self, place: Tensor, choose: Callable[[int, tuple[Tensor, ...], Tensor], Tensor]
    ) -> Trace:
        """Paths back from the exits [B, K].

        ``choose(step, node, state)`` gives each path's next move. ``node`` indexes a tensor of
        shape [diagonals, B, W].
        """
        recurrence = self.recurrence
        rows = [(*x.step, -1 if x.origin is None else x.origin) for x in recurrence.moves]
        down, across, origins = constant(rows, self.n).unbind(1)
        tops = torch.stack([self.diagonal(d).i[:, 0] for d in range(self.count)])
        found, place = place > 0, (place - 1).clamp(min=0)
        if recurrence.local:
            row, j = place // (self.size[1] + 1), place % (self.size[1] + 1)
            i, end = row // len(recurrence.ends), row % len(recurrence.ends)
        else:
            i, j, end = self.n * found, self.m * found, place
        state = constant([recurrence.ends], self.n)[0][end].where(found, -1)
        last = torch.stack([i, j], -1)
        path = last.new_empty(*i.shape, self.count - 1)
        for step in range(self.count - 1):
            going = (state >= 0) & (i + j > 0)
            offset = (i - tops[i + j, self.pairs]).clamp(0, len(self.offsets) - 1)
            move = choose(step, (i + j, self.pairs, offset), state.clamp(min=0))
            path[..., step] = move.where(going, -1)
            i, j = i - down[move] * going, j - across[move] * going
            state = origins[move].where(going, -1)
        return Trace(path, last)
