"""Lays out a problem's memory, and launches the lattice kernels on it."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.cuda.lattice import bands, walk
from torchalign.kernels.cuda.lattice.backward import backward
from torchalign.kernels.cuda.lattice.bands import NOTES
from torchalign.kernels.cuda.lattice.forward import forward
from torchalign.kernels.cuda.lattice.plan import Access, Kind, Plan
from torchalign.kernels.cuda.lattice.strips import MARGIN
from torchalign.kernels.cuda.runtime import launch
from torchalign.kernels.cuda.runtime.source import LANES
from torchalign.kernels.specs.recurrence import Problem, Trace


class Sweep:
    """The sweeps of one problem. It keeps no tensor of the caller's but labels and logits.

    Args:
        lanes: for each pair.
        own: further arguments for its kernels, if the plan does not read plain tensors.
    """

    access = Access.TENSORS

    def __init__(self, problem: Problem, plan: Plan, lanes: int, **own: Any) -> None:
        self.plan, self.size, self.shapes = plan, problem.size, [x.shape for x in problem.scores]
        like, (height, width) = problem.scores[0], problem.size
        self.batch = batch = like.shape[0]
        groups, strips = -(-batch * lanes // LANES), height // (plan.rows * lanes) + 1
        self.programs, chunks = groups * strips, -(-(width + lanes) // plan.ticks)
        self.control = like.new_zeros(NOTES * batch + 2 + 2 * self.programs, dtype=torch.int32)
        extent, band = strips * chunks, bands.widest(problem)
        if band >= 0:  # the pitches of all strips but the last, and that one's ticks
            ticks = (2 * band + 1) * max(height, width) // (plan.rows * lanes)
            extent = min(extent, (ticks + strips * (lanes + MARGIN + 1)) // plan.ticks + 1 + chunks)
        self.edge = batch * extent * plan.ticks * len(plan.channels) * (strips > 1)
        self.tape = groups * LANES * (strips * plan.tape[0] + extent * plan.tape[1])

        sign, temperature = -1 if problem.costs else 1, problem.usable_temperature()
        unscale = sign * (temperature * math.log(2) if plan.soft else 1.0)
        self.whole = problem.source_lengths is problem.target_lengths is problem.band is None
        """Whether the sweeps pass every entry of the scores."""
        self.arguments: dict[str, Any] = {
            "batch": batch,
            "height": height,
            "width": width,
            "band": band,
            "nodes": bands.nodes(problem),
            "extent": extent * plan.ticks,
            "groups": groups,
            "strips": strips,
            "shift": lanes.bit_length() - 1,
            "ticks": chunks * plan.ticks,
            "scale": launch.number(1 / unscale, plan.dtype),
            "unscale": launch.number(unscale, plan.dtype),
            "control": self.control,
            "border": like.new_empty(self.edge * plan.words),
            **own,
        }
        if plan.recurrence.local:
            self.arguments["totals"] = like.new_empty(batch, plan.words)
        if plan.paths:
            moves, ends = len(plan.recurrence.moves), len(plan.recurrence.ends)
            self.arguments["weights"] = like.new_empty(batch, bands.nodes(problem), moves)
            self.arguments["exits"] = like.new_empty(batch, ends)

    def values(self, problem: Problem, keep: bool = False) -> Tensor:
        """The forward sweep. ``keep`` writes the tape, which `gradients` needs."""
        return self.forward(problem, keep)

    def gradients(self, wanted: Sequence[bool], upstream: Tensor) -> list[Tensor]:
        """The backward sweep, which can be made once: the gradients of ``values · upstream``."""
        new = upstream.new_empty if self.whole else upstream.new_zeros
        found = {k: new(self._shape(k)) for k, want in enumerate(wanted) if want}
        self.backward(wanted, upstream, **{f"gradient{k}": x for k, x in found.items()})
        return [
            x if x.shape == self.shapes[k] else x.sum_to_size(self.shapes[k])
            for k, x in found.items()
        ]

    def forward(self, problem: Problem, keep: bool, **own: Any) -> Tensor:
        values = problem.scores[0].new_empty(self.batch)
        self.arguments["tape"] = values.new_empty(self.tape * keep)
        own |= bands.arguments(problem) | self._scores(problem)
        self.start(forward(self.plan), self.programs, keep=int(keep), values=values, **own)
        return values

    def backward(self, wanted: Sequence[bool], upstream: Tensor, **own: Any) -> None:
        if launch.capturing(upstream.device):  # its graph may run again with no forward sweep
            self.control[-1 - self.programs :].zero_()
        self.start(
            backward(self.plan, tuple(wanted)),
            self.programs,
            upstream=upstream,
            upstream_stride=upstream.stride(0),
            flows=upstream.new_empty(self.edge),
            **own,
        )

    def walk(self, values: Tensor, noise: Tensor | None) -> Trace:
        """The best path, or one for each row of the noise."""
        plan, kind = self.plan, walk.Kind.STRIPS
        return walk.start(plan.recurrence, plan.dtype, kind, self.arguments, values[:, None], noise)

    def _scores(self, problem: Problem) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for k, (x, kind) in enumerate(zip(problem.scores, self.plan.kinds, strict=True)):
            if self.plan.reads(k):
                continue
            if kind is Kind.NUMBER:
                self.arguments[f"scores{k}"] = launch.number(x[0, 0, 0].item(), self.plan.dtype)
                continue
            _, rows, columns = self._shape(k)
            shape = self.batch, rows if kind.rows else 1, columns
            if x.shape != shape:
                x = x.expand(shape)
            if (columns > 1 and x.stride(2) != 1) or (shape[1] > 1 and x.stride(1) != columns):
                x = x.contiguous()
            found[f"scores{k}"], found[f"stride{k}"] = x, x.stride(0)
        return found

    def _shape(self, k: int) -> tuple[int, int, int]:
        """Of a gradient, with a part for each lane where rows share the scores."""
        kind, (a, b), (height, width) = self.plan.kinds[k], self.plan.recurrence.spans[k], self.size
        rows = max(height + 1 - a, 0) if kind.rows else height // self.plan.rows + 1
        return self.batch, rows, max(width + 1 - b, 0) if kind.columns else 1

    def start(self, kernel: Any, programs: int, /, **arguments: Any) -> None:
        launch.start(kernel, programs, 1, self.control.device, **self.arguments, **arguments)
