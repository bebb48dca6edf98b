"""The methods that every kind of lattice has."""

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.specs.recurrence import Step
from torchalign.lattice import arguments, derivatives, paths
from torchalign.lattice.grid import Grid
from torchalign.lattice.results import LabelledPaths, Marginals, Paths


class Distribution:
    """A distribution over the paths of each pair."""

    _grid: Grid

    def log_partition(self) -> Tensor:
        """The soft maximum over all paths: ``T log sum(exp(path score / T))``.

        Returns:
            [B]. It is ``-inf`` for a pair with no path.

        >>> import torch, torchalign as ta
        >>> lattice = ta.Lattice(torch.zeros(1, 1, 1), delete=0, insert=0)
        >>> lattice.log_partition().exp()  # three paths that each score 0
        tensor([3.])
        """
        return self._grid.value()

    def marginals(self) -> Marginals:
        """The probability of each move at each place: the gradient of `log_partition`.

        They are differentiable in turn, and so can serve as attention weights.

        Returns:
            `Marginals`, whose tensors have the shapes of the scores.

        >>> import torch, torchalign as ta
        >>> lattice = ta.Lattice(torch.zeros(1, 1, 1), delete=0, insert=0)
        >>> lattice.marginals().pair
        tensor([[[0.3333]]])
        """
        grid = self._grid.dense().tempered()
        spread, wanted = list(grid.scores), [False] * len(grid.scores)
        for indices, (a, b), rows, columns in grid.counts.values():
            height = max(grid.settings.height + 1 - a, 0) if rows else 1
            width = max(grid.settings.width + 1 - b, 0) if columns else 1
            for k in indices:
                spread[k], wanted[k] = spread[k].expand(-1, height, width), True
        value, found = derivatives.marginals(spread, grid.settings, wanted)
        moves, found = {}, derivatives.placed(found, wanted)
        for key, (indices, _, rows, columns) in grid.counts.items():
            total = reduce(torch.add, [found[k] for k in indices])
            moves[key] = total.squeeze((1,) * (not rows) + (2,) * (not columns)).to(grid.dtype)
        return Marginals(moves, arguments.multiplied(value, grid.scale, grid.dtype))

    def entropy(self) -> Tensor:
        """The entropy of the distribution over paths.

        Returns:
            [B], in nats. It is 0 for a pair with no path.

        >>> import torch, torchalign as ta
        >>> lattice = ta.Lattice(torch.zeros(1, 1, 1), delete=0, insert=0)
        >>> lattice.entropy().exp()  # three paths, all equally likely
        tensor([3.])
        """
        grid = self._grid.precise().dense().tempered()
        value, found = derivatives.marginals(grid.scores, grid.settings, [True] * len(grid.scores))
        entropy = derivatives.entropy(value, found, grid.scores)
        return (self._over_temperature(entropy) if grid.settings.temperature else entropy * 0).to(
            grid.dtype
        )

    def best(self) -> Any:
        """The best path of each pair, whatever the temperature.

        Walking back from the end, ties go to a pair, a transposition, a deletion and an insertion,
        in that order. In CTC and monotonic alignment they go to the earlier start of a label.

        Returns:
            `Paths` or `LabelledPaths`, with the leading axis [B].

        >>> import torch, torchalign as ta
        >>> lattice = ta.Lattice(torch.eye(2)[None], delete=-1, insert=-1)
        >>> lattice.best().score
        tensor([2.])
        """
        grid = self._grid.on_device()
        score, *traced = grid.settings._replace(temperature=0.0).trace(grid.scores, None)
        found = _paths(grid, score[:, None], *traced)
        return type(found)(*[x[:, 0] for x in found])

    def topk(self, k: int) -> Any:
        """The best paths of each pair, best first. It takes O(k N M) time and memory.

        Args:
            k: how many to find.

        Returns:
            `Paths` or `LabelledPaths`, with the leading axes [B, k]. Where there are fewer than k
            paths, the other scores are ``-inf``.

        >>> import torch, torchalign as ta
        >>> lattice = ta.Lattice(torch.eye(2)[None], delete=-1, insert=-1)
        >>> lattice.topk(2).score
        tensor([[ 2., -1.]])
        """
        k = arguments.count("k", k, 1)
        grid = self._grid.with_tables()
        return _paths(grid, *grid.settings.topk(grid.scores, k))

    def sample(self, n: int, generator: torch.Generator | None = None) -> Any:
        """Draw independent paths from the distribution.

        Args:
            n: how many to draw for each pair.
            generator: the source of random numbers; by default torch's own.

        Returns:
            `Paths` or `LabelledPaths`, with the leading axes [B, n].

        >>> import torch, torchalign as ta
        >>> lattice = ta.Lattice(torch.eye(2)[None], delete=-1, insert=-1)
        >>> lattice.sample(5).score.shape
        torch.Size([1, 5])
        """
        grid = self._grid.tempered()
        steps = grid.settings.height + grid.settings.width + 2
        noise = arguments.noise(grid.scores[0], n, steps, generator)
        value, *traced = grid.settings.trace(grid.scores, noise)
        value = value.to(grid.dtype)[:, None]
        found = grid.paths(value, *traced)
        score = (grid if grid.scale is None else self._grid).score_of(found, traced[2])
        return found._replace(score=score.where(value.abs() < math.inf, value))

    def log_prob(self, paths: Paths | LabelledPaths) -> Tensor:
        """The log-probability of given paths. They are scored anew, so they may come from another
        lattice.

        Args:
            paths: as `best`, `topk` or `sample` give them, with the leading axes [B] or [B, K].

        Returns:
            [B] or [B, K]. It is ``-inf`` for a path that the lattice lacks.

        >>> import torch, torchalign as ta
        >>> lattice = ta.Lattice(torch.zeros(1, 1, 1), delete=0, insert=0)
        >>> lattice.log_prob(lattice.best()).exp()
        tensor([0.3333])
        """
        if self._grid.settings.temperature == 0:
            raise ValueError("log_prob needs a temperature above 0")
        if not isinstance(paths, Paths | LabelledPaths):
            raise TypeError(f"log_prob takes Paths, as from best(), got {type(paths).__name__}")
        steps, start, batch = paths.steps, paths.start, self._grid.scores[0].shape[0]
        fits = steps.dim() in (3, 4) and steps.shape[0] == batch and steps.shape[-1] == 2
        if not fits or start.shape != (*steps.shape[:-2], 2):
            raise ValueError(
                f"paths must have steps [{batch}, L, 2] and start [{batch}, 2], or both with "
                f"a second axis K; got {list(steps.shape)} and {list(start.shape)}"
            )
        if steps.dim() == 3:
            return self.log_prob(type(paths)(*[x[:, None] for x in paths]))[:, 0]
        grid = self._grid.precise().tempered()
        score, total = grid.score_of(paths), derivatives.value(grid.scores, grid.settings)
        # Only its score tells the place of a missing path from the empty path.
        possible = (score != -math.inf) & (steps.flatten(2).any(2) | (paths.score != -math.inf))
        difference = (score - total[:, None]).where(possible, 0)
        result = self._over_temperature(difference - difference.detach().clamp(min=0))
        return result.where(possible, -math.inf).to(grid.dtype)

    def _over_temperature(self, scores: Tensor) -> Tensor:
        """Over the temperature, unless the scores were divided by it."""
        settings = self._grid.settings
        return scores / (settings.temperature if settings.factor is None else settings.factor)

    def _size(self, index: int) -> Step:
        """One pair's lengths."""
        n, m = paths.lengths(self._grid.settings, self._grid.scores[0])
        return int(n[index]), int(m[index])


def _paths(grid: Grid, score: Tensor, *traced: Tensor) -> Any:
    found = grid.paths(score, *traced)
    if not (derivatives.needs_gradient(grid.scores) or derivatives.transformed()):
        return found
    again = grid.score_of(found, traced[2]).nan_to_num(0, 0, 0)
    return found._replace(score=score + (again - again.detach()))
