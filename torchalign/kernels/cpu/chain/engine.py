"""Chains on the CPU: by `scaled` where that is safe, and otherwise in `logarithms`."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.chain import known_path, logarithms, scaled
from torchalign.kernels.cpu.chain.products import BLOCK, ROWS
from torchalign.kernels.cpu.chain.scaled import Tables, tables_of
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.cpu.simd.lanes import WIDTH, aligned
from torchalign.kernels.reference.chain import engine as reference
from torchalign.kernels.specs.chains import Chains, Counts

GROUP_VALUES = 1 << 21
"""Steps × states. Long sequences advance in smaller groups, to bound the workspace."""

path, count_path = known_path.path, known_path.count_path
hessian_product, sample, topk = reference.hessian_product, reference.sample, reference.topk
precision, vjp = reference.precision, reference.vjp


def total(chains: Chains) -> Tensor:
    return _solve(chains, None)[0]


def expect(chains: Chains, weights: Tensor, apart: bool = False) -> tuple[Tensor, Counts]:
    totals, counts = _solve(chains, weights.contiguous().numpy(), apart)
    found = [np.ascontiguousarray(x[..., : chains.table.shape[1]]) for x in counts[:4]]
    if chains.transition.dim() == 4:
        found[1] = found[1][: chains.transition.shape[:2].numel()].reshape(chains.transition.shape)
    return totals, Counts(*map(torch.from_numpy, found))


def tables(chains: Chains) -> tuple[Tensor, Tensor]:
    logs, rows, lengths = _arrays(chains)
    found = np.full((2, *rows.shape, chains.table.shape[1]), -np.inf)
    for b, n in enumerate(lengths):
        if n:
            logarithms.sweep(logs, rows[b, :n], b, found[0, b], found[1, b])
    return torch.from_numpy(found[0]), torch.from_numpy(found[1].copy())


def best(chains: Chains) -> tuple[Tensor, Tensor]:
    logs, rows, lengths = _arrays(chains)
    scores, states = np.zeros(len(rows)), np.full(rows.shape, -1)

    def run(thread: int, threads: int) -> None:
        values = np.empty((rows.shape[1], logs.table.shape[1]))
        logarithms.viterbi(logs, rows, lengths, values, scores, states, thread, threads)

    share(run, _work(chains))
    broken = _has_nan(chains)  # a maximum may pass over it
    scores[broken], states[broken] = math.nan, -1
    return torch.from_numpy(scores), torch.from_numpy(states)


def _has_nan(chains: Chains) -> NDArray:
    start, transition, end, table = (np.isnan(x.numpy()) for x in chains[:4])
    rows, lengths = chains.rows.numpy(), chains.lengths.numpy()
    real, found = np.arange(rows.shape[1]) < lengths[:, None], np.zeros(len(rows), np.bool_)
    if table.any():
        found |= (table.any(1)[rows] & real).any(1)
    between = transition.any((-2, -1))
    found |= (between & real[:, 1:]).any(1) if transition.ndim == 4 else between
    return (found | start.any(1) | end.any(1)) & (lengths > 0)


def _work(chains: Chains) -> int:
    return min(len(chains.rows) - 1, 1) * chains.rows.numel() * chains.table.shape[1]


def _blocks(shape: tuple[int, ...], value: float | None = None) -> NDArray:
    """Rows are padded to whole blocks. In all but tiny arrays, they begin on lines of cache."""
    shape = *shape[:-1], shape[-1] + -shape[-1] % BLOCK
    size = math.prod(shape)
    result = np.empty(shape) if size < 128 else aligned(size // WIDTH, np.float64).reshape(shape)
    if value is not None:
        result.fill(value)
    return result


def _padded(x: NDArray, value: float) -> NDArray:
    result = _blocks(x.shape, value)
    result[..., : x.shape[-1]] = x
    return result


def _arrays(chains: Chains) -> tuple[Tables, NDArray, NDArray]:
    *scores, steps = tables_of(chains)
    logs = Tables._make([*(_padded(x, -math.inf) for x in scores), steps])
    return logs, chains.rows.contiguous().numpy(), chains.lengths.contiguous().numpy()


def _probabilities(scores: NDArray) -> tuple[NDArray, NDArray]:
    """Padded and relative to the largest of each first index, and the logarithms of those."""
    own = scores if scores.ndim == 3 else scores.reshape(len(scores), 1, scores.shape[1])
    probs, tops = _blocks(scores.shape), np.empty(len(scores))
    scaled.exponentiate(own, probs.reshape(*own.shape[:2], probs.shape[-1]), tops)
    return probs, tops


def _solve(chains: Chains, wanted: NDArray | None, apart: bool = False) -> tuple[Tensor, Tables]:
    weights, given = np.zeros(0) if wanted is None else wanted, tables_of(chains)
    rows, lengths = chains.rows.contiguous().numpy(), chains.lengths.contiguous().numpy()
    parts, tops = zip(*map(_probabilities, given[:4]), strict=True)
    probs, totals = Tables._make([*parts, given.steps]), np.zeros(len(rows))
    (steps, width), states = (rows.shape[1], probs.table.shape[1]), chains.table.shape[1]
    transposed = _padded(parts[1][..., :states].swapaxes(1, 2), 0.0)
    order = (-lengths).argsort(kind="stable")[: np.count_nonzero(lengths)]
    job = scaled.Job(
        probs, transposed, Tables._make([*tops, 0]), rows, lengths, order, weights, totals
    )
    own = [apart, apart or bool(given.steps), apart, not chains.shared]
    sizes = [len(rows) if own[k] and k < 3 and len(x) == 1 else len(x) for k, x in enumerate(parts)]
    shapes = [(n * (wanted is not None), *x.shape[1:]) for n, x in zip(sizes, parts, strict=True)]
    counts = Tables._make([*(_blocks(x, 0.0) for x in shapes), given.steps])
    together = not own[1] and len(probs.transition) == 1
    most = min(ROWS, 1 + GROUP_VALUES // max(steps * width, 1)) if together else 1

    def run(thread: int, threads: int) -> Tables:
        fresh = (
            x if own[k] or not thread else _blocks(x.shape, 0.0) for k, x in enumerate(counts[:4])
        )
        mine = Tables._make([*fresh, given.steps])
        group = min(most, -(-len(order) // threads))
        scaled.sweep(job, mine, scaled.Work.of(steps, group, width), thread, threads)
        return mine

    for other in share(run, _work(chains))[1:]:
        for mine, theirs in zip(counts[:4], other[:4], strict=True):
            if mine is not theirs:
                mine += theirs
    if len(weights):  # a step of padding has no count, whatever its scores are
        pairs = counts.transition
        np.multiply(pairs, probs.transition, out=pairs, where=pairs != 0)
    if len(unsure := np.flatnonzero(np.isnan(totals))):
        logs, sums = _arrays(chains)[0], np.empty((2, steps, states))
        for b in unsure:
            own_rows = rows[b, : lengths[b]]
            totals[b] = logarithms.sweep(logs, own_rows, b, sums[0], sums[1])
            if len(weights) and totals[b] != -math.inf:
                logarithms.count(logs, own_rows, b, sums[0], sums[1], totals[b], weights[b], counts)
    return torch.from_numpy(totals), counts
