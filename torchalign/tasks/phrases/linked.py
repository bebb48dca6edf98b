"""A corpus with its links, a small piece at a time."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.encoded import Corpus
from torchalign.data.corpus.link_table import LinkTable
from torchalign.data.corpus.sequences import Sequences
from torchalign.errors import InputError
from torchalign.progress import progress

PIECE_WORDS = 1 << 16


class Piece(NamedTuple):
    """Sentence pairs laid end to end. Tuples have the source, then the target."""

    ids: tuple[NDArray, ...]
    sentences: tuple[NDArray, ...]
    """Each word's sentence."""
    links: tuple[NDArray, ...]
    """Each link's place in ``ids``."""


def pieces(corpus: Corpus, tables: Iterable[LinkTable], file: str | None) -> Iterator[Piece]:
    """``tables`` have the links of consecutive pairs. Errors name the file that they came from."""
    done, rest = 0, iter(tables)
    with progress("extracting", len(corpus), "pairs") as bar:
        for table in rest:
            if done + table.size > len(corpus):
                done += table.size + sum(x.size for x in rest)
                break
            _check(corpus, table, done, file)
            offsets, sides = table.offsets, (corpus.source, corpus.target)
            words = sum(x.offsets[done : done + table.size] for x in sides)
            starts = np.flatnonzero(np.diff(words // PIECE_WORDS, prepend=-1))
            for start, stop in pairwise([*starts.tolist(), table.size]):
                own = table.select(slice(offsets[start], offsets[stop]))
                laid = (
                    _laid(x, done + start, done + stop, own.pairs - start, places)
                    for x, places in zip(sides, (own.sources, own.targets), strict=True)
                )
                yield Piece(*zip(*laid, strict=True))
                bar.update(stop - start)
            done += table.size
    if done != len(corpus):
        found = f"{file} has {done:,} lines" if file else f"there are links for {done:,} pairs"
        raise InputError(f"{found}, but the corpus has {len(corpus):,}: each pair needs its links")


def _laid(
    side: Sequences, start: int, stop: int, pairs: NDArray, places: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    offsets = side.offsets[start : stop + 1]
    sentences = np.arange(start, stop).repeat(np.diff(offsets))
    return side.ids[offsets[0] : offsets[-1]], sentences, offsets[pairs] - offsets[0] + places


def _check(corpus: Corpus, table: LinkTable, done: int, file: str | None) -> None:
    n, m = (x.lengths(done, done + table.size) for x in (corpus.source, corpus.target))
    outside = (table.sources >= n[table.pairs]) | (table.targets >= m[table.pairs])
    for k in np.flatnonzero(outside)[:1]:
        pair = int(table.pairs[k])
        place = f"{file}, line {done + pair + 1}" if file else f"links[{done + pair}]"
        raise InputError(
            f"{place}: the link {table.sources[k]}-{table.targets[k]} is outside its pair of "
            f"{n[pair]:,} and {m[pair]:,} words. Links count from 0, and have the source first"
        )
