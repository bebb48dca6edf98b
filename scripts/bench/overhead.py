"""The time of a loss and its backward pass on a tiny input, beside the least that torch allows."""

from typing import Any

import measuring

measuring.one_thread()

import torch

import torchalign as ta


class Empty(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: torch.Tensor) -> torch.Tensor:
        ctx.gradient = torch.empty_like(x)
        return x.new_empty(1)

    @staticmethod
    def backward(ctx: Any, _: torch.Tensor) -> torch.Tensor:
        return ctx.gradient


if __name__ == "__main__":
    x, y = (torch.rand(1, 4, 4, device=measuring.device(), requires_grad=True) for _ in range(2))
    loss = ta.nn.SoftDTWLoss()
    times = measuring.race(
        {
            "an empty `autograd.Function`": lambda: Empty.apply(x).sum().backward(),
            "`soft_dtw`": lambda: ta.soft_dtw(x).sum().backward(),
            "`SoftDTWLoss`": lambda: loss(x, y).backward(),
        }
    )
    measuring.table("Call", "Microseconds", "Ratio")
    for name, seconds in times.items():
        measuring.row(name, f"{1e6 * seconds:.0f}", f"{seconds / min(times.values()):.1f}")
