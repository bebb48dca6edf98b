"""Forward, backward and Viterbi on chains, in logarithms."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchalign.kernels.chains import Chains, Counts


def total(chains: Chains) -> Tensor:
    """[B]: the log of the sum over paths."""
    return (
        _last(chains, _forward(chains, torch.logsumexp)).logsumexp(1).where(chains.lengths > 0, 0)
    )


def tables(chains: Chains) -> tuple[Tensor, Tensor]:
    """[B, T, K]: the log-sums up to and with each step, and after it. Padding is ``-inf``."""
    emission, real = _emission(chains), _real(chains)
    backward = chains.end[:, None].expand_as(emission).clone()
    for t in range(emission.shape[1] - 2, -1, -1):
        onward = chains.transition + (emission[:, t + 1] + backward[:, t + 1])[:, None]
        backward[:, t] = onward.logsumexp(2).where(real[:, t + 1], chains.end)
    return _forward(chains, torch.logsumexp).where(real, -math.inf), backward.where(real, -math.inf)


def expect(chains: Chains, weights: Tensor) -> tuple[Tensor, Counts]:
    """The totals, and the expected counts with each sequence weighted."""
    (forward, backward), (batch, size) = tables(chains), chains.rows.shape
    totals = _last(chains, forward).logsumexp(1).where(chains.lengths > 0, 0)
    backward = backward - totals.where(totals != -math.inf, math.inf)[:, None, None]
    states = (forward + backward).exp() * weights[:, None, None]
    onward = _emission(chains) + backward
    pairs = torch.zeros_like(chains.transition.expand(batch, -1, -1))
    for t in range(1, size):
        pairs += (forward[:, t - 1, :, None] + chains.transition + onward[:, t, None]).exp()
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
    values, states = _forward(chains, torch.amax), torch.full_like(chains.rows, -1)
    scores, state = _last(chains, values).max(1)
    batch = torch.arange(len(state), device=state.device)
    transition = chains.transition.expand(len(state), -1, -1)
    for t in range(states.shape[1] - 1, -1, -1):
        before = (values[:, t] + transition[batch, :, state]).argmax(1)
        states[:, t] = state = before.where(t + 1 < chains.lengths, state)
    found = _real(chains)[..., 0] & (scores > -math.inf)[:, None]
    return scores.where(chains.lengths > 0, 0), states.where(found, -1)


def _real(chains: Chains) -> Tensor:
    steps = torch.arange(chains.rows.shape[1], device=chains.rows.device)
    return (steps < chains.lengths[:, None])[..., None]


def _emission(chains: Chains) -> Tensor:
    return chains.table[chains.rows].where(_real(chains), 0)


def _forward(chains: Chains, reduce: Callable[[Tensor, int], Tensor]) -> Tensor:
    values = _emission(chains)
    values[:, :1] += chains.start[:, None]
    for t in range(1, values.shape[1]):
        values[:, t] += reduce(values[:, t - 1, :, None] + chains.transition, 1)
    return values


def _last(chains: Chains, values: Tensor) -> Tensor:
    batch, size, states = values.shape
    if not size:
        return values.new_zeros(batch, states)
    return values[torch.arange(batch, device=values.device), chains.lengths - 1] + chains.end
