"""The log-probabilities that a loss picks from a network's logits."""

from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.reference import softmax
from torchalign.lattice.derivatives import is_direct, is_plain


def log_softmax_at(
    logits: Tensor, index: Tensor, real: Tensor, skipped: Tensor | None = None
) -> Tensor:
    """`softmax.selected`. In eager code its gradient is the only tensor of the logits' size."""
    if is_plain(logits):
        return _Selected.apply(logits, index, real, skipped)
    return softmax.whole(logits, index, real, skipped)


class _Selected(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        ctx.save_for_backward(*inputs)
        return softmax.selected(*inputs)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        logits, index, real, skipped = ctx.saved_tensors
        if is_direct(upstream):
            return softmax.gradient(logits, index, real, skipped, upstream), None, None, None
        pullback = torch.func.vjp(lambda x: softmax.whole(x, index, real, skipped), logits)[1]
        return *pullback(upstream), None, None, None
