"""A batch of alignment lattices, as a distribution over paths."""

import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from torchalign.kernels.specs.recurrence import Step, on_device
from torchalign.lattice import arguments, operators, paths
from torchalign.lattice.arguments import Lengths, Scores
from torchalign.lattice.paths import score_of
from torchalign.lattice.recurrences import DELETE, FREE_GAPS, INSERT, PAIR, TRANSPOSE, name_of
from torchalign.lattice.results import Marginals, Paths


class Lattice:
    """All alignments of each pair in a batch, with probabilities ∝ ``exp(path score / T)``.

    Scores are higher for better moves, and ``-inf`` forbids a move. Each method sweeps the
    lattices anew, in O(N M) time for each pair. Results are in float64 if the scores are, and
    otherwise in float32.

    Args:
        pair: [B, N, M], the score of pairing source symbol i with target symbol j.
        delete: a number, a 0-d tensor, [B, N] per source symbol, or [B, N, M + 1] per cell.
        insert: a number, a 0-d tensor, [B, M] per target symbol, or [B, N + 1, M] per cell.
        source_lengths: [B]. What lies beyond a length is never read.
        target_lengths: [B].
        temperature: T, a number or a tensor, 0-d or [B]. At 0 only the best path counts.
        mode: ``"global"`` aligns both sequences whole. ``"local"`` aligns any part of one with any
            part of the other, from a pair move to a pair move, or nothing at all. ``"overlap"``
            makes gaps free at both ends of both sequences, and ``"infix"`` makes insertions free
            before and after the source.
        gap_start: added once for each run of deletions and each run of insertions; a number or a
            tensor, 0-d or [B].
        transpose: a number or [B, N - 1, M - 1], the score of taking source symbols i and i + 1
            to target symbols j and j + 1 in one move. Give ``-inf`` where they are not a swap.
        band: keep to this many symbols on either side of each pair's own diagonal.

    >>> import torch, torchalign as ta
    >>> source, target = torch.tensor([[1, 2, 3]]), torch.tensor([[1, 3]])
    >>> pair = torch.where(source[:, :, None] == target[:, None, :], 1.0, -1.0)
    >>> lattice = ta.Lattice(pair, delete=-1, insert=-1)
    >>> lattice.best().steps[0, :3].tolist()
    [[1, 1], [1, 0], [1, 1]]
    >>> lattice.marginals().delete
    tensor([[0.2099, 0.8179, 0.2099]])
    """

    def __init__(
        self,
        pair: Tensor,
        delete: Scores,
        insert: Scores,
        *,
        source_lengths: Lengths = None,
        target_lengths: Lengths = None,
        temperature: Scores = 1.0,
        mode: str = "global",
        gap_start: Scores | None = None,
        transpose: Scores | None = None,
        band: int | None = None,
    ) -> None:
        if mode not in FREE_GAPS:
            raise ValueError(f"unknown mode {mode!r}: choose from {', '.join(FREE_GAPS)}")
        pair = arguments.grid("pair", pair, (delete, insert, transpose))
        moves: dict[Step, tuple[str, Any]] = {PAIR: ("pair", pair)}
        if transpose is not None:
            moves[TRANSPOSE] = "transpose", transpose
        moves[DELETE], moves[INSERT] = ("delete", delete), ("insert", insert)
        options = source_lengths, target_lengths, temperature, band
        self._build(moves, pair, (pair.shape[1], pair.shape[2]), mode, gap_start, options)

    @classmethod
    def from_moves(
        cls,
        moves: Mapping[Step, Scores],
        *,
        source_lengths: Lengths = None,
        target_lengths: Lengths = None,
        temperature: Scores = 1.0,
        band: int | None = None,
    ) -> Self:
        """A global lattice whose moves take any a source symbols to any b target symbols.

        ``moves[a, b]`` is a number or [B, N + 1 - a, M + 1 - b], where entry (i, j) scores the
        move that begins at source symbol i and target symbol j. If a or b is 0, that axis may be
        left out. A tie goes to the move listed first.

        >>> import torch, torchalign as ta
        >>> lattice = ta.Lattice.from_moves({(1, 1): torch.zeros(1, 3, 2), (2, 1): 0.0})
        >>> lattice.log_partition().exp()  # 2 + 1 or 1 + 2 source symbols
        tensor([2.])
        """
        cells = []
        for step, scores in moves.items():
            whole = isinstance(step, tuple) and all(isinstance(x, int) and x >= 0 for x in step)
            if not whole or len(step) != 2 or step == (0, 0):
                raise ValueError(f"a move is two counts of symbols, not both 0; got {step!r}")
            if isinstance(scores, Tensor) and scores.dim() == 3:
                cells.append((step, scores))
        if not cells:
            raise ValueError("at least one move needs scores of shape [B, N + 1 - a, M + 1 - b]")
        # The shortest steps tell the size even of a lattice too small for the longer ones.
        height, width = (
            min([x.shape[axis + 1] + step[axis] - 1 for step, x in cells]) for axis in (0, 1)
        )
        like = arguments.grid("moves", cells[0][1], list(moves.values()))
        named = {step: (f"moves[{step[0]}, {step[1]}]", x) for step, x in moves.items()}
        options = source_lengths, target_lengths, temperature, band
        lattice = object.__new__(cls)
        lattice._build(named, like, (max(height, 0), max(width, 0)), "global", None, options)
        return lattice

    def _build(
        self,
        moves: dict[Step, tuple[str, Any]],
        like: Tensor,
        size: Step,
        mode: str,
        gap_start: Scores | None,
        options: tuple[Lengths, Lengths, Scores, int | None],
    ) -> None:
        name = name_of(mode, moves, gap_start is not None)
        self._settings, self._scale = arguments.settings(name, like, size, *options, costs=False)
        self._steps = list(moves)
        self._per_cell = [isinstance(x, Tensor) and x.dim() == 3 for _, x in moves.values()]
        self._given = [
            arguments.step_scores(label, x, step, like, size) for step, (label, x) in moves.items()
        ]
        self._given[0] = on_device([like, self._given[0]])[1]  # the first tells the device
        if gap_start is not None:
            self._given.append(arguments.per_pair("gap_start", gap_start, like))
        for step in FREE_GAPS[mode]:
            self._given += paths.edge_masks(step, self._settings, like)

    @property
    def _scores(self) -> list[Tensor]:
        return on_device(self._given)

    def log_partition(self) -> Tensor:
        """[B]: ``T log sum(exp(path score / T))``, or ``-inf`` for a pair with no path."""
        value = operators.value(arguments.divided(self._given, self._scale), self._settings)
        return arguments.multiplied(value, self._scale, self._given[0].dtype)

    def marginals(self) -> Marginals:
        """The probability of each move at each place: the gradient of `log_partition`.

        They are differentiable in turn, and so can serve as attention weights.
        """
        scores = arguments.divided(self._scores, self._scale)
        spread, shapes = list(scores), []
        for k, (a, b) in enumerate(self._steps):
            height = max(self._settings.height + 1 - a, 0) if a or self._per_cell[k] else 1
            width = max(self._settings.width + 1 - b, 0) if b or self._per_cell[k] else 1
            spread[k] = scores[k].expand(-1, height, width)
            shapes.append(() if self._per_cell[k] or (a and b) else (2 if a else 1,))
        wanted = [k < len(self._steps) for k in range(len(scores))]
        value, found = operators.marginals(spread, self._settings, wanted)
        dtype = self._given[0].dtype
        moves = {step: found[k].squeeze(shapes[k]).to(dtype) for k, step in enumerate(self._steps)}
        return Marginals(moves, arguments.multiplied(value, self._scale, dtype))

    def entropy(self) -> Tensor:
        """[B]: the entropy of the distribution over paths, in nats; 0 for a pair with no path."""
        like, temperature = self._given[0], self._settings.temperature
        scores = arguments.divided([arguments.precise(x) for x in self._scores], self._scale)
        value, found = operators.marginals(scores, self._settings, [True] * len(scores))
        entropy = value.nan_to_num(math.nan, math.inf, 0)
        for marginal, x in zip(found, scores, strict=True):
            entropy = entropy - (marginal * x.nan_to_num(0, 0, 0)).sum((1, 2))
        entropy = entropy / temperature if temperature else entropy * 0
        return (entropy - entropy.detach().clamp(max=0)).to(like.dtype)

    def best(self) -> Paths:
        """The best path of each pair, whatever the temperature.

        Walking back from the end, ties go to a pair, a transposition, a deletion and an insertion,
        in that order.
        """
        score, steps, start = operators.trace(
            self._scores, self._settings._replace(temperature=0.0), None
        )
        found = self._paths(score[:, None], steps, start)
        return Paths(found.score[:, 0], found.steps[:, 0], found.start[:, 0])

    def topk(self, k: int) -> Paths:
        """The k best paths of each pair, [B, k], best first. Takes O(k N M) time and memory."""
        k = arguments.count("k", k, 1)
        return self._paths(*operators.topk(self._scores, self._settings, k))

    def sample(self, n: int, generator: torch.Generator | None = None) -> Paths:
        """n independent paths for each pair, [B, n]."""
        like, settings = self._given[0], self._settings
        shape = like.shape[0], arguments.count("n", n, 1), settings.height + settings.width + 2
        dtype = like.dtype if like.is_mps else torch.float64
        noise = like.new_empty(shape, dtype=dtype).uniform_(generator=generator)
        scores = arguments.divided(self._scores, self._scale)
        value, steps, start = operators.trace(scores, settings, noise)
        value, score = (
            value.to(like.dtype),
            score_of(Paths(value, steps, start), self._scores, settings),
        )
        return Paths(score.where(value.isfinite()[:, None], value[:, None]), steps, start)

    def log_prob(self, paths: Paths) -> Tensor:
        """The log-probability of paths, [B] or [B, K]; ``-inf`` for one that the lattice lacks.

        They are scored anew, so they may come from another lattice.
        """
        if self._settings.temperature == 0:
            raise ValueError("log_prob needs a temperature above 0")
        if not isinstance(paths, Paths):
            raise TypeError(f"log_prob takes Paths, as from best(), got {type(paths).__name__}")
        steps, start, batch = paths.steps, paths.start, self._given[0].shape[0]
        fits = steps.dim() in (3, 4) and steps.shape[0] == batch and steps.shape[-1] == 2
        if not fits or start.shape != (*steps.shape[:-2], 2):
            raise ValueError(
                f"paths must have steps [{batch}, L, 2] and start [{batch}, 2], or both with "
                f"a second axis K; got {list(steps.shape)} and {list(start.shape)}"
            )
        if steps.dim() == 3:
            return self.log_prob(Paths(paths.score[:, None], steps[:, None], start[:, None]))[:, 0]
        scores = arguments.divided([arguments.precise(x) for x in self._scores], self._scale)
        score = score_of(paths, scores, self._settings)
        # Only its score tells the place of a missing path from the empty path.
        possible = (score != -math.inf) & (steps.flatten(2).any(2) | (paths.score != -math.inf))
        difference = (score - operators.value(scores, self._settings)[:, None]).where(possible, 0)
        result = (difference - difference.detach().clamp(min=0)) / self._settings.temperature
        return result.where(possible, -math.inf).to(self._given[0].dtype)

    def _size(self, index: int) -> Step:
        """One pair's lengths."""
        n, m = paths.lengths(self._settings, self._given[0])
        return int(n[index]), int(m[index])

    def _paths(self, score: Tensor, steps: Tensor, start: Tensor) -> Paths:
        found = Paths(score, steps, start)
        if not operators.needs_gradient(self._given):
            return found
        again = score_of(found, self._scores, self._settings).where(score.isfinite(), 0)
        return Paths(score + (again - again.detach()), steps, start)
