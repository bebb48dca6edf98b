"""An HMM's tables: counting them, and the steps of Baum-Welch and of Viterbi training."""

import math
from bisect import bisect
from collections.abc import Collection
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchalign.errors import InputError
from torchalign.kernels import kernel
from torchalign.kernels.specs.batch import Batch
from torchalign.kernels.specs.chains import Chains
from torchalign.training import em


class Tables(NamedTuple):
    """Probabilities, or counts."""

    start: Tensor
    """[K]."""
    transition: Tensor
    """[K, K]."""
    emission: Tensor
    """[K, V]. Column k is the symbol with the id k + 1."""

    def zeros(self) -> "Tables":
        return Tables(*map(torch.zeros_like, self))

    def normalized(self, otherwise: "Tables | None" = None) -> "Tables":
        """A row with no counts stays as it was, or is uniform."""
        rows: Any = otherwise or [1 / x.shape[-1] for x in self]
        sums = (x.sum(-1, True) for x in self)
        return Tables(*((x / n).where(n > 0, y) for x, n, y in zip(self, sums, rows, strict=True)))

    def chains(self, ids: Tensor, lengths: Tensor) -> Chains:
        """The id 0, and that after the last, are equally likely in every state."""
        unknown = 1 / (self.emission.shape[1] + 1)
        table = torch.nn.functional.pad(self.emission.T, (0, 0, 1, 1), value=unknown).log_()
        start, transition = self.start.log()[None], self.transition.log()[None]
        return Chains(start, transition, torch.zeros_like(start), table, ids.long(), lengths)

    def check(self) -> None:
        size, shapes = self.start.numel(), [list(x.shape) for x in self]
        if (
            not size
            or shapes != [[size], [size, size], [size, *shapes[2][-1:]]]
            or not shapes[2][1]
        ):
            raise InputError(
                f"the tables must have the shapes [K], [K, K] and [K, V], got {shapes}"
            )
        for name, table in self._asdict().items():
            if not (table >= 0).all():
                raise InputError(f"{name} must hold probabilities, but has {table.min():.6g}")
            sums = table.sum(-1).view(-1)
            for row in ((sums - 1).abs() > 1e-4).nonzero()[:1, 0].tolist():
                place = name if table.dim() == 1 else f"row {row} of {name}"
                raise InputError(f"{place} sums to {sums[row]:.6g}, not to 1")

    def sampled(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Symbols and states [n, length], from uniform noise [2, n, length] on the CPU."""
        moves = torch.vstack([self.transition, self.start]).cpu()
        moves, emits = (x.cumsum(1) / x.cumsum(1)[:, -1:] for x in (moves, self.emission.cpu()))
        bounds = moves.tolist()
        walks = (
            accumulate(x, lambda k, u: bisect(bounds[k], u), initial=-1) for x in noise[0].tolist()
        )
        states = torch.tensor([[*x][1:] for x in walks], dtype=torch.int64, device="cpu").view(
            noise.shape[1:]
        )
        symbols = torch.zeros_like(states)
        for k, row in enumerate(emits):
            symbols[states == k] = torch.searchsorted(row, noise[1][states == k], right=True)
        return symbols, states

    def add_paths(self, ids: Tensor, states: Tensor, weights: Tensor) -> None:
        """Count padded paths, where -1 is no state.

        Only a fixed emission table meets unknown symbols, so any column will do for them.
        """
        real, own = (states >= 0).to(self.start.dtype) * weights[:, None], states.clamp(min=0)
        columns = (ids.long() - 1).clamp(0, self.emission.shape[1] - 1)
        self.start.index_put_((own[:, :1],), real[:, :1], True)
        self.transition.index_put_((own[:, :-1], own[:, 1:]), real[:, 1:], True)
        self.emission.index_put_((own, columns), real, True)


def of_batch(weights: Tensor | None, batch: Batch) -> Tensor:
    """Its sequences' weights, given those of the corpus."""
    return torch.ones_like(batch.indices) if weights is None else weights[batch.indices]


def drawn(states: int, frequencies: Tensor, generator: torch.Generator) -> Tables:
    """A random start, in which each state's symbols are about as frequent as in the data."""
    shapes = (states,), (states, states), (states, len(frequencies))
    noise = (torch.randn(x, generator=generator, dtype=torch.float64, device="cpu") for x in shapes)
    start, transition, emission = ((x / 2).exp().to(frequencies) for x in noise)
    return Tables(start, transition, emission * frequencies).normalized()


class Training:
    """Each restart is a stage of the EM loop. The best so far is part of the state."""

    def __init__(
        self, prior: Tables, hard: bool, weights: Tensor | None, held: Collection[str]
    ) -> None:
        self._prior, self._hard, self._weights, self._held = prior, hard, weights, held
        self._scale = 1.0 if weights is None or not weights.any() else float(weights.max())
        """The kernels get weights up to 1, since a GPU may count in float32."""
        self.best, self._tables = prior.zeros(), prior.zeros()
        self._marks = prior.start.new_tensor([[-math.inf, -1, 0]] * 2)
        """For the present and the best restart: its score, its number, the impossible sequences."""

    def begin(self, number: int, tables: Tables) -> em.Steps:
        self.finish()
        self._tables, self._marks[0, 1] = Tables(*map(torch.clone, tables)), number
        return em.Steps(self._new_counts, self._expect, self._maximize, self._state)

    def finish(self) -> tuple[int, int]:
        """The number of the best restart, and the sequences that it cannot produce."""
        if self._marks[0, 0] > self._marks[1, 0] or self._marks[1, 1] < 0:
            self.best, self._marks[1] = self._tables, self._marks[0]
        self._marks[0, 0] = -math.inf
        return int(self._marks[1, 1]), int(self._marks[1, 2])

    def _state(self) -> dict[str, Tensor]:
        best = {f"best_{name}": x for name, x in self.best._asdict().items()}
        return {**self._tables._asdict(), **best, "marks": self._marks}

    def _new_counts(self) -> list[Tensor]:
        return [*self._tables.zeros(), self._marks.new_zeros(2)]

    def _expect(self, batch: Batch, counts: list[Tensor]) -> Tensor:
        kernels: Any = kernel("chain", batch.target.device)
        chains, tallies = (
            self._tables.chains(batch.target, batch.target_lengths),
            Tables(*counts[:3]),
        )
        weights = of_batch(self._weights, batch).to(chains.start.dtype)
        if self._hard:
            totals, states = kernels.best(chains)
            tallies.add_paths(batch.target, states, weights)
        else:
            totals, found = kernels.expect(chains._replace(rough=True), weights / self._scale)
            for tally, x in zip(
                tallies, (found.start[0], found.transition[0], found.table[1:-1].T), strict=True
            ):
                tally.add_(x, alpha=self._scale)
        total = (totals.nan_to_num(0, 0, 0) * weights).sum()
        counts[3] += torch.stack([total, (totals.isinf() & (weights > 0)).sum()])
        return total

    def _maximize(self, counts: list[Tensor]) -> None:
        tables = Tables(*map(torch.add, counts, self._prior)).normalized(self._tables)
        self._tables = tables._replace(**{x: getattr(self._tables, x) for x in self._held})
        self._marks[0, ::2] = counts[3]
