"""Small networks that tell a corpus's pairs from noise, although some of those are noise too."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from torchalign.tasks.filtering.noise import KINDS

NETWORKS, HIDDEN = 4, 64
ROUNDS, STEPS, BATCH, RATE, DECAY = 5, 160, 128, 0.01, 1e-3
SUSPECT = 0.2
"""Real pairs are not trained on where noise accounts for this share of those with like odds."""
CAUTION = 0.95
"""The estimate of the noise errs upwards, and every error of that kind would cost clean pairs."""
LOST = 0.035
"""The most that is rejected of the pairs which are reckoned to be clean."""
MISSED = 0.02
"""Fewer are rejected if that lets no more of the synthetic noise through than this."""


class Classifier:
    """Its examples are real pairs, of kind 0, and then noise made from the real ``parents``.

    Each round estimates how much noise the real pairs hold, and the next trains without the
    suspects and their offspring. Every example is left out of one network, whose odds for it go
    into those estimates and into the threshold.
    """

    def __init__(
        self, features: NDArray, kinds: NDArray, parents: NDArray, random: Generator
    ) -> None:
        self._mean, self._scale = features.mean(0), features.std(0) + 1e-3
        inputs, real, folds = self._inputs(features), kinds == 0, parents[:, 0] % NETWORKS
        sizes = (NETWORKS, inputs.shape[1], HIDDEN), (NETWORKS, HIDDEN, KINDS)
        self._layers = [random.normal(0, x[1] ** -0.5, x).astype(np.float32) for x in sizes]
        clean = np.ones(real.sum())
        for turn in range(ROUNDS):
            weights = clean[parents].min(1)
            weights = weights / np.where(real, weights[real].sum(), weights[~real].sum())
            self._train(inputs, kinds, weights * (folds != np.arange(NETWORKS)[:, None]), random)
            odds, guesses = _odds(self._logits(inputs)[folds, np.arange(len(folds))])
            if turn:
                noise = _noise(odds, guesses, kinds, weights, 0.5)
                suspects = _suspects(odds[real], odds[~real], noise[~real])
            else:  # Noise that is trained on as clean stays hidden, so begin with too many.
                suspects = odds[real] > np.median(odds[real])
            clean = np.where(suspects, 1e-3, 1)
        estimates = [_noise(odds, guesses, kinds, weights, x) for x in (0.1, 0.25, 0.5)]
        self._threshold = _threshold(odds, real, weights, CAUTION * min(estimates, key=np.sum))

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
        """Adam on the cross-entropy. Loading torch's optimisers would take longer than this runs."""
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


def _suspects(real: NDArray, synthetic: NDArray, noise: NDArray, bins: int = 25) -> NDArray:
    edges = np.quantile(real, np.arange(1, bins) / bins)
    expected = np.bincount(edges.searchsorted(synthetic), noise, bins) * bins
    return np.maximum.accumulate(expected >= SUSPECT)[edges.searchsorted(real)]


def _threshold(odds: NDArray, real: NDArray, weights: NDArray, noise: NDArray) -> float:
    order = np.argsort(odds, kind="stable")
    kept = (real / real.sum() - noise)[order].cumsum() / (1 - noise.sum())
    least = odds[order][np.argmax(kept >= 1 - LOST)]
    return max(least, _quantile(odds[~real], weights[~real], MISSED))


def _quantile(values: NDArray, weights: NDArray, share: float) -> float:
    if not weights.any():
        return np.inf
    order = np.argsort(values, kind="stable")
    return values[order][weights[order].cumsum().searchsorted(share * weights.sum())]
