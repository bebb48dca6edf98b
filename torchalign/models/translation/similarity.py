"""Adding a text encoder's evidence to the posteriors of any model.

Each pair is judged by itself, in three steps:

1. In each direction, a softmax of the words' cosines takes the model's posterior as its prior.
2. A logistic regression gives each link's probability from those, and from the links around it.
3. That replaces the model's posterior as far as the encoder is trusted with the pair. Trust grows
   with the mean cosine of the model's own links, which is low in a language that it does not know.

The constants were fitted to the development links of Hansards and XL-WA, for multilingual BERT and
XLM-R at once. Grids are [pairs, target words, source words].
"""

from collections.abc import Iterable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchalign.data.corpus.encoded import Corpus
from torchalign.errors import warn
from torchalign.kernels.halving import halving
from torchalign.kernels.reference.word_align.tables import flat, padded
from torchalign.models.translation.encoder import Encoder
from torchalign.models.translation.method import Decoded

CPU_WORDS, GPU_WORDS = 1 << 13, 1 << 15
"""The vectors that are held at once."""
DOUBT, CLASSICAL_DOUBT, TRUST_RANGE = 0.2, 0.1, 0.2
"""Trust rises from 0 at the mean cosine DOUBT, to 1 a range above it. The classical models make
more wrong links, which lower that mean."""


def with_encoder(
    batches: Iterable[Decoded], corpus: Corpus, encoder: Encoder, classical: bool
) -> Iterator[Decoded]:
    """The same pairs in smaller batches, with new posteriors."""
    revise = partial(_revised, corpus, encoder, CLASSICAL_DOUBT if classical else DOUBT)
    left, judged, trusted = len(corpus), 0, 0
    for batch in batches:
        size, n, m = batch.cells.batch.shape()
        step = max((CPU_WORDS if batch.indices.is_cpu else GPU_WORDS) // max(n, m, 1) // 2, 1)
        parts = (batch.part(k, min(k + step, size)) for k in range(0, size, step))
        for decoded, trust in halving(revise, parts):
            judged, trusted = judged + len(trust), trusted + int((trust > 0.5).sum())
            left -= len(decoded.indices)
            if not left and judged >= 20 and 2 * trusted < judged:
                warn(
                    f"the encoder {encoder.name!r} had little say in most pairs, as it disagrees "
                    "with the aligner: it may not know these languages"
                )
            yield decoded


def cosines(target: Tensor, source: Tensor) -> Tensor:
    """Of centred vectors [pairs, words, D], with zeros where there are none.

    Each dimension is first divided by its spread in the pair, since in some encoders a few are far
    larger than the rest. That gives the cosines of different encoders one scale.
    """
    squares = target.square().sum(1, True) + source.square().sum(1, True)
    typical = squares.sort(2).values[..., squares.shape[2] // 2, None]
    scales = (squares + typical).clamp(min=1e-30).rsqrt()
    return normalize(target * scales, dim=2) @ normalize(source * scales, dim=2).mT


def link_probabilities(cosine: Tensor, forward: Tensor, reverse: Tensor, present: Tensor) -> Tensor:
    """Steps 1 and 2."""
    logs = []
    for prior, dim in (forward, 2), (reverse, 1):
        # In a long sentence words recur, and only the model can tell their places apart.
        floor = 0.2 * (40 / present.sum(dim, True).clamp(min=40)).square()
        scores = 14 * cosine + 0.75 * (prior + floor).log()
        logs.append(scores.where(present, -1e4).log_softmax(dim))
    first = (logs[0].exp() + logs[1].exp()) / 2 * present
    framed, (m, n) = pad(first, (1, 1, 1, 1)), first.shape[1:]

    def beside(j: int, i: int) -> Tensor:
        return framed[:, 1 + j : 1 + j + m, 1 + i : 1 + i + n]

    taken = [(first.sum(dim, True) - first).clamp(max=1) for dim in (1, 2)]
    return torch.sigmoid(
        -1.2
        + 0.22 * (logs[0] + logs[1])
        + 2.7 * first
        + 0.93 * (forward + reverse)
        + 2.05 * (beside(1, 0) + beside(0, 1))  # a word shares the link of the next, as articles do
        + 1.1 * (beside(-1, 0) + beside(0, -1))  # or that of the word before
        + 1.05 * (beside(1, -1) + beside(-1, 1))  # two words change places
        - 3.45 * taken[0] * taken[1]  # both words have other links
    )


def _revised(
    corpus: Corpus, encoder: Encoder, doubt: float, decoded: Decoded
) -> tuple[Decoded, Tensor]:
    """Also the trust in each pair that is long enough to tell."""
    cells, device = decoded.cells, decoded.indices.device
    if not len(cells.entries):
        return decoded, torch.zeros(0)
    pairs = [(corpus.target.symbols(k), corpus.source.symbols(k)) for k in cells.indices.tolist()]
    vectors = encoder.vectors([x if all(pair) else [] for pair in pairs for x in pair]).to(device)
    lengths = cells.batch.target_lengths, cells.batch.source_lengths
    m, n = (int(x[cells.offsets.diff() > 0].max()) for x in lengths)
    batch = cells.batch._replace(source=cells.batch.source[:, :n], target=cells.batch.target[:, :m])
    tight, target, source = cells._replace(batch=batch), vectors[::2, :m], vectors[1::2, :n]

    grids = [padded(x.float(), tight, False) for x in decoded.posteriors.values()]
    (forward, present), (reverse, _) = grids[0], grids[-1]  # one direction may stand for both
    cosine, known = cosines(target, source), target.any(2)[:, :, None] & source.any(2)[:, None]
    sure = forward * reverse * known
    mean = (sure * cosine).sum((1, 2), True) / (sure.sum((1, 2), True) + 1e-3)
    trust = ((mean - doubt) / TRUST_RANGE).clamp(0, 1)
    # A word with no vector keeps the model's links, and still competes for the other side's words.
    cosine = cosine.where(known, mean * (forward + reverse) / 2)
    found = link_probabilities(cosine, forward, reverse, present)
    found, weights = flat(found, tight, False), flat(trust * known, tight, False)
    posteriors = {d: x.lerp(found.to(x), weights.to(x)) for d, x in decoded.posteriors.items()}
    return decoded._replace(posteriors=posteriors), trust.flatten()[torch.minimum(*lengths) > 1]
