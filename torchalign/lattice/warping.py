"""Dynamic time warping (Sakoe and Chiba, 1978) between sequences of vectors::

    cost[i, j] = min(cost[i - 1, j - 1] + a d, cost[i - 1, j] + b d, cost[i, j - 1] + c d)

Here d is the distance from source vector i to target vector j, and a, b and c are the step weights.
A subsequence has a state before the warping path and one after it, where the target passes freely.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchalign.errors import choose
from torchalign.kernels.reference.lattice.distances import paired
from torchalign.kernels.specs import readers
from torchalign.kernels.specs.recurrence import Move, Recurrence, on_device
from torchalign.lattice import arguments
from torchalign.lattice.arguments import Band, Lengths, Scores
from torchalign.lattice.grid import Counted, Grid
from torchalign.lattice.paths import score_of
from torchalign.lattice.recurrences import DELETE, INSERT, PAIR, spelled
from torchalign.lattice.results import Paths

METRICS = (*readers.METRICS, "cosine")
MODES = "global", "subsequence", "infix"
BEFORE, WITHIN, AFTER = range(3)
PART_BYTES = 1 << 24
"""Of the copies of vectors that one sweep takes, when all pairs are compared."""


class Warping(Grid):
    def __init__(
        self,
        source: Tensor,
        target: Tensor,
        lengths: tuple[Lengths, Lengths],
        metric: str,
        mode: str,
        step_weights: Sequence[float] | None,
        band: Band,
        temperature: Scores,
        costs: bool = False,
    ) -> None:
        x, y = _vectors(source, target)
        self.anywhere = choose("mode", mode, MODES) != "global"
        if self.anywhere and band is not None:
            raise ValueError("a subsequence may lie anywhere in the target, so it takes no band")
        if choose("metric", metric, METRICS) == "cosine":
            x, y = _on_sphere(x, lengths[0], "source", 0), _on_sphere(y, lengths[1], "target", 1)
        self.metric = "sqeuclidean" if metric == "cosine" else metric
        weights = _weights(step_weights)
        self.weights = [*dict.fromkeys(weights)]
        indices = [self.weights.index(x) for x in weights]
        self.plain = _name(indices, False)
        size, name = (x.shape[1], y.shape[1]), _name(indices, self.anywhere)
        settings, scale = arguments.settings(name, x, size, *lengths, temperature, band, costs)
        reader = " ".join([self.metric, *[str(x) for x in self.weights]])
        free = [arguments.per_pair("free", 0.0, x)] * self.anywhere
        counts = {PAIR: Counted((*range(len(self.weights)),), PAIR)}
        super().__init__([x, y, *free], settings._replace(reader=reader), scale, counts)

    def with_tables(self) -> Self:
        return self.on_device()

    def precise(self) -> Self:
        return self.replaced([arguments.precise(x) for x in on_device(self.scores)], self.settings)

    def tempered(self) -> Self:
        """Scales the vectors, and not their distances, so that only a band's cells are computed."""
        if self.scale is None or not self.settings.reader:
            return super().tempered()
        scale = self.scale.sqrt() if self.metric == "sqeuclidean" else self.scale
        x, y, *free = on_device(self.scores)
        # Far from the origin, the quotients would lose the digits of their differences.
        centre = x[:, :1].detach().sum(1, keepdim=True).nan_to_num(0, 0, 0)
        return self.replaced(
            arguments.divided([x - centre, y - centre], scale) + free, self.settings
        )

    def paths(self, score: Tensor, steps: Tensor, start: Tensor, moves: Tensor) -> Paths:
        if not self.anywhere:
            return Paths(score, steps, start)
        skipped = (moves == 4).sum(-1, keepdim=True)
        places = torch.arange(moves.shape[-1], device=moves.device)
        kept = places < ((moves >= 0) & (moves < 4)).sum(-1, keepdim=True)
        steps = steps.gather(2, ((places + skipped) * kept)[..., None].expand_as(steps))
        return Paths(score, steps * kept[..., None], torch.nn.functional.pad(skipped, (1, 0)))

    def score_of(self, paths: Any, moves: Tensor | None = None) -> Tensor:
        nodes, sides = paths.nodes()[..., 1:, :] - 1, []
        unused = ~paths.steps.any(-1)[..., None]
        for axis, x in enumerate(self.scores[:2]):
            x = x if x.shape[1] else x.new_zeros(x.shape[0], 1, x.shape[2])
            places = nodes[..., axis, None].clamp(0, x.shape[1] - 1).expand(-1, -1, -1, x.shape[2])
            sides.append(x[:, None].expand(-1, places.shape[1], -1, -1).gather(2, places))
        found = paired(
            sides[0].masked_fill(unused, 0), sides[1].masked_fill(unused, 0), self.metric
        )
        entries, settings = [-x * found for x in self.weights], self.settings
        settings = settings._replace(recurrence=self.plain)
        return score_of(paths, self.scores, settings, entries=entries, anywhere=self.anywhere)


def dtw(
    source: Tensor,
    target: Tensor,
    *,
    source_lengths: Lengths = None,
    target_lengths: Lengths = None,
    metric: str = "sqeuclidean",
    mode: str = "global",
    band: Band = None,
    step_weights: Sequence[float] | None = None,
    temperature: Scores = 0,
    all_pairs: bool = False,
) -> Tensor:
    """Dynamic time warping: the least sum of distances along a warping path, with no root.

    A path runs from the first two vectors to the last two, and pays for each cell that it visits.
    So an empty sequence is infinitely far from any other. `Lattice.dtw` gives the paths.

    Args:
        source: [B, N, D].
        target: [B, M, D].
        source_lengths: [B]. What lies beyond a length is never read.
        target_lengths: [B], the real length of each target.
        metric: ``"sqeuclidean"``, ``"euclidean"``, ``"manhattan"`` or ``"cosine"``. The last is 1
            minus the cosine, and 1 for a vector of zeros.
        mode: ``"global"`` warps the source to the whole target. ``"subsequence"``, or ``"infix"``,
            warps it to the part of the target that suits it best.
        band: keep to this many vectors on either side of each pair's own diagonal: a whole number,
            or [B]. Time and memory then follow the band. From 1 on it always holds a path.
        step_weights: what a cell's distance is multiplied by when the path enters it on the
            diagonal, along the source and along the target. By default (1, 1, 1); Sakoe and
            Chiba's symmetric form is (2, 1, 1). The first cell is entered on the diagonal.
        temperature: above 0 this is soft-DTW (Cuturi and Blondel, 2017).
        all_pairs: compare each of B sources with each of C targets [C, M, D].

    Returns:
        [B] or, for all pairs, [B, C]. It can be differentiated.

    >>> import torch, torchalign as ta
    >>> source, target = torch.tensor([[0.0, 1, 2]]), torch.tensor([[0.0, 0, 1, 4]])
    >>> ta.dtw(source[..., None], target[..., None])
    tensor([4.])
    >>> ta.dtw(source[..., None], target[..., None], mode="subsequence")
    tensor([1.])
    """
    options = metric, mode, step_weights, band, temperature
    if not all_pairs:
        return Warping(source, target, (source_lengths, target_lengths), *options, True).value()
    x, y = _vectors(source, target, all_pairs=True)
    if any(isinstance(x, Sequence) or getattr(x, "ndim", 0) for x in (band, temperature)):
        raise ValueError("for all pairs, the band and the temperature must each be one number")
    n = arguments.lengths("source_lengths", source_lengths, x, x.shape[1])
    m = arguments.lengths("target_lengths", target_lengths, y, y.shape[1])
    pairs = torch.arange(x.shape[0] * y.shape[0], device=x.device)
    size, parts = max((x.shape[1] + y.shape[1]) * x.shape[2] * x.element_size(), 1), []
    for part in [pairs] if torch.compiler.is_compiling() else pairs.split(PART_BYTES // size + 1):
        rows, columns = part // max(y.shape[0], 1), part % max(y.shape[0], 1)
        lengths = None if n is None else n[rows], None if m is None else m[columns]
        left, right = x.index_select(0, rows), y.index_select(0, columns)
        parts.append(Warping(left, right, lengths, *options, True).value())
    return torch.cat(parts).view(x.shape[0], y.shape[0])


def _vectors(source: Tensor, target: Tensor, all_pairs: bool = False) -> tuple[Tensor, Tensor]:
    x = arguments.grid("source", source, [target], "B, N, D")
    y = arguments.grid("target", target, [source], "B, M, D")
    if x.shape[2] != y.shape[2] or not (all_pairs or x.shape[0] == y.shape[0]):
        raise ValueError(
            f"source [B, N, D] and target [B, M, D] must agree in B and D, got "
            f"{list(x.shape)} and {list(y.shape)}"
        )
    if x.device != y.device:
        raise ValueError(f"the source is on {x.device}, but the target is on {y.device}")
    return x, y


def _weights(given: Sequence[float] | None) -> list[float]:
    weights = [1.0] * 3 if given is None else [float(x) for x in given]
    if len(weights) != 3 or not all(0 <= x < math.inf for x in weights):
        raise ValueError(f"step_weights must be three finite numbers of at least 0, got {given}")
    return weights


def _name(weights: list[int], anywhere: bool) -> str:
    if not (anywhere or any(weights)):
        return "dtw"
    state, free = WITHIN * anywhere, (max(weights) + 1,)
    steps = zip((PAIR, DELETE, INSERT), weights, strict=True)
    moves, spans = [Move(step, (k,), state, state) for step, k in steps], (PAIR,) * free[0]
    if not anywhere:
        return spelled(Recurrence((*moves,), spans))
    moves.insert(1, Move(PAIR, (weights[0],), BEFORE, WITHIN))
    passing = (BEFORE, BEFORE), (AFTER, AFTER), (WITHIN, AFTER)
    moves += [Move(INSERT, free, *states) for states in passing]
    return spelled(Recurrence((*moves,), (*spans, INSERT), (AFTER, WITHIN)))


def _on_sphere(x: Tensor, lengths: Lengths, name: str, side: int) -> Tensor:
    """Vectors whose squared distances are the cosine distances.

    One of zeros goes to a further axis of its side, at a right angle to all others.
    """
    if lengths is not None:
        x = x.where(arguments.within(f"{name}_lengths", lengths, x, x.shape[1])[..., None], 0)
    zero = (x == 0).all(2, keepdim=True)
    x = torch.cat([x, torch.nn.functional.pad(zero.to(x.dtype), (side, 1 - side))], 2)
    return x / (2 * x.square().sum(2, keepdim=True)).sqrt()
