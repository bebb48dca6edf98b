"""Soft losses, forward and backward on one thread, against pysdtw and tslearn."""

from collections.abc import Callable

import measuring

measuring.one_thread()

import torch
from pysdtw.sdtw_cpu import SoftDTWcpu
from tslearn.metrics.soft_dtw_loss_pytorch import _SoftDTWLossPyTorch

import torchalign as ta

Loss = Callable[[torch.Tensor], torch.Tensor]


def step(loss: Loss, cost: torch.Tensor) -> Callable[[], object]:
    return lambda: torch.autograd.grad(loss(cost).sum(), cost)


def local_affine(cost: torch.Tensor) -> torch.Tensor:
    return ta.Lattice(cost, -1.0, -1.0, mode="local", gap_start=-2.0).log_partition()


def against_peers(shape: tuple[int, int, int]) -> None:
    cost = torch.rand(shape, requires_grad=True)
    lengths = torch.tensor(shape[1:]).repeat(shape[0], 1)
    losses: dict[str, Loss] = {
        "pysdtw": lambda x: SoftDTWcpu.apply(x, lengths, 1.0, 0),
        "tslearn": lambda x: _SoftDTWLossPyTorch.apply(x, 1.0),
        "soft_edit_distance": ta.soft_edit_distance,
        "soft_dtw": ta.soft_dtw,
        "local, affine": local_affine,
    }
    ours, peers = cost.detach().to(measuring.device()).requires_grad_(), ("pysdtw", "tslearn")
    for peer in peers:
        expected = losses[peer](cost).float()
        torch.testing.assert_close(ta.soft_dtw(ours).cpu(), expected, rtol=1e-4, atol=0)
    times = measuring.race({k: step(x, cost if k in peers else ours) for k, x in losses.items()})
    pysdtw, faster = times["pysdtw"], min(times["pysdtw"], times["tslearn"])
    speeds = [f"{cost.numel() / x / 1e6:.1f}" for x in times.values()]
    for k, peer in enumerate((pysdtw, faster, faster), 2):
        speeds[k] += f" ({peer / list(times.values())[k]:.1f}×)"
    measuring.row(shape, *speeds)


def savings(shape: tuple[int, int, int]) -> None:
    cost = torch.rand(shape, device=measuring.device(), requires_grad=True)
    count, size, _ = shape
    # Evenly spaced lengths, shuffled: a small batch of random ones is far from its mean.
    spaced = (size / 4 + 3 * size / 4 * (torch.arange(count) + 0.5) / count).round().long()
    n, m = (spaced[torch.randperm(count)].to(cost.device) for _ in range(2))
    losses: dict[str, Loss] = {
        "full": ta.soft_edit_distance,
        "ragged": lambda x: ta.soft_edit_distance(x, source_lengths=n, target_lengths=m),
        "band": lambda x: ta.soft_edit_distance(x, band=size // 16),
    }
    tasks = {name: step(loss, cost) for name, loss in losses.items()}
    times = measuring.race(tasks | {"forward": lambda: ta.soft_edit_distance(cost.detach())})
    full = times.pop("full")
    measuring.row(shape, *(f"{x / full:.2f}" for x in times.values()))


if __name__ == "__main__":
    torch.manual_seed(0)
    names = "pysdtw", "tslearn", "soft_edit_distance", "soft_dtw", "local, affine"
    measuring.table("million cells/s", *names)
    for shape in measuring.SHAPES:
        against_peers(shape)
    measuring.table("time / full batch's", "lengths in [N/4, N]", "band N/16", "no gradient")
    for shape in measuring.SHAPES:
        savings(shape)
