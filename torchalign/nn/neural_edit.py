"""The likelihood of an edit transducer whose probabilities come from a network."""

import torch
from torch import Tensor

from torchalign.lattice.arguments import Band, Lengths, check_shape, within
from torchalign.lattice.lattice import Lattice
from torchalign.lattice.softmax import log_softmax_at
from torchalign.nn.loss import Loss, target_ids


class NeuralEditLoss(Loss):
    """The loss of a neural string edit model (after Libovický and Fraser, 2022)::

        loss = -log Σ Π softmax(logits[i, j])[operation]

    The sum is over all edit scripts that write the target, and the product over a script's
    operations.

    ``logits[b, i, j]`` scores the next operation once i source symbols are read and j target
    symbols written. For V target symbols it has 2 V + 1 classes:

    * ``y``: read a source symbol and write y;
    * ``V + y``: write y without reading;
    * ``2 V``: read a source symbol and write nothing or, when none is left, stop.

    The first V are left out of the softmax once the source is used up. If the logits depend on the
    source and on the j symbols written so far, the probabilities of all targets sum to one. For
    scores normalised in another way, use ``-Lattice(pair, delete, insert).log_partition()``.

    Args:
        band: keep to this many symbols on either side of each pair's own diagonal.
        reduction: the ``"mean"`` or ``"sum"`` over the batch, or ``"none"``.
        zero_infinity: count a pair that has no alignment as 0.

    >>> import torch, torchalign as ta
    >>> logits = torch.zeros(1, 2, 1, 3)  # one source symbol, no target symbol, V = 1
    >>> ta.nn.NeuralEditLoss()(logits, torch.zeros(1, 0, dtype=torch.int64)).exp()  # 1/3 × 1/2
    tensor(6.)
    """

    def __init__(
        self, *, band: Band = None, reduction: str = "mean", zero_infinity: bool = False
    ) -> None:
        super().__init__(reduction, zero_infinity)
        self.band = band

    def forward(
        self,
        logits: Tensor,
        targets: Tensor,
        source_lengths: Lengths = None,
        target_lengths: Lengths = None,
    ) -> Tensor:
        """Compute the loss.

        Args:
            logits: [B, N + 1, M + 1, 2 V + 1], the scores of the next operation at each node.
            targets: ids [B, M].
            source_lengths: [B], the real length of each source. What lies beyond it is never read.
            target_lengths: [B], the real length of each target.

        Returns:
            A 0-d tensor, or [B] with ``reduction="none"``.

        >>> import torch, torchalign as ta
        >>> logits, targets = torch.zeros(2, 4, 3, 7), torch.tensor([[0, 2], [1, 1]])
        >>> ta.nn.NeuralEditLoss(reduction="none")(logits, targets, [3, 2], [2, 1]).shape
        torch.Size([2])
        """
        check_shape("logits", logits, "B, N + 1, M + 1, 2 V + 1")
        check_shape("targets", targets, "B, M")
        _, rows, columns, classes = logits.shape
        if rows == 0 or columns != targets.shape[1] + 1 or classes % 2 == 0:
            raise ValueError(
                f"for targets {list(targets.shape)}, logits must have the shape "
                f"[B, N + 1, {targets.shape[1] + 1}, 2 V + 1], got {list(logits.shape)}"
            )
        symbols = classes // 2
        ids = target_ids(targets, target_lengths, logits, symbols)
        n = within("source_lengths", source_lengths, logits, rows - 1).sum(1)
        m = within("target_lengths", target_lengths, logits, columns - 1).sum(1)
        i = torch.arange(rows, device=logits.device)[:, None, None] - n[:, None, None, None]
        j = torch.arange(columns, device=logits.device)[:, None] - m[:, None, None, None]

        ids = torch.nn.functional.pad(ids, (0, 1))
        choices = torch.stack([ids, ids + symbols, torch.full_like(ids, 2 * symbols)], 2)
        choices, skipped = choices[:, None].expand(-1, rows, -1, -1), (i == 0) * symbols
        real, skipped = (i <= 0) & (j <= 0), skipped.expand(-1, -1, columns, -1)
        pair, insert, delete = log_softmax_at(logits, choices, real, skipped).unbind(3)
        lattice = Lattice(
            pair[:, :-1, :-1],
            delete[:, :-1],
            insert[:, :, :-1],
            source_lengths=source_lengths,
            target_lengths=target_lengths,
            band=self.band,
        )
        total = lattice.log_partition() + delete[torch.arange(n.shape[0], device=n.device), n, m]
        # An impossible pair gets no gradient, not even through its final stop.
        return self._reduce(-total.where(total != -torch.inf, -torch.inf))
