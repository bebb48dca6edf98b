"""What all ways of scoring beads share, and the two that look at lengths alone."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.specs.recurrence import Step
from torchalign.tasks.sentences.features import PARAGRAPH, WALL, Text
from torchalign.tasks.sentences.window_batch import WindowBatch, runs

GAPS = [x for count in (1, 4, 16) for x in ((count, 0), (0, count))]
"""A run of unpaired lines is one move, so that a missing passage is affordable and stays whole."""
MEAN = 100.0
"""Lengths are scaled so that this is the source's mean."""
USUAL_BEADS = 10
"""In estimating the variance, the usual one counts for so many beads."""
AGREE = 0.8
"""How often a paragraph's start is one in the translation too."""
ACROSS_PARAGRAPHS = -4.0


class Method(ABC):
    variance = 6.8
    """Of the difference in length, for each character."""

    def __init__(self, texts: tuple[Text, Text], longest: int, device: torch.device) -> None:
        self.texts, self.device = texts, device
        merges = [x for k in range(2, longest + 1) for x in ((k, 1), (1, k))]
        self.shapes = [(1, 1), *merges, *[(2, 2)] * (longest > 1)]
        self.ratio = 1.0
        """Target characters for each of the source."""
        self._joints = np.zeros((2, WALL + 1))
        """For each side and kind of joint, what it adds to a bead that spans it."""
        self._joints[:, PARAGRAPH:] = ACROSS_PARAGRAPHS, -math.inf
        self._means = [float(x.lengths.mean()) for x in texts]
        self._paragraphs = [float(np.mean(x.joints == PARAGRAPH)) for x in texts]

    def assume(self, ratio: float) -> None:
        self.ratio = ratio

    def scores(self, windows: NDArray) -> dict[Step, Tensor]:
        """As `Lattice.from_moves` takes them."""
        frame, moves = WindowBatch(windows, self.device), {}
        lengths = [frame.lines(k, x.lengths) * self._scale(k) for k, x in enumerate(self.texts)]
        kinds = [frame.lines(k, x.joints).long() for k, x in enumerate(self.texts)]
        joints = [frame.tensor(x)[own] for x, own in zip(self._joints, kinds, strict=True)]
        anchors = self._anchors(*(x == PARAGRAPH for x in kinds))
        for a, b in self.shapes:
            n, m = runs(lengths[0], a)[:, :, None], runs(lengths[1], b)[:, None]
            score = self._paired(a, b, n, m).add_(anchors[:, : n.shape[1], : m.shape[2]])
            score += runs(joints[0], a, skip=1)[:, :, None]
            moves[a, b] = score.add_(runs(joints[1], b, skip=1)[:, None])
        for a, b in GAPS:
            moves[a, b] = self._unpaired(runs(lengths[b > 0], a + b), a + b)
        return moves

    def learn(self, boxes: NDArray, posteriors: NDArray) -> None:
        """From beads (i, j, stop, end) that have two sides. Each counts as much as it is likely."""
        n, m = (
            np.diff(np.append(0, x.lengths.cumsum())[boxes[:, k::2]])[:, 0] * self._scale(k)
            for k, x in enumerate(self.texts)
        )
        change = (posteriors @ m + MEAN) / (posteriors @ n + MEAN)
        self.ratio, m = self.ratio * change, m / change
        self.variance = self._variance(2 * (n - m) ** 2 / (n + m), posteriors)

    def _scale(self, axis: int) -> float:
        return MEAN / self._means[0] / self.ratio**axis

    def _variance(self, squares: NDArray, weights: NDArray) -> float:
        usual = USUAL_BEADS * type(self).variance
        return (weights @ squares + usual) / (weights.sum() + USUAL_BEADS)

    def _anchors(self, source: Tensor, target: Tensor) -> Tensor:
        """What a bead gains if both its sides begin a paragraph, or loses if only one does."""
        rarer, chance = sorted(self._paragraphs)
        x, y = source[:, :, None], target[:, None]
        if not rarer or chance >= AGREE:
            return torch.zeros((), device=x.device).expand(len(x), x.shape[1], y.shape[2])
        agree = max(AGREE * rarer / chance, chance)
        return (x & y) * math.log(AGREE / chance) + (x ^ y) * math.log((1 - agree) / (1 - chance))

    @abstractmethod
    def _paired(self, a: int, b: int, n: Tensor, m: Tensor) -> Tensor:
        """The score of a and b lines whose lengths are n and m."""

    @abstractmethod
    def _unpaired(self, length: Tensor, count: int) -> Tensor:
        """The score of leaving out so many lines."""


class GaleChurch(Method):
    """The shape's prior, and the chance of so large a difference (Gale and Church, 1993)."""

    def _paired(self, a: int, b: int, n: Tensor, m: Tensor) -> Tensor:
        prior = 0.89 if a + b == 2 else 0.011 if a == b else 0.089 / (a + b - 2) ** 3.5
        return self._tails(n, m).add_(math.log(prior))

    def _unpaired(self, length: Tensor, count: int) -> Tensor:
        if count > 1:
            return torch.full_like(length, -8 * math.sqrt(count))
        return self._tails(length, 0 * length).add_(math.log(0.0099))

    def _tails(self, n: Tensor, m: Tensor) -> Tensor:
        delta = (n - m).abs_() / (self.variance / 2 * (n + m)).sqrt_()
        return torch.special.log_ndtr(-delta).add_(math.log(2))


class PairedLength(Method):
    """The length of the shorter side, less a charge for each line that is not paired one to one."""

    CHARGE = 10.0
    NAT = 5.0
    """The length that counts as one nat, for confidences."""

    def _paired(self, a: int, b: int, n: Tensor, m: Tensor) -> Tensor:
        return (n.minimum(m) - self.CHARGE * (a + b - 2)) / self.NAT

    def _unpaired(self, length: Tensor, count: int) -> Tensor:
        return torch.full_like(length, -self.CHARGE * count / self.NAT)
