"""The loss of a recurrent neural network transducer."""

from torch import Tensor

from torchalign.lattice.arguments import Lengths
from torchalign.lattice.rnnt import transducer
from torchalign.nn.loss import Loss


class RNNTLoss(Loss):
    """``-log P(targets | frames)``, summed over a transducer's paths (Graves, 2012).

    It normalises the logits itself, and holds no tensor of their size but their gradient.
    `Lattice.rnnt` has the marginals, the entropy and the paths.

    Args:
        blank: its id; a negative one counts from the end.
        reduction: the ``"mean"`` or ``"sum"`` over the batch, or ``"none"``.
        zero_infinity: count a pair that has no path as 0. Its gradient is 0 either way.

    >>> import torch, torchalign as ta
    >>> logits = torch.zeros(1, 2, 2, 2)
    >>> (-ta.nn.RNNTLoss()(logits, torch.tensor([[1]]))).exp()  # two paths, each of three choices
    tensor(0.2500)
    """

    def __init__(
        self, blank: int = 0, reduction: str = "mean", zero_infinity: bool = False
    ) -> None:
        super().__init__(reduction, zero_infinity)
        self.blank = blank

    def forward(
        self,
        logits: Tensor,
        targets: Tensor,
        source_lengths: Lengths = None,
        target_lengths: Lengths = None,
    ) -> Tensor:
        """Takes [B, T, S + 1, V], ids [B, S] and lengths [B]. With none, -100 pads the ids."""
        lengths = source_lengths, target_lengths
        return self._reduce(transducer(logits, targets, lengths, self.blank, costs=True).value())
