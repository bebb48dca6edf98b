"""Hands a reader's inputs to the sweep, which then fills its windows from them.

The sweep calls a reader with a *phase*: to OPEN a group, to READ the scores of some diagonals into
the windows, to WRITE their gradients from the windows, and to CLOSE the group.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.cpu.lattice import distances, lookup
from torchalign.kernels.cpu.lattice.layout import INPUTS
from torchalign.kernels.reference.lattice.readers import changes
from torchalign.kernels.specs.readers import Distance, Lookup
from torchalign.kernels.specs.recurrence import Problem


class Reading(NamedTuple):
    """What a plan needs to know of a reader."""

    function: Any
    computed: int
    """The operands that it fills. They come first."""
    strips: int
    """Its share of a thread's workspace."""


class Bound(NamedTuple):
    problem: Problem
    """With no reader. Only the shapes of the computed scores mean anything."""
    gradients: list[Tensor | None]
    """For each of its scores."""
    reading: Reading
    inputs: NDArray
    """One record, whose address the job holds."""
    held: list[Any]
    """What that record points to."""


def bind(problem: Problem, gradients: Sequence[Tensor | None]) -> Bound:
    """``gradients`` are for the problem's own tensors, or empty."""
    reader, first = problem.reader, problem.scores[0]
    assert isinstance(reader, Lookup | Distance)
    own = [*gradients[: reader.inputs], None, None][:2]
    rest, wanted = [*problem.scores[reader.inputs :]], [*gradients[reader.inputs :]]
    if isinstance(reader, Distance):
        first, second = (x if x.stride(2) == 1 else x.contiguous() for x in problem.scores[:2])
        weights = np.array(reader.weights, np.float64)
        function = distances.compiled(first.dtype.itemsize, reader.metric)
        reading = Reading(function, len(weights), 2 + (2 + 2 * bool(gradients)) * first.shape[2])
    else:
        second, weights = reader.labels.clamp(0, first.shape[2] - 1)[:, :, None], np.zeros(0)
        reading = Reading(lookup.compiled(first.dtype.itemsize), 1, 0)
        blank = first[:, :, reader.blank, None]
        rest = [blank, changes(reader, first), *rest]
        wanted = [None if own[0] is None else blank.new_empty(blank.shape), None, *wanted]
    inputs = np.zeros(1, INPUTS)
    inputs[0] = (
        *(x for z in (first, second) for x in (z.data_ptr(), *z.stride())),
        *(0 if x is None else x.data_ptr() for x in own),
        first.shape[2],
        weights.ctypes.data,
    )
    shape = first.new_empty(()).expand(first.shape[0], *problem.size)
    plain = problem._replace(scores=[shape] * reading.computed + rest, reader=None, costs=False)
    mark = next((x for x in own if x is not None), None)  # the sweep only asks if there is one
    wanted = [mark] * reading.computed + wanted if gradients else []
    return Bound(plain, wanted, reading, inputs, [second, first, weights])


def finish(problem: Problem, bound: Bound, gradients: Sequence[Tensor | None]) -> None:
    """Add the gradient of a lookup's blank, which the sweep took for a tensor of its own."""
    if isinstance(problem.reader, Lookup) and gradients and gradients[0] is not None:
        gradients[0].narrow(2, problem.reader.blank, 1).add_(torch.as_tensor(bound.gradients[1]))
