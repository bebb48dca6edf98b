"""The score of one given path for each sequence, and its counts: the other half of a CRF's loss."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.chain.scaled import Tables, matrix, tables_of
from torchalign.kernels.cpu.runtime.jit import kernel
from torchalign.kernels.specs.chains import Chains, Counts


def path(chains: Chains, states: Tensor) -> Tensor:
    """[B]: the score of states [B, T]."""
    return torch.from_numpy(_visit(chains, tables_of(chains), states, np.zeros(len(states))))


def count_path(chains: Chains, states: Tensor, weights: Tensor, counts: Counts) -> None:
    """Add the weights [B] to the counts of what states [B, T] use. The counts are contiguous."""
    _visit(chains, tables_of(counts), states, weights.contiguous().numpy())


def _visit(chains: Chains, tables: Tables, states: Tensor, weights: NDArray) -> NDArray:
    arrays = (x.contiguous().numpy() for x in (chains.rows, chains.lengths, states))
    _follow(tables, *arrays, weights, totals := np.zeros(len(weights)))
    return totals


@kernel
def _follow(
    tables: Tables,
    rows: NDArray,
    lengths: NDArray,
    states: NDArray,
    weights: NDArray,
    totals: NDArray,
) -> None:
    """Sum the entries along each path, and add its weight to them."""
    for b, n in enumerate(lengths):
        for t in range(n):
            if not 0 <= states[b, t] < tables.table.shape[1]:
                totals[b] = -math.inf
                break
            entering = tables.start[b % len(tables.start)]
            if t:
                entering = tables.transition[matrix(tables, b, t), states[b, t - 1]]
            used = entering, tables.table[rows[b, t]], tables.end[b % len(tables.end)]
            for k in range(2 + (t == n - 1)):
                totals[b] += used[k][states[b, t]]
                if weights[b]:
                    used[k][states[b, t]] += weights[b]
