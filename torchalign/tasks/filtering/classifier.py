"""Small networks that tell a corpus's pairs from noise, although some of those are noise too."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from torchalign.tasks.filtering.features import SIGNS
from torchalign.tasks.filtering.noise import KINDS

NETWORKS, HIDDEN = 4, 64
ROUNDS, STEPS, BATCH, RATE, DECAY = 4, 160, 128, 0.01, 1e-3
MARGIN = 0.1
"""This share of the real pairs is not trained on, beyond the estimated noise. Noise that is once
trained on as clean stays hidden."""
CAUTION = 0.9
"""The threshold reckons with only so much of that estimate, as too high a one costs clean pairs."""
TAIL = 0.78
"""In their tail, clean pairs thin out by at least this factor for each unit of log-odds."""
LOST = 0.027
"""The most that is rejected of the pairs which are reckoned to be clean."""
MISSED = 0.02
"""Fewer are rejected if that lets no more of the synthetic noise through than this."""


class Classifier:
    """Its examples are real pairs, of kind 0, and then noise made from the real ``parents``.

    The first round trains on the better half of the real pairs, by the plainest signs of noise.
    Each round estimates how much noise they hold, and the next trains without that many and the
    noise made from them. Every example is left out of one network, whose odds for it go into the
    estimates.
    """

    def __init__(
        self, features: NDArray, kinds: NDArray, parents: NDArray, random: Generator
    ) -> None:
        self._mean, self._scale = features.mean(0), features.std(0) + 1e-3
        inputs, real, folds = self._inputs(features), kinds == 0, parents[:, 0] % NETWORKS
        sizes = (NETWORKS, inputs.shape[1], HIDDEN), (NETWORKS, HIDDEN, KINDS)
        self._layers = [random.normal(0, x[1] ** -0.5, x).astype(np.float32) for x in sizes]
        doubts, share = inputs[real, :SIGNS].sum(1), 0.5
        for _ in range(ROUNDS):
            weights = np.where(doubts > np.quantile(doubts, share), 1e-3, 1)[parents].min(1)
            weights /= np.where(real, weights[real].sum(), weights[~real].sum())
            self._train(inputs, kinds, weights * (folds != np.arange(NETWORKS)[:, None]), random)
            odds, guesses = _odds(self._logits(inputs)[folds, np.arange(len(folds))])
            noise = _noise(odds, guesses, kinds, weights, 0.25)
            doubts, share = odds[real], max(1 - noise.sum() - MARGIN, 0.3)
        noise = min(noise, _noise(odds, guesses, kinds, weights, 0.5), key=np.sum)
        self._threshold = _threshold(odds, real, weights, CAUTION * noise)

    def __call__(self, features: NDArray) -> NDArray:
        """Each pair's kind of noise, or 0."""
        odds, guesses = _odds(self._logits(self._inputs(features)).mean(0))
        return guesses * (odds > self._threshold)

    def _inputs(self, features: NDArray) -> NDArray:
        scaled = ((features - self._mean) / self._scale).clip(-5, 5)
        return np.pad(scaled, ((0, 0), (0, 1)), constant_values=1)

    def _logits(self, inputs: NDArray) -> NDArray:
        return (inputs @ self._layers[0]).clip(0) @ self._layers[1]

    def _train(self, inputs: NDArray, kinds: NDArray, weights: NDArray, random: Generator) -> None:
        """Adam on the cross-entropy. torch's optimisers take longer to load than this runs."""
        first, second = self._layers
        moments = [np.zeros((2, *x.shape), x.dtype) for x in self._layers]
        batches = [random.choice(len(x), (STEPS, BATCH), p=x / x.sum()) for x in weights]
        for step, batch in enumerate(np.stack(batches, 1)):
            hidden = np.maximum((rows := inputs[batch]) @ first, 0)
            errors = np.exp((hidden @ second).clip(-30, 30))
            errors /= errors.sum(2, keepdims=True)
            errors -= kinds[batch, None] == np.arange(KINDS)
            back = errors @ second.swapaxes(1, 2) * (hidden > 0)
            gradients = rows.swapaxes(1, 2) @ back, hidden.swapaxes(1, 2) @ errors
            for layer, total, (mean, square) in zip(self._layers, gradients, moments, strict=True):
                gradient = total / BATCH + DECAY * layer
                mean += 0.1 * (gradient - mean)
                square += max(0.01, 1 / (step + 1)) * (gradient**2 - square)
                layer -= RATE * (1 - step / STEPS) * mean / (np.sqrt(square) + 1e-8)


def _odds(logits: NDArray) -> tuple[NDArray, NDArray]:
    """The log-odds that each pair is noise, and its likeliest kind if so."""
    return np.logaddexp.reduce(logits[:, 1:], 1) - logits[:, 0], 1 + logits[:, 1:].argmax(1)


def _noise(
    odds: NDArray, guesses: NDArray, kinds: NDArray, weights: NDArray, level: float
) -> NDArray:
    """For each synthetic example, the share of the real pairs that it stands for.

    Few clean pairs have odds above a quantile of those of a kind of noise. The real pairs that do
    are matched to a mixture of the kinds, by EM.
    """
    real = kinds == 0
    shares = weights * ~real / np.bincount(kinds, weights)[kinds]
    least = np.array([_quantile(odds[kinds == k], shares[kinds == k], level) for k in range(KINDS)])
    plain = odds > least[guesses]
    found = np.bincount(guesses[plain & real], minlength=KINDS) / real.sum()
    table, amounts = np.zeros((KINDS, KINDS)), np.ones(KINDS)
    np.add.at(table, (kinds[plain], guesses[plain]), shares[plain])
    for _ in range(200):
        amounts *= table @ (found / (amounts @ table + 1e-12)) / (table.sum(1) + 1e-12)
    return shares * amounts[kinds] * min(1, 0.9 / (amounts.sum() + 1e-12))


def _threshold(odds: NDArray, real: NDArray, weights: NDArray, noise: NDArray) -> float:
    """From the density of the clean pairs' odds, which is that of the real ones less the noise.

    Noise of a kind that was not foreseen shows as too thick a tail, and is cut off.
    """
    grid, bell = np.arange(-300, 300) / 10, np.exp(-((np.arange(-30, 31) / 7) ** 2) / 2)
    counts = np.bincount(grid[:-1].searchsorted(odds), real - noise * real.sum(), len(grid))
    clean = np.convolve(counts, bell / bell.sum(), "same").clip(0)
    tail = grid >= _quantile(odds[real], weights[real], 0.8)
    thinning = TAIL ** grid[tail]
    most = np.minimum.accumulate((clean[tail] + 0.1) / thinning) * thinning
    clean[tail] = np.minimum(clean[tail], most)
    return max(_quantile(grid, clean, 1 - LOST), _quantile(odds[~real], weights[~real], MISSED))


def _quantile(values: NDArray, weights: NDArray, share: float) -> float:
    if not weights.any():
        return np.inf
    order = np.argsort(values, kind="stable")
    return values[order][weights[order].cumsum().searchsorted(share * weights.sum())]
