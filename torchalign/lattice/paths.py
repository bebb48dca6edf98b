"""What a given path scores, and which gaps a mode leaves free."""

import math
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.reference.lattice import paths as reference
from torchalign.kernels.specs.recurrence import Known, Problem, Step
from torchalign.lattice import derivatives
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
        moves: as in `Known`, and so is ``anywhere``.
        entries: each score tensor at each node after the first, if those are known already.
    """
    problem = settings._replace(reader="").problem(
        build(settings.recurrence), entries or scores, 0.0
    )
    known = Known(paths.steps, paths.start, moves, entries is not None, anywhere)
    if scores[0].is_cuda and derivatives.is_plain(scores[0]):
        return _Score.apply(problem._replace(scores=()), known, *problem.scores)
    return reference.score(problem, known)


class _Score(torch.autograd.Function):
    """`score_of` by a back end."""

    @staticmethod
    def forward(ctx: Any, problem: Problem, known: Known, *scores: Tensor) -> Tensor:
        totals = kernel("paths", scores[0].device).score(problem._replace(scores=scores), known)
        ctx.problem, ctx.known = problem, known
        derivatives.save(ctx, [totals, *known[:3], *scores])
        return totals

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        (totals, _, _, _, *scores), wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        engine = kernel("paths", totals.device) if derivatives.is_direct(upstream) else reference
        weights = upstream.masked_fill(totals == -math.inf, 0)
        found = engine.count(ctx.problem._replace(scores=scores), ctx.known, weights, wanted)
        return None, None, *derivatives.placed(found, wanted)


def lengths(settings: Settings, like: Tensor) -> tuple[Tensor, Tensor]:
    """Both lengths as [B, 1, 1]."""
    given = (settings.source_lengths, settings.height), (settings.target_lengths, settings.width)
    n, m = [
        torch.full(like.shape[:1], size, device=like.device) if x is None else x.clamp(0, size)
        for x, size in given
    ]
    return n[:, None, None], m[:, None, None]
