"""From the posteriors of a batch to its links and scores."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchalign.data.corpus.encoded import Corpus
from torchalign.data.corpus.link_table import LinkTable
from torchalign.kernels import kernel
from torchalign.models.translation.encoder import Encoder
from torchalign.models.translation.method import Decoded, Method
from torchalign.models.translation.settings import DIRECTIONS, Settings
from torchalign.models.translation.similarity import with_encoder
from torchalign.models.translation.symmetrize import combine
from torchalign.progress import progress


class Aligned(NamedTuple):
    links: LinkTable
    """The value of a link is its probability."""
    scores: Tensor
    logs: Tensor
    """log P(target | source) or, if the links are the reverse direction's, the other way round."""


def aligned_blocks(
    method: Method, corpus: Corpus, encoder: Encoder | None, trained: bool
) -> Iterator[Aligned]:
    """The results of each block of a corpus, which may be the one just ``trained`` on."""
    batches, settings = _decoded(method, corpus, encoder, trained), method.settings
    with progress("aligning", len(corpus), "pairs") as bar:
        for start, stop in corpus.blocks():
            scores, logs = torch.zeros(2, stop - start, dtype=method.dtype, device=method.device)
            found, left = [], stop - start
            while left:
                decoded = next(batches)
                indices = decoded.cells.indices - start
                scores[indices] = scores_of(decoded).to(scores.dtype)
                logs[indices] = decoded.logs[settings.shown].to(logs.dtype)
                links = links_of(decoded, settings)
                pairs = indices.cpu().numpy().astype(np.int32)[links.pairs]
                found.append(LinkTable.joined(stop - start, [links._replace(pairs=pairs)]))
                left -= len(indices)
                bar.update(len(indices))
                del decoded  # before the next is made
            yield Aligned(LinkTable.interleaved(stop - start, found), scores, logs)


def posteriors_of(method: Method, corpus: Corpus, encoder: Encoder | None) -> list[Tensor]:
    """[source words, target words] for each pair."""
    found = {}
    with progress("aligning", len(corpus), "pairs") as bar:
        for decoded in _decoded(method, corpus, encoder, trained=False):
            batch, offsets, *_ = decoded.cells
            columns = batch.indices, batch.source_lengths, batch.target_lengths
            parts = mean_of(decoded.posteriors).float().split(offsets.diff().tolist())
            for part, index, n, m in zip(parts, *(x.tolist() for x in columns), strict=True):
                found[index] = part.view(m, n).T.contiguous()
            bar.update(len(parts))
    return [found[index] for index in range(len(corpus))]


def _decoded(
    method: Method, corpus: Corpus, encoder: Encoder | None, trained: bool
) -> Iterator[Decoded]:
    batches, model = method.decode(None if trained else corpus), method.settings.model
    if encoder is None:
        return batches
    return with_encoder(batches, corpus, encoder, classical=model != "agreement")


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
