"""How a self-check is run, and what its cases are made from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchalign.kernels import backend, backend_name
from torchalign.kernels.specs.batch import Batch
from torchalign.kernels.specs.recurrence import Step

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


def as_computed(sums: list[Tensor]) -> list[Tensor]:
    """The cuda back end's E steps compute in float32, whatever they sum in."""
    return [x.float() if backend_name(x.device) == "cuda" else x for x in sums]


def ragged(
    sources: int, targets: int, device: torch.device, sizes: Step = (9, 12), count: int = 24
) -> Batch:
    random, sides, lengths = np.random.default_rng(1), [], []
    for symbols, size in zip((sources, targets), sizes, strict=True):
        lengths.append(random.integers(0, size + 1, count))
        ids = random.integers(1, symbols, (count, size), np.int32)
        sides.append(ids * (np.arange(size) < lengths[-1][:, None]))
    return Batch(*(tensor(x, device) for x in (np.arange(count), *sides, *lengths)))


def tensor(values: Any, device: torch.device) -> Tensor:
    found = torch.from_numpy(np.asarray(values))
    single = device.type == "mps" and found.is_floating_point()  # it has no float64
    return (found.float() if single else found).to(device)
