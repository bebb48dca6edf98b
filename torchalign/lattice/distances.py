"""Squared Euclidean distances between two sequences of vectors, and soft-DTW on them."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.reference.lattice import distances as reference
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
        return _Warped.apply(settings, x, y)
    value = operators.value(arguments.divided([squared_distances(x, y)], scale), settings)
    return arguments.multiplied(value, scale, x.dtype)


class _Warped(torch.autograd.Function):
    """`warped` in eager code, as one node of the graph. It does not keep the distances."""

    @staticmethod
    def forward(ctx: Any, settings: Settings, x: Tensor, y: Tensor) -> Tensor:
        problem = operators.problem([_squared(x, y)], settings)
        total, pullback = kernel("lattice", x.device).vjp(problem, (True,))
        ctx.held, ctx.rest = (pullback, x.clone(), y.clone()), settings[2:]
        ctx.save_for_backward(x, y, *settings[:2])
        return total

    @staticmethod
    def backward(ctx: Any, of_value: Tensor) -> Any:
        wanted, held, ctx.held = ctx.needs_input_grad[1:], ctx.held, None
        again = torch.is_grad_enabled()
        if held and not again and has_storage(of_value):
            found = _gradients(held[1], held[2], held[0](of_value)[0], wanted)
        else:
            *inputs, n, m = ctx.saved_tensors
            with torch.enable_grad():
                inputs = [z.view_as(z) for z in inputs]  # they may be one tensor
                value = operators.value([squared_distances(*inputs)], Settings(n, m, *ctx.rest))
            leaves = list(compress(inputs, wanted))
            found = list(torch.autograd.grad(value, leaves, of_value, create_graph=again))
        return None, *operators.placed(found, wanted)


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
