"""Forward, backward and Viterbi on chains, in logarithms."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchalign.kernels.specs.chains import Chains, Counts

Transitions = Callable[[int], Tensor]
"""For a step, [1 or B, K, K]: from each state of the step before to each of its own."""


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


def expect(chains: Chains, weights: Tensor) -> tuple[Tensor, Counts]:
    """The totals, and the expected counts with each sequence weighted."""
    (totals, states, taken), (batch, size) = posteriors(chains, _fixed(chains)), chains.rows.shape
    states = states * weights[:, None, None]
    pairs = sum(
        map(taken, range(1, size)), torch.zeros_like(chains.transition.expand(batch, -1, -1))
    )
    last = torch.arange(size, device=states.device) == chains.lengths[:, None] - 1
    counts = states[:, :1].sum(1), pairs * weights[:, None, None], (states * last[..., None]).sum(1)
    start, transition, end = (
        x.sum(0, True) if len(y) == 1 else x for x, y in zip(counts, chains[:3], strict=True)
    )
    table = torch.zeros_like(chains.table).index_add_(
        0, chains.rows.flatten(), states.flatten(0, 1)
    )
    return totals, Counts(start, transition, end, table)


def best(chains: Chains) -> tuple[Tensor, Tensor]:
    """The scores [B] and states [B, T], with -1 for none. Ties go to the lower state."""
    values, states = _forward(chains, torch.amax, _fixed(chains)), torch.full_like(chains.rows, -1)
    scores, state = _last(chains, values).max(1)
    batch = torch.arange(len(state), device=state.device)
    transition = chains.transition.expand(len(state), -1, -1)
    for t in range(states.shape[1] - 1, -1, -1):
        before = (values[:, t] + transition[batch, :, state]).argmax(1)
        states[:, t] = state = before.where(t + 1 < chains.lengths, state)
    found = _real(chains)[..., 0] & (scores > -math.inf)[:, None]
    return scores.where(chains.lengths > 0, 0), states.where(found, -1)


def _fixed(chains: Chains) -> Transitions:
    return lambda step: chains.transition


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
