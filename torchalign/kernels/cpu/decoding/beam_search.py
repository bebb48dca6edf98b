"""Beam search through an automaton over chunks, composed with one over what they write.

It is sequential, so it has only this CPU form. There is a stack of hypotheses for each place in the
input. Two that have written the same and are in the same state are merged by adding their
probabilities, so an output's score sums over its alignments. Chunks that read nothing lead to
further stacks at the same place, one for each such chunk in a row.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.jit import helper, kernel, leaf
from torchalign.kernels.cpu.runtime.memory import SCRAMBLE, bit_count, unsigned
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.specs.automata import Automaton, Beam

_CERTAIN = np.uint64(2**63 - 2)
"""The bits of a mask that can rule a chunk out: 0 also pads, and 63 stands for all beyond."""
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
    biases: NDArray | None
    """float32 [places, the widest range]: a further weight, at most 0, for each chunk.

    If this is None, ``chunks`` has only its root, and those of each range come best first.
    """
    floors: NDArray
    """For each input, a score below which nothing is wanted."""
    silent: int = 1
    """The chunks from 1 to below this read nothing."""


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
    """The number of the last extension that tried each chunk. The first holds the latest."""
    beam: Beam


def search(query: Query, beam: Beam, count: int) -> Found:
    inputs, longest = len(query.roots), int(np.diff(query.offsets).max(initial=0))
    beam = Beam(beam.width, float(beam.margin), beam.silent if query.silent > 1 else 0)
    size = (longest + 1) * (beam.silent + 1) + 1
    symbols = np.zeros((inputs, count, (size - 2) * query.writes.shape[1]), np.int32)
    found = Found(np.full((inputs, count), -np.inf), symbols, np.zeros((inputs, count), np.int32))

    def run(thread: int, threads: int) -> None:
        pool, seen = np.empty(size * 2 * beam.width, _HYPOTHESIS), np.full(len(query.writes), -1)
        stacks = _Stacks(pool, np.zeros(size, np.int64), np.zeros(size), seen, beam)
        _search(query, query.biases, stacks, found, thread, threads)

    share(run, 256 * len(query.choices))
    return found


def score(automaton: Automaton, start: int, ids: NDArray, offsets: NDArray) -> NDArray:
    """The weight of each sequence, with its end."""
    totals = np.zeros(len(offsets) - 1)
    share(lambda *part: _score(automaton, start, ids, offsets, totals, *part), 8 * len(ids))
    return totals


@leaf
def _child(automaton: Automaton, node: int, symbol: int) -> int:
    """The first child whose symbol is not less."""
    low, high = automaton.firsts[unsigned(node)], automaton.firsts[unsigned(node + 1)]
    if node == 0 and low + symbol < high:  # the root has a child for every symbol
        return low + symbol
    while low < high:
        middle = (low + high) >> 1
        less = automaton.symbols[unsigned(middle)] < symbol
        low, high = (middle + 1, high) if less else (low, middle)
    return low


@leaf
def advance(automaton: Automaton, state: int, symbol: int) -> tuple[float, Any]:
    """A symbol's weight, and the next state."""
    total = 0.0
    while total > -math.inf:
        if symbol < 64:
            below = automaton.masks[unsigned(state)] << unsigned(63 - symbol)
            child = unsigned(automaton.firsts[unsigned(state)] + bit_count(below) - 1)
            found = np.int64(below) < 0
        else:
            child = unsigned(_child(automaton, state, symbol))
            last = unsigned(automaton.firsts[unsigned(state + 1)])
            found = child < last and automaton.symbols[child] == symbol
        if found:
            return total + automaton.logs[child], np.int64(automaton.states[child])
        total += automaton.backoffs[unsigned(state)] if state else -math.inf
        state = automaton.suffixes[unsigned(state)]
    return total, 0


@kernel
def follow(automaton: Automaton, state: int, symbols: NDArray) -> float:
    """The weight of the last symbol, after the others."""
    log = 0.0
    for symbol in symbols:
        log, state = advance(automaton, state, symbol)
    return log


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
            weight, state = advance(automaton, state, ids[k] if k < offsets[b + 1] else 0)
            totals[b] += weight


@kernel
def _search(
    query: Query, biases: Any, stacks: _Stacks, found: Found, thread: int, threads: int
) -> None:
    room, levels = 2 * stacks.beam.width, stacks.beam.silent + 1
    for b in range(thread, len(query.roots), threads):
        n = query.offsets[b + 1] - query.offsets[b]
        final = (n + 1) * levels
        for stack in range(final + 1):
            stacks.sizes[stack], stacks.floors[stack] = 0, query.floors[b]
        _push(stacks, 0, 0.0, unsigned(1), query.start, query.roots[b], 0, -1)
        for stack in range(final):
            place, level = divmod(stack, levels)
            at, goes_on = query.offsets[b] + place, level + 1 < levels
            _cut(stacks, stack)
            if goes_on:
                stacks.floors[stack + 1] = stacks.floors[stack]
            for length in range(1 - goes_on, min(query.choices.shape[1], n - place) + 1):
                if length:
                    first, stop = query.choices[at, length - 1]
                    goal = (place + length) * levels
                else:
                    first, stop, goal = 1, query.silent, stack + 1
                for parent in range(stack * room, stack * room + stacks.sizes[stack]):
                    if biases is not None:
                        _extend_in_context(query, biases, stacks, parent, goal, first, stop, at)
                    elif not _extend_by_rank(query, stacks, parent, goal, first, stop):
                        break
            for parent in range(stack * room, stack * room + stacks.sizes[stack] * (place == n)):
                last = stacks.pool[parent]
                weight, end = advance(query.outputs, last.output_state, 0)
                total = last.score + weight + advance(query.chunks, last.state, 0)[0]
                _push(stacks, final, total, last.written, 0, end, 0, parent)
        _cut(stacks, final)
        for rank in range(min(stacks.sizes[final], found.scores.shape[1])):
            last = stacks.pool[final * room + rank]
            found.scores[b, rank], found.ends[b, rank] = last.score, last.output_state
            _spell(query, stacks, last.parent, found.symbols[b, rank])


@leaf
def _extend_in_context(
    query: Query,
    biases: NDArray,
    stacks: _Stacks,
    parent: int,
    goal: int,
    first: int,
    stop: int,
    at: int,
) -> None:
    """Try a range of chunks, each in the longest context that has it."""
    chunks, old = query.chunks, stacks.pool[parent]
    node, base, visit = np.int64(old.state), old.score, stacks.seen[0] + 1
    stacks.seen[0] = visit
    while base > stacks.floors[goal]:
        for child in range(_child(chunks, node, first), chunks.firsts[unsigned(node + 1)]):
            chunk = chunks.symbols[unsigned(child)]
            if chunk >= stop:
                break
            if stacks.seen[unsigned(chunk)] != visit:
                stacks.seen[unsigned(chunk)] = visit
                total = base + chunks.logs[unsigned(child)]
                total += biases[unsigned(at), unsigned(chunk - first)]
                _write(query, stacks, parent, goal, chunk, total, chunks.states[unsigned(child)])
        base += chunks.backoffs[unsigned(node)] if node else -math.inf
        node = np.int64(chunks.suffixes[unsigned(node)])


@leaf
def _extend_by_rank(
    query: Query, stacks: _Stacks, parent: int, goal: int, first: int, stop: int
) -> bool:
    """Try chunks until they are too bad, and tell whether a worse parent might do any good."""
    old, outputs = stacks.pool[parent], query.outputs
    score, state = old.score, unsigned(old.output_state)
    absent = unsigned(0) if outputs.backoffs[state] > -math.inf else ~outputs.masks[state]
    absent &= _CERTAIN
    least = stacks.floors[goal] - score
    for chunk in range(first, stop):
        weight = query.chunks.logs[unsigned(chunk + 1)]
        if weight <= least:
            return chunk > first
        if not absent >> unsigned(min(query.writes[unsigned(chunk), 0], 63)) & unsigned(1):
            _write(query, stacks, parent, goal, chunk, score + weight, 0)
            least = stacks.floors[goal] - score
    return first < stop


@leaf
def _write(
    query: Query, stacks: _Stacks, parent: int, goal: int, chunk: int, score: float, state: int
) -> None:
    old = stacks.pool[unsigned(parent)]
    written, output_state = old.written, np.int64(old.output_state)
    for k in range(query.writes.shape[1]):
        symbol = query.writes[unsigned(chunk), unsigned(k)]
        if symbol == 0 or score <= stacks.floors[unsigned(goal)]:
            break
        weight, output_state = advance(query.outputs, output_state, symbol)
        score, written = score + weight, (written + unsigned(symbol)) * SCRAMBLE
        written ^= written >> unsigned(29)
    _push(stacks, goal, score, written, state, output_state, chunk, parent)


@leaf
def _push(
    stacks: _Stacks,
    stack: int,
    score: float,
    written: int,
    state: int,
    output_state: int,
    chunk: int,
    parent: int,
) -> None:
    if score <= stacks.floors[unsigned(stack)]:
        return
    start = stack * 2 * stacks.beam.width
    stacks.floors[stack] = max(stacks.floors[stack], score - stacks.beam.margin)
    for k in range(start, start + stacks.sizes[stack]):
        other = stacks.pool[unsigned(k)]
        if other.written == written and other.state == state:
            other.score = max(other.score, score) + math.log1p(math.exp(-abs(other.score - score)))
            return
    if stacks.sizes[stack] == 2 * stacks.beam.width:
        _cut(stacks, stack)
    new = stacks.pool[start + stacks.sizes[stack]]
    new.score, new.written, new.state, new.output_state = score, written, state, output_state
    new.chunk, new.parent = chunk, parent
    stacks.sizes[stack] += 1


@helper
def _cut(stacks: _Stacks, stack: int) -> None:
    """Sort a stack, best first, and keep what is within the beam."""
    pool, start, size = stacks.pool, stack * 2 * stacks.beam.width, 0
    for k in range(start, start + stacks.sizes[stack]):
        x = pool[k]
        fields = x.score, x.written, x.state, x.output_state, x.chunk, x.parent
        if fields[0] >= stacks.floors[stack]:
            at = start + size
            while at > start and pool[at - 1].score < fields[0]:
                pool[at], at = pool[at - 1], at - 1
            x, size = pool[at], size + 1
            x.score, x.written, x.state, x.output_state, x.chunk, x.parent = fields
    stacks.sizes[stack] = min(size, stacks.beam.width)
    if size > stacks.beam.width:
        stacks.floors[stack] = pool[start + stacks.beam.width - 1].score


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
