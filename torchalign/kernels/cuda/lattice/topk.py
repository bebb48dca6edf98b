"""The K best paths of lattices."""

from torch import Tensor

from torchalign.kernels.cuda.lattice import tables
from torchalign.kernels.reference.lattice import topk as reference
from torchalign.kernels.specs.recurrence import Problem, Trace


def topk(problem: Problem, k: int) -> tuple[Tensor, Trace]:
    """The values [B, K] of the best paths, best first and infinite once they run out."""
    found = tables.usable(problem, "topk")
    return found.topk(k) if found else reference.topk(problem, k)
