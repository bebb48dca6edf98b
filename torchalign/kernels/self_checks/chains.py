"""Self-checks of chains. Each has the name of the engine's function that it calls."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.self_checks.comparing import tensor
from torchalign.kernels.specs.chains import Chains, Counts


def total(device: torch.device, dtype: torch.dtype, *form: Any) -> list[Tensor]:
    return _rounded([kernel("chain", device).total(_case(device, dtype, *form))], dtype)


def tables(device: torch.device, dtype: torch.dtype, *form: Any) -> list[Tensor]:
    return _rounded(kernel("chain", device).tables(_case(device, dtype, *form)), dtype)


def expect(device: torch.device, dtype: torch.dtype, *form: Any) -> list[Tensor]:
    chains = _case(device, dtype, *form)
    totals, counts = kernel("chain", device).expect(chains, chains.lengths.to(chains.table) - 2.5)
    return _rounded([totals, *counts], dtype)


def hessian_product(device: torch.device, dtype: torch.dtype, *form: Any) -> list[Tensor]:
    chains = _case(device, dtype, *form)
    scores = *chains[:3], chains.table[chains.rows]
    tangents = [x.clamp(min=-2).flip(-1).expand(len(chains.rows), *x.shape[1:]) for x in scores]
    return _rounded(kernel("chain", device).hessian_product(chains, tangents), dtype)


def best(device: torch.device, dtype: torch.dtype, *form: Any) -> list[Tensor]:
    return _rounded(kernel("chain", device).best(_case(device, dtype, *form)), dtype)


def sample(device: torch.device, dtype: torch.dtype, *form: Any) -> list[Tensor]:
    """Rounding can change a draw, but hardly one of so few."""
    chains = _case(device, dtype, *form)
    noise = np.random.default_rng(0).random((len(chains.rows), 1, chains.rows.shape[1]))
    return _rounded(kernel("chain", device).sample(chains, tensor(noise, device)), dtype)


def topk(device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    cases = (_case(device, dtype, 35, True), 3), (_case(device, dtype, 3, False), 35)
    return _rounded([y for x in cases for y in kernel("chain", device).topk(*x)], dtype)


def path(device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """With ``count_path``."""
    chains, engine = _case(device, dtype, 3, False, 40), kernel("chain", device)
    chains = chains._replace(transition=chains.transition.clamp(min=-3))
    states, counts = chains.rows % 3, Counts(*map(torch.zeros_like, chains[:4]))
    engine.count_path(chains, states, chains.lengths.to(chains.table), counts)
    return _rounded([engine.path(chains, states), *counts], dtype)


def _case(
    device: torch.device, dtype: torch.dtype, states: int, stepwise: bool, size: int = 5
) -> Chains:
    """Ragged chains. Some transitions are forbidden, and in some steps plain sums underflow."""
    random, batch = np.random.default_rng(0), 3 if states > 32 else 37
    square = (batch, size - 1, states, states) if stepwise else (1, states, states)
    shapes = (batch, states), square, (1, states), (7, states)
    # Eighths add up exactly, so that ties are the same everywhere.
    start, transition, end, table = (random.integers(-16, 9, x) / 8 for x in shapes)
    transition[..., 1:, 0] = -math.inf
    table[0, 0], end[0, 0] = -100, 100
    own = kernel("chain", device).precision(torch.empty(0, dtype=dtype, device=device))
    scores = [tensor(x, device).to(own) for x in (start, transition, end, table)]
    rows, lengths = random.integers(0, 7, (batch, size)), random.integers(0, size + 1, batch)
    rows[0, 1], lengths[0] = 0, size
    return Chains._make([*scores, tensor(rows, device), tensor(lengths, device), True, False])


def _rounded(results: Any, dtype: torch.dtype) -> list[Tensor]:
    return [x.to(dtype) if x.is_floating_point() else x for x in results]
