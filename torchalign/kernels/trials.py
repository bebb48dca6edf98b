"""Small cases on which a back end must agree with the reference.

They span several warps, strips and tiles. Their numbers come from a generator of their own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchalign.kernels import backend, kernel
from torchalign.kernels.batch import Batch
from torchalign.kernels.recurrence import Problem, Recurrence

_TOLERANCES = {torch.float32: 1e-3, torch.float64: 1e-9}


class Trial(NamedTuple):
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
        tolerance = _TOLERANCES[self.dtype]
        torch.testing.assert_close(
            found, expected, rtol=tolerance, atol=tolerance, check_device=False, check_stride=False
        )


def lattice(
    device: torch.device, dtype: torch.dtype, recurrence: Recurrence, crowded: bool = False
) -> list[Any]:
    """Sums on short ragged pairs, then best paths on a long pair in a band.

    ``crowded`` adds a pair so wide that its strips overlap in time, and on a GPU many copies of it.
    """
    random, module, results = np.random.default_rng(0), kernel("lattice", device), []

    def example(batch: int, size: tuple[int, int], temperature: float, band: int | None) -> Problem:
        scores = []
        for k, (a, b) in enumerate(recurrence.spans):
            shape = batch, 1 if k and not a else size[0] + 1 - a, size[1] + 1 - b if b else 1
            # Eighths add up exactly, so that ties are the same everywhere.
            scores.append(_tensor(random.integers(-16, 9, shape) / 8, device).to(dtype))
        n, m = (_tensor([x, *random.integers(0, x, batch - 1)], device) for x in size)
        return Problem(recurrence, scores, n, m, size, temperature, band)

    wanted = [True] * len(recurrence.spans)
    for problem in example(7, (17, 19), 0.7, None), example(1, (63, 70), 0.0, 9):
        results.append(module.marginals(problem, wanted))
    results.append(module.trace(problem, None))
    if crowded:
        problem, copies = example(1, (70, 200), 0.7, None), 128 if device.type == "cuda" else 1
        costs = [-x.repeat(copies, 1, 1) for x in problem.scores]
        problem = problem._replace(
            scores=costs, source_lengths=None, target_lengths=None, costs=True
        )
        value, marginals = module.marginals(problem, wanted)
        results += [(x.amin(0), x.amax(0)) for x in (value, module.total(problem), *marginals)]
    return results


def edit(device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """The edit model's E step."""
    table = _tensor(np.random.default_rng(0).uniform(0.01, 1, (9, 11)), device).to(dtype)
    counts = torch.zeros_like(table)
    return [kernel("edit", device).expect(table, _batch(9, 11, device), False, counts), counts]


def model1(device: torch.device, dtype: torch.dtype) -> list[Any]:
    """Model 1's E step and links, with a table that lacks some keys."""
    module, batch, results = kernel("model1", device), _batch(30, 40, device), []
    keys = module.cooccurrences([batch], True)[::2].contiguous()
    probs = _tensor(np.random.default_rng(0).integers(1, 9, len(keys)) / 8, device).to(dtype)
    for null in True, False:
        counts = torch.zeros_like(probs)
        results += [module.expect(keys, probs, batch, null, counts), counts]
        results += module.decode(keys, probs, batch, null)
    return results


def _batch(sources: int, targets: int, device: torch.device, count: int = 24) -> Batch:
    random, sides, lengths = np.random.default_rng(1), [], []
    for symbols, size in (sources, 9), (targets, 12):
        lengths.append(random.integers(0, size + 1, count))
        ids = random.integers(1, symbols, (count, size), np.int32)
        sides.append(ids * (np.arange(size) < lengths[-1][:, None]))
    return Batch(*(_tensor(x, device) for x in (np.arange(count), *sides, *lengths)))


def _tensor(values: Any, device: torch.device) -> Tensor:
    return torch.from_numpy(np.asarray(values)).to(device)
