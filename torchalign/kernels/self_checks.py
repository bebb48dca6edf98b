"""Small cases on which a back end must agree with the reference.

They span several warps, strips and tiles. Their numbers come from a generator of their own.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchalign.kernels import backend, backend_name, kernel
from torchalign.kernels.specs.batch import Batch
from torchalign.kernels.specs.readers import Distance, Joint, Lookup
from torchalign.kernels.specs.recurrence import Problem, Recurrence, Step

_TOLERANCES = {torch.bfloat16: 2e-2, torch.float16: 3e-3, torch.float32: 1e-3, torch.float64: 1e-9}


class SelfCheck(NamedTuple):
    run: Callable[..., Any]
    """Takes a device, the dtype and the options, and returns nested lists of tensors."""
    dtype: torch.dtype
    options: tuple[Any, ...] = ()

    def compare(self, name: str, device: torch.device) -> None:
        """Raise an AssertionError unless a back end gives what the reference gives on the CPU."""
        with backend(name):
            found = self.run(device, self.dtype, *self.options)
        with backend("reference"):
            expected = self.run(torch.device("cpu"), self.dtype, *self.options)
        assert_agree(found, expected)


def assert_agree(found: Any, expected: Any) -> None:
    """Within the precision of the dtype of each tensor that was found."""
    for x, y in zip(tree_leaves(found), tree_leaves(expected), strict=True):
        tolerance = _TOLERANCES.get(x.dtype, 0)
        torch.testing.assert_close(x.cpu(), y.to(x.dtype), rtol=tolerance, atol=tolerance)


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
        eighths = _tensor(random.integers(-16, 9 if tall or wide else 0, shape), cpu)
        scores.append((eighths.to(dtype) / 8).expand(batch, -1, -1))
    n, m = (_tensor([x, *random.integers(0, x, batch - 1)], cpu) for x in size)
    return Problem(recurrence, scores, n, m, size, 0.7)


def lattice(device: torch.device, dtype: torch.dtype, recurrence: Recurrence) -> list[Any]:
    """Sums on short ragged pairs, then best paths on a long pair in a band."""
    module, results = kernel("lattice", device), []
    shapes = [(bool(a or not k), bool(b)) for k, (a, b) in enumerate(recurrence.spans)]
    for batch, size, temperature, band in (7, (17, 19), 0.7, None), (1, (63, 70), 0.0, 9):
        case = problem(recurrence, dtype, shapes, batch, size)
        scores, (n, m) = [x.to(device) for x in case.scores], (x.to(device) for x in case.lengths())
        case = Problem(recurrence, scores, n, m, size, temperature, band)
        results.append(module.marginals(case, [True] * len(scores)))
    return [*results, module.trace(case, None)]


def edit(device: torch.device, dtype: torch.dtype, hard: bool = False) -> list[Tensor]:
    """The edit model's E step."""
    table = _tensor(np.random.default_rng(0).uniform(0.01, 1, (9, 11)), device).to(dtype)
    counts = torch.zeros_like(table)
    likelihood = kernel("edit", device).expect(table, _batch(9, 11, device), hard, counts)
    # Rounding may settle a tie between paths, but all of them use the same symbols.
    sums = [counts[1:].sum(1), counts[:, 1:].sum(0)] if hard else [counts]
    return _as_computed([likelihood, *sums])


def model1(device: torch.device, dtype: torch.dtype) -> list[Any]:
    """Model 1's links and an iteration, with a table that lacks some keys."""
    module, batch, results = kernel("model1", device), _batch(30, 40, device, (40, 35)), []
    keys = module.cooccurrences([batch], True)[::2].contiguous()
    for null in True, False:
        probs = _tensor(np.random.default_rng(0).integers(1, 9, len(keys)) / 8, device).to(dtype)
        results += module.decode(keys, probs, batch, null)
        trainer = module.trainer(keys, probs, null, 30)
        counts = trainer.new_counts()
        likelihood = trainer.expect(trainer.prepare(batch), counts)
        trainer.maximize(counts)
        results += _as_computed([likelihood, counts[0], probs])
    return results


def with_reader(case: Problem, reader: Any) -> Problem:
    """``reader`` is a `Distance`, or the class of another reader and the dtype of its input."""
    random, like, (height, width) = np.random.default_rng(0), case.scores[0], case.size
    batch, dtype = len(like), like.dtype
    if isinstance(reader, Distance):
        shapes: list[Any] = [(batch, height, 35), (batch, width, 35)]
    else:
        kind, dtype = reader
        reader = kind(_tensor(random.integers(2, 5, (batch, width)), like.device), 1)
        shapes = [(batch, height, 5) if kind is Lookup else (batch, height, width + 1, 133)]
    inputs = [(_tensor(random.integers(-4, 5, x), like.device) / 8).to(dtype) for x in shapes]
    return case._replace(scores=[*inputs, *case.scores[reader.outputs :]], reader=reader)


def reading(device: torch.device, dtype: torch.dtype, recurrence: Recurrence, reader: Any) -> Any:
    """Sums and gradients of short ragged pairs whose scores come from a reader."""
    case = problem(recurrence, dtype, [(True, True)] * len(recurrence.spans), 3, (37, 14))
    case = with_reader(case, reader if isinstance(reader, Distance) else (reader, dtype))
    own, (n, m) = case.reader, (x.to(device) for x in case.lengths())
    if isinstance(own, Lookup | Joint):
        own = own._replace(labels=own.labels.to(device))
    case = Problem(recurrence, [x.to(device) for x in case.scores], n, m, *case[4:-1], own)
    return kernel("lattice", device).marginals(case, [True] * len(case.scores))


def _as_computed(sums: list[Tensor]) -> list[Tensor]:
    """The cuda back end's E steps compute in float32, whatever they sum in."""
    return [x.float() if backend_name(x.device) == "cuda" else x for x in sums]


def _batch(
    sources: int, targets: int, device: torch.device, sizes: Step = (9, 12), count: int = 24
) -> Batch:
    random, sides, lengths = np.random.default_rng(1), [], []
    for symbols, size in zip((sources, targets), sizes, strict=True):
        lengths.append(random.integers(0, size + 1, count))
        ids = random.integers(1, symbols, (count, size), np.int32)
        sides.append(ids * (np.arange(size) < lengths[-1][:, None]))
    return Batch(*(_tensor(x, device) for x in (np.arange(count), *sides, *lengths)))


def _tensor(values: Any, device: torch.device) -> Tensor:
    return torch.from_numpy(np.asarray(values)).to(device)
