"""The best ways to take one option at each position of a sequence, by Viterbi search in a beam.

A path scores its options, and what a model says of each option's symbol in the state that those
before it lead to. The model is a table of trigrams, an n-gram automaton, or none. Symbol 0 ends a
sequence. Few states stay in the beam, so a step costs far less than in the full chain.

Each state at a position has a block of hypotheses in a pool, best first.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.decoding.automata import advance
from torchalign.kernels.cpu.runtime.jit import helper, kernel, leaf
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.specs.automata import Automaton
from torchalign.kernels.specs.viterbi import Beam, Options, Trigrams

_HYPOTHESIS = np.dtype([("score", "f8"), ("state", "i4"), ("option", "i4"), ("parent", "i8")])


class Found(NamedTuple):
    options: NDArray
    """[paths, positions]."""
    scores: NDArray
    """[sequences, paths]: NaN where a sequence has no more paths."""


def best(options: Options, model: Trigrams | Automaton | None, start: int, beam: Beam) -> Found:
    """From the state ``start``. An automaton gives a symbol's weight over its weight in state 0."""
    trigrams = model if isinstance(model, Trigrams) else None
    automaton = model if isinstance(model, Automaton) else None
    states = trigrams.contexts.size if trigrams else automaton.size if automaton else 1
    found = Found(
        np.zeros((beam.paths, len(options.rows)), np.int64),
        np.full((len(options.offsets) - 1, beam.paths), math.nan),
    )
    longest, most = (int(np.diff(x).max(initial=0)) for x in (options.offsets, options.firsts))
    room = (2 + longest * min(beam.states, states) + min(beam.states * most, states)) * beam.paths

    def run(*part: int) -> None:
        pool, blocks = np.empty(room, _HYPOTHESIS), np.zeros((states, 2), np.int64)
        _search(options, trigrams, automaton, start, beam, pool, blocks, found, *part)

    share(run, 4 * len(options.rows))
    return found


@kernel
def _search(
    options: Options,
    trigrams: Any,
    automaton: Any,
    start: int,
    beam: Beam,
    pool: NDArray,
    blocks: NDArray,
    found: Found,
    thread: int,
    threads: int,
) -> None:
    """``blocks`` holds the last position at which each state was reached, and its block there."""
    paths = beam.paths
    for b in range(thread, len(options.offsets) - 1, threads):
        first, stop = 0, _open(pool, 0, paths)
        _offer(pool, 0, paths, 0.0, start, 0, 0)
        for t in range(options.offsets[b], options.offsets[b + 1]):
            size, top, row = stop, -math.inf, options.rows[t]
            for option in range(options.firsts[row], options.firsts[row + 1]):
                symbol, log = options.symbols[option], options.logs[option]
                for old in range(first, stop, paths):
                    weight, state = _step(trigrams, automaton, pool[old].state, symbol)
                    score = pool[old].score + log + weight
                    if score < top - beam.margin:
                        continue
                    top = max(top, score)
                    if blocks[state, 0] <= t:
                        blocks[state, 0], blocks[state, 1] = t + 1, size
                        size = _open(pool, size, paths)
                    _extend(pool, old, blocks[state, 1], paths, weight, log, state, option)
            first, stop = stop, _prune(pool, stop, size, top, beam)
        _open(pool, stop, paths)
        for old in range(first, stop, paths):
            weight, _ = _step(trigrams, automaton, pool[old].state, 0)
            _extend(pool, old, stop, paths, weight, 0.0, 0, 0)
        for rank in range(paths):
            last = pool[stop + rank].parent
            if last >= 0:
                found.scores[b, rank] = pool[stop + rank].score
                for t in range(options.offsets[b + 1] - 1, options.offsets[b] - 1, -1):
                    found.options[rank, t], last = pool[last].option, pool[last].parent


@leaf
def _step(trigrams: Any, automaton: Any, state: int, symbol: int) -> tuple[float, Any]:
    if trigrams is not None:
        size = len(trigrams.contexts)
        last, before = divmod(np.uint32(state), np.uint32(size))
        return trigrams.logs[trigrams.contexts[before, last], symbol], symbol * size + np.int64(
            last
        )
    if automaton is not None and symbol >= 0:
        (log, after), alone = advance(automaton, state, symbol), advance(automaton, 0, symbol)[0]
        return (log - alone if min(log, alone) > -math.inf else 0.0), after
    return 0.0, np.int64(state)


@leaf
def _open(pool: NDArray, block: int, paths: int) -> int:
    for k in range(block, block + paths):
        pool[k].parent = -1
    return block + paths


@leaf
def _extend(
    pool: NDArray,
    old: int,
    new: int,
    paths: int,
    weight: float,
    log: float,
    state: int,
    option: int,
) -> None:
    for k in range(old, old + paths):
        score = pool[k].score + log + weight
        if pool[k].parent < 0 or not _offer(pool, new, paths, score, state, option, k):
            break


@leaf
def _offer(
    pool: NDArray, block: int, paths: int, score: float, state: int, option: int, parent: int
) -> bool:
    """Put a hypothesis in its place, after its equals. Returns whether it has one."""
    at = end = block + paths
    while at > block and (pool[at - 1].parent < 0 or pool[at - 1].score < score):
        at -= 1
        if at + 1 < end:
            pool[at + 1] = pool[at]
    if at < end:
        new = pool[at]
        new.score, new.state, new.option, new.parent = score, state, option, parent
    return at < end


@helper
def _prune(pool: NDArray, first: int, stop: int, top: float, beam: Beam) -> int:
    """Keep the best states within the margin. Of equals, the first are kept."""
    least, paths, size = top - beam.margin, beam.paths, first
    high, room = math.inf, beam.states  # all from ``high`` on are kept, and ``room`` others
    if stop - first > beam.states * paths:
        least = max(least, top - 1e3)
        for _ in range(40):  # bisection, for the score that leaves no fewer than the beam holds
            middle, count = (least + min(high, top)) / 2, 0
            for block in range(first, stop, paths):
                count += pool[block].score >= middle
            if count >= beam.states:
                least = middle
            else:
                high, room = middle, beam.states - count
    for block in range(first, stop, paths):
        score = pool[block].score
        if score >= high or (score >= least and room > 0):
            room -= score < high
            for k in range(paths):
                pool[size + k] = pool[block + k]
            size += paths
    return size
