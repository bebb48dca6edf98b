"""Connectionist temporal classification (Graves and others, 2006).

Node (t, s) has read t frames and written s labels. Its two states say whether the last frame was
a blank or a label::

    blank[t, s] = (blank[t - 1, s] + label[t - 1, s]) × p(blank | t)
    label[t, s] = (label[t - 1, s] + blank[t - 1, s - 1] + label[t - 1, s - 1]) × p(y[s] | t)

The last term counts only if y[s] differs from y[s - 1].
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchalign.kernels.specs.recurrence import Move, Recurrence
from torchalign.lattice import arguments
from torchalign.lattice.arguments import Lengths, Scores
from torchalign.lattice.grid import Counted, Grid
from torchalign.lattice.paths import labels_of, score_of
from torchalign.lattice.recurrences import DELETE, INSERT, PAIR, spelled
from torchalign.lattice.results import LabelledPaths

BLANK, LABEL = 0, 1
_MOVES = (
    Move(DELETE, (1,), BLANK, BLANK),
    Move(DELETE, (1,), LABEL, BLANK),
    Move(DELETE, (0,), LABEL, LABEL),
    Move(PAIR, (0,), BLANK, LABEL),
    Move(PAIR, (0, 2), LABEL, LABEL),
)
NAME = spelled(Recurrence(_MOVES, (PAIR, DELETE, INSERT), (BLANK, LABEL)))


class CTC(Grid):
    def __init__(
        self,
        log_probs: Tensor,
        targets: Tensor,
        lengths: tuple[Lengths, Lengths],
        blank: int,
        temperature: Scores = 1.0,
        costs: bool = False,
    ) -> None:
        table = arguments.grid("log_probs", log_probs, axes="B, T, V")
        self.blank = arguments.blank(blank, table.shape[2])
        self.labels, m = arguments.labels(targets, lengths[1], table, self.blank)
        size = table.shape[1], self.labels.shape[1]
        settings, scale = arguments.settings(
            NAME, table, size, lengths[0], m, temperature, None, costs
        )
        settings = settings._replace(reader=f"lookup {self.blank}", labels=self.labels)
        counts = {PAIR: Counted((0,), PAIR), DELETE: Counted((1,), DELETE, columns=False)}
        super().__init__([table], settings, scale, counts)

    def paths(self, score: Tensor, steps: Tensor, start: Tensor, moves: Tensor) -> LabelledPaths:
        moves = moves[..., : self.settings.height]
        labels = self._written(steps).masked_fill(moves < 2, self.blank).masked_fill(moves < 0, -1)
        return LabelledPaths(score, steps, start, labels)

    def score_of(self, paths: Any, moves: Tensor | None = None) -> Tensor:
        grid = self.dense()
        return score_of(
            paths, grid.scores, grid.settings, self._moves(paths) if moves is None else moves
        )

    def _moves(self, paths: Any) -> Tensor:
        labels = labels_of(paths, self.settings.height)
        written = labels != self.blank
        advances = paths.steps[..., : labels.shape[-1], 1] > 0
        after_label = pad(written, (1, 0))[..., :-1]
        moves = torch.where(written, torch.where(advances, 3 + after_label, 2), after_label.long())
        moves = moves.where(~written | (labels == self._written(paths.steps)), -1)
        return pad(moves, (0, paths.steps.shape[-2] - moves.shape[-1]), value=-1)

    def _written(self, steps: Tensor) -> Tensor:
        """[B, K, T]: the last target that each frame has reached."""
        places = steps[..., : self.settings.height, 1].cumsum(-1).clamp(0, self.labels.shape[1])
        return pad(self.labels, (1, 0))[:, None].expand(-1, steps.shape[1], -1).gather(2, places)
