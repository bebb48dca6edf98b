"""The word aligner's HMM as a chain. Its states are the places of the input sentence::

    transition_j[a, b] = p(b | a) weight_j[b]  +  (a = b) p(NULL) null_j

Paths start at place 0, before the first word, and take a step for each output word.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchalign.kernels.reference.chain import engine
from torchalign.kernels.specs.chains import Chains
from torchalign.kernels.specs.word_align import JUMPS, REACH, Jumps


class Sentences(NamedTuple):
    """One direction of a padded batch."""

    weights: Tensor
    """[B, outputs, inputs]: how well each input explains each output; 0 in the padding."""
    null: Tensor
    """[B, outputs]: how well NULL does."""
    outputs: Tensor
    n: Tensor
    """The lengths of the inputs, and then of the outputs."""
    m: Tensor

    def staying(self, null: float) -> Tensor:
        """[B, outputs]: the weight of NULL with its probability, and 1 in the padding."""
        j = torch.arange(self.null.shape[1], device=self.m.device)
        return (
            (self.null * null).where(self.n[:, None] > 0, self.null).where(j < self.m[:, None], 1)
        )


def uniform(sentences: Sentences, null: float) -> tuple[Tensor, Tensor]:
    """The posteriors [B, outputs, inputs] and log-likelihoods [B] if places do not matter."""
    weights = sentences.weights * (1 - null) / sentences.n.clamp(min=1)[:, None, None]
    totals = weights.sum(2) + sentences.staying(null)
    return weights / totals[:, :, None], totals.log().sum(1)


def hmm(sentences: Sentences, jumps: Jumps, counts: Tensor | None) -> tuple[Tensor, Tensor]:
    """The posteriors and log-likelihoods. Expected jumps are added to ``counts``."""
    weights = torch.nn.functional.pad(sentences.weights, (1, 0))
    batch, steps, size = weights.shape
    stay, n = sentences.staying(jumps.null), sentences.n[:, None, None]
    classes = torch.nn.functional.pad(jumps.classes[sentences.outputs].long(), (1, 0))
    contexts = classes[:, :-1] * len(jumps.weights) + classes[:, 1:]
    b = torch.arange(size, device=weights.device)
    a = b[:, None]
    kinds = (b - a).clamp(-REACH, REACH) + REACH
    sharing = torch.where(b - a >= REACH, n - a - REACH + 1, (a - REACH).where(a - b >= REACH, 1))
    spread = ((b > 0) & (b <= n)) / sharing.clamp(min=1).to(weights.dtype)

    @lru_cache(1)
    def transition(j: int) -> tuple[Tensor, Tensor]:
        """[B, a, b]: the jump's probability times the weight of its end, and that with NULL's."""
        raw = jumps.weights.view(-1, JUMPS)[contexts[:, j]][:, kinds] * spread
        total = raw.sum(2, keepdim=True)
        jumping = raw / total.where(total > 0, 1) * (1 - jumps.null) * weights[:, j, None]
        return jumping, jumping + (a == b) * stay[:, j, None, None]

    # Logarithms of long sentences need float64, where the device has it.
    dtype = weights.dtype if weights.is_mps else torch.float64
    start, end = (b == 0)[None], jumps.ending[(n[:, 0] - b).clamp(0, REACH)]
    start, end = start.to(dtype).log(), end.to(dtype).log()
    rows, nothing = b.new_zeros(batch, steps + 1), start.new_zeros(1, size)
    chains = Chains(start, nothing, end, nothing, rows, sentences.m + 1)
    logs, _, pairs = engine.posteriors(chains, lambda t: transition(t - 1)[1].to(dtype).log())
    posteriors = torch.zeros_like(weights)
    for j in range(steps):
        jumping, total = transition(j)
        taken = pairs(j + 1).to(weights.dtype) * jumping / total.where(total > 0, 1)
        posteriors[:, j] = taken.sum(1)
        if counts is not None:
            by_kind = taken.new_zeros(batch, JUMPS).index_add_(1, kinds.flatten(), taken.flatten(1))
            counts.view(-1, JUMPS).index_add_(0, contexts[:, j], by_kind.to(counts.dtype))
    return posteriors[:, :, 1:], logs.to(weights.dtype)
