"""From the posteriors of a batch to its links and scores."""

import numpy as np
import torch
from torch import Tensor

from torchalign.data.corpus.link_table import LinkTable
from torchalign.kernels import kernel
from torchalign.models.translation.method import Decoded
from torchalign.models.translation.settings import DIRECTIONS, Settings
from torchalign.models.translation.symmetrize import combine


def links_of(decoded: Decoded, settings: Settings) -> LinkTable:
    """A batch's links, in any order."""
    cells, how, mean = decoded.cells, settings.symmetrize, mean_of(decoded.posteriors)
    offsets, n = cells.offsets.cpu().numpy(), cells.batch.source_lengths.cpu().numpy()

    def table(chosen: Tensor) -> LinkTable:
        found = (
            torch.from_numpy(np.flatnonzero(chosen.numpy()))
            if chosen.is_cpu
            else chosen.nonzero()[:, 0]
        )
        places, values = found.cpu().numpy(), mean[found].float().cpu().numpy()
        pairs = np.arange(len(n)).repeat(np.diff(np.searchsorted(places, offsets)))
        j, i = (x.astype(np.int32) for x in np.divmod(places - offsets[pairs], n[pairs]))
        return LinkTable(len(n), pairs, i, j, values)

    def best(direction: str) -> LinkTable:
        posteriors = decoded.posteriors[direction]
        return table(kernel("tables", mean.device).best(posteriors, cells, direction == "reverse"))

    if how == "posterior":
        return table(mean > settings.threshold)
    return best(how) if how in DIRECTIONS else combine(best("forward"), best("reverse"), how)


def scores_of(decoded: Decoded) -> Tensor:
    cells = decoded.cells
    lengths = {x: cells.sides(x == "reverse")[3].clamp(min=1) for x in decoded.gains}
    gains = mean_of({x: gain / lengths[x] for x, gain in decoded.gains.items()})
    return gains.where(cells.offsets.diff() > 0, -torch.inf)


def mean_of(values: dict[str, Tensor]) -> Tensor:
    first, *rest = values.values()
    return torch.lerp(first, rest[0], 0.5) if rest else first
