"""Squared Euclidean distances between two sequences of vectors, and soft-DTW on them."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.reference.lattice import distances as reference
from torchalign.kernels.specs.pullback import Pullback
from torchalign.lattice import arguments, operators
from torchalign.lattice.arguments import Lengths, Scores
from torchalign.lattice.operators import Settings, has_storage, is_plain


def squared_distances(x: Tensor, y: Tensor) -> Tensor:
    """[B, N, M] from [B, N, D] and [B, M, D], both float32 or both float64."""
    if operators.needs_gradient([x, y]):  # the caller may change its own before the backward pass
        x, y = x.clone(), y.clone()
    return torch.ops.torchalign.squared_distances(x, y)


def warped(
    x: Tensor, y: Tensor, n: Lengths, m: Lengths, temperature: Scores, band: int | None
) -> Tensor:
    """[B]: soft-DTW of the squared distances."""
    if x.device != y.device:
        raise ValueError(f"the source is on {x.device}, but the target is on {y.device}")
    size = x.shape[1], y.shape[1]
    settings, scale = arguments.settings("dtw", x, size, n, m, temperature, band, costs=True)
    if scale is None and is_plain(x) and is_plain(y) and operators.needs_gradient([x, y]):
        return _Warped.apply(settings, x.clone(), y.clone())
    value = operators.value(arguments.divided([squared_distances(x, y)], scale), settings)
    return arguments.multiplied(value, scale, x.dtype)


class _Warped(torch.autograd.Function):
    """`warped` in eager code, as one node of the graph. It keeps copies, not the distances."""

    @staticmethod
    def forward(ctx: Any, settings: Settings, x: Tensor, y: Tensor) -> Tensor:
        total, ctx.pullback = _vjp(x, y, settings)
        ctx.rest = settings[2:]
        ctx.save_for_backward(x, y, *[z if z is None else z.clone() for z in settings[:2]])
        return total

    @staticmethod
    def backward(ctx: Any, of_value: Tensor) -> Any:
        (x, y, n, m), wanted = ctx.saved_tensors, ctx.needs_input_grad[1:]
        settings = Settings(n, m, *ctx.rest)
        pullback, ctx.pullback = ctx.pullback, None
        if not torch.is_grad_enabled() and has_storage(of_value):
            pullback = pullback or _vjp(x, y, settings)[1]
            found = _gradients(x, y, pullback(of_value)[0], wanted)
        else:
            (marginals,) = operators.marginals([squared_distances(x, y)], settings, [True])[1]
            found = reference.gradients(x, y, of_value.view(-1, 1, 1) * marginals, wanted)
        return None, *operators.placed(found, wanted)


def _vjp(x: Tensor, y: Tensor, settings: Settings) -> tuple[Tensor, Pullback]:
    return kernel("lattice", x.device).vjp(operators.problem([_squared(x, y)], settings), (True,))


def _squared(x: Tensor, y: Tensor) -> Tensor:
    return kernel("distances", x.device).squared(x, y)


def _gradients(x: Tensor, y: Tensor, upstream: Tensor, wanted: Sequence[bool]) -> list[Tensor]:
    return kernel("distances", x.device).gradients(x, y, upstream, wanted)


def _save(ctx: Any, inputs: Sequence[Tensor], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _backward(ctx: Any, upstream: Tensor) -> Sequence[Tensor | None]:
    direct = not torch.is_grad_enabled() and has_storage(upstream)
    function = torch.ops.torchalign.distance_gradients if direct else reference.gradients
    (x, y), wanted = ctx.saved_tensors, ctx.needs_input_grad
    return tuple(operators.placed(function(x, y, upstream, wanted), wanted))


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
