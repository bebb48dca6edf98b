"""The E steps of models in which each output word comes from one input word, or from NULL.

`mixture` and `hmm` return the posterior of each cell, that of NULL for each output
[B, outputs], and the log-likelihood of each pair [B].
"""

import torch
from torch import Tensor

from torchalign.kernels.reference.chain import jumps as chain
from torchalign.kernels.reference.word_align import tables
from torchalign.kernels.specs.word_align import (
    TENSION_RATE,
    TENSION_STEPS,
    TENSIONS,
    UNSEEN,
    Cells,
    Diagonal,
    Jumps,
    Translations,
)


def mixture(
    table: Translations, cells: Cells, priors: Tensor, starts: Tensor, counts: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Outputs choose independently, as in Models 1 and 2.

    Output j of pair b chooses place i with ``priors[starts[b] + j (n + 1) + i]``, where place 0 is
    NULL. The posteriors are also added to ``counts``, which is laid out like the priors.
    """
    sentences = _sentences(table, cells)
    weights = torch.cat([sentences.null[:, :, None], sentences.weights], 2)
    j, i = (torch.arange(size, device=priors.device) for size in weights.shape[1:])
    n, m = sentences.n[:, None, None], sentences.m[:, None, None]
    present = (i <= n) & (j[:, None] < m)
    places = (starts[:, None, None] + j[:, None] * (n + 1) + i).where(present, 0)
    weights = (weights * priors[places]).where(present, 0)
    totals = weights.sum(2, keepdim=True).where(present[:, :, :1], 1)
    posteriors = weights / totals
    if counts is not None:
        counts.index_add_(0, places.flatten(), posteriors.flatten())
    found = tables.flat(posteriors[:, :, 1:], cells, table.reverse)
    return found, posteriors[:, :, 0], totals.log().sum((1, 2))


def hmm(
    table: Translations, cells: Cells, jumps: Jumps, counts: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Each choice depends on the last. Expected jumps are added to ``counts``."""
    sentences = _sentences(table, cells)
    posteriors, logs = chain.hmm(sentences, jumps, counts)
    j = torch.arange(posteriors.shape[1], device=logs.device)
    null = (1 - posteriors.sum(2)).clamp(min=0) * (j < sentences.m[:, None])
    return tables.flat(posteriors, cells, table.reverse), null, logs


def tension(diagonal: Diagonal, first: Tensor) -> Tensor:
    """Where the steps that `Diagonal` describes lead from a first tension."""
    sizes, found = diagonal.inputs.long(), first
    rows = torch.repeat_interleave(sizes)
    i = torch.arange(1, len(rows) + 1, device=rows.device) - (sizes.cumsum(0) - sizes)[rows]
    distances = (i / diagonal.inputs[rows] - diagonal.places[rows]).abs()
    for _ in range(TENSION_STEPS):
        terms = (-found * distances).exp()
        masses = torch.zeros_like(diagonal.places).index_add_(0, rows, terms)
        expected = ((diagonal.weights / masses.clamp(min=1e-30))[rows] * terms).dot(distances)
        found = (found + TENSION_RATE * (expected - diagonal.observed) / diagonal.total).clamp(
            *TENSIONS
        )
    return found


def _sentences(table: Translations, cells: Cells) -> chain.Sentences:
    _, outputs, n, m = cells.sides(table.reverse)
    probs, null = torch.nn.functional.pad(table.probs, (0, 1))[cells.entries], table.null[outputs]
    weights, _ = tables.padded(probs.where(probs > 0, UNSEEN), cells, table.reverse)
    return chain.Sentences(weights, null.where(null > 0, UNSEEN), outputs, n, m)
