"""Paths that are known already: putting them in order, scoring them, and counting their moves."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchalign.kernels.specs.recurrence import Known, Problem, Step, Trace, constant


def unwind(problem: Problem, trace: Trace) -> tuple[Tensor, Tensor, Tensor]:
    """The steps of traced paths from first to last, where they start, and their moves."""
    table = constant([(0, 0), *(move.step for move in problem.recurrence.moves)], trace.moves)
    count = trace.moves.shape[-1]
    last = (trace.moves >= 0).sum(-1, keepdim=True) - 1
    order = last - torch.arange(count, device=last.device)
    order = order.where(order >= 0, count - 1)  # a path that ends early has -1 there
    moves = trace.moves.gather(-1, order)
    steps = table.index_select(0, (moves + 1).flatten()).view(*moves.shape, 2)
    return steps, trace.end - steps.sum(-2), moves


def count(problem: Problem, paths: Known, weights: Tensor, wanted: Sequence[bool]) -> list[Tensor]:
    """The gradients of ``score · weights``. A path that the lattice lacks adds nothing."""
    pullback = torch.func.vjp(
        lambda x: score(problem._replace(scores=x), paths), [*problem.scores]
    )[1]
    return [x for x, want in zip(pullback(weights)[0], wanted, strict=True) if want]


def score(problem: Problem, paths: Known) -> Tensor:
    """[B, K]; ``-inf`` for a path that the lattice lacks. Torch can differentiate it."""
    rules, scores, like, moves = problem.recurrence, problem.scores, problem.scores[0], paths.moves
    n, m = [x[:, None, None] for x in problem.lengths()]
    down, across = paths.steps.unbind(-1)
    rows, columns = torch.cat([paths.start[..., None, :], paths.steps], -2).cumsum(-2).unbind(-1)
    real = (down != 0) | (across != 0)

    allowed = (rows >= 0) & (columns >= 0) & (rows <= n) & (columns <= m)
    if problem.band is not None:
        band = problem.own_bands()[:, None, None]
        near = 2 * (rows * m - columns * n).abs() <= (2 * band + 1) * n.maximum(m)
        entered = torch.cat([real.new_zeros(*real.shape[:2], 1), real], -1)
        allowed = allowed & (near | ~entered)
    valid = allowed.all(-1) & (real[..., 1:] <= real[..., :-1]).all(-1)
    if paths.anywhere:
        valid = valid & (rows[..., 0] == 0) & (rows[..., -1] == n[..., 0])
        valid = valid & ((down > 0) & (across > 0))[..., :1].any(-1)
    elif not rules.local:
        valid = valid & (paths.start == 0).all(-1)
        valid = valid & (rows[..., -1] == n[..., 0]) & (columns[..., -1] == m[..., 0])

    # Most recurrences have few distinct steps and sums of scores among their moves.
    taken = {step: (down == step[0]) & (across == step[1]) for step in {x[0] for x in rules.moves}}
    entries = [*scores]
    if not paths.by_step:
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
