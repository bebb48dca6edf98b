"""The lattice sweep in plain PyTorch: the specification of every other back end.

Forward, each state takes the soft maximum of its moves and keeps their softmax weights. Backward,
probability flows from the ends along those weights, and a score's gradient is the flow through the
moves that read it. Values are [C, B, W]: channel 0 holds the quantity and channel 1, for second
derivatives, its tangent.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from torchalign.kernels.reference.lattice import readers
from torchalign.kernels.reference.lattice.diagonals import Diagonal, Grid
from torchalign.kernels.specs.pullback import Pullback, scaled
from torchalign.kernels.specs.recurrence import Problem, Trace, constant, on_device


def total(problem: Problem) -> Tensor:
    """Each pair's value, [B]."""
    return _Sweep(problem, keep=False).value


def marginals(problem: Problem, wanted: Sequence[bool]) -> tuple[Tensor, list[Tensor]]:
    """Each pair's value, and its gradient with respect to each wanted score tensor."""
    if problem.reader:
        values, pullback = vjp(problem, wanted)
        return values, pullback(torch.ones_like(values))
    sweep = _Sweep(problem, keep=True)
    return sweep.value, sweep.gradients([k for k, want in enumerate(wanted) if want])


def vjp(problem: Problem, wanted: Sequence[bool]) -> tuple[Tensor, Pullback]:
    """Each pair's value, and what gives the gradients of the wanted score tensors."""
    if problem.reader:
        return readers.vjp(vjp, problem, wanted)
    values, found = marginals(problem, wanted)
    return values, partial(scaled, found)


def hessian_product(problem: Problem, tangents: Sequence[Tensor]) -> list[Tensor]:
    """The derivative of every score tensor's gradient along the tangents, at T > 0."""
    sweep = _Sweep(problem._replace(scores=[*problem.scores, *tangents]), keep=True)
    return sweep.gradients(range(len(tangents)))


def trace(problem: Problem, noise: Tensor | None) -> tuple[Tensor, Trace]:
    """Each pair's value, and its best path (T = 0) or one sample for each row of the noise.

    The noise is float64 [B, K, N + M + 2], uniform in [0, 1).
    """
    sweep = _Sweep(problem, keep=True)
    if noise is None:
        noise = sweep.value.new_full((len(sweep.value), 1, sum(problem.size) + 2), 0.5)
    return sweep.value, sweep.walk(noise)


class _Sweep:
    """The forward sweep, and what can be had from the weights that it keeps."""

    def __init__(self, problem: Problem, keep: bool) -> None:
        problem = readers.dense(problem)
        problem = problem._replace(scores=on_device(problem.scores))
        self.problem, self.recurrence, self.grid = problem, problem.recurrence, Grid(problem)
        self.temperature = problem.usable_temperature()
        self.channels = len(problem.scores) // len(self.recurrence.spans)
        like = problem.scores[0]
        self.blank = like.new_zeros(self.channels, 1, 1)
        self.blank[0] = -math.inf
        self.weights: list[list[Tensor]] = []  # by diagonal and move

        # With no weights to keep, local paths are folded into the first exit as they end.
        fold = self.recurrence.local and not keep
        exits = self.blank.repeat(1, len(like), 2 if fold else self.grid.exits)
        if self.recurrence.local:
            exits[:, :, 0] = 0

        recent: dict[int, tuple[Diagonal, list[Tensor]]] = {}
        for d in range(self.grid.count):
            diagonal = self.grid.diagonal(d)
            values, weights = self._advance(d, diagonal, recent)
            recent[d] = diagonal, values
            recent.pop(d - self.recurrence.reach, None)
            if keep:
                self.weights.append(weights)
            for end, state in enumerate(self.recurrence.ends):
                if fold:
                    exits[:, :, 0] = self._choose(torch.cat([exits[:, :, :1], values[state]], 2))[0]
                else:
                    places = self.grid.exit(end, diagonal)
                    exits.scatter_(2, places.expand_as(values[state]), values[state])
        exits[:, :, -1:] = self.blank
        value, self.flows = self._choose(exits)
        self.value = 0.0 + self.grid.sign * value[0]  # never -0.0

    def _advance(
        self, d: int, diagonal: Diagonal, recent: dict[int, tuple[Diagonal, list[Tensor]]]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """A diagonal's value in each state, and the weight of each move."""
        recurrence, count = self.recurrence, len(self.recurrence.spans)
        blanks = [-math.inf, 0.0][: self.channels]
        scores = [
            torch.stack([self.grid.score(k + c * count, diagonal, x) for c, x in enumerate(blanks)])
            for k in range(count)
        ]
        candidates = []
        for move in recurrence.moves:
            candidate = reduce(torch.add, [scores[k] for k in move.scores])
            if d < sum(move.step):
                candidate = self.blank.expand_as(candidate)
            elif move.origin is not None:
                earlier, held = recent[d - sum(move.step)]
                rows = diagonal.i - move.step[0]
                candidate = earlier.read(held[move.origin], rows, self.blank) + candidate
            candidates.append(candidate)
        values = []
        weights: dict[int, Tensor] = {}
        for state in range(recurrence.states):
            moves = recurrence.into(state)
            value, shares = self._choose(torch.stack([candidates[k] for k in moves], -1))
            if d == 0 and state == 0 and not recurrence.local:
                value = torch.zeros_like(value)
            values.append(value.where(diagonal.inside, self.blank))
            if d == 0:
                shares = torch.zeros_like(shares)
            weights.update(zip(moves, shares.unbind(-1), strict=True))
        return values, [weights[k] for k in range(len(candidates))]

    def _choose(self, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """The soft maximum over the last axis, and each candidate's weight."""
        best, winner = candidates[0].max(-1, keepdim=True)
        if self.temperature == 0:
            return best[None, ..., 0], torch.zeros_like(candidates).scatter_(-1, winner[None], 1)
        terms = (
            (candidates[0] - best.clamp(min=torch.finfo(best.dtype).min)) / self.temperature
        ).exp()
        mass = terms.sum(-1, keepdim=True).clamp(min=1)  # 0 only if all are forbidden
        value, weights = [best + self.temperature * mass.log()], [terms / mass]
        if self.channels == 2:
            value.append((weights[0] * candidates[1]).sum(-1, keepdim=True))
            weights.append(weights[0] * (candidates[1] - value[1]) / self.temperature)
        return torch.stack(value)[..., 0], torch.stack(weights)

    def gradients(self, wanted: Sequence[int]) -> list[Tensor]:
        """The backward sweep. With tangents it gives the gradients' tangents."""
        recurrence, grid = self.recurrence, self.grid
        moves = list(enumerate(recurrence.moves))
        gradients = {k: grid.scores[k].new_zeros(grid.scores[k].shape) for k in wanted}
        recent: dict[int, tuple[Diagonal, list[Tensor]]] = {}
        for d in range(grid.count - 1, 0, -1):
            diagonal = grid.diagonal(d)
            flows = [torch.zeros_like(self.weights[d][0]) for _ in range(recurrence.states)]
            for end, state in enumerate(recurrence.ends):
                flows[state] += self.flows[:, grid.pairs, grid.exit(end, diagonal)]
            for k, move in moves:
                if move.origin is not None and d + sum(move.step) in recent:
                    later, edges = recent[d + sum(move.step)]
                    flows[move.origin] += later.read(edges[k], diagonal.i + move.step[0], 0)
            edges = [_multiply(flows[move.state], self.weights[d][k]) for k, move in moves]
            recent[d] = diagonal, edges
            recent.pop(d + recurrence.reach, None)
            for index, gradient in gradients.items():
                if gradient.numel():
                    entries, present = grid.entries(index, diagonal)
                    flow = reduce(torch.add, [edges[k][-1] for k in recurrence.reading(index)])
                    gradient.index_put_(entries, flow.where(present, 0), accumulate=True)
        return [
            x.sum(1, keepdim=True) if self.problem.scores[k].shape[1] == 1 else x
            for k, x in gradients.items()
        ]

    def walk(self, noise: Tensor) -> Trace:
        """Paths back from the ends, each move chosen among its state's by one draw."""
        states = constant([[move.state for move in self.recurrence.moves]], self.grid.n)[0]
        weights = torch.stack([torch.stack(moves, -1)[0] for moves in self.weights])

        def choose(step: int, node: tuple[Tensor, ...], state: Tensor) -> Tensor:
            shares = weights[node] * (states == state[..., None])
            return _draw(shares, noise[..., step + 2, None])[..., 0]

        place = _draw(self.flows[0], noise[..., 0])
        return self.grid.walk(place * self.value.isfinite()[:, None], choose)


def _multiply(a: Tensor, b: Tensor) -> Tensor:
    return a * b if len(a) == 1 else torch.stack([a[0] * b[0], a[0] * b[1] + a[1] * b[0]])


def _draw(weights: Tensor, uniform: Tensor) -> Tensor:
    """The indices at which the running sum of the weights passes fractions of their total."""
    sums = weights.to(uniform.dtype).cumsum(-1)
    index = torch.searchsorted(sums, uniform * sums[..., -1:], right=True)
    return index.clamp(max=weights.shape[-1] - 1)
