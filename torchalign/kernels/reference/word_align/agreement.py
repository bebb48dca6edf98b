"""Two directions that share their counts, and count only what both believe.

`Evidence` and `Side` give the formulas for a cell's weights. Log-likelihoods are [B, 2]: forward,
then reverse.
"""

import torch
from torch import Tensor

from torchalign.kernels.reference.chain import jumps as chain
from torchalign.kernels.reference.word_align import tables
from torchalign.kernels.specs.word_align import (
    DISCOUNT,
    LEAST_NULL,
    VIEWS,
    WHOLE,
    Cells,
    Evidence,
    Jumps,
)


def expect(evidence: Evidence, cells: Cells, own: Tensor, counts: Tensor) -> Tensor:
    """Replace each cell's own count, int16, and add expected jumps to ``counts`` [2, C, C, JUMPS].

    The new count is the product of the two posteriors; before the HMM, its square root.
    """
    mine = own.to(evidence.records.dtype) / WHOLE
    directions = zip(_directions(evidence, cells, mine), counts, strict=True)
    (forward, first), (reverse, second) = (_run(evidence, *x, tally) for x, tally in directions)
    both = forward * reverse.mT
    both = both if evidence.hmm else both.sqrt()
    own.copy_(tables.flat((both.clamp(max=1) * WHOLE).round(), cells, False))
    return torch.stack([first, second], 1)


def decode(evidence: Evidence, cells: Cells) -> tuple[Tensor, Tensor, Tensor]:
    """Each cell's forward and reverse posterior, and the log-likelihoods.

    Each direction runs twice. The second run divides each weight by (1 + the posterior that other
    outputs gave that input)², in place of a model of fertility.
    """
    found, logs = [], []
    nothing = evidence.records.new_zeros(len(cells.entries))
    for reverse, (sentences, jumps) in enumerate(_directions(evidence, cells, nothing)):
        posteriors, log = _run(evidence, sentences, jumps, None)
        others = posteriors.sum(1, keepdim=True) - posteriors
        crowded = sentences._replace(weights=sentences.weights / (1 + others).square())
        found.append(tables.flat(_run(evidence, crowded, jumps, None)[0], cells, bool(reverse)))
        logs.append(log)
    return found[0], found[1], torch.stack(logs, 1)


def _run(
    evidence: Evidence, sentences: chain.Sentences, jumps: Jumps, counts: Tensor | None
) -> tuple[Tensor, Tensor]:
    if evidence.hmm:
        return chain.hmm(sentences, jumps, counts)
    return chain.uniform(sentences, jumps.null)


def _directions(
    evidence: Evidence, cells: Cells, own: Tensor
) -> list[tuple[chain.Sentences, Jumps]]:
    records, directions = evidence.records[cells.entries], []
    rest = (records[:, :VIEWS] - own[:, None]).clamp(min=0)
    views = rest.square() / (rest + DISCOUNT) + records[:, VIEWS:]
    sides = evidence.source, evidence.target
    for reverse, (giving, taking) in (False, sides), (True, sides[::-1]):
        inputs, outputs, n, m = cells.sides(reverse)
        shares, words = giving.words[inputs][:, None, :, VIEWS:], taking.words[outputs]
        mine, present = tables.padded(own, cells, reverse)
        weights = torch.zeros_like(mine)
        for v in range(VIEWS):
            x, _ = tables.padded(views[:, v], cells, reverse)
            weights += (x * words[:, :, v, None] + 1) * shares[..., v]
        null = (words[..., -2] + words[..., -1] * mine.sum(2)).clamp(min=LEAST_NULL)
        directions.append((chain.Sentences(weights * present, null, outputs, n, m), taking.jumps))
    return directions
