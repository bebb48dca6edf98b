"""Lays out the tables of `nodes`, launches its kernels, and sums or chooses among the exits."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchalign.kernels import self_checks
from torchalign.kernels.cuda.lattice import bands, nodes, walk
from torchalign.kernels.cuda.lattice.nodes import Plan
from torchalign.kernels.cuda.lattice.walk import Kind
from torchalign.kernels.cuda.runtime import launch
from torchalign.kernels.cuda.runtime.first_use import verified
from torchalign.kernels.cuda.runtime.launch import strided
from torchalign.kernels.reference.lattice import engine as reference
from torchalign.kernels.reference.lattice import readers, topk
from torchalign.kernels.specs.recurrence import Problem, Trace, check_signature, on_device

NARROW = 64
"""One warp takes diagonals up to this length, and four take longer ones."""


def usable(problem: Problem, job: str) -> "Tables | None":
    """For the job ``marginals``, ``trace``, ``hessian_product`` or ``topk``."""
    recurrence, (height, width) = problem.recurrence, problem.size
    if max(height, width) >= 2**30 or (recurrence.local and len(recurrence.ends) > 1):
        return None
    problem = readers.dense(problem)
    problem = problem._replace(scores=on_device(problem.scores))
    widest = min(height, width, math.inf if problem.band is None else 2 * problem.band)
    like, soft = problem.scores[0], problem.temperature > 0 and job != "topk"
    plan = Plan(recurrence, like.dtype, 1 if widest < NARROW else 4, soft, job == "hessian_product")
    return Tables(problem, plan) if verified(Check(plan, job), like.device) else None


class Tables:
    """The sweeps of one problem. After the forward one it needs none of the caller's tensors."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        check_signature(problem.recurrence, problem.signature())
        self.problem, self.plan, self.like = problem, plan, problem.scores[0].new_empty(0)
        self.shapes, (height, width) = [x.shape for x in problem.scores], problem.size
        self.batch, self.nodes = len(problem.scores[0]), (height + 1) * (width + 1)
        sign, temperature = (
            -1 if problem.costs else 1,
            problem.usable_temperature() * plan.soft or 1,
        )
        self.unscale = sign * temperature * (math.log(2) if plan.soft else 1)
        self.arguments: dict[str, Any] = bands.arguments(problem) | {
            "height": height,
            "width": width,
            "nodes": self.nodes,
            "band": bands.widest(problem),
            "scale": launch.number(1 / self.unscale, plan.dtype),
            "slope": launch.number(sign / temperature, plan.dtype),
        }

    def values(self, tangents: Sequence[Tensor] = (), keep: bool = False) -> Tensor:
        """The forward sweep. ``keep`` copies the lengths, for a backward sweep that comes later."""
        plan, moves = self.plan, len(self.plan.recurrence.moves)
        check_signature(
            plan.recurrence,
            self.problem._replace(scores=[*self.problem.scores, *tangents]).signature(),
        )
        for name in ("given0", "given1", "given2") * keep:
            if self.arguments[name].numel():
                self.arguments[name] = self.arguments[name].clone()
        self.arguments["weights"] = self._table(moves * (1 + plan.dual), 0)
        exits = self._fill(nodes.forward(plan), plan.words, **strided("tangents", tangents))
        value, self.flows = (_summed if plan.soft else _best)(exits)
        return self._unscaled(value[:, 0])

    def gradients(self, wanted: Sequence[bool], upstream: Tensor | None = None) -> list[Tensor]:
        """The backward sweep, which can be made once. With tangents it gives the gradients'."""
        (height, width), spans = self.problem.size, self.plan.recurrence.spans
        found = [
            self.like.new_empty(self.batch * want, max(height + 1 - a, 0), max(width + 1 - b, 0))
            for want, (a, b) in zip(wanted, spans, strict=True)
        ]
        torch._foreach_zero_(found)
        own = strided("gradient", found) | {f"wanted{k}": int(x) for k, x in enumerate(wanted)}
        flows = self.flows if upstream is None else self.flows * upstream[:, None]
        self._start(nodes.backward(self.plan), exits=flows, **own)
        results = zip(found, self.shapes, wanted, strict=True)
        return [
            x if x.shape == shape else x.sum_to_size(shape) for x, shape, want in results if want
        ]

    def walk(self, values: Tensor, noise: Tensor | None) -> Trace:
        """The best path, or one for each row of the noise."""
        order = self.flows
        if self.plan.recurrence.local:
            sums = self.flows.cumsum(1, dtype=torch.float64)
            bounds = sums[:, -1:] * (0.5 if noise is None else noise[..., 0])
            order = torch.searchsorted(sums, bounds, right=True)
        return self._walk(Kind.TABLE, values[:, None], noise, order, exits=self.flows)

    def topk(self, k: int) -> tuple[Tensor, Trace]:
        shape = self.batch, self.nodes, self.plan.recurrence.states, k
        pointers = self.like.new_empty(shape, dtype=torch.int32)
        exits = self._fill(nodes.ranking(self.plan), k, k=k, pointers=pointers).flatten(1)
        values, order = (x[:, :k] for x in exits.sort(dim=1, descending=True, stable=True))
        paths = self._walk(Kind.RANKS, values, None, order, pointers=pointers)
        return self._unscaled(values), paths

    def _walk(
        self, kind: Kind, values: Tensor, noise: Tensor | None, order: Tensor, **own: Any
    ) -> Trace:
        own |= self.arguments | {"order": order, "order_pair": order.stride(0)}
        return walk.start(self.plan.recurrence, self.plan.dtype, kind, own, values, noise)

    def _unscaled(self, values: Tensor) -> Tensor:
        return torch.rsub(values, 0.0, alpha=-self.unscale)  # never -0.0

    def _fill(self, kernel: Any, words: int, /, **own: Any) -> Tensor:
        """Launch a forward sweep, and return its exits [B, exits, words]."""
        recurrence = self.plan.recurrence
        exits = self.like.new_empty(self.batch, len(recurrence.ends), words)
        if recurrence.local:
            exits = self.like.new_full((self.batch, self.nodes, words), -math.inf)
        own |= strided("scores", self.problem.scores)
        self._start(
            kernel, values=self._table(recurrence.states * words, -math.inf), exits=exits, **own
        )
        return exits

    def _table(self, words: int, outside: float) -> Tensor:
        shape = self.batch, self.nodes, words
        return (
            self.like.new_empty(shape)
            if self.problem.band is None
            else self.like.new_full(shape, outside)
        )

    def _start(self, kernel: Any, /, **own: Any) -> None:
        launch.start(kernel, self.batch, self.plan.warps, self.like.device, **self.arguments, **own)


def _best(exits: Tensor) -> tuple[Tensor, Tensor]:
    """The greatest of the exits [B, 1], and the flow through each: 1 for the first such."""
    value, winner = exits[..., 0].max(1, keepdim=True)
    flows = exits.new_zeros(exits.shape[:2]).scatter_(1, winner, 1)
    return value, flows.masked_fill_(value == -math.inf, 0)


def _summed(exits: Tensor) -> tuple[Tensor, Tensor]:
    """The binary logarithm of their sum, and the flow through each, with any tangent last."""
    exponents, mantissas, *tangents = exits.unbind(2)
    if exits.shape[1] == 1:
        value = mantissas.log2().add_(exponents)
        flows = (value != -math.inf).to(value.dtype)
        return value, pad(flows[..., None], (0, 1)) if tangents else flows
    top = exponents.amax(1, keepdim=True).clamp_(min=torch.finfo(exits.dtype).min)
    flows = (exponents - top).exp2_().mul_(mantissas.clamp_(min=1))
    mass = flows.sum(1, keepdim=True)
    value, flows = mass.log2().add_(top), flows.div_(mass.clamp_(min=1))
    if not tangents:
        return value, flows
    changes = tangents[0].masked_fill_(flows == 0, 0)
    changes = changes.sub_((flows * changes).sum(1, keepdim=True)).mul_(flows)
    return value, torch.stack([flows, changes], 2)


class Check(NamedTuple):
    """Compares the binaries of one plan with the reference."""

    plan: Plan
    job: str

    def compare(self, name: str, device: torch.device) -> None:
        """On ragged pairs, and in a band."""
        for batch, room, band in (3, 33, None), (2, 8, 2):
            case = self_checks.lattices.small(self.plan.recurrence, self.plan.dtype, batch, room)
            case = case._replace(temperature=0.7 * self.plan.soft, band=band)
            tables = Tables(self_checks.lattices.moved(case, device), self.plan)
            self_checks.assert_agree(*self._results(tables, case))

    def _results(self, tables: Tables, case: Problem) -> tuple[Any, Any]:
        wanted = [True] * len(case.scores)
        if self.job == "topk":
            return tables.topk(3), topk.topk(case, 3)
        if self.job == "hessian_product":
            tables.values(tables.problem.scores)
            return tables.gradients(wanted), reference.hessian_product(case, case.scores)
        values = tables.values()
        if self.job == "marginals":
            return (values, tables.gradients(wanted)), reference.marginals(case, wanted)
        return (values, tables.walk(values, None)), reference.trace(case, None)
