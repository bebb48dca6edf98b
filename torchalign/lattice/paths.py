"""What a given path scores, and which gaps a mode leaves free."""

import math
from functools import reduce

import torch
from torch import Tensor

from torchalign.kernels.specs.recurrence import Step
from torchalign.lattice.operators import Settings
from torchalign.lattice.recurrences import DELETE, build
from torchalign.lattice.results import LabelledPaths, Paths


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


def labels_of(paths: Paths | LabelledPaths, size: int) -> Tensor:
    if not isinstance(paths, LabelledPaths):
        raise TypeError("steps do not settle this lattice's moves, so it takes LabelledPaths")
    if paths.labels.shape != (*paths.steps.shape[:2], size) or size > paths.steps.shape[2]:
        raise ValueError(f"paths must have {size} labels, got {list(paths.labels.shape)}")
    return paths.labels


def score_of(
    paths: Paths | LabelledPaths,
    scores: list[Tensor],
    settings: Settings,
    moves: Tensor | None = None,
    entries: list[Tensor] | None = None,
    anywhere: bool = False,
) -> Tensor:
    """The scores [B, K] of paths; ``-inf`` for those that the lattice's recurrence does not allow.

    Args:
        moves: [B, K, L]. Without them, a step and its place must settle the move that it is, given
            the state before.
        entries: each score tensor at each node after the first, if those are known already.
        anywhere: a path may begin and end anywhere in the target, and begins with a pair.
    """
    rules, like = build(settings.recurrence), scores[0]
    n, m = lengths(settings, like)
    down, across = paths.steps.unbind(-1)
    rows, columns = paths.nodes().unbind(-1)
    real = (down != 0) | (across != 0)

    allowed = (rows >= 0) & (columns >= 0) & (rows <= n) & (columns <= m)
    if settings.band is not None:
        band = settings.band if settings.bands is None else settings.bands[:, None, None]
        near = 2 * (rows * m - columns * n).abs() <= (2 * band + 1) * n.maximum(m)
        entered = torch.cat([real.new_zeros(*real.shape[:2], 1), real], -1)
        allowed = allowed & (near | ~entered)
    valid = allowed.all(-1) & (real[..., 1:] <= real[..., :-1]).all(-1)
    if anywhere:
        valid = valid & (rows[..., 0] == 0) & (rows[..., -1] == n[..., 0])
        valid = valid & ((down > 0) & (across > 0))[..., :1].any(-1)
    elif not rules.local:
        valid = valid & (paths.start == 0).all(-1)
        valid = valid & (rows[..., -1] == n[..., 0]) & (columns[..., -1] == m[..., 0])

    # Most recurrences have few distinct steps and sums of scores among their moves.
    taken = {step: (down == step[0]) & (across == step[1]) for step in {x[0] for x in rules.moves}}
    if entries is None:
        entries = [_entries(x, rows, columns, y) for x, y in zip(scores, rules.spans, strict=True)]
    for k, (a, b) in enumerate(rules.spans):
        if any(k in x.scores and (x.step[0] < a or x.step[1] < b) for x in rules.moves):
            present = (rows[..., 1:] >= a) & (columns[..., 1:] >= b)
            entries[k] = entries[k].where(present, -math.inf)
    sums = {x.scores: reduce(torch.add, [entries[k] for k in x.scores]) for x in rules.moves}
    usable = {x[:2]: taken[x.step] & (sums[x.scores] != -math.inf) for x in rules.moves}
    states = torch.zeros_like(down, dtype=torch.int16)
    for k, x in enumerate(rules.moves):
        if x.state:
            states = states.masked_fill(usable[x[:2]] if moves is None else moves == k, x.state)
    before = torch.nn.functional.pad(states, (1, 0), value=-1 if rules.local else 0)
    last = before.gather(-1, real.sum(-1, keepdim=True))[..., 0]
    valid = valid & reduce(torch.logical_or, [last == x for x in (*rules.ends, -1)])

    origins = {x.origin for x in rules.moves}
    leaves = {x: before[..., :-1] == (-1 if x is None else x) for x in origins}
    total, known = like.new_zeros(valid.shape), ~real
    for key, possible in usable.items():
        own = [
            leaves[x.origin] if moves is None else leaves[x.origin] & (moves == k)
            for k, x in enumerate(rules.moves)
            if x[:2] == key
        ]
        made = possible & reduce(torch.logical_or, own)
        total, known = total + sums[key[1]].where(made, 0).sum(-1), known | made
    return total.where(valid & known.all(-1), -math.inf)


def _entries(scores: Tensor, rows: Tensor, columns: Tensor, span: Step) -> Tensor:
    """A score tensor at each node after the first."""
    batch, height, width = scores.shape
    if not (height and width):
        return scores.new_full((batch, 1, 1), -math.inf)
    if height == 1 and width == 1:
        return scores
    i, j = rows[..., 1:] - span[0], columns[..., 1:] - span[1]
    places = i.clamp(0, height - 1) * width + j.clamp(0, width - 1)
    return scores.flatten(1).gather(1, places.flatten(1)).view_as(places)


def lengths(settings: Settings, like: Tensor) -> tuple[Tensor, Tensor]:
    """Both lengths as [B, 1, 1]."""
    given = (settings.source_lengths, settings.height), (settings.target_lengths, settings.width)
    n, m = [
        torch.full(like.shape[:1], size, device=like.device) if x is None else x.clamp(0, size)
        for x, size in given
    ]
    return n[:, None, None], m[:, None, None]
