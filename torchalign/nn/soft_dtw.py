"""Soft dynamic time warping between sequences of vectors."""

from torch import Tensor

from torchalign.lattice.arguments import Band, Lengths, Scores
from torchalign.lattice.warping import dtw
from torchalign.nn.loss import Loss


class SoftDTWLoss(Loss):
    """Soft-DTW under the squared Euclidean distance. With a band, memory follows the band.

    Args:
        temperature: as in `soft_dtw`; it may be a `torch.nn.Parameter`.
        divergence: give ``D(x, y) - (D(x, x) + D(y, y)) / 2`` (Blondel, Mensch and Vert, 2021),
            which is 0 for equal sequences. Soft-DTW itself can be negative.
        band: as in `soft_dtw`.
        reduction: the ``"mean"`` or ``"sum"`` over the batch, or ``"none"``.
        zero_infinity: count a pair that has no warping path as 0.

    >>> import torch, torchalign as ta
    >>> x = torch.randn(2, 5, 3)
    >>> ta.nn.SoftDTWLoss(divergence=True)(x, x)
    tensor(0.)
    """

    temperature: Scores

    def __init__(
        self,
        *,
        temperature: Scores = 1.0,
        divergence: bool = False,
        band: Band = None,
        reduction: str = "mean",
        zero_infinity: bool = False,
    ) -> None:
        super().__init__(reduction, zero_infinity)
        self._keep(temperature=temperature)
        self.divergence, self.band = divergence, band

    def forward(
        self,
        source: Tensor,
        target: Tensor,
        source_lengths: Lengths = None,
        target_lengths: Lengths = None,
    ) -> Tensor:
        """Takes sequences [B, N, D] and [B, M, D] and their lengths [B]. Padding is ignored."""
        losses = self._distance(source, target, source_lengths, target_lengths)
        if self.divergence:
            own = self._distance(source, source, source_lengths, source_lengths)
            own = own + self._distance(target, target, target_lengths, target_lengths)
            losses = losses - own.where(losses.isfinite(), 0) / 2
        return self._reduce(losses)

    def _distance(self, x: Tensor, y: Tensor, n: Lengths, m: Lengths) -> Tensor:
        return dtw(
            x, y, source_lengths=n, target_lengths=m, temperature=self.temperature, band=self.band
        )
