"""Soft edit distance from predicted symbols to known ones."""

from torch import Tensor

from torchalign.lattice.arguments import Lengths, Scores
from torchalign.lattice.soft import soft_edit_distance
from torchalign.nn.loss import Loss, check_shape, full_precision, target_ids, within


class SoftEditDistanceLoss(Loss):
    """The soft edit distance between a network's predictions and target ids.

    Pairing prediction i with target j costs ``substitute`` times the probability that i is not that
    symbol. For confident predictions at a temperature of 0, the loss is thus their edit distance.
    Each cost, and the temperature, may be a 0-d `torch.nn.Parameter`.

    Args:
        substitute: the cost of a wrong symbol.
        delete: the cost of a prediction too many.
        insert: the cost of a target symbol that no prediction covers.
        blank: a class that means "no symbol here". A prediction is then the cheaper to delete the
            likelier it is blank, so that the network can write fewer symbols than it has steps.
        temperature: as in `soft_edit_distance`.
        band: as in `soft_edit_distance`.
        reduction: the ``"mean"`` or ``"sum"`` over the batch, or ``"none"``.
        zero_infinity: count a pair that has no alignment as 0.

    >>> import torch, torchalign as ta
    >>> logits = 100 * torch.eye(4)[torch.tensor([[1, 2, 3]])]
    >>> ta.nn.SoftEditDistanceLoss(temperature=0)(logits, torch.tensor([[1, 3]]))
    tensor(1.)
    """

    substitute: Scores
    delete: Scores
    insert: Scores
    temperature: Scores

    def __init__(
        self,
        *,
        substitute: Scores = 1.0,
        delete: Scores = 1.0,
        insert: Scores = 1.0,
        blank: int | None = None,
        temperature: Scores = 1.0,
        band: int | None = None,
        reduction: str = "mean",
        zero_infinity: bool = False,
    ) -> None:
        super().__init__(reduction, zero_infinity)
        self._keep(substitute=substitute, delete=delete, insert=insert, temperature=temperature)
        self.blank, self.band = blank, band

    def forward(
        self,
        logits: Tensor,
        targets: Tensor,
        source_lengths: Lengths = None,
        target_lengths: Lengths = None,
    ) -> Tensor:
        """Takes logits [B, N, V], ids [B, M] and their lengths [B]. Padding may hold anything."""
        check_shape("logits", logits, "B, N, V")
        _, height, classes = logits.shape
        if self.blank is not None and not -classes <= self.blank < classes:
            raise ValueError(f"blank is {self.blank}, but the logits have {classes} classes")
        ids = target_ids(targets, target_lengths, logits, classes)
        if source_lengths is not None:
            logits = logits.where(
                within("source_lengths", source_lengths, logits, height)[..., None], 0
            )
        probs = full_precision(logits).softmax(2)
        right = probs.gather(2, ids[:, None].expand(-1, height, -1))
        losses = soft_edit_distance(
            self.substitute * (1 - right),
            self.delete if self.blank is None else self.delete * (1 - probs[:, :, self.blank]),
            self.insert,
            source_lengths=source_lengths,
            target_lengths=target_lengths,
            temperature=self.temperature,
            band=self.band,
        )
        return self._reduce(losses)
