"""Lists every path of a small lattice and scores it from the definitions."""

import math
from dataclasses import dataclass, field
from itertools import groupby, product

import torch

import torchalign as ta

PAIR, DELETE, INSERT, TRANSPOSE = (1, 1), (1, 0), (0, 1), (2, 2)


def walks(steps, n, m):
    """Every sequence of steps that consumes n and m symbols."""
    if n == m == 0:
        yield ()
    for a, b in steps:
        if a <= n and b <= m:
            for rest in walks(steps, n - a, m - b):
                yield ((a, b), *rest)


@dataclass
class Case:
    """A padded batch, in the form in which a user would pass it."""

    moves: dict
    lengths: list
    size: tuple
    mode: str = "global"
    gap_start: torch.Tensor | None = None
    band: int | None = None
    temperature: float | torch.Tensor = 1.0
    chunks: bool = False
    leaves: list = field(default_factory=list)

    def lattice(self):
        n, m = torch.tensor(self.lengths).T
        options = {"source_lengths": n, "target_lengths": m, "band": self.band}
        if self.chunks:
            return ta.Lattice.from_moves(self.moves, temperature=self.temperature, **options)
        return ta.Lattice(
            *(self.moves[step] for step in (PAIR, DELETE, INSERT)),
            transpose=self.moves.get(TRANSPOSE),
            gap_start=self.gap_start,
            mode=self.mode,
            temperature=self.temperature,
            **options,
        )

    def paths(self, b):
        """{(start, steps): score} for each allowed path of pair b."""
        n, m = self.lengths[b]
        found = [((0, 0), steps) for steps in walks(self.moves, n, m)]
        if self.mode == "local":
            found = [((0, 0), ())]
            for i, j, height, width in product(range(n), range(m), range(n), range(m)):
                if i + height < n and j + width < m:
                    inside = walks(self.moves, height + 1, width + 1)
                    found += [((i, j), x) for x in inside if x[0] == x[-1] == PAIR]
        scores = {path: self.score(b, *path) for path in found}
        return {path: score for path, score in scores.items() if score > -math.inf}

    def paid_moves(self, b, start, steps):
        """(step, i, j) of each move, or None for a free end gap."""
        (n, m), (i, j) = self.lengths[b], start
        for step in steps:
            free = step == INSERT and i in (0, n) and self.mode in ("overlap", "infix")
            free |= step == DELETE and j in (0, m) and self.mode == "overlap"
            yield None if free else (step, i, j)
            i, j = i + step[0], j + step[1]

    def score(self, b, start, steps):
        (n, m), (i, j) = self.lengths[b], start
        total = torch.zeros((), dtype=torch.float64)
        for down, across in steps:
            i, j = i + down, j + across
            if self.band is not None and abs(i * m - j * n) > (self.band + 0.5) * max(n, m):
                return total - math.inf
        moves = list(self.paid_moves(b, start, steps))
        for step, i, j in filter(None, moves):
            scores = self.moves[step]
            total = total + (scores[entry(scores, step, b, i, j)] if scores.dim() else scores)
        if self.gap_start is not None:
            runs = [step for step, _ in groupby(move and move[0] for move in moves)]
            total = total + self.gap_start * sum(step in (DELETE, INSERT) for step in runs)
        return total

    def distribution(self, b):
        """The paths of pair b, their scores and their log-probabilities."""
        paths = self.paths(b)
        scores = torch.stack(list(paths.values())) if paths else torch.zeros(0, dtype=torch.float64)
        return list(paths), scores, (scores / self.temperature).log_softmax(0)

    def counts(self, b, paths, weights, like):
        """How often the weighted paths of pair b make each move, in the shapes of ``like``."""
        counts = {step: torch.zeros_like(x, dtype=torch.float64) for step, x in like.items()}
        for path, weight in zip(paths, weights, strict=True):
            for step, i, j in filter(None, self.paid_moves(b, *path)):
                counts[step][entry(counts[step], step, b, i, j)] += float(weight)
        return counts


def entry(scores, step, b, i, j):
    return (b, i, j) if scores.dim() == 3 else (b, i if step[0] else j)


def listed(paths, *index):
    """One of the library's paths as (start, steps)."""
    steps = paths.steps[index][: paths.lengths[index]]
    return tuple(paths.start[index].tolist()), tuple(map(tuple, steps.tolist()))


def random_case(
    lengths,
    size,
    *,
    steps=(PAIR, DELETE, INSERT),
    gaps="symbol",
    affine=False,
    forbid=0.0,
    dtype=torch.float64,
    padding=math.nan,
    **options,
):
    """Random scores, with a share of them forbidden and NaN beyond the lengths."""
    moves = {}
    for a, b in steps:
        scores = torch.randn(len(lengths), max(size[0] + 1 - a, 0), max(size[1] + 1 - b, 0)).to(
            dtype
        )
        scores[torch.rand(scores.shape) < forbid] = -math.inf
        for k, (n, m) in enumerate(lengths):
            scores[k, max(n + 1 - a, 0) :] = scores[k, :, max(m + 1 - b, 0) :] = padding
        if 0 in (a, b) and gaps == "symbol":
            scores = (scores[:, :, 0] if a else scores[:, 0]).clone()
        elif 0 in (a, b) and gaps == "number":
            scores = torch.randn((), dtype=dtype)
        moves[a, b] = scores
    gap_start = -torch.rand((), dtype=dtype) if affine else None
    leaves = [*moves.values(), *[gap_start] * affine]
    return Case(moves, lengths, size, gap_start=gap_start, leaves=leaves, **options)


EDITS = PAIR, DELETE, INSERT
VARIANTS = {
    f"{mode}{'-affine' * affine}{'-transpose' * swap}": {
        "mode": mode,
        "affine": affine,
        "steps": EDITS + (TRANSPOSE,) * swap,
    }
    for mode in ("global", "local", "overlap", "infix")
    for affine, swap in product((False, True), repeat=2)
} | {
    "chunks": {"chunks": True, "steps": (PAIR, (2, 1), (1, 3), (2, 0), INSERT)},
    "chunks-no-gaps": {"chunks": True, "steps": (PAIR, (1, 2))},
}
