"""The search: a batch of overlapping windows along a coarse path, each a lattice of the engine.

A window's corners are pinned to the coarse path, which may be wrong, so only its middle is used.
Two neighbours are joined at a node that both their paths pass. Where there is none, or where little
is paired, the pins are too close: the two become one window, which is swept again.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.allocation import affordable
from torchalign.kernels.specs.batch import by_length
from torchalign.kernels.specs.recurrence import Step
from torchalign.lattice.lattice import Lattice
from torchalign.progress import progress

CORE, MARGIN = 40, 12
"""In lines that the coarse path pairs. A window is a core, and a margin on each side."""
UNPAIRED = 1 / 16
"""What any line counts besides. A long gap then lies in one window, where it can move."""
WHOLE_CELLS = 1 << 15
"""A piece up to this size is one window."""
MOST_CELLS = 1 << 20
BATCH_CELLS, GPU_CELLS = 1 << 18, 1 << 23
MEMORY_PER_CELL = 8
"""A cell has scores and posteriors for every shape of bead, and takes so many times the memory."""
WEAK = 0.5
"""The share of a window's shorter side below which too little of it is paired."""
LIKELY = 0.02
"""Beads with a lower posterior are not learned from."""


class Scorer(Protocol):
    device: torch.device

    def scores(self, windows: NDArray) -> dict[Step, Tensor]:
        """For windows (i, j, stop, end), as `Lattice.from_moves` takes them."""


class Path(NamedTuple):
    nodes: NDArray
    """[K + 1, 2]."""
    confidences: NDArray
    """[K]."""
    candidates: NDArray = np.zeros((0, 4), np.int64)
    """[C, 4]: all likely beads (i, j, stop, end) with two sides, on the path or not."""
    posteriors: NDArray = np.zeros(0, np.float32)
    """[C]."""

    @property
    def boxes(self) -> NDArray:
        return np.hstack([self.nodes[:-1], self.nodes[1:]])

    @property
    def steps(self) -> NDArray:
        return np.diff(self.nodes, axis=0)


def search(scorer: Scorer, coarse_paths: list[NDArray], widen: bool = True) -> list[Path]:
    """For each coarse path, which is a rising list of nodes, a path from its first to its last."""
    rows = [_Windows(x) for x in coarse_paths]
    solved: dict[tuple[int, ...], Path] = {}
    while missing := [x for row in rows for x in row.windows() if x not in solved]:
        solved.update(_solved(scorer, np.array(missing)))
        for row in rows:
            row.widen([solved[x] for x in row.windows()], widen)
    return [_joined([solved[x] for x in row.windows()]) for row in rows]


class _Windows:
    """The windows along one coarse path."""

    def __init__(self, coarse_path: NDArray) -> None:
        steps = np.diff(coarse_path, axis=0)
        self._coarse_path = coarse_path
        self._along = np.append(0, (steps.min(1) + UNPAIRED * steps.sum(1)).cumsum())
        small = np.prod(coarse_path[-1] - coarse_path[0]) <= WHOLE_CELLS
        count = 1 if small else max(round(self._along[-1] / CORE), 1)
        self._cuts = np.linspace(0, self._along[-1], count + 1).tolist()

    def windows(self) -> list[tuple[int, ...]]:
        return [self._window(*x) for x in pairwise(self._cuts)]

    def widen(self, paths: list[Path], if_weak: bool) -> None:
        weak, cuts, k = [if_weak and _weak(x) for x in paths], self._cuts, 1
        self._cuts = cuts[:1]
        while k < len(paths):
            if weak[k - 1] or weak[k] or _meeting(paths[k - 1], paths[k]) is None:
                i, j, stop, end = self._window(cuts[k - 1], cuts[k + 1])
                k += (stop - i) * (end - j) <= MOST_CELLS
            self._cuts.append(cuts[k])
            k += 1
        self._cuts += cuts[k:]

    def _window(self, start: float, stop: float) -> tuple[int, ...]:
        margin = MARGIN * (stop - start) / CORE if stop - start > 1.5 * CORE else MARGIN
        places = self._along.searchsorted([start - margin, stop + margin])
        return tuple(self._coarse_path[places.clip(0, len(self._coarse_path) - 1)].ravel().tolist())


def _weak(path: Path) -> bool:
    paired = path.steps.min(1) @ path.confidences
    return paired < WEAK * (path.nodes[-1] - path.nodes[0]).min() - 1


def _meeting(first: Path, second: Path) -> tuple[int, int] | None:
    """The places of the shared node that is farthest from the pins."""
    x, y = (path.nodes @ [1 << 32, 1] for path in (first, second))
    _, a, b = np.intersect1d(x, y, assume_unique=True, return_indices=True)
    room = np.minimum(len(first.nodes) - 1 - a, b)
    return (a[room.argmax()], b[room.argmax()]) if room.max(initial=0) > 2 else None


def _joined(paths: list[Path]) -> Path:
    """Where two paths do not meet, the lines between them stay unpaired."""
    nodes, confidences, start = [paths[0].nodes[:1]], [], 0
    candidates, posteriors = [paths[0].candidates[:0]], [paths[0].posteriors[:0]]
    for path, following in zip(paths, [*paths[1:], None], strict=True):
        stop, resumed = len(path.nodes) - 1, 0
        if following is not None:
            middle = (path.nodes[-1].sum() + following.nodes[0].sum()) // 2
            stop, resumed = _meeting(path, following) or (path.nodes.sum(1).searchsorted(middle), 0)
        start += int((path.nodes[start:] < nodes[-1][-1]).any(1).sum())
        if start <= stop:
            bridge = unpaired(nodes[-1][-1], path.nodes[start])
            nodes.append(np.vstack([bridge, path.nodes[start + 1 : stop + 1]]))
            confidences += [np.zeros(len(bridge) - 1), path.confidences[start:stop]]
            along = path.candidates[:, :2].sum(1)
            own = (path.nodes[start].sum() <= along) & (along < path.nodes[stop].sum())
            candidates.append(path.candidates[own])
            posteriors.append(path.posteriors[own])
        start = resumed
    whole = np.vstack([nodes[0], *(x[1:] for x in nodes[1:])])
    return Path(whole, *map(np.concatenate, (confidences, candidates, posteriors)))


def unpaired(start: NDArray, stop: NDArray) -> NDArray:
    """The nodes of single gaps from one node to another."""
    return np.vstack([start, np.eye(2, dtype=np.int64).repeat(stop - start, 0)]).cumsum(0)


def _solved(scorer: Scorer, windows: NDArray) -> Iterator[tuple[tuple[int, ...], Path]]:
    sizes = windows[:, 2:] - windows[:, :2]
    gpu = scorer.device.type == "cuda"
    cells = (
        affordable(GPU_CELLS * MEMORY_PER_CELL, scorer.device) // MEMORY_PER_CELL
        if gpu
        else BATCH_CELLS
    )
    with progress("aligning", len(windows), "windows") as bar:
        for chosen in by_length(sizes[:, 0], sizes[:, 1], cells, tight=gpu):
            paths = _decoded(scorer.scores(windows[chosen]), sizes[chosen])
            for window, path in zip(windows[chosen].tolist(), paths, strict=True):
                nodes, candidates = path.nodes + window[:2], path.candidates + window[:2] * 2
                yield tuple(window), path._replace(nodes=nodes, candidates=candidates)
            bar.update(len(chosen))


def _decoded(scores: dict[Step, Tensor], sizes: NDArray) -> Iterator[Path]:
    """The path with the most lines in right beads, in expectation."""
    n, m = map(torch.from_numpy, sizes.T.copy())
    found = Lattice.from_moves(scores, source_lengths=n, target_lengths=m).marginals()
    posteriors = dict(found.moves)
    for a, b in found.moves:
        if not (a and b) and a + b > 1:  # a run of gaps counts for each of its lines
            single, run = posteriors[min(a, 1), min(b, 1)], posteriors.pop((a, b))
            for k in range(a + b):
                single[:, k : k + run.shape[1]] += run
    gains = {
        step: (posteriors[step] * sum(step)).masked_fill_(x == -torch.inf, -torch.inf)
        if step in posteriors
        else torch.full_like(x, -torch.inf)
        for step, x in scores.items()
    }
    best = Lattice.from_moves(gains, source_lengths=n, target_lengths=m).best()
    nodes, confidences = best.nodes(), torch.zeros_like(best.steps[..., 0], dtype=torch.float32)
    codes, (rows, columns) = best.steps[..., 0] << 8 | best.steps[..., 1], nodes[:, :-1].unbind(2)
    for (a, b), x in posteriors.items():
        if x.numel():
            places = columns.add(rows, alpha=x.shape[2]) if a and b else rows if a else columns
            sure = x.flatten(1).gather(1, places.clamp(max=x[0].numel() - 1))
            confidences = sure.where(codes == (a << 8 | b), confidences)
    owners, candidates, chances = _candidates(posteriors)
    paths = zip(nodes.cpu().numpy(), confidences.clamp_(0, 1).cpu().numpy().round(6), strict=True)
    for k, (own, sure) in enumerate(paths):
        length = np.count_nonzero(np.diff(own, axis=0).any(1))
        yield Path(own[: length + 1], sure[:length], candidates[owners == k], chances[owners == k])


def _candidates(posteriors: dict[Step, Tensor]) -> tuple[NDArray, NDArray, NDArray]:
    """The window, the box and the posterior of each likely bead."""
    found = []
    for (a, b), x in posteriors.items():
        if a and b:
            own = x.cpu().numpy()
            k, i, j = np.unravel_index(np.flatnonzero(own > LIKELY), own.shape)
            found.append((k, np.stack([i, j, i + a, j + b], 1), own[k, i, j]))
    owners, boxes, chances = map(np.concatenate, zip(*found, strict=True))
    return owners, boxes, chances
