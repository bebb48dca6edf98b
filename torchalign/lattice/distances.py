"""Squared Euclidean distances between two sequences of vectors, as an operator with derivatives."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.reference import distances as reference
from torchalign.lattice.operators import has_storage, is_plain


def squared_distances(x: Tensor, y: Tensor) -> Tensor:
    """[B, N, M] from [B, N, D] and [B, M, D], both float32 or both float64."""
    if x.device != y.device:
        raise ValueError(f"the source is on {x.device}, but the target is on {y.device}")
    if is_plain(x) and is_plain(y):
        return _Distances.apply(x, y)
    return torch.ops.torchalign.squared_distances(x, y)


def _squared(x: Tensor, y: Tensor) -> Tensor:
    return kernel("distances", x.device).squared(x, y)


def _gradients(x: Tensor, y: Tensor, upstream: Tensor, wanted: Sequence[bool]) -> list[Tensor]:
    return kernel("distances", x.device).gradients(x, y, upstream, wanted)


def _save(ctx: Any, inputs: Sequence[Tensor], output: Tensor | None = None) -> None:
    ctx.save_for_backward(*inputs)


def _backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
    function: Any = torch.ops.torchalign.distance_gradients
    if torch.is_grad_enabled() or not has_storage(upstream):
        function = reference.gradients
    elif is_plain(upstream):
        function = _gradients
    found = iter(function(*ctx.saved_tensors, upstream, ctx.needs_input_grad))
    return tuple([next(found) if want else None for want in ctx.needs_input_grad])


class _Distances(torch.autograd.Function):
    """The operator in eager code, without the dispatcher's time."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor) -> Tensor:
        ctx.save_for_backward(x, y)
        return _squared(x, y)

    backward = staticmethod(_backward)


for _name, _schema, _function, _fake in (
    (
        "squared_distances",
        "(Tensor x, Tensor y) -> Tensor",
        _squared,
        lambda x, y: x.new_empty(x.shape[0], x.shape[1], y.shape[1]),
    ),
    (
        "distance_gradients",
        "(Tensor x, Tensor y, Tensor upstream, bool[] wanted) -> Tensor[]",
        _gradients,
        lambda x, y, _, wanted: [z.new_empty(z.shape) for z in compress((x, y), wanted)],
    ),
):
    torch.library.define(f"torchalign::{_name}", _schema, tags=(torch.Tag.pt2_compliant_tag,))
    torch.library.impl(f"torchalign::{_name}", "default", _function)
    torch.library.register_fake(f"torchalign::{_name}", _fake)
torch.library.register_autograd("torchalign::squared_distances", _backward, setup_context=_save)
