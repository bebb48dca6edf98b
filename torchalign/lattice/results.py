"""What a lattice returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchalign.lattice.recurrences import DELETE, INSERT, PAIR, TRANSPOSE


@dataclass(frozen=True)
class Marginals:
    """The probability that the alignment makes each move. Padding holds zeros.

    Free end gaps use no score, and are not counted.
    """

    moves: dict[Any, Tensor]
    """By step or, for a `Recurrence`, by the name of a score. Gaps are counted per symbol,
    unless their scores were given per cell."""
    log_partition: Tensor
    """[B], which the same sweep gives."""

    @property
    def pair(self) -> Tensor:
        """[B, N, M]."""
        return self._of(PAIR)

    @property
    def delete(self) -> Tensor:
        """[B, N], or [B, N, M + 1]."""
        return self._of(DELETE)

    @property
    def insert(self) -> Tensor:
        """[B, M], or [B, N + 1, M]."""
        return self._of(INSERT)

    @property
    def transpose(self) -> Tensor | None:
        """[B, N - 1, M - 1], if the lattice has transpositions."""
        return self.moves.get(TRANSPOSE)

    def _of(self, step: tuple[int, int]) -> Tensor:
        if step not in self.moves:
            raise KeyError(f"this lattice has marginals for {[*self.moves]}, and none for {step}")
        return self.moves[step]


class Paths(NamedTuple):
    """Alignments. The leading axes are [B] for the best path, and [B, K] for several."""

    score: Tensor
    """[...]. Where there is no path this is ``-inf``, and there are no steps."""
    steps: Tensor
    """int64 [..., N + M, 2]: the source and target symbols that each move consumes, then zeros.

    (1, 1) is a pair, (1, 0) a deletion, (0, 1) an insertion and (2, 2) a transposition.
    """
    start: Tensor
    """int64 [..., 2]: the symbols that precede the path; zeros unless it is local."""

    @property
    def lengths(self) -> Tensor:
        """int64 [...]: the number of moves."""
        return self.steps.any(-1).sum(-1)

    def nodes(self) -> Tensor:
        """int64 [..., N + M + 1, 2]: the symbols consumed before each move, and after the last.

        >>> import torch, torchalign as ta
        >>> ta.Lattice(torch.tensor([[[-5.0, 1.0]]]), -1, -1).best().nodes().tolist()
        [[[0, 0], [0, 1], [1, 2], [1, 2]]]
        """
        return torch.cat([self.start[..., None, :], self.steps], -2).cumsum(-2)


class LabelledPaths(NamedTuple):
    """`Paths` of a lattice where several moves take one step, with what tells them apart."""

    score: Tensor
    steps: Tensor
    start: Tensor
    labels: Tensor
    """int64, with -1 after the end. In CTC, [..., T]: each frame's label, or the blank. For a
    `Recurrence`, [..., N + M]: the index of each move."""

    @property
    def lengths(self) -> Tensor:
        """As in `Paths`."""
        return Paths(self.score, self.steps, self.start).lengths

    def nodes(self) -> Tensor:
        """As in `Paths`."""
        return Paths(self.score, self.steps, self.start).nodes()
