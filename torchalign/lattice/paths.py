"""What a given path scores, and which gaps a mode leaves free."""

import math
from functools import reduce

import torch
from torch import Tensor

from torchalign.kernels.specs.recurrence import Step
from torchalign.lattice.operators import Settings
from torchalign.lattice.recurrences import DELETE, recurrence
from torchalign.lattice.results import Paths


def edge_masks(gap: Step, settings: Settings, like: Tensor) -> list[Tensor]:
    """Scores that allow a gap only off the lattice's edges, and only on them."""
    n, m = lengths(settings, like)
    if gap == DELETE:
        places, length = torch.arange(settings.width + 1, device=like.device), m
    else:
        places, length = torch.arange(settings.height + 1, device=like.device)[:, None], n
    edge = (places == 0) | (places == length)
    zeros = like.new_zeros(edge.shape)
    return [zeros.masked_fill(edge, -math.inf), zeros.masked_fill(~edge, -math.inf)]


def score_of(paths: Paths, scores: list[Tensor], settings: Settings) -> Tensor:
    """The scores [B, K] of paths; ``-inf`` for those that the lattice's recurrence does not allow.

    A step and its place must settle the state that it enters, as they do in every named recurrence.
    """
    rules, like = recurrence(settings.recurrence), scores[0]
    n, m = lengths(settings, like)
    down, across = paths.steps.unbind(-1)
    rows, columns = paths.nodes().unbind(-1)
    real = (down != 0) | (across != 0)

    allowed = (rows >= 0) & (columns >= 0) & (rows <= n) & (columns <= m)
    if settings.band is not None:
        near = 2 * (rows * m - columns * n).abs() <= (2 * settings.band + 1) * n.maximum(m)
        entered = torch.cat([real.new_zeros(*real.shape[:2], 1), real], -1)
        allowed = allowed & (near | ~entered)
    valid = allowed.all(-1) & (real[..., 1:] <= real[..., :-1]).all(-1)
    if not rules.local:
        valid = valid & (paths.start == 0).all(-1)
        valid = valid & (rows[..., -1] == n[..., 0]) & (columns[..., -1] == m[..., 0])

    entries = [
        _entries(x, rows[..., 1:] - a, columns[..., 1:] - b)
        for x, (a, b) in zip(scores, rules.spans, strict=True)
    ]
    taken = {step: (down == step[0]) & (across == step[1]) for step in {x[0] for x in rules.moves}}
    weights = [
        reduce(torch.add, [entries[k] for k in move.scores]).where(taken[move.step], -math.inf)
        for move in rules.moves
    ]
    states = torch.stack(weights).detach().argmax(0)
    states = reduce(torch.add, [(states == k) * x.state for k, x in enumerate(rules.moves)])
    before = torch.nn.functional.pad(states, (1, 0), value=-1 if rules.local else 0)
    last = before.gather(-1, real.sum(-1, keepdim=True))[..., 0]
    valid = valid & reduce(torch.logical_or, [last == x for x in (*rules.ends, -1)])
    own = [
        x.where(before[..., :-1] == (-1 if move.origin is None else move.origin), -math.inf)
        for x, move in zip(weights, rules.moves, strict=True)
    ]
    return torch.stack(own).max(0).values.where(real, 0).sum(-1).where(valid, -math.inf)


def _entries(scores: Tensor, i: Tensor, j: Tensor) -> Tensor:
    batch, height, width = scores.shape
    if not (height and width):
        return scores.new_full(i.shape, -math.inf)
    pairs = torch.arange(batch, device=scores.device)[:, None, None]
    found = scores[pairs, i.clamp(0, height - 1), j.clamp(0, width - 1)]
    return found.where((i >= 0) & (j >= 0), -math.inf)


def lengths(settings: Settings, like: Tensor) -> tuple[Tensor, Tensor]:
    """Both lengths as [B, 1, 1]."""
    given = (settings.source_lengths, settings.height), (settings.target_lengths, settings.width)
    n, m = [
        torch.full(like.shape[:1], size, device=like.device) if x is None else x.clamp(0, size)
        for x, size in given
    ]
    return n[:, None, None], m[:, None, None]
