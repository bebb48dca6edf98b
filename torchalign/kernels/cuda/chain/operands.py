"""A batch of chains, as the arguments of kernels."""

import math
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchalign.kernels.cuda.chain.sweeps import Mode, Plan
from torchalign.kernels.cuda.runtime import launch
from torchalign.kernels.specs.chains import Chains

BLOCK = tl.constexpr(32)


def of(chains: Chains) -> dict[str, Any]:
    """Refuses tensors that would send a kernel out of bounds, but trusts the rows."""
    (batch, size), states = chains.rows.shape, chains.table.shape[1]
    shapes = [(states,), (max(size - 1, 0),) * (chains.transition.dim() == 4) + (states,) * 2]
    for x, shape in zip(chains[:3], [*shapes, shapes[0]], strict=True):
        if x.shape not in ((1, *shape), (batch, *shape)) or x.dtype != chains.table.dtype:
            raise ValueError(f"scores {x.shape} do not fit {batch} chains of {states} states")
    own = {"rows": chains.rows.contiguous(), "lengths": chains.lengths.contiguous()}
    return scores(*chains[:4]) | own | {"batch": batch, "size": size, "states": states}


def scores(
    start: Tensor, transition: Tensor, end: Tensor, table: Tensor, prefix: str = ""
) -> dict[str, Any]:
    """Each with its strides, which are 0 along an axis that is shared."""
    found: dict[str, Any] = {"table": table.contiguous(), "transition": transition}
    for name, x in ("start", start), ("end", end):
        x = x if x.stride(1) == 1 else x.contiguous()
        found |= {name: x, f"{name}_stride": x.stride(0) * (len(x) > 1)}
    found["transition_stride"] = transition.stride(0) * (len(transition) > 1)
    found["transition_step"] = transition.stride(1) * (transition.dim() == 4)
    found["transition_row"], found["transition_column"] = transition.stride()[-2:]
    return {prefix + name: x for name, x in found.items()}


def prepared(given: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """The matrices that a mode multiplies by, [1 or B, 2, padded K, padded K]: each one, and it
    turned. In the mode `SCALED` they are relative to ``tops`` [1 or B, K]."""
    if not plan.mode.prepared:
        return {}
    transition, pitch, states = given["transition"], plan.layout.padded, given["states"]
    count = len(transition) if given["transition_stride"] else min(len(transition), 1)
    found = {"prepared": transition.new_empty(count, 2, pitch, pitch), "pitch": pitch}
    found |= {"prepared_stride": 2 * pitch * pitch * (count > 1)}
    found |= {"tops": transition.new_empty(count, states), "tops_stride": states * (count > 1)}
    programs, scaled = count * math.ceil(pitch / BLOCK.value), int(plan.mode is Mode.SCALED)
    launch.start(_prepare, programs, 1, transition.device, **given, **found, scaled=scaled)
    return found


def rounded(chains: Chains) -> Chains:
    """In the dtype in which they are swept."""
    return converted(chains, torch.float32) if chains.rough else chains


def converted(chains: Chains, dtype: torch.dtype) -> Chains:
    return Chains._make([*(x.to(dtype) for x in chains[:4]), *chains[4:]])


@launch.kernel
def _prepare(
    transition: tl.tensor,
    prepared: tl.tensor,
    tops: tl.tensor,
    transition_stride: tl.int64,
    transition_row: tl.int64,
    transition_column: tl.int64,
    states: tl.int32,
    pitch: tl.int32,
    scaled: tl.int32,
) -> None:
    """A thread takes a column."""
    blocks = (pitch + BLOCK - 1) // BLOCK
    matrix = (tl.program_id(0) // blocks).to(tl.int64)
    j = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    column = transition + matrix * transition_stride + j * transition_column
    prepared += matrix * 2 * pitch * pitch
    top = tl.full([BLOCK], float("-inf"), tops.dtype.element_ty)
    for i in range(states * scaled):
        entry = tl.load(column + i * transition_row, j < states, float("-inf"))
        top = tl.maximum(top, entry, tl.PropagateNan.ALL)
    tl.store(tops + matrix * states + j, top, j < states)
    for i in range(pitch):
        real = (j < states) & (j * 0 + i < states)
        entry = tl.load(column + i * transition_row, real, float("-inf"))
        if scaled != 0:  # a column with no transition gets ones, so that its sum is safe
            entry = tl.where(entry == top, 1.0, tl.exp(entry - top))
        tl.store(prepared + i * pitch + j, entry, j < pitch)
        tl.store(prepared + (pitch + j) * pitch + i, entry, j < pitch)
