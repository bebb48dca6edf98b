"""Sweeps of problems that have a reader.

The sweep itself looks up labels. Distances, and a transducer's softmax, need all of a warp's lanes
on one sum, so they get launches of their own before and after it. Distances are stored as a band.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.cuda.lattice import bands, distances, joint
from torchalign.kernels.cuda.lattice.distances import SIDE
from torchalign.kernels.cuda.lattice.plan import Access, Plan
from torchalign.kernels.cuda.lattice.sweep import Sweep
from torchalign.kernels.cuda.runtime import launch
from torchalign.kernels.reference.softmax import precision
from torchalign.kernels.specs.readers import Distance, Joint, Lookup
from torchalign.kernels.specs.recurrence import Problem


def outline(problem: Problem) -> Problem:
    """The problem without its reader, whose scores become placeholders of the right shape."""
    if (reader := problem.reader) is None:
        return problem
    first, scores = problem.scores[0], []
    for a, b in problem.recurrence.spans[: reader.outputs]:
        shape = first.shape[0], problem.size[0] + 1 - a, problem.size[1] + 1 - b
        scores.append(first.new_empty((), dtype=precision(first)).expand(shape))
    return problem._replace(scores=[*scores, *problem.scores[reader.inputs :]], reader=None)


class LookupSweep(Sweep):
    """Only one lane adds to a row of the table's gradient, so the order of the sums is fixed."""

    access = Access.LOOKUP

    def __init__(self, problem: Problem, plan: Plan, lanes: int) -> None:
        assert isinstance(problem.reader, Lookup)
        self.shape, labels = problem.scores[0].shape, problem.reader.labels.contiguous()
        own = {"labels": labels, "blank": problem.reader.blank, "classes": self.shape[2]}
        super().__init__(outline(problem), plan, lanes, **own, sign=_sign(problem, plan))

    def values(self, problem: Problem, keep: bool = False) -> Tensor:
        return self.forward(outline(problem), keep, **_strided("table", problem.scores[0]))

    def gradients(self, wanted: Sequence[bool], upstream: Tensor) -> list[Tensor]:
        result = upstream.new_zeros(self.shape)
        self.backward((True, True, False), upstream, **_strided("table", result))
        return [result]


class JointSweep(Sweep):
    def __init__(self, problem: Problem, plan: Plan, lanes: int) -> None:
        assert isinstance(problem.reader, Joint)
        logits, labels = problem.scores[0], problem.reader.labels.contiguous()
        own = {"labels": labels, "blank": problem.reader.blank, "classes": logits.shape[3]}
        own |= _strided("logits", logits) | {"sign": _sign(problem, plan)}
        super().__init__(outline(problem), plan, lanes, **own)
        self.nodes = self.batch * (self.size[0] + 1) * (self.size[1] + 1)
        self.whole = problem.band is None  # gradients are read only within the lengths

    def values(self, problem: Problem, keep: bool = False) -> Tensor:
        scores = [x.new_empty(x.shape) for x in outline(problem).scores]
        self.arguments["sums"] = scores[0].new_empty(*scores[0].shape, 2)
        own = {"blanks": scores[0], "written": scores[1], **bands.arguments(problem)}
        self.start(joint.forward(self.plan.dtype), self.nodes, **own)
        return super().values(problem._replace(scores=scores, reader=None), keep)

    def gradients(self, wanted: Sequence[bool], upstream: Tensor) -> list[Tensor]:
        blanks, written = super().gradients((True, True), upstream)
        result = self.arguments["logits"].new_empty(self.arguments["logits"].shape)
        own = {"blanks": blanks, "written": written, "result": result}
        self.start(joint.backward(self.plan.dtype), self.nodes, **own)
        return [result]


class DistanceSweep(Sweep):
    access = Access.BAND

    def __init__(self, problem: Problem, plan: Plan, lanes: int) -> None:
        assert isinstance(problem.reader, Distance)
        self.reader, self.depth = problem.reader, problem.scores[0].shape[2]
        weights = enumerate(x if problem.costs else -x for x in self.reader.weights)
        factors = {f"factor{k}": launch.number(x, plan.dtype) for k, x in weights}
        super().__init__(outline(problem), plan, lanes, **factors, depth=self.depth)

    def values(self, problem: Problem, keep: bool = False) -> Tensor:
        (x, y), band = problem.scores[:2], bands.widest(problem)
        if keep:  # the caller may change its own
            x, y = self.sides = torch.cat([x, y], 1).split(self.size, 1)
        found = x.new_empty(self.batch, self.arguments["nodes"])
        columns = self.size[1] if band < 0 else min(self.size[1], 2 * band + 1 + SIDE)
        own = {**_strided("own", x), **_strided("other", y), **bands.arguments(problem)}
        self._tiles(distances.forward, self.size[0], columns, distances=found, **own)
        self.distances = found if keep and self.reader.metric == "euclidean" else None
        return self.forward(outline(problem), keep, distances=found)

    def gradients(self, wanted: Sequence[bool], upstream: Tensor) -> list[Tensor]:
        count, results = self.reader.outputs, []
        found = [upstream.new_empty(self.batch, self.arguments["nodes"]) for _ in range(count)]
        outputs = {f"gradient{k}": x for k, x in enumerate(found)}
        self.backward([k < count for k in range(len(self.plan.kinds))], upstream, **outputs)
        for other in found[1:]:
            found[0] += other
        for side in (k for k in (0, 1) if wanted[k]):
            results.append(upstream.new_empty(self.sides[side].shape))
            own = _strided("own", self.sides[side]) | _strided("other", self.sides[1 - side])
            own |= _strided("result", results[-1]) | {"count": self.size[side], "flipped": side}
            own |= {"weights": found[0], "distances": self.distances}
            self._tiles(distances.backward, self.size[side], self.depth, **own)
        return results

    def _tiles(self, kernel: Any, rows: int, columns: int, /, **own: Any) -> None:
        down, across = math.ceil(rows / SIDE), math.ceil(columns / SIDE)
        compiled = kernel(self.plan.dtype, self.reader.metric)
        self.start(compiled, self.batch * down * across, down=down, across=across, **own)


SWEEPS: dict[type, type[Sweep]] = {
    type(None): Sweep,
    Lookup: LookupSweep,
    Joint: JointSweep,
    Distance: DistanceSweep,
}


def _sign(problem: Problem, plan: Plan) -> Any:
    return launch.number(-1.0 if problem.costs else 1.0, plan.dtype)


def _strided(name: str, x: Tensor) -> dict[str, Any]:
    """A tensor whose last axis is contiguous, and the strides of the others."""
    x = x if x.stride(-1) == 1 or x.shape[-1] == 1 else x.contiguous()
    axes = zip(("pair", "row", "column"), x.stride()[:-1], strict=False)
    return {name: x, **{f"{name}_{axis}": stride for axis, stride in axes}}
