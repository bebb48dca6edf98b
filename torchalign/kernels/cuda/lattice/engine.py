"""The lattice's functions: by a `Sweep` in registers where that fits, and otherwise by `tables`."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.cuda.lattice import layout, readers, tables
from torchalign.kernels.cuda.lattice import plan as plans
from torchalign.kernels.cuda.lattice.check import Check
from torchalign.kernels.cuda.lattice.plan import Access, Kind, Plan
from torchalign.kernels.cuda.lattice.sweep import Sweep
from torchalign.kernels.cuda.runtime.first_use import verified
from torchalign.kernels.reference.lattice import engine as reference
from torchalign.kernels.specs.pullback import Pullback
from torchalign.kernels.specs.readers import Distance, Joint, Lookup
from torchalign.kernels.specs.recurrence import Problem, Recurrence, Signature, Trace, on_device

LONGEST_STEP = 8
MOST_TENSORS = 16
"""Longer steps, or more tensors, would not fit in a thread's registers."""
LONGEST_SIDE = 2**30 - 1
"""Positions are 32-bit."""


def fits(recurrence: Recurrence) -> bool:
    """Whether a `Sweep` can take it."""
    longest = max(max(move.step) for move in recurrence.moves)
    return longest <= LONGEST_STEP and len(recurrence.spans) <= MOST_TENSORS


def total(problem: Problem) -> Tensor:
    """Each pair's value, [B]."""
    if not fits(problem.recurrence) and (found := tables.usable(problem, "marginals")):
        return found.values()
    sweep = _sweep(problem)
    return sweep.values(problem) if sweep else reference.total(problem)


def vjp(problem: Problem, wanted: Sequence[bool]) -> tuple[Tensor, Pullback]:
    """Each pair's value, and the backward sweep for the wanted score tensors."""
    if sweep := _sweep(problem, tuple(wanted)):
        return sweep.values(problem, keep=True), partial(sweep.gradients, wanted)
    large = not (fits(problem.recurrence) or problem.reader)
    if large and (found := tables.usable(problem, "marginals")):
        return found.values(keep=True), partial(found.gradients, wanted)
    return reference.vjp(problem, wanted)


def hessian_product(problem: Problem, tangents: Sequence[Tensor]) -> list[Tensor]:
    """The derivative of every score tensor's gradient along the tangents, at T > 0."""
    if not (found := tables.usable(problem, "hessian_product")):
        return reference.hessian_product(problem, tangents)
    found.values(on_device([problem.scores[0], *tangents])[1:])
    return found.gradients([True] * len(tangents))


def marginals(problem: Problem, wanted: Sequence[bool]) -> tuple[Tensor, list[Tensor]]:
    """Each pair's value, and its gradient with respect to each wanted score tensor."""
    if not any(wanted):
        return total(problem), []
    values, pullback = vjp(problem, wanted)
    return values, pullback(torch.ones_like(values))


def trace(problem: Problem, noise: Tensor | None) -> tuple[Tensor, Trace]:
    """Each pair's value, and its best path (T = 0) or one sample for each row of the noise."""
    local = problem.recurrence.local and problem.temperature > 0
    if (local or not fits(problem.recurrence)) and (found := tables.usable(problem, "trace")):
        values = found.values()
        return values, found.walk(values, noise)
    if local or not (sweep := _sweep(problem, paths=True)):
        return reference.trace(problem, noise)
    values = sweep.values(problem)
    return values, sweep.walk(values, noise)


def _sweep(problem: Problem, wanted: tuple[bool, ...] = (), paths: bool = False) -> Sweep | None:
    kind, signature = readers.SWEEPS[type(problem.reader)], readers.outline(problem).signature()
    found = _plan(problem.recurrence, signature, problem.temperature > 0, paths, kind.access)
    reader: Any = problem.reader
    if isinstance(reader, Lookup | Joint):
        reader = type(reader), problem.scores[0].dtype
    elif reader:
        reader = Distance(reader.metric, (1.0, 2.0, 0.5)[: reader.outputs])
    if found and verified(Check(found[0], wanted, reader), problem.scores[0].device):
        return kind(problem, *found)
    return None


@lru_cache(maxsize=1024)
def _plan(
    recurrence: Recurrence, signature: Signature, soft: bool, paths: bool, access: Access
) -> tuple[Plan, int] | None:
    """The plan, and the lanes for each pair."""
    kinds, ((batch, *_), dtype, _) = plans.kinds(recurrence, signature), signature.scores[0]
    if access is Access.LOOKUP:
        kinds = Kind.CELL, Kind.ROW, Kind.COLUMN
    if (
        not fits(recurrence)
        or max(signature.size) > LONGEST_SIDE
        or (recurrence.local and len(recurrence.ends) > 1)
    ):
        return None
    rows, lanes = layout.choose(batch, *signature.size, layout.fitting(recurrence, dtype, paths))
    return plans.plan(recurrence, kinds, dtype, soft, rows, paths, access), lanes
