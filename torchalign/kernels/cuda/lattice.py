"""The lattice's functions: by Triton where it has a kernel, and otherwise by the reference."""

from collections.abc import Sequence

from torch import Tensor

from torchalign.kernels import trials
from torchalign.kernels.cuda.sweep import HEIGHTS, Sweep
from torchalign.kernels.cuda.trust import trusted
from torchalign.kernels.recurrence import Problem, Trace, check_signature
from torchalign.kernels.reference import lattice as reference

LONGEST_STEP = min(HEIGHTS)
"""A move may reach into the strip before, but no further."""
MOST_TENSORS = 16
"""More would not fit in a thread's registers."""
LONGEST_SIDE = 2**30 - 1
"""Positions are 32-bit."""

curvature = reference.curvature


def total(problem: Problem) -> Tensor:
    """Each pair's value, [B]."""
    return Sweep(problem, keep=False).value if _has_kernel(problem) else reference.total(problem)


def marginals(problem: Problem, wanted: Sequence[bool]) -> tuple[Tensor, list[Tensor]]:
    """Each pair's value, and its gradient with respect to each wanted score tensor."""
    if not _has_kernel(problem):
        return reference.marginals(problem, wanted)
    sweep = Sweep(problem, keep=True)
    return sweep.value, sweep.gradients(wanted)


def trace(problem: Problem, noise: Tensor | None) -> tuple[Tensor, Trace]:
    """Each pair's value, and its best path (T = 0) or one sample for each row of the noise."""
    if (problem.recurrence.local and problem.temperature > 0) or not _has_kernel(problem):
        return reference.trace(problem, noise)
    sweep = Sweep(problem, keep=True)
    return sweep.value, sweep.walk(noise)


def _has_kernel(problem: Problem) -> bool:
    recurrence, like = problem.recurrence, problem.scores[0]
    check_signature(recurrence, problem.signature())
    return (
        max(max(move.step) for move in recurrence.moves) <= LONGEST_STEP
        and len(recurrence.spans) <= MOST_TENSORS
        and max(problem.size) <= LONGEST_SIDE
        and trusted(
            trials.Trial(trials.lattice, like.dtype, (recurrence, like.is_cuda)), like.device
        )
    )
