"""Forward-backward over the places of an input sentence, an output word at a time::

    alpha_j[b] = sum_a alpha_{j-1}[a] p(b | a) weight_j[b]  +  alpha_{j-1}[b] p(NULL) null_j

Place 0 is before the first word. Each step is scaled to sum to one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchalign.kernels.words import JUMPS, REACH, Jumps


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

    def moves(j: int) -> Tensor:
        """[B, a, b]: the probability of the jump, times the weight of its end."""
        raw = jumps.weights.view(-1, JUMPS)[contexts[:, j]][:, kinds] * spread
        total = raw.sum(2, keepdim=True)
        return raw / total.where(total > 0, 1) * (1 - jumps.null) * weights[:, j, None]

    alphas, totals = [(b == 0).to(weights.dtype).expand(batch, -1)], []
    for j in range(steps):
        alpha = (alphas[j][:, :, None] * moves(j)).sum(1) + alphas[j] * stay[:, j, None]
        totals.append(alpha.sum(1, keepdim=True))
        alphas.append(alpha / totals[j])
    beta = jumps.ending[(n[:, 0] - b).clamp(0, REACH)]
    totals.append((alphas[-1] * beta).sum(1, keepdim=True))
    beta, posteriors = beta / totals[-1], torch.zeros_like(weights)
    for j in reversed(range(steps)):
        onward = moves(j) * (beta / totals[j])[:, None]
        taken = alphas[j][:, :, None] * onward
        posteriors[:, j] = taken.sum(1)
        if counts is not None:
            by_kind = taken.new_zeros(batch, JUMPS).index_add_(1, kinds.flatten(), taken.flatten(1))
            counts.view(-1, JUMPS).index_add_(0, contexts[:, j], by_kind.to(counts.dtype))
        beta = onward.sum(2) + beta * stay[:, j, None] / totals[j]
    return posteriors[:, :, 1:], torch.cat(totals, 1).log().sum(1)
