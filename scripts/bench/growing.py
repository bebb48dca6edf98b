"""A large corpus, made from Hansards, whose vocabulary and table grow as those of real text do.

The first copy is Hansards itself. In each further copy, two linked words that are not among the
commonest make way for two others that were linked elsewhere, so that new pairs of words meet. Some
of those are respelt as new words, at the rate that keeps the vocabulary to Heaps' law.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import torchalign as ta
from torchalign.data.corpus.link_table import LinkTable

COMMON = 300
"""So many words of each side stay where they are."""
LETTERS = np.array([*"abcdefghijklmnopqrstuvwxyz"])


def heaps_exponent(ids: np.ndarray) -> float:
    """From the first tenth of a text to all of it. Ids are in order of appearance."""
    return float(np.log10(ids.max() / ids[: len(ids) // 10].max()))


def copies(path: Path, links: Path, count: int, unrepeated: int) -> Iterator[str]:
    """The text of each copy. Only the first has the ``unrepeated`` first lines."""
    corpus, table, rng = ta.read_corpus(path), LinkTable.read(links), np.random.default_rng(0)
    sides = corpus.source, corpus.target
    tokens = [x.offsets[table.pairs] + k for x, k in zip(sides, table[2:4], strict=True)]
    movable = np.ones(len(table.pairs), bool)
    for side, own, counts in zip(sides, tokens, corpus.whole.counts, strict=True):
        movable &= (np.bincount(own)[own] == 1) & (counts[side.ids[own]] < np.sort(counts)[-COMMON])
    tokens = [x[movable] for x in tokens]
    words = [np.array(x.vocabulary.symbols, object)[x.ids] for x in sides]
    drawn = [x[k] for x, k in zip(words, tokens, strict=True)]
    rarity = 1 / corpus.whole.counts[1][sides[1].ids[tokens[1]]]
    size, exponent = len(sides[1].vocabulary), heaps_exponent(sides[1].ids)
    for copy in range(count):
        if copy:
            # Rare words give their places in the draw to new ones, which may so come again later.
            new = round(size * ((copy + 1) ** exponent - copy**exponent))
            for k in rng.choice(len(rarity), new, False, rarity / rarity.sum()):
                for own in drawn:
                    own[k] = own[k][:2] + "".join(rng.choice(LETTERS, 3)) + own[k][5:]
            order = rng.permutation(len(rarity))
            for text, places, own in zip(words, tokens, drawn, strict=True):
                text[places] = own[order]
        lines = (
            [" ".join(x) for x in np.split(text, side.offsets[1:-1])[unrepeated * bool(copy) :]]
            for text, side in zip(words, sides, strict=True)
        )
        yield "".join(f"{x} ||| {y}\n" for x, y in zip(*lines, strict=True))
