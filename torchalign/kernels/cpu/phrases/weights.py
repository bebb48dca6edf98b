"""The lexical weights of phrase pairs, as Moses computes them. `extraction` describes the masks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.integers import signed
from torchalign.kernels.cpu.runtime.jit import compact_kernel, helper, leaf


class Lexicon(NamedTuple):
    """How often words are linked. Word 0 is NULL."""

    offsets: NDArray
    """Where each source word's entries begin."""
    targets: NDArray
    counts: NDArray
    source_totals: NDArray
    target_totals: NDArray


def weigh(
    source: NDArray,
    target: NDArray,
    masks: NDArray,
    counts: NDArray,
    bounds: NDArray,
    lexicon: Lexicon,
) -> tuple[NDArray, NDArray]:
    """For each pair: the row of its commonest links, and lex(source | target) and its converse.

    A pair's rows, from ``bounds[k, 0]`` to ``bounds[k, 1]``, differ only in their links.
    """
    best, weights = np.empty(len(bounds), np.int64), np.empty((len(bounds), 2))
    _weigh(source, target, masks, counts, bounds, lexicon, best, weights)
    return best, weights


@compact_kernel
def _weigh(
    source: NDArray,
    target: NDArray,
    masks: NDArray,
    counts: NDArray,
    bounds: NDArray,
    lexicon: Lexicon,
    best: NDArray,
    weights: NDArray,
) -> None:
    for pair in range(len(bounds)):
        for side in range(2):
            row = bounds[pair, 0]
            for other in range(row + 1, bounds[pair, 1]):
                tied = counts[other] == counts[row]
                if counts[other] > counts[row] or (tied and _follows(masks, other, row, side)):
                    row = other
            best[pair], weights[pair, side] = (
                row,
                _weight(source, target, masks, row, side, lexicon),
            )


@leaf
def _links(masks: NDArray, row: int, side: int, word: int) -> int:
    """The mask of a word of the source, which is side 0, or of the target."""
    if side:
        return masks[row, word]
    mask = 0
    for j in range(masks.shape[1]):
        mask |= (masks[row, j] >> word & 1) << j
    return mask


@helper
def _follows(masks: NDArray, row: int, other: int, side: int) -> bool:
    """Moses breaks a tie by comparing the sorted links of each word of the side that it scores."""
    for word in range(masks.shape[1]):
        x, y = _links(masks, row, side, word), _links(masks, other, side, word)
        if x != y:
            lowest = (x ^ y) & -(x ^ y)
            return y < lowest if x & lowest else x > lowest
    return False


@leaf
def _weight(
    source: NDArray, target: NDArray, masks: NDArray, row: int, side: int, lexicon: Lexicon
) -> float:
    """The product over a side's words of the mean w(word | a word linked to it, or else NULL)."""
    product = 1.0
    for k in range(masks.shape[1]):
        word = signed(target[row, k] if side else source[row, k])
        if not word:
            break
        mask, total, links = _links(masks, row, side, k), 0.0, 0
        for place in range(masks.shape[1]):
            if mask >> place & 1:
                given = signed(source[row, place] if side else target[row, place])
                total, links = total + _probability(lexicon, word, given, side), links + 1
        product *= total / links if links else _probability(lexicon, word, 0, side)
    return product


@leaf
def _probability(lexicon: Lexicon, word: int, given: int, side: int) -> float:
    source, target = given if side else word, word if side else given
    place = lexicon.offsets[source]
    left = lexicon.offsets[source + 1] - place
    while left > 1:
        half = left >> 1
        place += half * (lexicon.targets[place + half] <= target)
        left -= half
    total = lexicon.source_totals[source] if side else lexicon.target_totals[target]
    return lexicon.counts[place] / total
