"""Soft dynamic time warping between sequences of vectors."""

from torch import Tensor

from torchalign.lattice.arguments import Lengths, Scores, grid
from torchalign.lattice.distances import warped
from torchalign.nn.loss import Loss, check_shape, within


class SoftDTWLoss(Loss):
    """Soft-DTW under the squared Euclidean distance. It takes O(B N M) memory whatever D is.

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
        band: int | None = None,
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
        check_shape("source", source, "B, N, D")
        check_shape("target", target, "B, M, D")
        if source.shape[0] != target.shape[0] or source.shape[2] != target.shape[2]:
            raise ValueError(
                f"source [B, N, D] and target [B, M, D] must agree in B and D, got "
                f"{list(source.shape)} and {list(target.shape)}"
            )
        x = _cleared("source_lengths", grid("source", source, [target]), source_lengths)
        y = _cleared("target_lengths", grid("target", target, [source]), target_lengths)
        losses = self._distance(x, y, source_lengths, target_lengths)
        if self.divergence:
            own = self._distance(x, x, source_lengths, source_lengths)
            own = own + self._distance(y, y, target_lengths, target_lengths)
            losses = losses - own.where(losses.isfinite(), 0) / 2
        return self._reduce(losses)

    def _distance(self, x: Tensor, y: Tensor, n: Lengths, m: Lengths) -> Tensor:
        return warped(x, y, n, m, self.temperature, self.band)


def _cleared(name: str, x: Tensor, lengths: Lengths) -> Tensor:
    return x if lengths is None else x.where(within(name, lengths, x, x.shape[1])[..., None], 0)
