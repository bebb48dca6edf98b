"""Forward, backward and Viterbi on chains, in logarithms."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.specs.chains import Chains, Counts

Transitions = Callable[[int], Tensor]
"""For a step, [1 or B, K, K]: from each state of the step before to each of its own."""


def precision(scores: Tensor) -> torch.dtype:
    """What the scores must be converted to. Logarithms of long sequences need float64."""
    return scores.dtype if scores.is_mps else torch.float64


def total(chains: Chains) -> Tensor:
    """[B]: the log of the sum over paths."""
    values = _forward(chains, torch.logsumexp, _fixed(chains))
    return _last(chains, values).logsumexp(1).where(chains.lengths > 0, 0)


def tables(chains: Chains, transition: Transitions | None = None) -> tuple[Tensor, Tensor]:
    """[B, T, K]: the log-sums up to and with each step, and after it. Padding is ``-inf``."""
    emission, real, into = _emission(chains), _real(chains), transition or _fixed(chains)
    backward = chains.end[:, None].expand_as(emission).clone()
    for t in range(emission.shape[1] - 2, -1, -1):
        onward = into(t + 1) + (emission[:, t + 1] + backward[:, t + 1])[:, None]
        backward[:, t] = onward.logsumexp(2).where(real[:, t + 1], chains.end)
    forward = _forward(chains, torch.logsumexp, into)
    return forward.where(real, -math.inf), backward.where(real, -math.inf)


def posteriors(chains: Chains, transition: Transitions) -> tuple[Tensor, Tensor, Transitions]:
    """The totals, the posteriors of the states [B, T, K], and those of each step's transitions."""
    forward, backward = tables(chains, transition)
    totals = _last(chains, forward).logsumexp(1).where(chains.lengths > 0, 0)
    backward = backward - totals.where(totals != -math.inf, math.inf)[:, None, None]
    onward = _emission(chains) + backward

    def pairs(t: int) -> Tensor:
        return (forward[:, t - 1, :, None] + transition(t) + onward[:, t, None]).exp()

    return totals, (forward + backward).exp(), pairs


def expect(chains: Chains, weights: Tensor, apart: bool = False) -> tuple[Tensor, Counts]:
    """The totals, and the expected counts with each sequence weighted.

    If they are to be kept ``apart``, each sequence has its own counts of the scores that it shares.
    """
    totals, states, taken = posteriors(chains, _fixed(chains))
    weights = weights[:, None, None]
    return totals, _counts(chains, states * weights, lambda t: taken(t) * weights, apart)


def vjp(chains: Chains) -> tuple[Tensor, Callable[[Tensor], Counts]]:
    """The totals, and a function of the weights that gives the counts. It rereads the scores."""
    engine = kernel("chain", chains.table.device)
    return engine.total(chains), lambda weights: engine.expect(chains, weights)[1]


def path(chains: Chains, states: Tensor) -> Tensor:
    """[B]: the score of states [B, T]. Off the CPU they may also be [B, n, T], for [B, n]."""
    emission, several = chains.table[chains.rows], states if states.dim() == 3 else states[:, None]
    return scores_of(*chains[:3], emission, chains.lengths, several).view(states.shape[:-1])


def count_path(chains: Chains, states: Tensor, weights: Tensor, counts: Counts) -> None:
    """Add each path's weight to the counts of what it uses. The states are those of `path`."""
    if states.dim() == 2:
        states, weights = states[:, None], weights[:, None]
    (batch, size), real = chains.rows.shape, _real(chains).mT
    own, weights = states.clamp(0, chains.table.shape[1] - 1), weights[..., None] * real
    b, t = (torch.arange(x, device=own.device) for x in (batch, size))
    rows, steps = [b[:, None, None] % len(x) for x in counts[:3]], [t[:-1]] * (counts[1].dim() == 4)
    counts.start.index_put_((rows[0], own[..., :1]), weights[..., :1], True)
    pairs = rows[1], *steps, own[..., :-1], own[..., 1:]
    counts.transition.index_put_(pairs, weights[..., 1:], True)
    counts.end.index_put_((rows[2], own), weights * (t == chains.lengths[:, None, None] - 1), True)
    counts.table.index_put_((chains.rows[:, None], own), weights, True)


def scores_of(
    start: Tensor,
    transition: Tensor,
    end: Tensor,
    emission: Tensor,
    lengths: Tensor,
    states: Tensor,
) -> Tensor:
    """[B, n], of states [B, n, T]: ``-inf`` with a state of -1. Torch can differentiate it."""
    batch, size, count = emission.shape
    real = torch.arange(size, device=lengths.device) < lengths[:, None, None]
    own = states.clamp(0, count - 1)
    total = emission.gather(2, own.mT).mT.where(own == states, math.nan)
    total = total.where(states != -1, -math.inf).where(real, 0).sum(2)
    if not size:
        return total

    def taken(scores: Tensor, places: Tensor) -> Tensor:
        flat = places.flatten()[None] if scores.shape[0] == 1 else places.flatten(1)
        return scores.flatten(1).gather(1, flat).view(places.shape)

    places = own[..., :-1] * count + own[..., 1:]
    stepwise = transition.dim() == 4
    between = (
        transition.flatten(2).gather(2, places.mT).mT if stepwise else taken(transition, places)
    )
    last = (lengths - 1).clamp(0, size - 1).view(batch, 1, 1).expand(-1, own.shape[1], 1)
    ends = (taken(start, own[..., :1]) + taken(end, own.gather(2, last))).where(real[..., :1], 0)
    return total + torch.cat([ends, between.where(real[..., 1:], 0)], 2).sum(2)


def hessian_product(chains: Chains, tangents: list[Tensor]) -> Counts:
    """The derivative of each sequence's own counts along tangents, whose emissions are [B, T, K].

    It is the count times the mean tangent of the paths through its place, less that of all paths.
    """
    (forward, backward), into, real = tables(chains), _fixed(chains), _real(chains)
    _, states, taken = posteriors(chains, into)
    start, end, own = tangents[0], tangents[2], tangents[3].where(real, 0)
    change, emission = _fixed(chains._replace(transition=tangents[1])), _emission(chains)
    before, after = own.clone(), end[:, None].expand_as(own).clone()
    before[:, :1] += start[:, None]
    for t in range(1, own.shape[1]):
        shares = (forward[:, t - 1, :, None] + into(t)).softmax(1).nan_to_num(0)
        before[:, t] += (shares * (before[:, t - 1, :, None] + change(t))).sum(1)
    for t in range(own.shape[1] - 1, 0, -1):
        shares = (into(t) + (emission[:, t] + backward[:, t])[:, None]).softmax(2).nan_to_num(0)
        onward = (shares * (change(t) + (own[:, t] + after[:, t])[:, None])).sum(2)
        after[:, t - 1] = onward.where(real[:, t], end)
    after = after - (states * (before + after))[:, :1].sum((1, 2), keepdim=True)

    def pairs(t: int) -> Tensor:
        onward = (own[:, t] + after[:, t])[:, None]
        return taken(t) * (before[:, t - 1, :, None] + change(t) + onward)

    return _counts(chains, states * (before + after), pairs, True)


def _counts(chains: Chains, states: Tensor, taken: Transitions, apart: bool) -> Counts:
    (batch, size), count = chains.rows.shape, chains.table.shape[1]
    if chains.transition.dim() == 4:
        pairs = states.new_zeros(chains.transition.shape)
        for t in range(1, size):
            pairs[:, t - 1] = taken(t)
    else:
        pairs = sum(map(taken, range(1, size)), states.new_zeros(batch, count, count))
    last = torch.arange(size, device=states.device) == chains.lengths[:, None] - 1
    counts = states[:, :1].sum(1), pairs, (states * last[..., None]).sum(1)
    start, transition, end = (
        x.sum(0, True) if len(y) == 1 and not apart else x
        for x, y in zip(counts, chains[:3], strict=True)
    )
    table = chains.table.new_zeros(chains.table.shape)
    return Counts(
        start, transition, end, table.index_add_(0, chains.rows.flatten(), states.flatten(0, 1))
    )


def best(chains: Chains) -> tuple[Tensor, Tensor]:
    """The scores [B] and states [B, T], with -1 for none. Ties go to the lower state."""
    values = _forward(chains, torch.amax, _fixed(chains))
    scores = _last(chains, values).amax(1).where(chains.lengths > 0, 0)
    return scores, _walk(chains, values, scores[:, None], lambda x, t: x.argmax(2))[:, 0]


def sample(chains: Chains, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The totals [B, n], and states [B, n, T] drawn with noise of that shape, uniform in [0, 1)."""
    values = _forward(chains, torch.logsumexp, _fixed(chains))
    totals = _last(chains, values).logsumexp(1).where(chains.lengths > 0, 0)
    totals = totals[:, None].repeat(1, noise.shape[1])

    def draw(scores: Tensor, t: int) -> Tensor:
        sums = scores.softmax(2).cumsum(2)
        return (sums <= noise[:, :, t, None] * sums[..., -1:]).sum(2).clamp(max=sums.shape[2] - 1)

    return totals, _walk(chains, values, totals, draw)


def topk(chains: Chains, k: int) -> tuple[Tensor, Tensor]:
    """The scores [B, k] and states [B, k, T]. Each state keeps its k best values, in order."""
    emission, real, into = _emission(chains), _real(chains), _fixed(chains)
    batch, size, count = emission.shape
    values, pointers = emission.new_full((batch, count, k), -math.inf), []
    values[..., 0] = chains.start + emission[:, :1].sum(1)
    for t in range(1, size):
        extended = (values[:, None] + into(t).mT[..., None]).flatten(2)
        found, order = extended.sort(dim=2, descending=True, stable=True)
        values = (found[..., :k] + emission[:, t, :, None]).where(real[:, t, None], values)
        pointers.append(order[..., :k].flatten(1).clone())
    found, order = (values + chains.end[..., None]).flatten(1).sort(descending=True, stable=True)
    empty = found.new_full((k,), -math.inf)
    empty[:1] = 0
    scores, place = found[:, :k].where(chains.lengths[:, None] > 0, empty), order[:, :k]
    states = place.new_empty(batch, k, size)
    for t in range(size - 1, -1, -1):
        states[..., t] = place // k
        place = pointers[t - 1].gather(1, place).where(real[:, t], place) if t else place
    return scores, states.where(real.mT & scores.isfinite()[..., None], -1)


def _walk(
    chains: Chains, values: Tensor, scores: Tensor, choose: Callable[[Tensor, int], Tensor]
) -> Tensor:
    """Paths [B, n, T] from their ends. ``choose`` takes the scores [B, n, K] of a step's states."""
    (batch, size, count), into, real = values.shape, _fixed(chains), _real(chains)
    states = chains.rows.new_empty(*scores.shape, size)
    for t in range(size - 1, -1, -1):
        onward = chains.end[:, None].expand(batch, scores.shape[1], -1)
        if t + 1 < size:
            later = states[..., t + 1, None].expand(-1, -1, count)
            columns = into(t + 1).mT.expand(batch, -1, -1).gather(1, later)
            onward = columns.where(real[:, t + 1, None], onward)
        states[..., t] = choose(values[:, t, None] + onward, t)
    return states.where(real.mT & (scores > -math.inf)[..., None], -1)


def _fixed(chains: Chains) -> Transitions:
    if chains.transition.dim() == 3:
        return lambda step: chains.transition
    own = chains.transition.where(_real(chains)[:, 1:, None], 0)
    return lambda step: own[:, step - 1]


def _real(chains: Chains) -> Tensor:
    steps = torch.arange(chains.rows.shape[1], device=chains.rows.device)
    return (steps < chains.lengths[:, None])[..., None]


def _emission(chains: Chains) -> Tensor:
    return chains.table[chains.rows].where(_real(chains), 0)


def _forward(chains: Chains, reduce: Callable[[Tensor, int], Tensor], into: Transitions) -> Tensor:
    values = _emission(chains)
    values[:, :1] += chains.start[:, None]
    for t in range(1, values.shape[1]):
        values[:, t] += reduce(values[:, t - 1, :, None] + into(t), 1)
    return values


def _last(chains: Chains, values: Tensor) -> Tensor:
    batch, size, states = values.shape
    if not size:
        return values.new_zeros(batch, states)
    return values[torch.arange(batch, device=values.device), chains.lengths - 1] + chains.end
