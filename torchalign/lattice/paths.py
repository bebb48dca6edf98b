"""What a given path scores, and which gaps a mode leaves free."""

import math

import torch
from torch import Tensor

from torchalign.kernels.recurrence import Step
from torchalign.lattice.operators import Settings
from torchalign.lattice.recurrences import DELETE, FREE_GAPS, INSERT, PAIR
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


def score(
    paths: Paths, moves: dict[Step, Tensor], gap_start: Tensor | None, mode: str, settings: Settings
) -> Tensor:
    """The scores [B, K] of paths; ``-inf`` for those that break the lattice's rules."""
    like = next(iter(moves.values()))
    n, m = lengths(settings, like)
    down, across = paths.steps.unbind(-1)
    rows, columns = paths.nodes().unbind(-1)
    i, j = rows[..., :-1], columns[..., :-1]
    real = (down != 0) | (across != 0)

    allowed = (rows >= 0) & (columns >= 0) & (rows <= n) & (columns <= m)
    if settings.band is not None:
        near = 2 * (rows * m - columns * n).abs() <= (2 * settings.band + 1) * n.maximum(m)
        entered = torch.cat([real.new_zeros(*real.shape[:2], 1), real], -1)
        allowed = allowed & (near | ~entered)
    valid = allowed.all(-1) & (real[..., 1:] <= real[..., :-1]).all(-1)
    if mode == "local":
        place = real.cumsum(-1)
        outer = real & ((place == 1) | (place == real.sum(-1, keepdim=True)))
        valid = valid & (((down == PAIR[0]) & (across == PAIR[1])) | ~outer).all(-1)
    else:
        valid = valid & (paths.start == 0).all(-1)
        valid = valid & (rows[..., -1] == n[..., 0]) & (columns[..., -1] == m[..., 0])

    total, known = like.new_zeros(valid.shape), ~real
    pairs = torch.arange(like.shape[0], device=like.device)[:, None, None]
    for step, scores in moves.items():
        taken = (down == step[0]) & (across == step[1])
        known = known | taken
        if step in FREE_GAPS[mode]:
            taken = taken & ((j > 0) & (j < m) if step == DELETE else (i > 0) & (i < n))
        if scores.shape[1] and scores.shape[2]:
            entries = scores[
                pairs, i.clamp(0, scores.shape[1] - 1), j.clamp(0, scores.shape[2] - 1)
            ]
            total = total + entries.where(taken, 0).sum(-1)
        if gap_start is not None and step in (DELETE, INSERT):
            follows = torch.cat([torch.zeros_like(taken[..., :1]), taken[..., :-1]], -1)
            total = total + gap_start.where(taken & ~follows, 0).sum(-1)
    return total.where(valid & known.all(-1), -math.inf)


def lengths(settings: Settings, like: Tensor) -> tuple[Tensor, Tensor]:
    """Both lengths as [B, 1, 1]."""
    given = (settings.source_lengths, settings.height), (settings.target_lengths, settings.width)
    n, m = [
        torch.full(like.shape[:1], size, device=like.device) if x is None else x.clamp(0, size)
        for x, size in given
    ]
    return n[:, None, None], m[:, None, None]
