"""Self-checks of lattices, and of the E steps that sweep them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.reference.lattice import engine as reference
from torchalign.kernels.self_checks.comparing import as_computed, ragged, tensor
from torchalign.kernels.specs.chunks import Located, Weights
from torchalign.kernels.specs.readers import Distance, Joint, Lookup
from torchalign.kernels.specs.recurrence import Known, Problem, Recurrence, Step, Trace


def problem(
    recurrence: Recurrence,
    dtype: torch.dtype,
    shapes: Sequence[tuple[bool, bool]],
    batch: int,
    size: Step,
) -> Problem:
    """Ragged pairs on the CPU. ``shapes`` says whether each tensor has rows, and columns."""
    random, scores, cpu = np.random.default_rng(0), [], torch.device("cpu")
    for (a, b), (tall, wide) in zip(recurrence.spans, shapes, strict=True):
        shape = batch if tall or wide else 1, (size[0] - a) * tall + 1, (size[1] - b) * wide + 1
        # Eighths add up exactly, so that ties are the same everywhere.
        eighths = tensor(random.integers(-16, 9 if tall or wide else 0, shape), cpu)
        scores.append((eighths.to(dtype) / 8).expand(batch, -1, -1))
    n, m = (tensor([x, *random.integers(0, x, batch - 1)], cpu) for x in size)
    return Problem(recurrence, scores, n, m, size, 0.7)


def small(recurrence: Recurrence, dtype: torch.dtype, batch: int = 5, room: int = 8) -> Problem:
    """With so many more rows, and a few more columns, than its longest move takes."""
    a, b = (max(x) for x in zip(*recurrence.spans, strict=True))
    return problem(recurrence, dtype, _shapes(recurrence), batch, (a + room, b + room + 3))


def moved(case: Problem, device: torch.device) -> Problem:
    n, m = (x.to(device) for x in case.lengths())
    scores = [x.to(device) for x in case.scores]
    return case._replace(scores=scores, source_lengths=n, target_lengths=m)


def lattice(device: torch.device, dtype: torch.dtype, recurrence: Recurrence) -> list[Any]:
    """Sums on short ragged pairs, then best paths on a long pair in a band."""
    module, results = kernel("lattice", device), []
    for batch, size, temperature, band in (7, (17, 19), 0.7, None), (1, (63, 70), 0.0, 9):
        case = problem(recurrence, dtype, _shapes(recurrence), batch, size)
        case = moved(case, device)._replace(temperature=temperature, band=band)
        results.append(module.marginals(case, [True] * len(case.scores)))
    return [*results, module.trace(case, None)]


def topk(device: torch.device, dtype: torch.dtype, recurrence: Recurrence) -> Any:
    return kernel("topk", device).topk(moved(small(recurrence, dtype), device), 3)


def hessian_product(device: torch.device, dtype: torch.dtype, recurrence: Recurrence) -> Any:
    case = moved(small(recurrence, dtype), device)
    return kernel("lattice", device).hessian_product(case, case.scores)


def paths(
    device: torch.device, dtype: torch.dtype, recurrence: Recurrence, counting: bool = False
) -> list[Any]:
    """Drawn paths, of which some then lose a step.

    The reference counts by autograd, which is off inside an operator. So that is checked apart.
    """
    case, module = small(recurrence, dtype), kernel("paths", device)
    noise = np.random.default_rng(0).random((len(case.scores[0]), 9, sum(case.size) + 2))
    trace = Trace(*(x.to(device) for x in reference.trace(case, torch.from_numpy(noise))[1]))
    case = moved(case, device)
    known = Known(*module.unwind(case, trace))
    known.steps[:, 0, 1] = 0
    totals = module.score(case, known)
    if counting:
        return module.count(case, known, totals.nan_to_num(0, 0, 0), [True] * len(case.scores))
    return [*known[:3], totals]


def edit(device: torch.device, dtype: torch.dtype, hard: bool = False) -> list[Tensor]:
    """The edit model's E step."""
    table = tensor(np.random.default_rng(0).uniform(0.01, 1, (9, 11)), device).to(dtype)
    counts = torch.zeros_like(table)
    likelihood = kernel("edit", device).expect(table, ragged(9, 11, device), hard, counts)
    # Rounding may settle a tie between paths, but all of them use the same symbols.
    sums = [counts[1:].sum(1), counts[:, 1:].sum(0)] if hard else [counts]
    return as_computed([likelihood, *sums])


def chunks(device: torch.device, dtype: torch.dtype, recurrence: Recurrence) -> list[Tensor]:
    """The chunk model's E step."""
    random, batch = np.random.default_rng(0), ragged(9, 11, device, (19, 20))
    shapes = [(24, 20 - a if a else 1, 21 - b if b else 1) for a, b in recurrence.spans]
    located = Located(batch, [tensor(random.integers(0, 30, x, np.int32), device) for x in shapes])
    logs = tensor(-random.random(30), device).to(dtype)
    weights, counts = Weights(recurrence, logs, [1.0 + k for k in range(len(shapes))]), logs * 0
    return as_computed([kernel("chunks", device).expect(weights, located, counts), counts])


def with_reader(case: Problem, reader: Any) -> Problem:
    """``reader`` is a `Distance`, or the class of another reader and the dtype of its input."""
    random, like, (height, width) = np.random.default_rng(0), case.scores[0], case.size
    batch, dtype = len(like), like.dtype
    if isinstance(reader, Distance):
        shapes: list[Any] = [(batch, height, 35), (batch, width, 35)]
    else:
        kind, dtype = reader
        reader = kind(tensor(random.integers(2, 5, (batch, width)), like.device), 1)
        shapes = [(batch, height, 5) if kind is Lookup else (batch, height, width + 1, 133)]
    inputs = [(tensor(random.integers(-4, 5, x), like.device) / 8).to(dtype) for x in shapes]
    return case._replace(scores=[*inputs, *case.scores[reader.outputs :]], reader=reader)


def reading(device: torch.device, dtype: torch.dtype, recurrence: Recurrence, reader: Any) -> Any:
    """Sums and gradients of short ragged pairs whose scores come from a reader."""
    case = problem(recurrence, dtype, [(True, True)] * len(recurrence.spans), 3, (37, 14))
    case = with_reader(case, reader if isinstance(reader, Distance) else (reader, dtype))
    if isinstance(own := case.reader, Lookup | Joint):
        case = case._replace(reader=own._replace(labels=own.labels.to(device)))
    return kernel("lattice", device).marginals(moved(case, device), [True] * len(case.scores))


def _shapes(recurrence: Recurrence) -> list[tuple[bool, bool]]:
    return [(bool(a or not k), bool(b)) for k, (a, b) in enumerate(recurrence.spans)]
