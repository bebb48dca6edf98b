"""Punctuation as evidence: the two sides of a bead tend to begin alike, and to end alike."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchalign.tasks.sentences.features import ENDS, Text
from torchalign.tasks.sentences.window_batch import WindowBatch

KINDS = 2, len(ENDS) + 1, 2
"""The values of each column of `Text.edges`."""
KEPT = 0.6
"""How often a translation usually keeps a mark, where both texts have it."""
USUAL_BEADS = 10
"""The weight of that prior, in beads."""


class Punctuation:
    """For each kind of edge, how often each source mark goes with each target mark."""

    def __init__(self, texts: tuple[Text, Text]) -> None:
        self._edges, self._usual = [x.edges.T for x in texts], []
        for size, *sides in zip(KINDS, *self._edges, strict=True):
            x, y = ((np.bincount(z, minlength=size) + 0.5) / (len(z) + size / 2) for z in sides)
            kept = KEPT * np.minimum(x, y)
            joint = np.diag(kept) + np.outer(x - kept, y - kept) / (1 - kept.sum())
            self._usual.append(USUAL_BEADS * joint)
        self._counts = self._usual

    def learn(self, boxes: NDArray, posteriors: NDArray) -> None:
        self._counts = [x.copy() for x in self._usual]
        lines = boxes[:, :2], boxes[:, 2:] - 1, boxes[:, 2:] - 1
        for counts, x, y, own in zip(self._counts, *self._edges, lines, strict=True):
            np.add.at(counts, (x[own[:, 0]], y[own[:, 1]]), posteriors)

    def gains(self, frame: WindowBatch) -> tuple[Tensor, Tensor]:
        """[B, H, W], in nats: if two lines are the first of a bead, and if they are the last."""
        found = []
        for counts, x, y in zip(self._counts, *self._edges, strict=True):
            odds = frame.tensor(
                np.log(counts * counts.sum() / counts.sum(0) / counts.sum(1)[:, None])
            )
            found.append(
                odds[frame.lines(0, x).long()[:, :, None], frame.lines(1, y).long()[:, None]]
            )
        return found[0], found[1] + found[2]
