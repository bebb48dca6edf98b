"""From a dense table of symbol pairs to a batch's edit scores, and from its marginals back.

The table is [source symbols, target symbols]. Row and column 0 belong to the empty symbol.
"""

from torch import Tensor

from torchalign.kernels.batch import Batch

BATCH_CELLS = 1 << 22


def gather(table: Tensor, batch: Batch) -> list[Tensor]:
    """The entries for pairs [B, N, M], deletions [B, N, 1] and insertions [B, 1, M]."""
    return [table.flatten()[index] for index in _indices(table, batch)]


def scatter_add(table: Tensor, batch: Batch, values: list[Tensor]) -> None:
    """Add values to the entries that `gather` reads. Their padding must be zero."""
    for index, value in zip(_indices(table, batch), values, strict=True):
        table.view(-1).index_add_(0, index.flatten(), value.flatten().to(table.dtype))


def _indices(table: Tensor, batch: Batch) -> list[Tensor]:
    rows, columns = batch.source[:, :, None].long() * table.shape[1], batch.target[:, None].long()
    return [rows + columns, rows, columns]
