"""Word translations that are learned from beads, and never judge a line that taught them.

The output lines are dealt into folds, and each fold gets a Model 1 that is trained on the others.
A table that had seen a line would favour the bead that the line is in, whether right or wrong.

`IBMModel1` would train the folds one by one, and has no weights for its pairs. Here the beads have
weights, and all folds are trained at once: they are the columns of the dense side of a product.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import embedding_bag

from torchalign.data.corpus.ranges import ranges
from torchalign.data.corpus.sequences import Sequences
from torchalign.kernels.specs.batch import SOURCE_BITS

ITERATIONS = 6
NULL = 0.3
"""In training, the weight of an output word's own frequency, beside 1 for the input words."""
SMOOTHING = 1.5
"""The occurrences of every word that are taken to have no translation."""
LIKELY = 0.1
"""Lines that are less likely to share a bead are not learned from."""
MOST_WORDS = 200
"""Nor are longer beads."""
MOST_CELLS = 1 << 22
"""Beyond so many pairs of words, an even sample of the output lines is used."""
TRUSTS = np.linspace(0, 0.9, 10, dtype=np.float32)


class Fitted(NamedTuple):
    inputs: NDArray
    outputs: NDArray
    """[P]: pairs of words, sorted."""
    probs: NDArray
    """[P, folds]: P(output | input), times the trust that the held-out lines support."""
    seen: NDArray
    """[input words, folds]: the output words that each had to explain, with the smoothing."""


def cross_fitted(
    sides: tuple[Sequences, Sequences],
    boxes: NDArray,
    posteriors: NDArray,
    prior: tuple[NDArray, NDArray, NDArray],
    folds: int,
) -> Fitted | None:
    """From beads (i, j, stop, end), and counts known beforehand. Line j is in fold j % folds."""
    occurs = [np.bincount(x.ids, minlength=len(x.vocabulary)) for x in sides]
    i, j, shares = _line_pairs(sides, boxes, posteriors)
    # A word that occurs once cannot be both learned and used.
    inputs, outputs = (_only(x, n[x.ids] > 1) for x, n in zip(sides, occurs, strict=True))
    n, m = np.diff(inputs.offsets), np.diff(outputs.offsets)
    every = max(-(-(n[i] @ m[j]) // MOST_CELLS), 1)
    i, j, shares = (x[j // folds % every == 0] for x in (i, j, shares))
    if not n[i] @ m[j]:
        return None

    # A cell is an output token and an input word. Cells are listed by token, and also by pair.
    words, weights = inputs.ids[ranges(inputs.offsets[i], n[i])], shares.repeat(n[i])
    lines, bags = np.unique(j.repeat(n[i]), return_counts=True)
    line, sizes = lines.repeat(m[lines]), bags.repeat(m[lines])
    tokens = outputs.ids[ranges(outputs.offsets[lines], m[lines])]
    places = ranges((bags.cumsum() - bags).repeat(m[lines]), sizes)
    keys = words[places].astype(np.int64) << SOURCE_BITS | tokens.repeat(sizes)
    order = keys.argsort()
    keys, cells = keys[order], weights[places]
    new = np.append(True, keys[1:] != keys[:-1])
    keys, pairs = keys[new], np.empty_like(order)
    pairs[order] = new.cumsum() - 1
    by_token = _Sparse(pairs, sizes.cumsum() - sizes, cells)
    by_pair = _Sparse(np.arange(len(line)).repeat(sizes)[order], np.flatnonzero(new), cells[order])
    e, f = keys >> SOURCE_BITS, keys & (1 << SOURCE_BITS) - 1

    owner = j.repeat(n[i])
    exposure = weights * np.diff(sides[1].offsets)[owner]
    own = np.bincount(words * folds + owner % folds, exposure, len(occurs[0]) * folds)
    own = own.reshape(-1, folds)
    seen = (own.sum(1, keepdims=True) - own + SMOOTHING).astype(np.float32)
    known, wanted = np.zeros((len(keys), 1), np.float32), prior[0] << SOURCE_BITS | prior[1]
    at = keys.searchsorted(wanted).clip(max=len(keys) - 1)
    known[at[keys[at] == wanted], 0] = prior[2][keys[at] == wanted]

    # Ratios are probabilities over the output word's frequency.
    frequencies = (occurs[1] / occurs[1].sum()).astype(np.float32)[f, None]
    held_out, scale = line[:, None] % folds == np.arange(folds), 1 / (seen[e] * frequencies)
    ratios = 1 + known * scale
    for _ in range(ITERATIONS):
        counts = by_pair.times(~held_out / (by_token.times(ratios) + NULL))
        counts *= ratios
        ratios = (counts + known) * scale

    # What the table adds to each held-out word's ratio of 1, less what it takes from all words.
    probs = counts * scale * frequencies
    totals = np.stack([np.bincount(e, x, len(seen)) for x in probs.T], 1)
    taken = np.bincount(owner, weights * totals[words, owner % folds])
    added = by_token.times(counts * scale)[held_out] - taken[line]
    paired = np.bincount(j, shares * np.diff(sides[0].offsets)[i])[line]
    fits = [paired @ np.log1p(x * (added / paired).clip(-1)) for x in TRUSTS]
    return Fitted(e, f, probs * TRUSTS[np.argmax(fits)], seen)


class _Sparse(NamedTuple):
    """A matrix, by rows."""

    columns: NDArray
    starts: NDArray
    values: NDArray

    def times(self, dense: NDArray) -> NDArray:
        columns, starts, values, table = map(torch.from_numpy, (*self, dense))
        return embedding_bag(columns, table, starts, mode="sum", per_sample_weights=values).numpy()


def _line_pairs(
    sides: tuple[Sequences, Sequences], boxes: NDArray, posteriors: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Lines i and j, sorted by j, and the chance that a word of j comes from a given one of i."""
    sizes = np.hstack([np.diff(x.offsets[boxes[:, k::2]]) for k, x in enumerate(sides)])
    a, b = (boxes[:, 2:] - boxes[:, :2]).T * ((sizes.min(1) > 0) & (sizes.max(1) <= MOST_WORDS))
    bead, k = np.arange(len(a)).repeat(a * b), ranges(0, a * b)
    i, j = boxes[bead, 0] + k // b[bead], boxes[bead, 1] + k % b[bead]
    keys, places = np.unique(j << SOURCE_BITS | i, return_inverse=True)
    shares = np.bincount(places, posteriors[bead] / sizes[bead, 0]).astype(np.float32)
    likely = np.bincount(places, posteriors[bead]) > LIKELY
    return keys[likely] & (1 << SOURCE_BITS) - 1, keys[likely] >> SOURCE_BITS, shares[likely]


def _only(side: Sequences, kept: NDArray) -> Sequences:
    return side._replace(ids=side.ids[kept], offsets=np.append(0, kept.cumsum())[side.offsets])
