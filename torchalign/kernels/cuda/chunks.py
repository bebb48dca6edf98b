"""The chunk model's E step. As in `edit`, one sweep looks up its scores, and adds to the counts."""

import torch
from torch import Tensor

from torchalign.kernels import self_checks
from torchalign.kernels.cuda.lattice import engine, layout
from torchalign.kernels.cuda.lattice.plan import Access, Kind, plan
from torchalign.kernels.cuda.lattice.sweep import Sweep
from torchalign.kernels.cuda.runtime import launch
from torchalign.kernels.cuda.runtime.first_use import verified
from torchalign.kernels.reference import chunks as reference
from torchalign.kernels.specs.chunks import Located, Weights

BATCH_CELLS = 1 << 25

problem = reference.problem


def expect(weights: Weights, located: Located, counts: Tensor) -> Tensor:
    """Add the expected count of each entry, and return the values [B]."""
    recurrence = weights.recurrence
    check = self_checks.SelfCheck(self_checks.lattices.chunks, counts.dtype, (recurrence,))
    logs = weights.logs.float()
    if (
        torch.are_deterministic_algorithms_enabled()
        or not engine.fits(recurrence)
        or not verified(check, counts.device)
    ):
        return reference.expect(weights._replace(logs=logs), located, counts)
    count, height, width = located.batch.shape()
    kinds = tuple(
        Kind.CELL if a and b else Kind.ROW if a else Kind.COLUMN for a, b in recurrence.spans
    )
    rows = layout.fitting(recurrence, logs.dtype, False)[-1:]  # one binary, whatever the batch
    outline = reference.lattices(
        weights, located, [logs[:1, None, None].expand(count, 1, 1)] * len(kinds), 1.0
    )
    own = {"table": logs, "counts": counts, "table_rows": min(len(logs), len(counts))}
    for k, (entries, factor) in enumerate(zip(located.entries, weights.factors, strict=True)):
        own |= {
            f"entries{k}": entries.contiguous(),
            f"factor{k}": launch.number(factor, logs.dtype),
        }
    sweep = Sweep(
        outline,
        plan(recurrence, kinds, logs.dtype, True, rows[0], False, Access.ENTRIES),
        layout.choose(count, height, width, rows).lanes,
        **own,
    )
    values = sweep.values(outline, keep=True)
    sweep.backward([True] * len(kinds), values.new_ones(1).expand(count))
    return values
