"""What the losses share: reduction, and padding."""

import math

import torch
from torch import Tensor

from torchalign.errors import choose
from torchalign.lattice import arguments
from torchalign.lattice.arguments import Lengths

REDUCTIONS = ("mean", "sum", "none")


class Loss(torch.nn.Module):
    """A loss for each pair, reduced over the batch."""

    def __init__(self, reduction: str, zero_infinity: bool) -> None:
        super().__init__()
        self.reduction = choose("reduction", reduction, REDUCTIONS)
        self.zero_infinity = zero_infinity

    def _keep(self, **values: object) -> None:
        """Set attributes, such that tensors follow the module's device and parameters train."""
        for name, value in values.items():
            if name == "temperature" and isinstance(value, int | float):
                arguments.checked_temperature(value)
            if isinstance(value, Tensor) and not isinstance(value, torch.nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    def extra_repr(self) -> str:
        public = {k: x for k, x in vars(self).items() if k[0] != "_" and k != "training"}
        return ", ".join(f"{name}={value!r}" for name, value in public.items())

    def _reduce(self, losses: Tensor) -> Tensor:
        if self.zero_infinity:
            losses = losses.where(losses != math.inf, 0)
        if self.reduction == "none":
            return losses
        return losses.mean() if self.reduction == "mean" else losses.sum()


def check_shape(name: str, x: Tensor, axes: str) -> None:
    """``axes`` is as in ``"B, N, D"``."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor of shape [{axes}], got {type(x).__name__}")
    if x.dim() != axes.count(",") + 1:
        raise ValueError(f"{name} must have the shape [{axes}], got {list(x.shape)}")


def full_precision(x: Tensor) -> Tensor:
    return x if x.dtype == torch.float64 else x.float()


def within(name: str, lengths: Lengths, like: Tensor, size: int) -> Tensor:
    """[B, size]: which places lie before each pair's length."""
    places = torch.arange(size, device=like.device)
    checked = arguments.lengths(name, lengths, like, size)
    return (
        (places >= 0).expand(like.shape[0], size) if checked is None else places < checked[:, None]
    )


def target_ids(targets: Tensor, lengths: Lengths, logits: Tensor, classes: int) -> Tensor:
    """Targets [B, M] as int64, with 0 in place of whatever pads them."""
    check_shape("targets", targets, "B, M")
    if targets.is_floating_point() or targets.is_complex() or targets.dtype == torch.bool:
        raise TypeError(f"targets must hold integer ids, got {targets.dtype}")
    if targets.shape[0] != logits.shape[0]:
        raise ValueError(f"there are logits for {logits.shape[0]} pairs but {len(targets)} targets")
    ids = targets.long().where(within("target_lengths", lengths, targets, targets.shape[1]), 0)
    if ids.is_cpu and not torch.compiler.is_compiling():
        wrong = ((ids < 0) | (ids >= classes)).nonzero()
        if len(wrong):
            b, j = wrong[0].tolist()
            raise ValueError(
                f"targets[{b}, {j}] is {int(ids[b, j])}, but ids lie between 0 and {classes - 1}. "
                "If it is padding, pass target_lengths"
            )
    return arguments.moved(ids, logits.device)
