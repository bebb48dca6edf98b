"""The default method: the log-odds that lines translate each other, and are not unrelated."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.specs.recurrence import Step
from torchalign.tasks.sentences.embeddings import Embedded
from torchalign.tasks.sentences.features import PARAGRAPH, WALL, Text
from torchalign.tasks.sentences.lexical import Entry, Lexicon
from torchalign.tasks.sentences.methods import ACROSS_PARAGRAPHS, MEAN, Method
from torchalign.tasks.sentences.punctuation import Punctuation
from torchalign.tasks.sentences.window_batch import WindowBatch, bead_gains

SHAPES, LENGTHS, WORDS, JOINTS, EDGES = 0.8, 1.0, 0.38, 1.5, 0.7
"""The weight of each kind of evidence. Words count in both directions, and are not independent."""
BESIDE_EMBEDDINGS = 0.45
"""Embeddings tell much of what shapes, lengths and words do, which then count so much less."""
MANY_TO_MANY = -0.5
"""Such a bead also fits wherever two smaller ones are right."""
SATURATION = 4.0
"""A line's words gain only logarithmically beyond so many nats: one phrase can bring many."""
FREEDOM = 7.0
"""Differences in length follow Student's t."""
ALONE, LONGER = {1: -5.6, 4: -8.0, 16: -9.0}, -1.2
"""The scores of so many unpaired lines in a row, and the weight of a single one's log-length."""
USUAL_SHAPES, USUAL_JOINTS = 50, 8
"""The beads that the usual priors count for, beside those of the documents."""


class LogOdds(Method):
    variance = 4.0

    def __init__(
        self,
        texts: tuple[Text, Text],
        longest: int,
        device: torch.device,
        entries: list[Entry],
        embedded: Embedded | None = None,
    ) -> None:
        super().__init__((texts[0].blended(), texts[1].blended()), longest, device)
        self.shapes += [(2, 3), (3, 2)] * (longest > 2)
        self.lexicon = Lexicon(texts[0].words, texts[1].words, entries)
        self._punctuation, self._embedded = Punctuation(texts), embedded
        self._longest, self._weight = longest, 1.0 if embedded is None else BESIDE_EMBEDDINGS
        self.assume(self.ratio)

    def assume(self, ratio: float) -> None:
        """The usual priors of shapes are tilted until they give the lines that this implies."""
        super().assume(ratio)
        a, b = np.array(self.shapes).T
        usual = np.array([_usual_prior(*x) for x in self.shapes])
        tilted = usual * np.exp(np.linspace(-1.5, 1.5, 61)[:, None] * (b - a))
        lines = ratio * self._means[0] / self._means[1]
        best = tilted[np.abs(np.log(tilted @ b / (tilted @ a) / lines)).argmin()]
        self._priors = self._usual = best / best.sum()

    def scores(self, windows: NDArray) -> dict[Step, Tensor]:
        frame, moves = WindowBatch(windows, self.device), super().scores(windows)
        first, last = (EDGES * x for x in self._punctuation.gains(frame))
        words = self.lexicon.gains(self.texts, frame, self._longest)
        forward, reverse = (_saturated(x).mul_(WORDS * self._weight) for x in words)
        for (a, b), gain in bead_gains(forward, reverse, self.shapes).items():
            score = moves[a, b].add_(gain).add_(last[:, a - 1 :, b - 1 :])
            score.add_(first[:, : score.shape[1], : score.shape[2]])
        if self._embedded is not None:
            for shape, gain in self._embedded.gains(frame, self.shapes).items():
                moves[shape].add_(gain)
        return moves

    def learn(self, boxes: NDArray, posteriors: NDArray) -> None:
        super().learn(boxes, posteriors)
        self._punctuation.learn(boxes, posteriors)
        steps = boxes[:, 2:] - boxes[:, :2]
        counts = np.array([posteriors @ (steps == x).all(1) for x in self.shapes])
        counts = counts + USUAL_SHAPES * self._usual
        self._priors = counts / counts.sum()
        usual = np.exp(ACROSS_PARAGRAPHS * (np.arange(WALL) == PARAGRAPH))
        for axis, text in enumerate(self.texts):
            starts, stops = boxes[:, axis::2].T
            begun, ended = (np.bincount(x, posteriors, len(text.joints)) for x in (starts, stops))
            spanned = ((begun - ended).cumsum() - begun).clip(0)
            inner, outer = (np.bincount(text.joints, x, WALL + 1)[:WALL] for x in (spanned, begun))
            expected = outer * (inner.sum() + 1) / (outer.sum() + 5)
            odds = (inner + USUAL_JOINTS * usual) / (expected + USUAL_JOINTS)
            self._joints[axis, :WALL] = JOINTS * np.log(odds)

    def _variance(self, squares: NDArray, weights: NDArray) -> float:
        variance = self.variance
        for _ in range(10):  # EM, in which an outlier gets little weight
            damped = squares * (FREEDOM + 1) / (FREEDOM + squares / variance)
            variance = super()._variance(damped, weights)
        return variance

    def _paired(self, a: int, b: int, n: Tensor, m: Tensor) -> Tensor:
        spread, power = (n + m).mul_(FREEDOM * self.variance / 2), (FREEDOM + 1) / 2
        scale = math.lgamma(power) - math.lgamma(FREEDOM / 2) - math.log(math.pi) / 2
        score = (n - m).square_().div_(spread).log1p_().mul_(-power).sub_(spread.log_(), alpha=0.5)
        score.add_(scale - self._by_chance(0, a, n) / 2).sub_(self._by_chance(1, b, m) / 2)
        prior = SHAPES * math.log(self._priors[self.shapes.index((a, b))])
        prior += MANY_TO_MANY * (min(a, b) > 1)
        return score.mul_(LENGTHS * self._weight).add_(prior * self._weight)

    def _by_chance(self, axis: int, count: int, length: Tensor) -> Tensor:
        """The log-density of the length of so many lines, each from a gamma distribution."""
        shape, rate = 2.0 * count, 2.0 / (self._means[axis] * self._scale(axis))
        scale = shape * math.log(rate) - math.lgamma(shape)
        return (shape - 1) * length.log() - rate * length + scale

    def _unpaired(self, length: Tensor, count: int) -> Tensor:
        if count > 1:
            return torch.full_like(length, ALONE[count] * self._weight)
        return (ALONE[1] + LONGER * (length.clamp(min=3) / MEAN).log()) * self._weight


def _usual_prior(a: int, b: int) -> float:
    if min(a, b) > 1:
        return 0.03 / (a + b - 3) ** 2.5
    return 0.1 / (a + b - 2) ** 2.5 if a + b > 2 else 0.7


def _saturated(gains: Tensor) -> Tensor:
    """By asinh, whose own function is several times slower on the CPU."""
    size = gains.abs().div_(SATURATION)
    return size.square().add_(1).sqrt_().add_(size).log_().mul_(SATURATION).copysign_(gains)
