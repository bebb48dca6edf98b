"""Viterbi search in a second-order HMM, within a beam. It has only this CPU form.

A hypothesis is the last two tags. A word has few likely tags, and few hypotheses stay in the beam,
so a step costs far less than the K³ of the full chain. Tag 0 stands before and after a sentence.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.jit import helper, kernel
from torchalign.kernels.cpu.threads import share

LIKELY = 1e-3
"""A word's tags that are less probable than this, beside its first, are not tried."""
BEAM = math.log(1e3)
WIDTH = 128
"""The most hypotheses for each word."""

_HYPOTHESIS = np.dtype([("score", "f8"), ("before", "i4"), ("tag", "i4"), ("parent", "i8")])


class _Job(NamedTuple):
    contexts: NDArray
    transitions: NDArray
    firsts: NDArray
    """Word w has the ``tags`` and ``logs`` from ``firsts[w]`` to ``firsts[w + 1]``."""
    tags: NDArray
    logs: NDArray
    rows: NDArray
    offsets: NDArray
    beam: float
    width: int
    found: NDArray


def best(
    contexts: NDArray,
    transitions: NDArray,
    probs: NDArray,
    shares: NDArray,
    rows: NDArray,
    offsets: NDArray,
) -> NDArray:
    """Each token's column of ``probs``, whose row for it is in ``rows``."""
    words, tags = np.nonzero(probs >= LIKELY * probs.max(1, keepdims=True))
    firsts, logs = (
        words.searchsorted(np.arange(len(probs) + 1)),
        np.log(probs[words, tags] / shares[tags]),
    )
    found, size = np.zeros(len(rows), np.int64), len(contexts)
    job = _Job(
        contexts,
        transitions,
        firsts,
        tags + 1,
        logs,
        rows.astype(np.int64),
        offsets,
        BEAM,
        WIDTH,
        found,
    )
    room = 1 + int(np.diff(offsets).max(initial=0)) * min(WIDTH, size * size) + size * size

    def run(thread: int, threads: int) -> None:
        _search(job, np.empty(room, _HYPOTHESIS), np.zeros(size, np.int64), thread, threads)

    share(run, 4 * len(rows))
    return found


@kernel
def _search(job: _Job, pool: NDArray, slots: NDArray, thread: int, threads: int) -> None:
    for b in range(thread, len(job.offsets) - 1, threads):
        pool[0].score, pool[0].before, pool[0].tag, first, stop = 0.0, 0, 0, 0, 1
        for word in job.rows[job.offsets[b] : job.offsets[b + 1]]:
            size, top = stop, -math.inf
            slots[:] = 0
            for at in range(job.firsts[word], job.firsts[word + 1]):
                tag, own = job.tags[at], size
                for k in range(first, stop):
                    old = pool[k]
                    score = old.score + job.transitions[job.contexts[old.before, old.tag], tag]
                    score += job.logs[at]
                    if score < top - job.beam:
                        continue
                    top = max(top, score)
                    if slots[old.tag] < own:
                        slots[old.tag], size = size, size + 1
                    elif score <= pool[slots[old.tag]].score:
                        continue
                    new = pool[slots[old.tag]]
                    new.score, new.before, new.tag, new.parent = score, old.tag, tag, k
            first, stop = stop, _prune(pool, stop, size, top, job.beam, job.width)
        last, top = first, -math.inf
        for k in range(first, stop):
            score = pool[k].score + job.transitions[job.contexts[pool[k].before, pool[k].tag], 0]
            if score > top:
                last, top = k, score
        for t in range(job.offsets[b + 1] - 1, job.offsets[b] - 1, -1):
            job.found[t], last = pool[last].tag - 1, pool[last].parent


@helper
def _prune(pool: NDArray, first: int, stop: int, top: float, beam: float, width: int) -> int:
    """Keep those within the beam, which is narrowed until they are few enough."""
    while True:
        size = first
        for k in range(first, stop):
            if pool[k].score >= top - beam:
                pool[size], size = pool[k], size + 1
        if size - first <= width or beam < 1e-9:
            return min(size, first + width)
        stop, beam = size, min(beam, 50.0) * 0.8
