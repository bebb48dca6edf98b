"""Trains the transducer's network on aligned pairs, and its weight on some that are held out."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor

from torchalign.errors import warn
from torchalign.models.decoding.joint_ngrams import Aligned, JointNGrams
from torchalign.models.decoding.network import Network
from torchalign.models.decoding.rescoring import (
    CANDIDATES,
    LONGEST_WORD,
    Weights,
    as_ids,
    parts,
    scored,
    trimmed,
)
from torchalign.process_group import ProcessGroup
from torchalign.training import descent
from torchalign.training.checkpoints import Checkpoint

CHUNK_WEIGHT = 0.5
"""Of the chunks' loss, against 1 for the two edit transducers together."""
SIZES = 800, 8_000, 100_000
"""Numbers of pairs. The settings below are for these, and are interpolated between them."""
EPOCHS = 60, 18, 12
BATCH = 24, 64, 192
WIDTH = 128, 128, 192
DROPOUT = 0.4, 0.3, 0.15
WEIGHT_DECAY = 0.1, 0.1, 0.03
HELD_OUT = 0.1, 0.04, 0.01
"""The share of the words."""
STEERING = 0.5
"""The weight of the network's chunks in the search, if the network counts as much as the tables."""
SHRINKAGE = 4.0
"""How hard the weights are drawn towards the tables alone. It matters if few words are held out."""
LEAST_GAIN = 1.0
"""In nats over all held-out words. Less may be chance, by Akaike's criterion."""


class Examples:
    """The pairs as padded rows. A word is held out with all of its outputs, or with none."""

    def __init__(self, aligned: Aligned) -> None:
        lengths = np.diff(aligned.offsets)
        self.usable = lengths <= LONGEST_WORD
        if count := np.count_nonzero(~self.usable):
            warn(f"words of more than {LONGEST_WORD} letters ({count:,}) train only the tables")
        aligned, self.lengths = aligned.only(self.usable), lengths[self.usable]
        self.letters = _rows(aligned.reads[aligned.chunks], self.lengths)
        self.answers = _rows(aligned.answers(), self.lengths)
        symbols, offsets = aligned.outputs()
        self.outputs = _rows(symbols, np.diff(offsets))
        words, owners = np.unique(self.letters, axis=0, return_inverse=True)
        order = np.random.default_rng(0).permutation(len(words))
        wanted = max(int(len(words) * self.setting(HELD_OUT)), 1)
        self.held = order[owners.ravel()] < min(wanted, len(words) - 1)

    def setting(self, values: tuple[float, ...]) -> float:
        return float(np.interp(np.log(len(self.lengths) or 1), np.log(SIZES), values))

    @property
    def width(self) -> int:
        """Of a network that suits so many pairs, in whole vectors of floats."""
        return 16 * round(self.setting(WIDTH) / 16)

    @property
    def kept(self) -> NDArray:
        """For each of the aligned pairs, whether it is not held out."""
        kept = np.ones_like(self.usable)
        kept[self.usable] = ~self.held
        return kept

    def held_out(self) -> dict[tuple, set[tuple]]:
        """Each such word, with its outputs."""
        found = defaultdict(set)
        for word, output in zip(self.letters[self.held], self.outputs[self.held], strict=True):
            found[tuple(word[word > 0].tolist())].add(tuple(output[output > 0].tolist()))
        return found

    def by_length(self, numbers: NDArray) -> Iterator[NDArray]:
        lengths = self.lengths[numbers]
        return (numbers[lengths == length] for length in np.unique(lengths))


def train_network(
    network: Network,
    examples: Examples,
    epochs: int | None,
    process_group: ProcessGroup,
    checkpoint: Checkpoint | None,
) -> None:
    device, size = network.choices.device, round(examples.setting(BATCH))
    network.dropout = examples.setting(DROPOUT)

    def batches(random: np.random.Generator) -> list[NDArray]:
        groups = examples.by_length(random.permutation(np.flatnonzero(~examples.held)))
        found = [x for group in groups for x in np.array_split(group, -(-len(group) // size))]
        return [found[k] for k in random.permutation(len(found))]

    def logs(batch: NDArray, generator: Generator | None) -> Iterator[tuple[Tensor, Tensor]]:
        """The log-likelihoods of the outputs and of the chunks, a part of the batch at a time."""
        length = examples.lengths[batch[0]]
        for part in parts(network, batch, length + 1, examples.outputs[batch]):
            rows = examples.letters[part, :length], examples.answers[part, :length, None]
            letters, answers = (as_ids(x, device) for x in rows)
            states = network.read(letters, generator)
            outputs = as_ids(trimmed(examples.outputs[part]), device)
            yield (
                network.output_logs(states, outputs, generator=generator).sum(),
                network.chunk_logs(states, letters).gather(2, answers).sum(),
            )

    def losses(batch: NDArray, generator: Generator) -> Iterator[Tensor]:
        return (-(x + CHUNK_WEIGHT * y) / size for x, y in logs(batch, generator))

    @torch.no_grad()
    def held_out() -> float:
        groups = examples.by_length(np.flatnonzero(examples.held))
        total = sum(x for group in groups for x, _ in logs(group, None))
        return float(total) / max(int(examples.held.sum()), 1)

    epochs = round(examples.setting(EPOCHS)) if epochs is None else epochs
    steps = network, network.matrices, batches, losses, held_out
    decay = examples.setting(WEIGHT_DECAY)
    with network.computing(gradients=True):
        descent.train(descent.Run(*steps, epochs, decay, process_group, checkpoint))


def _rows(values: NDArray, lengths: NDArray) -> NDArray:
    rows = np.zeros((len(lengths), lengths.max(initial=0)), np.int32)
    rows[np.arange(rows.shape[1]) < lengths[:, None]] = values
    return rows


def fit_weights(tables: JointNGrams, network: Network, right: dict[tuple, set[tuple]]) -> Weights:
    """Those that make the right outputs likeliest, for words that neither model was trained on."""
    weights, words = Weights(), [[*word] for word in right]
    answers = [*right.values()]
    # First the network must show, against the tables alone, that it is fit to steer the search.
    for last in (False, True) if words else ():
        with network.computing(gradients=False):
            found, logs = scored(tables, network, weights.chunks, words, CANDIDATES, None)
        outputs = (tuple(row[row > 0].tolist()) for row in found.outputs)
        hits = np.array([x in answers[k] for k, x in zip(found.owners, outputs, strict=True)])
        own = _likeliest(np.stack([found.scores, logs], 1), found.owners, hits)
        weights = Weights(*own, weights.chunks if last else STEERING * min(own[1] / own[0], 2))
    return weights


def _likeliest(features: NDArray, owners: NDArray, hits: NDArray) -> tuple[float, float]:
    """The two weights of a log-linear model of which candidates are right, from a grid."""
    kept = np.isin(owners, owners[hits])
    features, owners, hits = features[kept], owners[kept], hits[kept]
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))

    def loss(weights: tuple[float, float]) -> float:
        scores = features @ weights
        every, right = (
            np.logaddexp.reduceat(x, firsts) for x in (scores, np.where(hits, scores, -np.inf))
        )
        penalty = SHRINKAGE * np.square(np.subtract(weights, Weights()[:2])).sum()
        return (every - right).sum() + penalty + LEAST_GAIN * (weights[1] > 0)

    return min(((a / 20, b / 20) for a in range(1, 21) for b in range(21)), key=loss)
