"""The E steps of Model 2 and the HMM aligner. The reference back end states them.

Threads take different pairs, and write each cell's posterior. `tables.add` sums them afterwards.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.chain import jumps as chains
from torchalign.kernels.cpu.chain.jumps import Chain, Direction
from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import compact_kernel, kernel, leaf
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.cpu.simd.lanes import WIDTH, get, prefetch, put
from torchalign.kernels.cpu.word_align import tables
from torchalign.kernels.reference.word_align import directed as reference
from torchalign.kernels.specs.word_align import JUMPS, UNSEEN, Cells, Jumps, Translations

AHEAD = 32
"""How many cells ahead the table is prefetched."""

tension = reference.tension


class _Job(NamedTuple):
    outputs: NDArray
    n: NDArray
    m: NDArray
    reverse: bool
    offsets: NDArray
    entries: NDArray
    probs: NDArray
    null: NDArray
    posteriors: NDArray
    """The results. These hold the cells' probabilities at first."""
    unlinked: NDArray
    logs: NDArray

    @classmethod
    def of(cls, table: Translations, cells: Cells) -> "_Job":
        source, target, n, m = cells.batch.arrays()
        outputs, n, m = (source, m, n) if table.reverse else (target, n, m)
        if outputs.max(initial=0) >= len(table.null):
            raise ValueError("the batch has words that the table lacks")
        inputs = *tables.arrays(cells), table.probs.numpy(), table.null.numpy()
        results = np.empty(len(cells.entries)), np.zeros(outputs.shape), np.zeros(len(n))
        return cls(outputs, n, m, table.reverse, *inputs, *results)

    def results(self) -> tuple[Tensor, Tensor, Tensor]:
        posteriors, unlinked, logs = map(torch.from_numpy, self[-3:])
        return posteriors, unlinked, logs


def mixture(
    table: Translations, cells: Cells, priors: Tensor, starts: Tensor, counts: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Outputs choose independently, as in Models 1 and 2."""
    job, first = _Job.of(table, cells), starts.numpy()
    inside = (first >= 0) & (first + (job.n + 1) * job.m <= len(priors))
    if not inside.all() or (counts is not None and counts.shape != priors.shape):
        raise ValueError("the table of positions does not fit the batch")
    share(lambda *part: _mixture(job, priors.numpy(), first, *part), len(job.entries))
    if counts is not None:
        _count_positions(job, first, counts.numpy())
    return job.results()


def hmm(
    table: Translations, cells: Cells, jumps: Jumps, counts: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Each choice depends on the last. Expected jumps are added to ``counts``."""
    job, direction = _Job.of(table, cells), Direction.of(cells, table.reverse, jumps)

    def run(thread: int, threads: int) -> NDArray:
        tallies = np.zeros((0 if counts is None else len(direction.jumps), JUMPS))
        _hmm(job, direction, chains.workspace(direction), thread, threads, tallies)
        return tallies

    total = sum(share(run, len(job.entries)))
    if counts is not None:
        counts += torch.from_numpy(total).view(counts.shape)
    return job.results()


@leaf
def _look_up(job: _Job, b: int) -> None:
    for cell in range(job.offsets[b], job.offsets[b + 1]):
        prefetch(job.probs, job.entries[unsigned(min(cell + AHEAD, len(job.entries) - 1))])
        entry = job.entries[unsigned(cell)]
        prob = job.probs[unsigned(entry)] if 0 <= entry < len(job.probs) else 0.0
        job.posteriors[unsigned(cell)] = prob if prob > 0 else UNSEEN


@leaf
def _row(job: _Job, b: int, j: int) -> tuple[int, int, float]:
    """An output's first cell, the step to the next, and its probability under NULL."""
    null = job.null[job.outputs[b, j]]
    start, step = (j, job.m[b]) if job.reverse else (j * job.n[b], 1)
    return job.offsets[b] + start, step, null if null > 0 else UNSEEN


@compact_kernel
def _mixture(job: _Job, priors: NDArray, starts: NDArray, thread: int, threads: int) -> None:
    for b in range(len(job.n) * thread // threads, len(job.n) * (thread + 1) // threads):
        _look_up(job, b)
        for j in range(job.m[b]):
            (start, step, null), row = _row(job, b, j), starts[b] + j * (job.n[b] + 1)
            total = null = null * priors[row]
            for i in range(job.n[b]):
                job.posteriors[unsigned(start + i * step)] *= priors[unsigned(row + 1 + i)]
                total += job.posteriors[unsigned(start + i * step)]
            job.logs[b] += math.log(total)
            job.unlinked[b, j], scale = null / total, 1 / total
            for i in range(job.n[b]):
                job.posteriors[unsigned(start + i * step)] *= scale


@kernel
def _count_positions(job: _Job, starts: NDArray, counts: NDArray) -> None:
    for b in range(len(job.n)):
        for j in range(job.m[b]):
            (start, step, _), row = _row(job, b, j), starts[b] + j * (job.n[b] + 1)
            counts[row] += job.unlinked[b, j]
            for i in range(job.n[b]):
                counts[unsigned(row + 1 + i)] += job.posteriors[unsigned(start + i * step)]


@compact_kernel
def _hmm(
    job: _Job, direction: Direction, chain: Chain, thread: int, threads: int, counts: NDArray
) -> None:
    for first in range(thread * WIDTH, len(job.n), threads * WIDTH):
        (n, m), pairs = chains.assign_lanes(chain, direction, first), min(WIDTH, len(job.n) - first)
        for cell in range(n * m):
            put(chain.weights, cell, 0)
        for j in range(m):
            put(chain.stay, j, 0)
        for lane in range(pairs):
            _look_up(job, first + lane)
            for j in range(job.m[first + lane]):
                start, step, chain.stay[j, lane] = _row(job, first + lane, j)
                for i in range(job.n[first + lane]):
                    chain.weights[unsigned(j * n + i), lane] = job.posteriors[
                        unsigned(start + i * step)
                    ]
        for j in range(m):
            chains.set_null(chain, direction, j, get(chain.stay, j))
        chains.hmm(chain, direction, first, n, m, counts, 0.0)
        for lane in range(pairs):
            job.logs[first + lane] = chains.log_likelihood(chain, m, lane)
            for j in range(job.m[first + lane]):
                (start, step, _), rest = _row(job, first + lane, j), 1.0
                for i in range(job.n[first + lane]):
                    posterior = chain.posteriors[unsigned(j * n + i), lane]
                    job.posteriors[unsigned(start + i * step)], rest = posterior, rest - posterior
                job.unlinked[first + lane, j] = max(rest, 0.0)
