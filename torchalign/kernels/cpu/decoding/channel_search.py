"""Beam search for what went into a channel of rewrite rules, under a prior over strings.

There is a stack of hypotheses for each place in the input. Rules that read nothing lead to further
stacks at the same place, one for each such rule in a row. A hypothesis is extended by walking the
prior together with a trie of what the rules write, so one missing arc ends many rules.

A hypothesis's score is ``channel + potential``: the weight of its rules, and that in the prior.
With `Lookahead`, it is kept at place p only if one of its two ways on could end above the floor:

    channel + ending[p] > floor     the rest is copied; ending[p] weighs the best word that ends so
    score + edit[p] > floor         the rest has an edit; edit[p] weighs the best from p on
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.decoding import hypotheses
from torchalign.kernels.cpu.decoding.automata import advance
from torchalign.kernels.cpu.decoding.hypotheses import Found, Stacks, cut, push
from torchalign.kernels.cpu.runtime.integers import hashed, signed, unsigned
from torchalign.kernels.cpu.runtime.jit import kernel, leaf
from torchalign.kernels.cpu.runtime.threads import share
from torchalign.kernels.specs.automata import ROOT, Automaton, Beam
from torchalign.kernels.specs.channels import Lookahead, RuleTries, Scout

_PASS = np.dtype(
    [("width", "i8"), ("margin", "f8"), ("silent", "i8"), ("floor", "f8"), ("limit", "f8")],
    align=True,
)
_PLACE = np.dtype([("ending", "f8"), ("edit", "f8")], align=True)
_STEP = np.dtype(
    [("score", "f8"), ("channel", "f8"), ("written", "u8"), ("node", "i4"), ("state", "i4")],
    align=True,
)
_SHORT = 0.5
"""By how many nats a full search may fall short of its scout."""
_CERTAIN = np.uint64(2**63 - 1)
"""The bits of a mask that can rule a symbol out: 63 stands for all beyond."""


class Query(NamedTuple):
    rules: RuleTries
    prior: Automaton
    root: int
    lookahead: Lookahead
    ids: NDArray
    starts: NDArray
    stops: NDArray
    """Input b is ``ids[starts[b] : stops[b]]``."""
    floors: NDArray
    """For each input, a score below which nothing is wanted."""
    wanted: int
    slack: float
    """How far below the last ``wanted`` result of a scout the full search still looks."""


class _Work(NamedTuple):
    places: NDArray
    roots: NDArray
    """[places, lengths]: the trie of the rules that read 0, 1, ... symbols there, and then 0."""
    steps: NDArray
    """The nodes that a walk has yet to visit."""


def search(query: Query, scouts: Sequence[Scout], beam: Beam, ranks: int, spelt: bool) -> Found:
    """Up to ``ranks`` outputs for each input, with their symbols if they are to be ``spelt``.

    The scouts are tried in turn, until one has found ``query.wanted``. A score is a sum over many
    paths, which may all lie more than the slack below it. So a full search that falls short of the
    scout is repeated with twice the slack.
    """
    every = *scouts, Scout(beam), Scout(beam)
    passes = np.array([(*x.beam, x.floor, x.limit) for x in every], _PASS)
    lengths, rules = query.stops - query.starts, query.rules
    places = int(lengths.max(initial=0)) + 1
    size = places * (passes["silent"].max() + 1) + 1
    found = Found.empty(len(lengths), ranks, spelt * (size - 2) * rules.writes.shape[1])

    def run(*part: int) -> None:
        roots = np.empty((places, rules.reach + 2), np.int32)
        work = _Work(np.empty(places, _PLACE), roots, np.empty(rules.pending, _STEP))
        _search(query, passes, Stacks.empty(size, passes["width"].max()), work, found, *part)

    share(run, 256 * int(lengths.sum()))
    return found


@kernel
def _search(
    query: Query,
    passes: NDArray,
    stacks: Stacks,
    work: _Work,
    found: Found,
    thread: int,
    threads: int,
) -> None:
    rules, potentials = query.rules.intended, query.lookahead.potentials
    pool, heads, zero = stacks.pool, stacks.heads, signed(0)
    for b in range(thread, len(query.floors), threads):
        n, bound, final = query.stops[b] - query.starts[b], -math.inf, zero
        _look_ahead(query.rules, query.lookahead.suffixes, query.ids, query.starts[b], n, work)
        for turn in range(len(passes)):
            beam, scouting = passes[turn], turn < len(passes) - 2
            if scouting and bound > -math.inf:
                continue
            slack = query.slack * (1 + (turn == len(passes) - 1))
            floor, levels = max(max(query.floors[b], beam.floor), bound - slack), beam.silent + 1
            final = (n + 1) * levels
            hypotheses.begin(stacks, final + 1, beam.width, beam.margin, floor, zero, query.root)
            for stack in range(final):
                if not heads[unsigned(stack)].size:
                    continue
                place, (low, high) = stack // levels, cut(stacks, stack)
                goes_on = stack + 1 < (place + 1) * levels
                if goes_on:
                    heads[unsigned(stack + 1)].floor = heads[unsigned(stack)].floor
                for after in range(place + 1 - goes_on, n + 1):
                    root = signed(work.roots[unsigned(place), unsigned(after - place)])
                    if not root:
                        break
                    goal = after * levels if after > place else stack + 1
                    rest = work.places[unsigned(after)]
                    copied = floor - rest.ending if rest.ending > -math.inf else math.inf
                    edited = floor - rest.edit if rest.edit > -math.inf else math.inf
                    where, bounds = (root, low, high, goal), (copied, edited, beam.limit)
                    _extend(rules, query.prior, potentials, stacks, work.steps, where, bounds)
                for parent in range(low, high if place == n else low):
                    old = pool[unsigned(parent)]
                    weight, state = advance(query.prior, signed(old.output_state), zero)
                    total = old.score + weight
                    if total > heads[unsigned(final)].floor:
                        push(stacks, final, total, old.written, zero, state, zero, parent)
            low, high = cut(stacks, final)
            last = low + query.wanted - 1
            reached = pool[unsigned(last)].score if last < high else -math.inf
            if scouting:
                bound = reached
            elif reached >= bound - _SHORT:
                break
        hypotheses.report(stacks, final, query.rules.writes, found, b)


@leaf
def _look_ahead(
    rules: RuleTries, suffixes: Automaton, ids: NDArray, start: int, n: int, work: _Work
) -> None:
    """Fill in the rules, the ending and the edit of each place."""
    ending, edit, state = 0.0, -math.inf, signed(ROOT)
    for place in range(n, -1, -1):
        if place < n:
            weight, state = advance(suffixes, state, signed(ids[unsigned(start + place)]))
            ending += weight
        root = signed(ROOT)
        for after in range(place, n + 1):
            work.roots[unsigned(place), unsigned(after - place)] = root
            if not root or after == n:
                break
            root = advance(rules.observed, root, signed(ids[unsigned(start + after)]))[1]
            edit = max(edit, rules.intended[unsigned(root)].edit)
        rest = work.places[unsigned(place)]
        rest.ending, rest.edit = ending, max(edit, rules.intended[ROOT].edit)


@leaf
def _extend(
    rules: NDArray,
    prior: Automaton,
    potentials: NDArray,
    stacks: Stacks,
    steps: NDArray,
    where: tuple[int, int, int, int],
    bounds: tuple[float, float, float],
) -> None:
    """Apply the rules below ``root`` to the hypotheses from ``low`` to ``high``, best first.

    A result enters the stack ``goal`` if its channel is above ``copied``, or else if its score is
    above ``edited`` and its channel above ``limit``.
    """
    (root, low, high, goal), (copied, edited, limit) = where, bounds
    head, best, zero = stacks.heads[unsigned(goal)], rules[unsigned(root)].log, signed(0)
    for parent in range(low, high):
        old = stacks.pool[unsigned(parent)]
        score, written, node, state = old.score + best, old.written, root, signed(old.output_state)
        if score <= head.floor:
            break
        channel, top = score - potentials[unsigned(state)], 0
        while True:
            least = min(max(edited - score, limit - channel), copied - channel)
            least = max(least, head.floor - score)
            if least < 0:
                rule, word = rules[unsigned(node)], prior.nodes[unsigned(state)]
                if rule.end > least:
                    push(stacks, goal, score + rule.end, written, zero, state, node, parent)
                absent = unsigned(0) if word.backoff > -math.inf else ~word.mask & _CERTAIN
                for child in range(rule.first, rule.stop):
                    arc = rules[unsigned(child)]
                    if arc.log <= least:
                        break
                    symbol = signed(arc.symbol)
                    if absent >> unsigned(min(symbol, 63)) & unsigned(1):
                        continue
                    (weight, reached), new = advance(prior, state, symbol), steps[unsigned(top)]
                    new.score, new.channel = score + arc.log + weight, channel + arc.log
                    new.written, new.node, new.state = hashed(written, symbol), child, reached
                    viable = (new.score > edited) | (new.channel > copied)
                    top += viable & (new.score > head.floor)  # a branch would be mispredicted
            if not top:
                break
            top -= 1
            step = steps[unsigned(top)]
            score, channel, written = step.score, step.channel, step.written
            node, state = signed(step.node), signed(step.state)
