"""Beam search through an automaton over chunks, composed with one over what they write.

It is sequential, so it has only this CPU form. There is a stack of hypotheses for each place in the
input, and one for those that have ended.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.decoding import hypotheses
from torchalign.kernels.cpu.decoding.automata import advance, first_child
from torchalign.kernels.cpu.decoding.hypotheses import Found, Stacks, cut, push
from torchalign.kernels.cpu.runtime.integers import hashed, signed, unsigned
from torchalign.kernels.cpu.runtime.jit import kernel, leaf
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.specs.automata import Automaton, Beam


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
    """float32 [places, the widest range]: a further weight, at most 0, for each chunk."""


def search(query: Query, beam: Beam, count: int) -> Found:
    longest = int(np.diff(query.offsets).max(initial=0))
    found = Found.empty(len(query.roots), count, longest * query.writes.shape[1])

    def run(*part: int) -> None:
        stacks, seen = Stacks.empty(longest + 2, beam.width), np.full(len(query.writes), -1)
        _search(query, Beam(beam.width, float(beam.margin)), stacks, seen, found, *part)

    share(run, 256 * len(query.choices))
    return found


@kernel
def _search(
    query: Query, beam: Beam, stacks: Stacks, seen: NDArray, found: Found, thread: int, threads: int
) -> None:
    zero = signed(0)
    for b in range(thread, len(query.roots), threads):
        n, root = query.offsets[b + 1] - query.offsets[b], signed(query.roots[b])
        hypotheses.begin(stacks, n + 2, beam.width, beam.margin, -math.inf, query.start, root)
        for place in range(n):
            at, (low, high) = query.offsets[b] + place, cut(stacks, place)
            for length in range(1, min(query.choices.shape[1], n - place) + 1):
                for parent in range(low, high):
                    _extend(query, stacks, seen, parent, place + length, at, length)
        low, high = cut(stacks, n)
        for parent in range(low, high):
            old = stacks.pool[unsigned(parent)]
            weight, state = advance(query.outputs, signed(old.output_state), zero)
            total = old.score + weight + advance(query.chunks, signed(old.state), zero)[0]
            if total > stacks.heads[unsigned(n + 1)].floor:
                push(stacks, n + 1, total, old.written, zero, state, zero, parent)
        hypotheses.report(stacks, n + 1, query.writes, found, b)


@leaf
def _extend(
    query: Query, stacks: Stacks, seen: NDArray, parent: int, goal: int, at: int, length: int
) -> None:
    """Try the chunks that read so many symbols, each in the longest context that has it.

    ``seen`` holds the number of the last extension that tried each chunk, and first the latest.
    """
    chunks, old, head = query.chunks.nodes, stacks.pool[unsigned(parent)], stacks.heads[goal]
    first, stop = signed(query.choices[at, length - 1, 0]), query.choices[at, length - 1, 1]
    node, base, visit = signed(old.state), old.score, seen[0] + 1
    seen[0] = visit
    while base > head.floor:
        for child in range(first_child(chunks, node, first), chunks[unsigned(node + 1)].first):
            arc = chunks[unsigned(child)]
            chunk = signed(arc.symbol)
            if chunk >= stop:
                break
            if seen[unsigned(chunk)] == visit:
                continue
            seen[unsigned(chunk)] = visit
            total = base + arc.log + query.biases[unsigned(at), unsigned(chunk - first)]
            written, state = old.written, signed(old.output_state)
            for k in range(query.writes.shape[1]):
                symbol = signed(query.writes[unsigned(chunk), unsigned(k)])
                if symbol == 0 or total <= head.floor:
                    break
                weight, state = advance(query.outputs, state, symbol)
                total, written = total + weight, hashed(written, symbol)
            if total > head.floor:
                push(stacks, goal, total, written, signed(arc.state), state, chunk, parent)
        base += chunks[unsigned(node)].backoff if node else -math.inf
        node = signed(chunks[unsigned(node)].suffix)
