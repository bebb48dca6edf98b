"""Model 2, fast_align and the HMM aligner. The reference back end states them."""

import math

import torch
import triton.language as tl
from torch import Tensor

from torchalign.kernels.cuda.chain import jumps as chain
from torchalign.kernels.cuda.runtime import elements, launch
from torchalign.kernels.cuda.runtime.elements import stretch
from torchalign.kernels.cuda.runtime.first_use import verified
from torchalign.kernels.cuda.word_align.mixture import Weights, by_position
from torchalign.kernels.cuda.word_align.pair_lanes import usable
from torchalign.kernels.reference.word_align import directed as reference
from torchalign.kernels.self_checks import SelfCheck
from torchalign.kernels.self_checks import word_align as checks
from torchalign.kernels.specs.word_align import (
    TENSION_RATE,
    TENSION_STEPS,
    TENSIONS,
    UNSEEN,
    Cells,
    Diagonal,
    Jumps,
    Translations,
)

BLOCK, RATE = tl.constexpr(512), tl.constexpr(TENSION_RATE)
LEAST = tl.constexpr(1e-20)
"""A lower probability, times those of a place, would leave the range of float32."""


def mixture(
    table: Translations, cells: Cells, priors: Tensor, starts: Tensor, counts: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    if not usable(checks.directed, cells, table.probs.dtype, False):
        return reference.mixture(table, cells, priors, starts, counts)
    return by_position(_weights(table, cells), cells, priors, starts, counts)


def hmm(
    table: Translations, cells: Cells, jumps: Jumps, counts: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    if not usable(checks.directed, cells, table.probs.dtype, True):
        return reference.hmm(table, cells, jumps, counts)
    return chain.hmm(_weights(table, cells), cells, jumps, counts, unlinked=True)


def tension(diagonal: Diagonal, first: Tensor) -> Tensor:
    """A launch for each step. Its programs leave parts of a sum, which the next one adds up."""
    if not verified(SelfCheck(checks.tension, first.dtype), first.device):
        return reference.tension(diagonal, first)
    rows, parts, bounds = len(diagonal.inputs), first.view(1), (0.0, math.inf)
    programs = min(max(math.ceil(rows / BLOCK.value), 1), BLOCK.value)
    for _ in range(TENSION_STEPS):
        before, parts = parts, parts.new_empty(programs)
        own = {"before": before, "count": len(before), "low": bounds[0], "high": bounds[1]}
        launch.start(
            _step, programs, 8, first.device, **diagonal._asdict(), **own, parts=parts, rows=rows
        )
        bounds = TENSIONS
    return parts.sum().clamp_(*bounds)


def _weights(table: Translations, cells: Cells) -> Weights:
    found = []
    for probs, entries in (table.probs, cells.entries), (table.null, cells.sides(table.reverse)[1]):
        found.append(probs.new_empty(entries.shape, dtype=torch.float32))
        own = {"probs": probs.contiguous(), "entries": entries.contiguous(), "weights": found[-1]}
        elements.start(_weigh, entries.numel(), probs.device, **own, unseen=UNSEEN)
    return Weights(found[0], found[1], table.reverse)


@launch.kernel
def _weigh(
    probs: tl.tensor, entries: tl.tensor, weights: tl.tensor, size: tl.int64, unseen: tl.float32
) -> None:
    first, k, real = stretch(size)
    entry = tl.load(entries + first + k, real, -1)
    prob = tl.load(probs + entry, entry >= 0, 0)
    weight = tl.where(prob > 0, tl.maximum(prob.to(tl.float32), LEAST), unseen)
    tl.store(weights + first + k, weight, real)


@launch.kernel
def _step(
    inputs: tl.tensor,
    places: tl.tensor,
    weights: tl.tensor,
    observed: tl.tensor,
    total: tl.tensor,
    before: tl.tensor,
    parts: tl.tensor,
    count: tl.int32,
    rows: tl.int64,
    low: tl.float32,
    high: tl.float32,
) -> None:
    """A thread takes a row at a time."""
    program, lane = tl.program_id(0), tl.arange(0, BLOCK)
    tension = tl.minimum(tl.maximum(tl.sum(tl.load(before + lane, lane < count, 0), 0), low), high)
    sums = tl.full([BLOCK], 0, parts.dtype.element_ty)
    for first in range(program * BLOCK, rows, tl.num_programs(0) * BLOCK):
        row = first + lane
        n = tl.load(inputs + row, row < rows, 0).to(tl.float32)
        place = tl.load(places + row, row < rows, 0).to(tl.float32)
        mass = tl.full([BLOCK], 0, tl.float32)
        moment = tl.full([BLOCK], 0, tl.float32)
        for i in range(1, tl.max(n, 0).to(tl.int32) + 1):
            distance = tl.abs(i / tl.maximum(n, 1) - place)
            weight = tl.where(n >= i, tl.exp(-tension.to(tl.float32) * distance), 0.0)
            mass, moment = mass + weight, moment + weight * distance
        sums += tl.load(weights + row, row < rows, 0) * (moment / tl.maximum(mass, 1e-30))
    rate = RATE / tl.load(total)
    rest = tl.where(program == 0, tension - rate * tl.load(observed), 0.0)
    tl.store(parts + program, rate * tl.sum(sums, 0) + rest)
