"""Exact costs and paths on a GPU, for the costs that it `takes`. The CPU's engine takes all."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchalign.kernels.allocation import affordable, uploaded
from torchalign.kernels.cuda.exact.sweep import FAR, FIELDS, Method, sweep, walk
from torchalign.kernels.cuda.runtime import launch
from torchalign.kernels.cuda.runtime.first_use import verified
from torchalign.kernels.cuda.runtime.source import LANES
from torchalign.kernels.self_checks import SelfCheck, exact
from torchalign.kernels.specs.exact import Costs, Pairs, Traces

BATCH_COLUMNS = 1 << 26
"""Of blocks of rows, where paths are wanted. Each takes 8 bytes."""


def takes(pairs: Pairs, costs: Costs, tracing: bool) -> bool:
    """Whole costs of a global alignment, with no affine gaps, and transpositions at unit costs."""
    method = _method(costs)
    return (
        method is not None
        and pairs.spans[1::2].max(initial=0) <= costs.longest(FAR / 2)
        and verified(
            SelfCheck(exact.aligned, torch.int32, (method.value, tracing)), pairs.source.device
        )
    )


def distances(pairs: Pairs, costs: Costs) -> NDArray:
    """float64 [B]."""
    return _solve(pairs, costs, None)


def trace(pairs: Pairs, costs: Costs) -> Traces:
    traces = Traces.blank(pairs)
    traces.costs[:], traces.boxes[:, 2:] = _solve(pairs, costs, traces), pairs.spans[1::2].T
    return traces


def _method(costs: Costs) -> Method | None:
    if costs.mode != "global" or costs.gap_start is not None:
        return None
    unit = costs.delete[0]
    if costs.uniform and 0 < unit == costs.insert[0] == costs.substitute[0, 0]:
        return {None: Method.UNIT, unit: Method.SWAPS}.get(costs.transpose)
    if costs.transpose is not None:
        return None
    return Method.NUMBERS if costs.uniform else Method.TABLES


def _solve(pairs: Pairs, costs: Costs, traces: Traces | None) -> NDArray:
    """Pairs that need equally many lanes share a launch, and those of like length a warp."""
    method, device, (n, m) = _method(costs), pairs.source.device, pairs.spans[1::2]
    assert method is not None
    blocks = -(-n // method.rows)
    shifts = np.searchsorted(1 << np.arange(5), blocks)
    order = np.argsort(shifts << 40 | (blocks - 1).clip(0) // LANES << 24 | m, kind="stable")
    fields = np.zeros((len(n), FIELDS), np.int64)
    fields[:, :4] = pairs.spans.T[order]
    sizes = [(m + 1) * (blocks > LANES), blocks * m * (traces is not None)]
    parts = [*_parts(shifts[order], sizes[1][order], device)]
    for part in parts:
        for k, size in enumerate(sizes, 4):
            fields[part, k] = size[order[part]].cumsum() - size[order[part]]
    if traces is not None:
        fields[:, 6] = traces.offsets[1:][order]

    table, found = (
        uploaded(torch.from_numpy(fields), device),
        pairs.source.new_zeros(len(n), dtype=torch.int32),
    )
    given = {
        "source": pairs.source.int(),
        "target": pairs.target.int(),
        **_costs(costs, method, device),
    }
    given["moves"] = found.new_zeros(len(traces.moves), dtype=torch.uint8) if traces else None
    for part in parts:
        shift, count = int(shifts[order[part.start]]), part.stop - part.start
        border, choices = (found.new_empty(2 * int(x[order[part]].sum())) for x in sizes)
        own = given | {"pairs": table[part], "distances": found[part], "count": count}
        own |= {"shift": shift, "border": border, "choices": choices}
        launch.start(
            sweep(method, bool(traces)), math.ceil((count << shift) / LANES), 1, device, **own
        )
        if traces:
            launch.start(walk(method.rows), math.ceil(count / LANES), 1, device, **own)
    if traces:
        traces.moves[:] = given["moves"].cpu().numpy()
    result = np.empty(len(n))
    result[order] = found.cpu().numpy()
    return result * costs.delete[0] if method in (Method.UNIT, Method.SWAPS) else result


def _parts(shifts: NDArray, columns: NDArray, device: torch.device) -> Iterator[slice]:
    most = min(BATCH_COLUMNS, 16 * affordable(BATCH_COLUMNS, device))
    changes = np.flatnonzero(np.diff(shifts) | np.diff(columns.cumsum() // most)) + 1
    return map(slice, [0, *changes.tolist()], [*changes.tolist(), len(shifts)][: len(shifts)])


def _costs(costs: Costs, method: Method, device: torch.device) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in "substitute", "delete", "insert":
        array = getattr(costs, name).astype(np.int32, order="C")
        found[f"{name}_last"] = len(array) - 1
        found[name] = (
            uploaded(torch.from_numpy(array), device) if method is Method.TABLES else array.item()
        )
    return found
