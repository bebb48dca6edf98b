"""What each reader means: the whole tensors of its scores, and their gradients."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchalign.kernels.reference import softmax
from torchalign.kernels.reference.lattice import distances
from torchalign.kernels.specs.pullback import Pullback
from torchalign.kernels.specs.readers import Distance, Joint, Lookup
from torchalign.kernels.specs.recurrence import Problem, on_device


def dense(problem: Problem, select: softmax.Select = softmax.selected) -> Problem:
    """The same lattices, with no reader. Torch can differentiate this if it can ``select``."""
    reader, first = problem.reader, problem.scores[0]
    if reader is None:
        return problem
    if isinstance(reader, Distance):
        source, target = _vectors(problem)
        found = distances.matrix(source, target, reader.metric)
        scores = [found * -x for x in reader.weights]
    elif isinstance(reader, Lookup):
        label = first.gather(2, _places(problem, reader))
        scores = [label, first[:, :, reader.blank, None], changes(reader, first)]
    else:
        index, real = _choices(problem, reader)
        blank, label = select(first, index, real, None).unbind(3)
        label = label[:, :, :-1].masked_fill(_wrong(reader, first)[:, None], math.nan)
        label = pad(label.where(real[:, :, 1:, 0], -math.inf), (0, 0, 0, 1), value=-math.inf)
        scores = [blank, label]
    scores += on_device([scores[0], *problem.scores[reader.inputs :]])[1:]
    return problem._replace(scores=[-x if problem.costs else x for x in scores], reader=None)


def vjp(
    sweep: Callable[[Problem, Sequence[bool]], tuple[Tensor, Pullback]],
    problem: Problem,
    wanted: Sequence[bool],
) -> tuple[Tensor, Pullback]:
    """A back end's ``vjp`` for a problem with a reader, by way of `dense`."""
    assert problem.reader
    inputs, outputs = problem.reader.inputs, problem.reader.outputs
    values, pullback = sweep(dense(problem), [True] * outputs + [False] * len(wanted[inputs:]))
    if isinstance(problem.reader, Distance):  # the caller may change its own
        problem = problem._replace(scores=_vectors(problem), source_lengths=None)
        problem = problem._replace(target_lengths=None)
    return values, partial(_gradients, problem, pullback, wanted[:inputs])


def changes(reader: Lookup, table: Tensor) -> Tensor:
    """[B, 1, M]: the third score of a lookup."""
    labels = reader.labels
    repeated = labels == pad(labels, (1, 0), value=-1)[:, :-1]
    found = torch.zeros_like(labels, dtype=table.dtype).masked_fill(repeated, -math.inf)
    return found.masked_fill(_wrong(reader, table), math.nan)[:, None]


def _gradients(
    problem: Problem, pullback: Pullback, wanted: Sequence[bool], upstream: Tensor
) -> list[Tensor]:
    reader, first, found = problem.reader, problem.scores[0], pullback(upstream)
    assert reader
    own = [-x if problem.costs else x for x in found]
    if not any(wanted):
        return []
    if isinstance(reader, Distance):
        total = torch.stack([-w * x for w, x in zip(reader.weights, own, strict=True)]).sum(0)
        return distances.gradients(first, problem.scores[1], reader.metric, total, wanted)
    if isinstance(reader, Lookup):
        result = first.new_zeros(first.shape).scatter_add_(2, _places(problem, reader), own[0])
        result[:, :, reader.blank, None] += own[1]
        return [result]
    both = torch.stack([own[0], pad(own[1][:, :-1], (0, 1))], 3)
    return [softmax.gradient(first, *_choices(problem, reader), None, both)]


def _vectors(problem: Problem) -> list[Tensor]:
    """Copies of both sides, with zeros for padding."""
    found = []
    for x, n in zip(problem.scores, (problem.source_lengths, problem.target_lengths), strict=False):
        if n is None:
            found.append(x.clone())
        else:
            padding = torch.arange(x.shape[1], device=x.device) >= n[:, None]
            found.append(x.masked_fill(padding[:, :, None], 0))
    return found


def _within(problem: Problem) -> list[Tensor]:
    """A transducer's real rows and columns."""
    (n, m), (height, width) = problem.lengths(), problem.size
    sides = (n, height), (m + 1, width + 1)
    return [torch.arange(size, device=x.device) < x[:, None] for x, size in sides]


def _wrong(reader: Lookup | Joint, table: Tensor) -> Tensor:
    labels = reader.labels
    return (labels.clamp(0, table.shape[-1] - 1) != labels) | (labels == reader.blank)


def _places(problem: Problem, reader: Lookup) -> Tensor:
    labels = reader.labels.clamp(0, problem.scores[0].shape[2] - 1)
    return labels[:, None].expand(-1, problem.size[0], -1)


def _choices(problem: Problem, reader: Joint) -> tuple[Tensor, Tensor]:
    """For each node, the classes of the blank and of the next label, and whether it is real."""
    labels = pad(reader.labels.clamp(0, problem.scores[0].shape[3] - 1), (0, 1))
    index = torch.stack([torch.full_like(labels, reader.blank), labels], 2)
    rows, columns = _within(problem)
    real = rows[:, :, None, None] & columns[:, None, :, None]
    return index[:, None].expand(-1, problem.size[0], -1, -1), real
