"""The one description of a lattice that every back end sweeps.

A pair of lengths n and m has the nodes (i, j), 0 <= i <= n and 0 <= j <= m: i source symbols and
j target symbols have been consumed. Each node holds one value for each state::

    value[state, i, j] = T log sum over the moves into state of
                         exp((value[move.origin, i - di, j - dj] + the move's scores at (i, j)) / T)

At T = 0 the sum is a maximum, and a tie goes to the move listed first.
"""

from collections.abc import Sequence
from functools import partial
from itertools import cycle
from operator import attrgetter, is_not
from typing import NamedTuple

import torch
from torch import Tensor

from torchalign.kernels.specs.readers import Reader

Step = tuple[int, int]

_COLDEST = {dtype: torch.finfo(dtype).tiny ** 0.5 for dtype in (torch.float32, torch.float64)}
_describe, _is_given = attrgetter("shape", "dtype", "device"), partial(is_not, None)


class Move(NamedTuple):
    """One kind of edge."""

    step: Step
    """The source and target symbols consumed; never (0, 0)."""
    scores: tuple[int, ...]
    """The score tensors whose entries it adds up."""
    origin: int | None = 0
    """The state it leaves, or None if it begins a local path."""
    state: int = 0
    """The state it enters."""


class Recurrence(NamedTuple):
    """Moves and boundaries.

    Score tensor k has the shape [B, N + 1 - a, M + 1 - b], where (a, b) is ``spans[k]``. A move
    into node (i, j) reads its entry (i - a, j - b), and is forbidden if there is none. An axis of
    size 1 is shared by all rows or columns, provided its moves step at least the span along it.

    A global path runs from state 0 at (0, 0) to one of ``ends`` at (n, m). A local path begins
    with a move that has no origin and stops in one of ``ends`` at any node; the empty path counts
    once. Among equally good ends the empty path wins, then the lowest i, place in ``ends`` and j.
    """

    moves: tuple[Move, ...]
    spans: tuple[Step, ...]
    ends: tuple[int, ...] = (0,)
    local: bool = False

    @property
    def states(self) -> int:
        return 1 + max(move.state for move in self.moves)

    @property
    def reach(self) -> int:
        """The most anti-diagonals that one move crosses."""
        return max(sum(move.step) for move in self.moves)

    def reading(self, score: int) -> list[int]:
        """The moves that add a score, each as often as it does."""
        return [k for k, move in enumerate(self.moves) for x in move.scores if x == score]

    def into(self, state: int) -> list[int]:
        """The indices of the moves that enter a state."""
        return [k for k, move in enumerate(self.moves) if move.state == state]


class Signature(NamedTuple):
    """A problem's size, and the shape, dtype and device of each of its tensors."""

    size: tuple[int, int]
    scores: tuple[tuple[torch.Size, torch.dtype, torch.device], ...]
    lengths: tuple[tuple[torch.Size, torch.dtype, torch.device], ...]


class Problem(NamedTuple):
    """A padded batch of lattices."""

    recurrence: Recurrence
    scores: Sequence[Tensor]
    """All float32 or all float64. For `total` and `vjp`, a number that all pairs share may stay on
    the CPU, as [B, 1, 1]: a GPU gets it as an argument, where filling a tensor takes a launch."""
    source_lengths: Tensor | None
    """int64 [B], or None if there is no padding. Back ends clamp lengths to the padding."""
    target_lengths: Tensor | None
    size: tuple[int, int]
    """The padded lengths N and M."""
    temperature: float
    band: int | None = None
    """Moves may only enter nodes with |i m - j n| <= (band + 1/2) max(n, m)."""
    costs: bool = False
    """The tensors hold costs: they are negated on the way in, and values on the way out."""
    bands: Tensor | None = None
    """int64 [B]: each pair's own band. Back ends clamp it to between 0 and ``band``."""
    reader: Reader | None = None
    """For `total`, `marginals`, `vjp` and `trace`. The scores then begin with its inputs."""

    def signature(self) -> Signature:
        lengths = filter(_is_given, (self.source_lengths, self.target_lengths, self.bands))
        return Signature(self.size, (*map(_describe, self.scores),), (*map(_describe, lengths),))

    def usable_temperature(self) -> float:
        """The temperature, raised if need be so that scores divided by it stay finite."""
        return self.temperature and max(self.temperature, _COLDEST[self.scores[0].dtype])

    def lengths(self) -> tuple[Tensor, Tensor]:
        """The source and target lengths, filled in and clamped."""
        like = self.scores[0]
        source, target = (
            torch.full((like.shape[0],), size, device=like.device)
            if lengths is None
            else lengths.clamp(0, size)
            for lengths, size in zip(
                (self.source_lengths, self.target_lengths), self.size, strict=True
            )
        )
        return source, target

    def own_bands(self) -> Tensor:
        """Each pair's band, filled in and clamped. The widest holds every node."""
        like, widest = self.scores[0], max(self.size)
        widest = widest if self.band is None else min(self.band, widest)
        if self.bands is None:
            return torch.full((like.shape[0],), widest, device=like.device)
        return self.bands.clamp(0, widest)


def check_signature(recurrence: Recurrence, signature: Signature, numbers: bool = False) -> None:
    """Refuse tensors that would send a kernel out of bounds."""
    spans, (size, scores, lengths) = recurrence.spans, signature
    (batch, *_), dtype, device = scores[0]
    if dtype not in _COLDEST or len(scores) not in (len(spans), 2 * len(spans)) or min(size) < 0:
        raise ValueError(f"expected {len(spans)} float32 or float64 tensors, got {scores}")
    for description, span in zip(scores, cycle(spans)):
        rows, columns = (max(length + 1 - step, 0) for length, step in zip(size, span, strict=True))
        allowed = [((batch, h, w), dtype, device) for h in (rows, 1) for w in (columns, 1)]
        if description not in allowed + [((batch, 1, 1), dtype, torch.device("cpu"))] * numbers:
            raise ValueError(f"scores {description} do not fit {batch} lattices of size {size}")
    if any(description != ((batch,), torch.int64, device) for description in lengths):
        raise ValueError(f"lengths must be int64 [{batch}] on {device}, got {lengths}")


def on_device(scores: Sequence[Tensor]) -> list[Tensor]:
    """With the numbers that stayed on the CPU filled in on the device of the other scores."""
    like = scores[0]
    if like.is_cpu:
        return list(scores)
    return [like.new_full(x.shape, x[0, 0, 0].item()) if x.is_cpu else x for x in scores]


def constant(rows: Sequence[Sequence[int]], like: Tensor) -> Tensor:
    """A small table like another tensor. On a GPU a copy would wait, so it is filled instead."""
    if like.is_cpu:
        return like.new_tensor(rows)
    entries = [like.new_full((), x) for row in rows for x in row]
    return torch.stack(entries).view(len(rows), -1)


class Known(NamedTuple):
    """K paths for each pair, from their first step to their last. They may not be the lattice's."""

    steps: Tensor
    """[B, K, L, 2]."""
    start: Tensor
    """[B, K, 2]."""
    moves: Tensor | None = None
    """[B, K, L]. Without them, a step and its place settle its move, given the state before."""
    by_step: bool = False
    """Whether the scores are [B, K, L]: each one at the node that a step enters."""
    anywhere: bool = False
    """Whether a path may begin and end anywhere in the target. It then begins with a pair."""


class Trace(NamedTuple):
    """K paths for each pair, walked from the end."""

    moves: Tensor
    """int64 [B, K, N + M]: indices into the recurrence's moves, last move first, then -1."""
    end: Tensor
    """int64 [B, K, 2]: the last node. A pair with no path has no moves and ends at (0, 0)."""
