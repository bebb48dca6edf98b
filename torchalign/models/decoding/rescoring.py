"""Decoding with the transducer's tables and its network together.

The network's chunk probabilities steer the tables' beam search. Each output that the search finds
is then scored by the network, over all of its alignments. A weighted sum of the two ranks it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.specs.automata import Automaton
from torchalign.models.decoding.joint_ngrams import Candidates, JointNGrams
from torchalign.models.decoding.network import Network

CANDIDATES = 16
WIDER = 6.0
"""The network may prefer what the tables put far behind, so the beam keeps more."""
LONGEST_WORD = 100
"""A lattice's size grows with the square of this. Longer words are left to the tables."""
CELLS, LOGITS = 1 << 15, 1 << 23
"""The most in a batch's lattices."""
PRIOR_WEIGHT = 0.45
"""Of a word list. The two models' weights also shrink their scores, to about as much."""


class Weights(NamedTuple):
    tables: float = 0.5
    network: float = 0.0
    chunks: float = 0.0
    """Of the network's chunks, in the search for candidates."""


def rescored(
    tables: JointNGrams,
    network: Network,
    weights: Weights,
    words: list[list[int]],
    count: int,
    listed: Automaton | None,
) -> Candidates:
    with network.computing(gradients=False):
        found, logs = scored(tables, network, weights.chunks, words, count, listed)
    scores = weights.tables * found.scores + weights.network * logs
    return found._replace(scores=scores, priors=PRIOR_WEIGHT * found.priors)


def scored(
    tables: JointNGrams,
    network: Network,
    steering: float,
    words: list[list[int]],
    count: int,
    listed: Automaton | None,
) -> tuple[Candidates, NDArray]:
    """The tables' candidates, and the network's log-probability of each."""
    device, lengths = network.choices.device, np.array([*map(len, words)])
    starts, groups = lengths.cumsum() - lengths, []
    biases = np.zeros((lengths.sum(), network.choices.shape[1]), np.float32)
    for length in np.unique(lengths[lengths <= LONGEST_WORD]):
        group = np.flatnonzero(lengths == length)
        letters = torch.tensor([words[k] for k in group], device=device)
        groups.append((group, states := network.read(letters)))
        chunks = network.chunk_logs(states, letters).cpu().numpy()
        biases[starts[group, None] + np.arange(length)] = steering * chunks
    found = tables.candidates(words, max(count, CANDIDATES), listed, biases, WIDER)
    logs = np.zeros(len(found.owners))
    for group, states in groups:
        own = np.flatnonzero(np.isin(found.owners, group))
        for batch in parts(network, own, states.shape[1], found.outputs[own]):
            rows, owners = np.unique(group.searchsorted(found.owners[batch]), return_inverse=True)
            outputs = as_ids(trimmed(found.outputs[batch]), device)
            values = network.output_logs(
                states[as_ids(rows, device)], outputs, as_ids(owners, device)
            )
            logs[batch] = values.cpu().numpy()
    return found, logs


def parts(network: Network, numbers: NDArray, rows: int, outputs: NDArray) -> Iterator[NDArray]:
    """``numbers`` in parts whose lattices are within `CELLS` and `LOGITS`, or in ones."""
    cells = rows * (np.count_nonzero(outputs, axis=1).max(initial=0) + 1)
    size = max(1, min(CELLS, LOGITS // network.operations) // cells)
    return (numbers[k : k + size] for k in range(0, len(numbers), size))


def trimmed(outputs: NDArray) -> NDArray:
    return outputs[:, : np.count_nonzero(outputs, axis=1).max()]


def as_ids(array: NDArray, device: torch.device) -> Tensor:
    return torch.as_tensor(array, dtype=torch.int64, device=device)
