"""The default method: the log-odds that lines translate each other, and are not unrelated."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import normalize

from torchalign.kernels.specs.recurrence import Step
from torchalign.tasks.sentences.features import PARAGRAPH, WALL, Text
from torchalign.tasks.sentences.lexical import Lexicon
from torchalign.tasks.sentences.methods import ACROSS_PARAGRAPHS, MEAN, Method
from torchalign.tasks.sentences.window_batch import WindowBatch, runs

LENGTHS, WORDS, VECTORS = 1.2, 0.5, 15.0
"""The weight of each kind of evidence."""
TEMPERATURE = 2.0
"""They are not independent, so their sum is too sure of itself."""
UNRELATED = 0.3
"""The cosine that speaks neither for nor against a bead."""
FREEDOM = 5.0
"""Differences in length follow Student's t."""
ALONE, WORDLESS = {1: -4.5, 4: -6.0, 16: -8.0}, 3.0
"""The scores of so many unpaired lines in a row, and what a line of few letters adds."""
USUAL_SHAPES, USUAL_JOINTS = 200, 5
"""The beads that the usual priors count for, beside those of the documents."""


class LogOdds(Method):
    variance = 4.0

    def __init__(
        self, texts: tuple[Text, Text], longest: int, device: torch.device, lexicon: Lexicon
    ) -> None:
        super().__init__(texts, longest, device)
        merges = [0.06 if a == b else 0.1 / (a + b - 2) ** 2.5 for a, b in self.shapes[1:]]
        self.lexicon, self._usual = lexicon, np.array([1 - sum(merges), *merges])
        self._priors = self._usual

    def scores(self, windows: NDArray) -> dict[Step, Tensor]:
        frame, moves = WindowBatch(windows, self.device), super().scores(windows)
        for shape, gain in self.lexicon.gains(self.texts, frame, self.shapes).items():
            moves[shape].add_(gain, alpha=WORDS)
        for shape, cosine in self._cosines(frame).items():
            moves[shape].add_(cosine - UNRELATED, alpha=VECTORS * math.sqrt(sum(shape) / 2))
        for axis, gap in enumerate([(1, 0), (0, 1)]):
            moves[gap].add_(frame.lines(axis, self.texts[axis].wordless), alpha=WORDLESS)
        return {step: x.div_(TEMPERATURE) for step, x in moves.items()}

    def learn(self, beads: NDArray) -> None:
        super().learn(beads)
        steps = beads[:, 2:] - beads[:, :2]
        counts = [(steps == x).all(1).sum() for x in self.shapes] + USUAL_SHAPES * self._usual
        self._priors = counts / counts.sum()
        usual = np.exp(ACROSS_PARAGRAPHS * (np.arange(WALL) == PARAGRAPH))
        for axis, text in enumerate(self.texts):
            starts, stops = beads[:, axis::2].T
            before = np.eye(WALL + 1)[text.joints].cumsum(0)
            inner = (before[stops - 1] - before[starts]).sum(0)[:WALL]
            outer = np.bincount(text.joints[starts], minlength=WALL + 1)[:WALL]
            expected = outer * (inner.sum() + 1) / (outer.sum() + 5)
            odds = (inner + USUAL_JOINTS * usual) / (expected + USUAL_JOINTS)
            self._joints[axis, :WALL] = np.log(odds)
        self.lexicon.learn(beads, self.device)

    def _variance(self, squares: NDArray) -> float:
        variance = self.variance
        for _ in range(10):  # EM, in which an outlier gets little weight
            variance = super()._variance(squares * (FREEDOM + 1) / (FREEDOM + squares / variance))
        return variance

    def _paired(self, a: int, b: int, n: Tensor, m: Tensor) -> Tensor:
        spread, power = (n + m).mul_(FREEDOM * self.variance / 2), (FREEDOM + 1) / 2
        scale = math.lgamma(power) - math.lgamma(FREEDOM / 2) - math.log(math.pi) / 2
        score = (n - m).square_().div_(spread).log1p_().mul_(-power).sub_(spread.log_(), alpha=0.5)
        score.add_(scale - self._by_chance(0, a, n) / 2).sub_(self._by_chance(1, b, m) / 2)
        return score.mul_(LENGTHS).add_(math.log(self._priors[self.shapes.index((a, b))]))

    def _by_chance(self, axis: int, count: int, length: Tensor) -> Tensor:
        """The log-density of the length of so many lines, each from a gamma distribution."""
        shape, rate = 2.0 * count, 2.0 / (self._means[axis] * self._scale(axis))
        scale = shape * math.log(rate) - math.lgamma(shape)
        return (shape - 1) * length.log() - rate * length + scale

    def _unpaired(self, length: Tensor, count: int) -> Tensor:
        if count > 1:
            return torch.full_like(length, ALONE[count])
        return ALONE[1] - (length.clamp(min=1) / MEAN).log() / 2

    def _cosines(self, frame: WindowBatch) -> dict[Step, Tensor]:
        """A group's vector is the sum of its lines', so that each line is embedded only once."""
        groups = []
        for axis, text in enumerate(self.texts):
            if text.vectors is None:
                return {}
            own = (
                frame.lines(axis, text.vectors) * frame.lines(axis, text.lengths).sqrt()[..., None]
            )
            groups.append(
                {k: normalize(runs(own, k), dim=2) for k in {x[axis] for x in self.shapes}}
            )
        return {(a, b): groups[0][a] @ groups[1][b].mT for a, b in self.shapes}
