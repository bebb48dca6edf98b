"""What the losses share: reduction, and padding."""

import math

import torch
from torch import Tensor

from torchalign.errors import choose
from torchalign.lattice import arguments
from torchalign.lattice.arguments import Lengths
from torchalign.lattice.derivatives import is_plain
from torchalign.lattice.operators import check_labels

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
        if self.zero_infinity and is_plain(losses):
            # Such a pair's gradient is zero already, so autograd need not see this: one launch.
            losses.detach().nan_to_num_(math.nan, 0, -math.inf)
        elif self.zero_infinity:
            losses = losses.where(losses != math.inf, 0)
        if self.reduction == "none":
            return losses
        return losses.mean() if self.reduction == "mean" else losses.sum()


def target_ids(targets: Tensor, lengths: Lengths, logits: Tensor, classes: int) -> Tensor:
    """Targets [B, M] as int64, with 0 in place of whatever pads them."""
    arguments.check_ids(targets, logits)
    real = arguments.within("target_lengths", lengths, targets, targets.shape[1])
    ids = targets.long().where(real, 0)
    if is_plain(ids):
        check_labels(ids, None, classes, None)
    return arguments.moved(ids, logits.device)
