"""Lays out a problem's memory, and launches the lattice kernels on it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.cuda import launch, strips
from torchalign.kernels.cuda.backward import backward
from torchalign.kernels.cuda.forward import forward
from torchalign.kernels.cuda.walk import PATHS, walk
from torchalign.kernels.cuda.wiring import wiring
from torchalign.kernels.recurrence import Problem, Trace

LANES, CHUNK = strips.LANES.value, strips.CHUNK.value
HEIGHTS = (32, 16, 8)
"""The rows that a strip may have."""


def strip_height(batch: int, height: int, width: int) -> int:
    """The rows for which a sweep takes the fewest ticks, counting some for the borders.

    Lanes idle while a strip starts and ends, so short pairs get low strips, and share a warp. Long
    pairs get high ones, and still have a warp at work for every 32 rows.
    """

    def cost(rows: int) -> float:
        programs = math.ceil(batch * rows / LANES) * (height // rows + 1)
        return programs * (width + rows) * (1 + 4 / rows)

    return min(HEIGHTS, key=cost)


class Sweep:
    """The forward sweep, and what can be had from the weights that it keeps."""

    def __init__(self, problem: Problem, keep: bool) -> None:
        self.problem, self.wiring = problem, wiring(problem.recurrence)
        self.like = like = problem.scores[0]
        self.batch, (self.height, self.width) = len(like), problem.size
        self.rows = strip_height(self.batch, *problem.size)
        self.groups = math.ceil(self.batch * self.rows / LANES)
        self.programs = self.groups * (self.height // self.rows + 1)

        ticks = self.programs * (self.width + self.rows) if keep else 1
        self.weights = like.new_empty(ticks, self.wiring.planes, LANES)
        self.exits = like.new_empty(self.batch, len(self.wiring.ends) + 1)
        self.nodes = like.new_empty(self.batch, dtype=torch.int64)
        self.value = like.new_empty(self.batch)
        scores = tuple(_compact(x) for x in problem.scores)
        self._start(
            forward,
            len(self.wiring.into),
            -math.inf,
            [x.shape[2] > 1 for x in scores],
            scores=scores,
            tall=_bits(x.shape[1] > 1 for x in scores),
            keep=int(keep),
            sign=-1 if problem.costs else 1,
            totals=self.value,
        )

    def gradients(self, wanted: Sequence[bool]) -> list[Tensor]:
        """The backward sweep."""
        problem, found = self.problem, {}
        whole = problem.source_lengths is problem.target_lengths is problem.band is None
        for k, x in enumerate(problem.scores):
            if wanted[k]:
                rows = max(self.height + 1 - problem.recurrence.spans[k][0], 0)
                new = x.new_empty if whole and x.shape[2] > 1 else x.new_zeros
                found[k] = new(self.batch, rows, x.shape[2])
        self._start(
            backward,
            self.wiring.crossing,
            0,
            [want and x.shape[2] > 1 for want, x in zip(wanted, problem.scores, strict=True)],
            gradients=tuple(found.get(k, self.value) for k in range(len(wanted))),
            wanted=_bits(wanted),
        )
        return [
            x if x.shape == problem.scores[k].shape else x.sum(1, keepdim=True)
            for k, x in found.items()
        ]

    def walk(self, noise: Tensor | None) -> Trace:
        """The best path, or one for each row of the noise."""
        shape = self.batch, 1 if noise is None else noise.shape[1], self.height + self.width
        if noise is None:
            draws = self.like.new_empty(1, dtype=torch.float64)
        elif (noise.shape, noise.dtype) == ((*shape[:2], shape[2] + 2), torch.float64):
            draws = noise.to(self.like.device).contiguous()
        else:
            raise ValueError(f"the noise must be float64 [B, K, N + M + 2], got {noise.shape}")
        if self.wiring.local:
            ends = self.nodes // (self.width + 1), self.nodes % (self.width + 1)
        else:
            ends = self.problem.lengths()
        end = torch.stack(ends, 1) * self.value.isfinite()[:, None]
        paths = end.new_empty(shape)
        launch.start(
            walk,
            math.ceil(shape[0] * shape[1] / PATHS.value),
            PATHS.value // LANES,
            end.device,
            noise=draws,
            ends=end,
            paths=paths,
            noisy=int(noise is not None),
            draws=shape[1],
            count=shape[0] * shape[1],
            **self._layout(),
        )
        return Trace(paths, end[:, None].expand(*shape[:2], 2))

    def _layout(self) -> dict[str, Any]:
        names = "weights", "exits", "height", "width", "rows", "groups", "wiring"
        return {name: getattr(self, name) for name in names}

    def _start(
        self, kernel: Any, channels: int, blank: float, wide: list[bool], **arguments: Any
    ) -> None:
        """Launch a sweep in either direction. Where a tensor is absent, any other stands in."""
        problem, like = self.problem, self.like
        lengths = problem.source_lengths, problem.target_lengths
        n, m = (self.nodes if x is None else x.contiguous() for x in lengths)
        columns = self.width + 2 * self.rows + self.wiring.columns
        border = self.programs + self.groups, columns, channels, LANES // self.rows
        longest = max(problem.size)
        launch.start(
            kernel,
            self.programs,
            1,
            like.device,
            source_lengths=n,
            target_lengths=m,
            padded=_bits(x is not None for x in lengths),
            progress=like.new_zeros(1 + self.programs, dtype=torch.int32),
            border=like.new_full((*border, self.wiring.rows), blank),
            columns=columns,
            stage=like.new_empty(sum(wide), self.programs, CHUNK, LANES),
            wide=_bits(wide),
            nodes=self.nodes,
            batch=self.batch,
            band=longest if problem.band is None else min(problem.band, longest),
            temperature=float(problem.usable_temperature()),
            **self._layout(),
            **arguments,
        )


def _compact(scores: Tensor) -> Tensor:
    """Contiguous, and without the rows or columns that an expanded tensor only repeats."""
    rows, columns = (slice(None if stride else 1) for stride in scores.stride()[1:])
    scores = scores[:, rows, columns].contiguous()
    # Triton compiles another binary for a tuple whose pointers are aligned otherwise.
    return scores.clone() if scores.data_ptr() % 16 else scores


def _bits(flags: Iterable[bool]) -> int:
    return sum(flag << k for k, flag in enumerate(flags))
