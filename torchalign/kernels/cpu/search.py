"""Beam search through an automaton over chunks, composed with one over what they write.

It is sequential, so it has only this CPU form. There is a stack of hypotheses for each place in the
input. Two that have written the same and are in the same state are merged by adding their
probabilities, so an output's score sums over its alignments.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.automata import Automaton, Beam
from torchalign.kernels.cpu import tables
from torchalign.kernels.cpu.jit import helper, kernel, leaf
from torchalign.kernels.cpu.memory import unsigned

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HYPOTHESIS = np.dtype(
    [
        ("score", "f8"),
        ("written", "u8"),  # a hash of the output
        ("state", "i4"),
        ("output_state", "i4"),
        ("chunk", "i4"),
        ("parent", "i4"),
    ]
)


class Query(NamedTuple):
    chunks: Automaton
    start: int
    writes: NDArray
    """int32 [chunks, longest]: what each chunk writes, padded with 0."""
    outputs: Automaton
    roots: NDArray
    """Where each input starts in ``outputs``."""
    offsets: NDArray
    choices: NDArray
    """int32 [places, lengths, 2]: the range of chunks that read 1, 2, ... symbols from there."""
    biases: NDArray
    """float32 [places, lengths, the widest range]: a further weight, at most 0, for each."""


class Found(NamedTuple):
    """The best outputs of each input, best first."""

    scores: NDArray
    """[inputs, count]; ``-inf`` once they run out."""
    symbols: NDArray
    """int32 [inputs, count, longest], padded with 0."""
    ends: NDArray
    """The state in which each leaves the automaton over outputs."""


class _Stacks(NamedTuple):
    """Stack k has ``2 width`` places from ``2 width k`` on. A full one keeps its better half."""

    pool: NDArray
    sizes: NDArray
    floors: NDArray
    """What is below this cannot enter."""
    seen: NDArray
    beam: Beam


def search(query: Query, beam: Beam, count: int) -> Found:
    inputs, longest = len(query.roots), int(np.diff(query.offsets).max(initial=0))
    symbols = np.zeros((inputs, count, longest * query.writes.shape[1]), np.int32)
    found = Found(np.full((inputs, count), -np.inf), symbols, np.zeros((inputs, count), np.int32))

    def run(thread: int, threads: int) -> None:
        pool = np.empty((longest + 2) * 2 * beam.width, _HYPOTHESIS)
        sizes, seen = np.zeros(longest + 2, np.int64), np.full(len(query.writes), -1)
        stacks = _Stacks(
            pool, sizes, np.zeros(longest + 2), seen, Beam(beam.width, float(beam.margin))
        )
        _search(query, stacks, found, thread, threads)

    tables.share(run, 256 * len(query.choices))
    return found


def score(automaton: Automaton, start: int, ids: NDArray, offsets: NDArray) -> NDArray:
    """The weight of each sequence, with its end."""
    totals = np.zeros(len(offsets) - 1)
    tables.share(lambda *part: _score(automaton, start, ids, offsets, totals, *part), 8 * len(ids))
    return totals


def advance(automaton: Automaton, state: int, symbol: int) -> tuple[float, int]:
    """A symbol's weight, and the next state."""
    return _advance(automaton, state, symbol)


@leaf
def _child(automaton: Automaton, node: int, symbol: int) -> int:
    """The first child whose symbol is not less."""
    low, high = automaton.firsts[unsigned(node)], automaton.firsts[unsigned(node + 1)]
    while low < high:
        middle = (low + high) >> 1
        less = automaton.symbols[unsigned(middle)] < symbol
        low, high = (middle + 1, high) if less else (low, middle)
    return low


@leaf
def _step(automaton: Automaton, state: int, symbol: int) -> tuple[float, Any]:
    total = 0.0
    while total > -math.inf:
        child = _child(automaton, state, symbol)
        if child < automaton.firsts[unsigned(state + 1)] and automaton.symbols[child] == symbol:
            return total + automaton.logs[child], np.int64(automaton.states[child])
        total += automaton.backoffs[unsigned(state)] if state else -math.inf
        state = automaton.suffixes[unsigned(state)]
    return total, 0


@kernel
def _advance(automaton: Automaton, state: int, symbol: int) -> tuple[float, int]:
    return _step(automaton, state, symbol)


@kernel
def _score(
    automaton: Automaton,
    start: int,
    ids: NDArray,
    offsets: NDArray,
    totals: NDArray,
    thread: int,
    threads: int,
) -> None:
    for b in range(len(totals) * thread // threads, len(totals) * (thread + 1) // threads):
        state = start
        for k in range(offsets[b], offsets[b + 1] + 1):
            weight, state = _step(automaton, state, ids[k] if k < offsets[b + 1] else 0)
            totals[b] += weight


@kernel
def _search(query: Query, stacks: _Stacks, found: Found, thread: int, threads: int) -> None:
    room, visit = 2 * stacks.beam.width, 0
    for b in range(thread, len(query.roots), threads):
        n = query.offsets[b + 1] - query.offsets[b]
        for place in range(n + 2):
            stacks.sizes[place], stacks.floors[place] = 0, -math.inf
        _push(stacks, 0, 0.0, unsigned(1), query.start, query.roots[b], 0, -1)
        for place in range(n):
            _cut(stacks, place)
            for parent in range(place * room, place * room + stacks.sizes[place]):
                for length in range(min(query.choices.shape[1], n - place)):
                    at, visit = query.offsets[b] + place, visit + 1
                    choices, biases = query.choices[at, length], query.biases[at, length]
                    _extend(query, stacks, parent, place + length + 1, choices, biases, visit)
        _cut(stacks, n)
        for parent in range(n * room, n * room + stacks.sizes[n]):
            last = stacks.pool[parent]
            weight, end = _step(query.outputs, last.output_state, 0)
            total = last.score + weight + _step(query.chunks, last.state, 0)[0]
            _push(stacks, n + 1, total, last.written, 0, end, 0, parent)
        _cut(stacks, n + 1)
        for rank in range(min(stacks.sizes[n + 1], found.scores.shape[1])):
            last = stacks.pool[(n + 1) * room + rank]
            found.scores[b, rank], found.ends[b, rank] = last.score, last.output_state
            _spell(query, stacks, last.parent, found.symbols[b, rank])


@leaf
def _extend(
    query: Query,
    stacks: _Stacks,
    parent: int,
    place: int,
    choices: NDArray,
    biases: NDArray,
    visit: int,
) -> None:
    """Try a range of chunks, each in the longest context that has it."""
    chunks, old, first, stop = query.chunks, stacks.pool[parent], choices[0], choices[1]
    node, base = np.int64(old.state), old.score
    while first < stop and base > stacks.floors[place]:
        for child in range(_child(chunks, node, first), chunks.firsts[unsigned(node + 1)]):
            chunk = chunks.symbols[unsigned(child)]
            if chunk >= stop:
                break
            if stacks.seen[unsigned(chunk)] == visit:
                continue
            stacks.seen[unsigned(chunk)] = visit
            total = base + chunks.logs[unsigned(child)] + biases[unsigned(chunk - first)]
            written, state = old.written, np.int64(old.output_state)
            for symbol in query.writes[unsigned(chunk)]:
                if symbol == 0 or total <= stacks.floors[place]:
                    break
                weight, state = _step(query.outputs, state, symbol)
                total, written = total + weight, (written + unsigned(symbol)) * _MULTIPLIER
                written ^= written >> unsigned(29)
            if total > stacks.floors[place]:
                _push(
                    stacks,
                    place,
                    total,
                    written,
                    chunks.states[unsigned(child)],
                    state,
                    chunk,
                    parent,
                )
        base += chunks.backoffs[unsigned(node)] if node else -math.inf
        node = np.int64(chunks.suffixes[unsigned(node)])


@leaf
def _push(
    stacks: _Stacks,
    place: int,
    score: float,
    written: int,
    state: int,
    output_state: int,
    chunk: int,
    parent: int,
) -> None:
    if score <= stacks.floors[place]:
        return
    start = place * 2 * stacks.beam.width
    stacks.floors[place] = max(stacks.floors[place], score - stacks.beam.margin)
    for k in range(start, start + stacks.sizes[place]):
        other = stacks.pool[unsigned(k)]
        if other.written == written and other.state == state:
            other.score = max(other.score, score) + math.log1p(math.exp(-abs(other.score - score)))
            return
    if stacks.sizes[place] == 2 * stacks.beam.width:
        _cut(stacks, place)
    new = stacks.pool[start + stacks.sizes[place]]
    new.score, new.written, new.state, new.output_state = score, written, state, output_state
    new.chunk, new.parent = chunk, parent
    stacks.sizes[place] += 1


@helper
def _cut(stacks: _Stacks, place: int) -> None:
    """Sort a stack, best first, and keep what is within the beam."""
    pool, start, size = stacks.pool, place * 2 * stacks.beam.width, 0
    for k in range(start, start + stacks.sizes[place]):
        x = pool[k]
        fields = x.score, x.written, x.state, x.output_state, x.chunk, x.parent
        if fields[0] >= stacks.floors[place]:
            at = start + size
            while at > start and pool[at - 1].score < fields[0]:
                pool[at], at = pool[at - 1], at - 1
            x, size = pool[at], size + 1
            x.score, x.written, x.state, x.output_state, x.chunk, x.parent = fields
    stacks.sizes[place] = min(size, stacks.beam.width)
    if size > stacks.beam.width:
        stacks.floors[place] = pool[start + stacks.beam.width - 1].score


@helper
def _spell(query: Query, stacks: _Stacks, last: int, symbols: NDArray) -> None:
    count = 0
    while last >= 0:
        writes = query.writes[stacks.pool[last].chunk]
        for k in range(len(writes) - 1, -1, -1):
            if writes[k]:
                symbols[count], count = writes[k], count + 1
        last = stacks.pool[last].parent
    for k in range(count // 2):
        symbols[k], symbols[count - 1 - k] = symbols[count - 1 - k], symbols[k]
