"""Chains on the CPU: by `scaled` where that is safe, and otherwise here in logarithms."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.chain import scaled
from torchalign.kernels.cpu.chain.scaled import BLOCK, FLOOR, Tables
from torchalign.kernels.cpu.runtime.jit import helper, kernel
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.cpu.simd.lanes import larger
from torchalign.kernels.cpu.simd.registers import load, store
from torchalign.kernels.specs.chains import Chains, Counts


def total(chains: Chains) -> Tensor:
    return _solve(chains, None)[0]


def expect(chains: Chains, weights: Tensor) -> tuple[Tensor, Counts]:
    totals, counts = _solve(chains, weights.contiguous().numpy())
    states = chains.table.shape[1]
    return totals, Counts(*(torch.from_numpy(x)[..., :states].contiguous() for x in counts))


def tables(chains: Chains) -> tuple[Tensor, Tensor]:
    logs, rows, lengths = _arrays(chains)
    found = np.full((2, *rows.shape, chains.table.shape[1]), -np.inf)
    for b, n in enumerate(lengths):
        if n:
            _in_logs(logs, rows[b, :n], b, found[0, b], found[1, b])
    return torch.from_numpy(found[0]), torch.from_numpy(found[1].copy())


def best(chains: Chains) -> tuple[Tensor, Tensor]:
    logs, rows, lengths = _arrays(chains)
    scores, states = np.zeros(len(rows)), np.full(rows.shape, -1)

    def run(thread: int, threads: int) -> None:
        values = np.empty((rows.shape[1], logs.table.shape[1]))
        _viterbi(logs, rows, lengths, values, scores, states, thread, threads)

    share(run, _work(chains))
    return torch.from_numpy(scores), torch.from_numpy(states)


def _work(chains: Chains) -> int:
    return min(len(chains.rows) - 1, 1) * chains.rows.numel() * chains.table.shape[1]


def _padded(x: Tensor, value: float) -> NDArray:
    return torch.nn.functional.pad(x, (0, -x.shape[-1] % BLOCK), value=value).contiguous().numpy()


def _arrays(chains: Chains) -> tuple[Tables, NDArray, NDArray]:
    logs = Tables(*(_padded(x, -math.inf) for x in chains[:4]))
    return logs, chains.rows.contiguous().numpy(), chains.lengths.contiguous().numpy()


def _probabilities(scores: Tensor) -> tuple[Tensor, NDArray]:
    """Relative to the largest of each first index, and the logarithms of those."""
    tops = scores.amax(tuple(range(1, scores.dim())), True).nan_to_num(math.nan, math.nan, 0)
    probs = (scores - tops).clamp_(min=math.log(FLOOR)).exp_().masked_fill_(scores == -math.inf, 0)
    return probs, tops.flatten().numpy()


def _solve(chains: Chains, wanted: NDArray | None) -> tuple[Tensor, Tables]:
    weights = np.zeros(0) if wanted is None else wanted
    rows, lengths = chains.rows.contiguous().numpy(), chains.lengths.contiguous().numpy()
    parts, tops = zip(*map(_probabilities, chains[:4]), strict=True)
    probs, totals = Tables(*(_padded(x, 0) for x in parts)), np.zeros(len(rows))
    job = scaled.Job(probs, _padded(parts[1].mT, 0), rows, lengths, weights, totals)
    counts = Tables(*(np.zeros(x[:0].shape if wanted is None else x.shape) for x in probs))
    steps, width = rows.shape[1], probs.table.shape[1]

    def run(thread: int, threads: int) -> Tables:
        apart = (False, False, False, not chains.shared)
        own = Tables(
            *(
                x if y or not thread else np.zeros(x.shape)
                for x, y in zip(counts, apart, strict=True)
            )
        )
        sizes = steps * width, steps * width, steps + 1, scaled.CHUNK * width
        scaled.sweep(job, own, scaled.Work(*map(np.empty, sizes)), thread, threads)
        return own

    for own in share(run, _work(chains))[1:]:
        for mine, theirs in zip(counts, own, strict=True):
            if mine is not theirs:
                mine += theirs
    if len(weights):
        counts.transition[:] *= probs.transition
    emitted = tops[3][rows].sum(1, where=np.arange(steps) < lengths[:, None])
    totals += np.where(lengths > 0, tops[0] + tops[2] + (lengths - 1) * tops[1] + emitted, 0)
    if len(unsure := np.flatnonzero(np.isnan(totals))):
        logs, sums = _arrays(chains)[0], np.empty((2, steps, chains.table.shape[1]))
        for b in unsure:
            own_rows = rows[b, : lengths[b]]
            totals[b] = _in_logs(logs, own_rows, b, sums[0], sums[1])
            if len(weights) and totals[b] != -math.inf:
                _count(logs, own_rows, b, sums[0], sums[1], totals[b], weights[b], counts)
    return torch.from_numpy(totals), counts


@helper
def _log_sum(first: NDArray, second: NDArray, third: Any) -> float:
    """Of the sums of three rows. The last may be None."""
    top, total = -math.inf, 0.0
    for k in range(len(first)):
        value = first[k] + second[k] if third is None else first[k] + second[k] + third[k]
        if value > top:
            top, total = value, total * math.exp(top - value) + 1
        elif value != -math.inf:
            total += math.exp(value - top)
    return top + math.log(total)


@kernel
def _in_logs(logs: Tables, rows: NDArray, b: int, forward: NDArray, backward: NDArray) -> float:
    transition, n = logs.transition[b % len(logs.transition)], len(rows)
    for k in range(len(transition)):
        forward[0, k] = logs.start[b % len(logs.start), k] + logs.table[rows[0], k]
        backward[n - 1, k] = logs.end[b % len(logs.end), k]
    for t in range(1, n):
        for k in range(len(transition)):
            forward[t, k] = (
                _log_sum(forward[t - 1], transition[:, k], None) + logs.table[rows[t], k]
            )
            backward[n - 1 - t, k] = _log_sum(
                backward[n - t], transition[k], logs.table[rows[n - t]]
            )
    return _log_sum(forward[n - 1], backward[n - 1], None)


@kernel
def _count(
    logs: Tables,
    rows: NDArray,
    b: int,
    forward: NDArray,
    backward: NDArray,
    total: float,
    weight: float,
    counts: Tables,
) -> None:
    transition = logs.transition[b % len(logs.transition)]
    pairs = counts.transition[b % len(counts.transition)]
    for t, row in enumerate(rows):
        for k in range(len(pairs)):
            posterior = weight * math.exp(forward[t, k] + backward[t, k] - total)
            counts.table[row, k] += posterior
            counts.start[b % len(counts.start), k] += posterior * (t == 0)
            counts.end[b % len(counts.end), k] += posterior * (t == len(rows) - 1)
            onward = logs.table[row, k] + backward[t, k] - total
            for i in range(len(pairs) if t else 0):
                pairs[i, k] += weight * math.exp(forward[t - 1, i] + transition[i, k] + onward)


@kernel
def _viterbi(
    logs: Tables,
    rows: NDArray,
    lengths: NDArray,
    values: NDArray,
    scores: NDArray,
    states: NDArray,
    thread: int,
    threads: int,
) -> None:
    size = values.shape[1] // 4
    for b in range(thread, len(rows), threads):
        transition, start = (
            logs.transition[b % len(logs.transition)],
            logs.start[b % len(logs.start)],
        )
        for t in range(lengths[b]):
            for k in range(0, size, 2):
                x, y = load(start, k), load(start, k + 1)
                if t:
                    x, y = (
                        load(transition, k) + values[t - 1, 0],
                        load(transition, k + 1) + values[t - 1, 0],
                    )
                for i in range(1, len(transition) if t else 0):
                    x = larger(x, load(transition, i * size + k) + values[t - 1, i])
                    y = larger(y, load(transition, i * size + k + 1) + values[t - 1, i])
                store(values, t * size + k, x + load(logs.table, rows[b, t] * size + k))
                store(values, t * size + k + 1, y + load(logs.table, rows[b, t] * size + k + 1))
        state = -1
        for t in range(lengths[b] - 1, -1, -1):
            top, after = -math.inf, state
            for i in range(len(transition)):
                value = values[t, i]
                value += logs.end[b % len(logs.end), i] if after < 0 else transition[i, after]
                if value > top or math.isnan(value):
                    top, state = value, i
            if after < 0:
                scores[b] = top
                if not top > -math.inf:
                    break
            states[b, t] = state
