"""Noise of known kinds, made from a corpus's own pairs."""

from enum import IntEnum

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from torchalign.data.corpus.encoded import Corpus
from torchalign.data.corpus.sequences import Sequences
from torchalign.tasks.filtering.selections import Sides, joined, lengths, owners, selected


class Damage(IntEnum):
    SWAPPED = 0
    CUT = 1
    PADDED = 2
    FOREIGN = 3


SHARES = 0.15, 0.3, 0.47, 0.08
"""Most examples go to the damage that is hardest to see."""
KINDS = 1 + 2 * len(Damage)
"""Kind 0 is a pair as it came, and kind ``1 + 2 damage + side`` has one side damaged."""
SEAMLESS = 0.25
"""So many cuts and joins leave no trace in the punctuation, which thus cannot decide alone."""


def damaged(
    corpus: Corpus, pairs: NDArray, pool: NDArray, random: Generator
) -> tuple[Sides, NDArray, NDArray]:
    """Damaged versions of the pairs, their kinds, and [pairs, 2]: the pairs whose text each has.

    Other text comes from these pairs, which are new to the aligner, or from the whole sorted pool.
    """
    kinds = 1 + random.choice(KINDS - 1, len(pairs), p=np.repeat(SHARES, 2) / 2)
    parts, parents = [], []
    for kind in range(1, KINDS):
        damage, which = divmod(kind - 1, 2)
        side, own = (corpus.source, corpus.target)[which], pairs[kinds == kind]
        if damage == Damage.CUT:
            own = own[lengths(corpus, own)[which] > 1]
        sides, others = [*selected(corpus, own)], own
        if damage == Damage.CUT:
            sides[which] = _cut(sides[which], random)
        elif damage == Damage.FOREIGN:
            sides[which] = _foreign(sides[which], random)
        else:
            new, known = (_others(own, x, random) for x in (np.unique(pairs), pool))
            others = np.where(random.random(len(own)) < 0.7, new, known)
            swapped = damage == Damage.SWAPPED
            sides[which] = (
                selected(corpus, others)[which] if swapped else _padded(side, own, others, random)
            )
        parts.append(sides)
        parents.append(np.stack([own, others], 1))
    kinds = np.arange(1, KINDS).repeat([*map(len, parents)])
    return [*map(joined, zip(*parts, strict=True))], kinds, np.concatenate(parents)


def _others(pairs: NDArray, pool: NDArray, random: Generator) -> NDArray:
    """For each pair, another from a sorted pool that holds it: a neighbour, or any."""
    near, far = (
        random.choice([-1, 1], len(pairs)),
        random.integers(1, max(len(pool), 2), len(pairs)),
    )
    steps = np.where(random.random(len(pairs)) < 0.5, near, far)
    return pool[(pool.searchsorted(pairs) + steps) % len(pool)]


def _cut(side: Sequences, random: Generator) -> Sequences:
    """About half of each sentence."""
    start, stop = side.offsets[:-1], side.offsets[1:]
    share, first, seamless = random.random((3, len(start)))
    middle = start + ((stop - start) * (0.4 + 0.2 * share)).round().astype(np.int64)
    first, seamless = first < 0.5, (seamless < SEAMLESS) & (stop - start > 3)
    starts = [start, np.where(first, stop - seamless, middle + seamless)]
    stops = [np.where(first, middle - seamless, start + seamless), stop]
    return side.spliced(np.stack(starts, 1), np.stack(stops, 1))


def _padded(side: Sequences, pairs: NDArray, others: NDArray, random: Generator) -> Sequences:
    """Each sentence, with half or more of another before or after it."""
    share, head, before, seamless = random.random((4, len(pairs)))
    starts, stops = (side.offsets[np.stack([pairs, others], 1) + k] for k in (0, 1))
    dropped = ((stops - starts)[:, 1] * (0.75 * share - 0.15).clip(0, 0.5)).astype(np.int64)
    stops[:, 1] -= dropped * (head < 0.5)
    starts[:, 1] += dropped * (head >= 0.5)
    starts, stops = (np.where(before[:, None] < 0.5, x[:, ::-1], x) for x in (starts, stops))
    seamless = (seamless < SEAMLESS) & ((stops - starts).min(1) > 2)
    stops[:, 0] -= seamless
    starts[:, 1] += seamless
    return side.spliced(starts, stops)


def _foreign(side: Sequences, random: Generator) -> Sequences:
    """Another language shows as rare words, between the same marks and numbers."""
    words = np.array([x[:1].isalpha() for x in side.vocabulary.symbols])
    if not words.any():
        return side
    shares = random.uniform(0.8, 1, len(side.offsets) - 1)[owners(side)]
    changed = words[side.ids] & (random.random(len(side.ids)) < shares)
    rare = random.choice(np.flatnonzero(words).astype(np.int32), len(side.ids))
    return side._replace(ids=np.where(changed, rare, side.ids))
