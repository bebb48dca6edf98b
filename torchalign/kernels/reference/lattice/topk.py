"""The K best paths: each node keeps its K best values, and the move and rank that gave each."""

import math
from functools import reduce

import torch
from torch import Tensor

from torchalign.kernels.reference.lattice.diagonals import Diagonal, Grid
from torchalign.kernels.specs.recurrence import Problem, Trace, constant


def topk(problem: Problem, k: int) -> tuple[Tensor, Trace]:
    """The values [B, K] of the best paths, best first and infinite once they run out."""
    recurrence, grid = problem.recurrence, Grid(problem)
    like = problem.scores[0]
    nothing = like.new_full((k, len(like), len(grid.offsets)), -math.inf)
    beginning = nothing.clone()
    beginning[0] = 0
    exits = like.new_full((k, len(like), grid.exits), -math.inf)
    if recurrence.local:
        exits[0, :, 0] = 0

    recent: dict[int, tuple[Diagonal, list[Tensor]]] = {}
    pointers = []
    into = [constant([recurrence.into(state)], grid.n)[0] for state in range(recurrence.states)]
    for d in range(grid.count):
        diagonal = grid.diagonal(d)
        scores = [grid.score(index, diagonal, -math.inf) for index in range(len(problem.scores))]
        candidates = []
        for move in recurrence.moves:
            origin = beginning
            if d < sum(move.step):
                origin = nothing
            elif move.origin is not None:
                earlier, held = recent[d - sum(move.step)]
                origin = earlier.read(held[move.origin], diagonal.i - move.step[0], -math.inf)
            candidates.append(origin + reduce(torch.add, [scores[x] for x in move.scores]))
        values, choices = [], []
        for state in range(recurrence.states):
            moves = recurrence.into(state)
            value, order = _best(torch.cat([candidates[move] for move in moves]), k)
            if d == 0 and state == 0 and not recurrence.local:
                value = beginning
            values.append(value.where(diagonal.inside, -math.inf))
            choices.append(into[state][order // k] * k + order % k)
        recent[d] = diagonal, values
        recent.pop(d - recurrence.reach, None)
        pointers.append(torch.stack(choices).permute(2, 3, 0, 1))
        for end, state in enumerate(recurrence.ends):
            exits.scatter_(2, grid.exit(end, diagonal).expand_as(nothing), values[state])

    value, order = (x.T for x in _best(exits[:, :, :-1].permute(2, 0, 1).flatten(0, 1), k))
    table, rank = torch.stack(pointers), order % k

    def choose(step: int, node: tuple[Tensor, ...], state: Tensor) -> Tensor:
        pointer = table[(*node, state, rank)]
        rank.copy_(pointer % k)
        return pointer // k

    return 0.0 + grid.sign * value.contiguous(), grid.walk(order // k * value.isfinite(), choose)


def _best(candidates: Tensor, k: int) -> tuple[Tensor, Tensor]:
    values, order = candidates.sort(dim=0, descending=True, stable=True)
    return values[:k], order[:k]
