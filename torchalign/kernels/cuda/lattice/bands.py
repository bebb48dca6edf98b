"""A pair's lengths and band in a kernel, and how a band is stored.

Node (i, j) lies at ``i × pitch + j`` of its pair's memory. With no band the pitch is a whole row.
In a band it is only as wide as the band, since two nodes that are so far apart in adjacent rows are
never both inside it. The pitch is each pair's own, so the memory follows the band whatever the
lengths are, and the host need not know them.
"""

from typing import Any

import torch

from torchalign.kernels.cuda.runtime.source import Source, Value
from torchalign.kernels.specs.recurrence import Problem

NOTES = 6
"""The forward sweep notes these for each pair, so that later launches need none of the caller's."""
N, M, BAND, PITCH, END_ROW, END_COLUMN = range(NOTES)


def arguments(problem: Problem) -> dict[str, Any]:
    """What `read` takes from a launch."""
    given = problem.source_lengths, problem.target_lengths, problem.bands
    absent = problem.scores[0].new_empty(0, dtype=torch.int64)
    found = {f"given{k}": absent if x is None else x.contiguous() for k, x in enumerate(given)}
    return found | {"padded": sum((x is not None) << k for k, x in enumerate(given))}


def widest(problem: Problem) -> int:
    return -1 if problem.band is None else min(problem.band, max(problem.size))


def nodes(problem: Problem) -> int:
    """The memory of each pair, in nodes."""
    (height, width), band = problem.size, widest(problem)
    whole = (height + 1) * (width + 1)
    return whole if band < 0 else min(whole, (2 * band + 3) * max(height, width) + 1)


def read(source: Source, pair: Value, mask: Value, noted: bool) -> list[Value]:
    """The two lengths and the band, from the notes or from the caller's tensors."""
    found = []
    for k, name in enumerate(["height", "width", "band"]):
        if noted:
            found.append(source.call("load", source.pointer("control") + pair * NOTES + k, mask, 0))
            continue
        given, most = mask & source.flag("padded", k), source.integer(name)
        own = source.call("load", source.pointer(f"given{k}") + pair, given, 0)
        found.append(given.where(own.clamp(0, most).to("int32"), most))
    return found


def bounds(
    source: Source, n: Value, m: Value, band: Value, rows: list[Value]
) -> tuple[list[tuple[Value, Value]], Value]:
    """The first and last column of some rows, and the pitch."""
    found = [(m * 0, source.variable(m)) for _ in rows]
    pitch = m + 1
    with source.block(f"if {source.integer('band')} >= 0"):
        height, width = n.maximum(1), m.to("int64")
        slack = (band.to("int64") * 2 + 1) * width.maximum(height) >> 1
        for row, variables in zip(rows, found, strict=True):
            middle = row.clamp(0, n) * width
            first = ((middle - slack).maximum(0) + height - 1) // height
            last = (n > 0).where(((middle + slack) // height).minimum(width), width)
            source.assign(variables, [first.to("int32"), last.to("int32")])
        source.assign([pitch], [(slack * 2 // height).minimum(width).to("int32") + 1])
    return found, pitch
