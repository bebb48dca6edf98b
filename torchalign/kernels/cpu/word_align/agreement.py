"""Training by agreement, eight pairs at a time. The reference back end states the model.

Threads take different pairs. Counts of cells are whole numbers and those of jumps are rounded to
a fixed grain, so their sums are exact, and no result depends on the threads or on the batches.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.chain import jumps as chains
from torchalign.kernels.cpu.chain.jumps import Chain, Direction
from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import compact_kernel, helper, leaf
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.cpu.simd.lanes import (
    WIDTH,
    aligned,
    gather,
    get,
    larger,
    prefetch,
    put,
    root,
    spread,
)
from torchalign.kernels.cpu.word_align import tables
from torchalign.kernels.specs.word_align import (
    DISCOUNT,
    JUMPS,
    LEAST_NULL,
    REACH,
    VIEWS,
    WHOLE,
    Cells,
    Evidence,
)

GRAIN = 8.0
"""Adding this to a float32 below 1 rounds it to a multiple of 2⁻²⁰."""
AHEAD = 8
"""How many cells ahead the records are prefetched."""
_RECORD, _WORD = VIEWS + 1, 2 * VIEWS + 2


class _Job(NamedTuple):
    forward: Direction
    reverse: Direction
    offsets: NDArray
    entries: NDArray
    records: NDArray
    source_words: NDArray
    target_words: NDArray
    hmm: bool
    own: NDArray
    """Empty in decoding, and ``posteriors`` [2, cells] is empty in training."""
    posteriors: NDArray
    logs: NDArray


class _Work(NamedTuple):
    forward: Chain
    reverse: Chain
    entries: NDArray
    ids: NDArray
    sources: NDArray
    """For each source token: its word's row, and then the sum of its own counts."""


def expect(evidence: Evidence, cells: Cells, own: Tensor, counts: Tensor) -> Tensor:
    """Replace each cell's own count, int16, and add expected jumps to ``counts``."""
    if own.shape != cells.entries.shape or counts.shape != (
        2,
        *evidence.target.jumps.weights.shape,
    ):
        raise ValueError("the counts do not fit the batch")
    return _run(evidence, cells, own, evidence.records.new_empty(2, 0), counts)


def decode(evidence: Evidence, cells: Cells) -> tuple[Tensor, Tensor, Tensor]:
    """Each cell's forward and reverse posterior, and the log-likelihoods."""
    found = evidence.records.new_empty(2, len(cells.entries))
    none = found.new_empty(0, dtype=torch.int16), found.new_empty(2, 0, dtype=torch.float64)
    return found[0], found[1], _run(evidence, cells, none[0], found, none[1])


def _run(evidence: Evidence, cells: Cells, own: Tensor, found: Tensor, counts: Tensor) -> Tensor:
    records, source, target, hmm = evidence
    for table, shape in [
        (records, (max(len(records), 1), _RECORD)),
        *[(x.words, (len(x.jumps.classes), _WORD)) for x in (source, target)],
        (source.jumps.weights, target.jumps.weights.shape),
    ]:
        if table.shape != shape or not table.is_contiguous():
            raise ValueError(f"expected a table of shape {list(shape)}, got {list(table.shape)}")
    job = _Job(
        Direction.of(cells, False, target.jumps),
        Direction.of(cells, True, source.jumps),
        *tables.arrays(cells),
        records.numpy(),
        source.words.numpy(),
        target.words.numpy(),
        hmm,
        own.numpy(),
        found.numpy(),
        np.empty((len(cells.indices), 2)),
    )

    def run(thread: int, threads: int) -> NDArray:
        forward, tallies = (
            chains.workspace(job.forward),
            np.zeros((2, counts[0].numel() // JUMPS, JUMPS)),
        )
        work = _Work(
            forward,
            chains.workspace(job.reverse, forward),
            aligned(len(forward.weights), np.int32),
            aligned(1, np.int32),
            aligned(len(forward.alpha) * (_WORD + 1), forward.alpha.dtype),
        )
        _sweep(job, work, thread, threads, tallies[0], tallies[1])
        return tallies

    counts.numpy()[...] += np.sum(share(run, len(cells.entries)), 0).reshape(counts.shape)
    return torch.from_numpy(job.logs)


@compact_kernel
def _sweep(
    job: _Job, work: _Work, thread: int, threads: int, ahead: NDArray, back: NDArray
) -> None:
    for first in range(thread * WIDTH, len(job.logs), threads * WIDTH):
        n, m = chains.assign_lanes(work.forward, job.forward, first)
        chains.assign_lanes(work.reverse, job.reverse, first)
        _read(job, work, first, n, m)
        _weigh(job, work, first, n, m)
        _infer(job, work.forward, job.forward, first, n, m, ahead)
        _infer(job, work.reverse, job.reverse, first, m, n, back)
        _write(job, work, first, n, m)


@helper
def _read(job: _Job, work: _Work, first: int, n: int, m: int) -> None:
    """Interleave the cells' entries, and their own counts in place of the forward posteriors."""
    own, last = work.forward.posteriors, unsigned(len(job.records) - 1)
    for cell in range(n * m):
        put(work.entries, cell, 0)
        put(own, cell, 0)
    for lane in range(min(WIDTH, len(job.logs) - first)):
        height, width = job.forward.n[first + lane], job.forward.m[first + lane]
        for j in range(width):
            start = job.offsets[first + lane] + j * height
            for i in range(height):
                entry = min(unsigned(job.entries[unsigned(start + i)]), last)
                work.entries[unsigned(j * n + i), unsigned(lane)] = entry
                if len(job.own):
                    own[unsigned(j * n + i), unsigned(lane)] = job.own[unsigned(start + i)]


@leaf
def _words(table: NDArray, direction: Direction, first: int, j: int, ids: NDArray) -> Any:
    """The rows of the lanes' outputs at one place."""
    for lane in range(WIDTH):
        real = first + lane < len(direction.m) and j < direction.m[first + lane]
        ids[0, lane] = direction.outputs[first + lane, j] if real else 0
    return gather(table, ids, 0, _WORD)


@helper
def _weigh(job: _Job, work: _Work, first: int, n: int, m: int) -> None:
    forward, reverse, sources, size = work.forward, work.reverse, work.sources, _WORD + 1
    for i in range(n):
        word = _words(job.source_words, job.reverse, first, i, work.ids)
        for k in range(_WORD):
            put(sources, i * size + k, word[k])
        put(sources, i * size + _WORD, 0)
    for j in range(m):
        word, linked = _words(job.target_words, job.forward, first, j, work.ids), spread(sources, 0)
        for i in range(n):
            for lane in range(WIDTH):
                entry = work.entries[unsigned(min(j * n + i + AHEAD, n * m - 1)), lane]
                prefetch(job.records, entry * _RECORD)
                prefetch(job.records, entry * _RECORD + VIEWS)
            record = gather(job.records, work.entries, j * n + i, _RECORD)
            own = get(forward.posteriors, j * n + i) * (1 / WHOLE)
            ahead = back = spread(sources, 0)
            for v in range(VIEWS):
                rest = larger(record[v] - own, 0)
                x = rest * rest / (rest + DISCOUNT) + record[VIEWS]
                ahead += (x * word[v] + 1) * get(sources, i * size + VIEWS + v)
                back += (x * get(sources, i * size + v) + 1) * word[VIEWS + v]
            present = get(forward.live, j) * get(forward.valid, REACH + 1 + i)
            put(forward.weights, j * n + i, ahead * present)
            put(reverse.weights, i * m + j, back * present)
            put(sources, i * size + _WORD, get(sources, i * size + _WORD) + own)
            linked += own
        chains.set_null(forward, job.forward, j, larger(word[-2] + word[-1] * linked, LEAST_NULL))
    for i in range(n):
        last = i * size + _WORD
        null = get(sources, last - 2) + get(sources, last - 1) * get(sources, last)
        chains.set_null(reverse, job.reverse, i, larger(null, LEAST_NULL))


@helper
def _infer(
    job: _Job, chain: Chain, direction: Direction, first: int, n: int, m: int, counts: NDArray
) -> None:
    for turn in range(1 if len(job.own) else 2):
        if turn:
            for i in range(n):
                total = spread(chain.weights, 1)
                for j in range(m):
                    total += get(chain.posteriors, j * n + i)
                for j in range(m):
                    crowd = total - get(chain.posteriors, j * n + i)
                    put(chain.weights, j * n + i, get(chain.weights, j * n + i) / (crowd * crowd))
        if job.hmm:
            chains.hmm(chain, direction, first, n, m, counts, GRAIN)
        else:
            chains.uniform(chain, direction, n, m)
        for lane in range(0 if turn else min(WIDTH, len(job.logs) - first)):
            job.logs[first + lane, int(direction.reverse)] = chains.log_likelihood(chain, m, lane)


@helper
def _write(job: _Job, work: _Work, first: int, n: int, m: int) -> None:
    ahead, back = work.forward.posteriors, work.reverse.posteriors
    for j in range(m if len(job.own) else 0):
        for i in range(n):
            both = get(ahead, j * n + i) * get(back, i * m + j)
            put(ahead, j * n + i, (both if job.hmm else root(both)) * WHOLE + 0.5)
    for lane in range(min(WIDTH, len(job.logs) - first)):
        height, width = job.forward.n[first + lane], job.forward.m[first + lane]
        for j in range(width):
            start = job.offsets[first + lane] + j * height
            for i in range(height):
                value = ahead[unsigned(j * n + i), unsigned(lane)]
                if len(job.own):
                    job.own[unsigned(start + i)] = min(np.int32(value), WHOLE)
                else:
                    job.posteriors[0, unsigned(start + i)] = value
                    job.posteriors[1, unsigned(start + i)] = back[
                        unsigned(i * m + j), unsigned(lane)
                    ]
