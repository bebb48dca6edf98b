"""Combining word links that already exist."""

from collections.abc import Iterable, Sequence

import numpy as np

from torchalign.data.corpus.link_table import LinkTable
from torchalign.data.corpus.ranges import ranges
from torchalign.data.formats.links import Link
from torchalign.errors import InputError, choose, option
from torchalign.models.translation.symmetrize import METHODS, combine

Alignments = Iterable[Iterable[Link]]
MOST_GROWN = 100_000
"""Growing takes time in the square of a pair's links."""


def symmetrize(
    forward: Alignments, reverse: Alignments, method: str = "grow-diag-final-and"
) -> list[list[Link]]:
    """Combine the word links of two directions.

    Args:
        forward: for each sentence pair, its links (source position, target position).
        reverse: those of the other direction, also with the source position first.
        method: ``"intersect"`` and ``"union"`` are the two extremes. ``"grow-diag"`` adds to the
            intersection those links of the union that touch it, even at a corner, and have a word
            that is unlinked. ``"grow-diag-final"`` then adds any other link with an unlinked word,
            and ``"grow-diag-final-and"`` any with two.

    Returns:
        For each pair, its sorted links.

    >>> import torchalign as ta
    >>> ta.symmetrize([[(0, 0), (1, 1), (0, 3)]], [[(0, 0), (4, 4)]])
    [[(0, 0), (1, 1), (4, 4)]]
    """
    tables = LinkTable.of(forward, "forward"), LinkTable.of(reverse, "reverse")
    return symmetrized(*tables, method, names=("forward", "reverse")).lists()


def triangulate(
    direct: Alignments, pivots: Iterable[tuple[Alignments, Alignments]]
) -> list[list[tuple[int, int, int]]]:
    """Grade word links by whether they also run through other languages.

    Args:
        direct: for each sentence pair, its links from source to target.
        pivots: for each other language, the links from source to pivot and those from pivot to
            target.

    Returns:
        For each pair, its links (source, target, level). The level is 3 for a direct link that a
        pivot confirms, 2 for one that is only direct or that several pivots give, and 1 for one
        that a single pivot gives.

    >>> import torchalign as ta
    >>> ta.triangulate([[(0, 0), (1, 1)]], [([[(0, 5), (2, 6)]], [[(5, 0), (6, 2)]])])
    [[(0, 0, 3), (1, 1, 2), (2, 2, 1)]]
    """
    legs = [leg for first, second in pivots for leg in (first, second)]
    names = ["direct", *(f"pivots[{k // 2}][{k % 2}]" for k in range(len(legs)))]
    return triangulated([*map(LinkTable.of, [direct, *legs], names)], names).lists(values=True)


def symmetrized(
    forward: LinkTable, reverse: LinkTable, method: str, names: Sequence[str]
) -> LinkTable:
    _check_sizes([forward, reverse], names)
    if choose("method", method, METHODS).startswith("grow"):
        for table, name in zip((forward, reverse), names, strict=True):
            counts = np.diff(table.offsets)
            for k in np.flatnonzero(counts > MOST_GROWN)[:1]:
                raise InputError(
                    f"pair {k + 1:,} of {name} has {counts[k]:,} links, and {method} takes at most "
                    f"{MOST_GROWN:,}. Split it, or pass {option('method', 'intersect')}"
                )
    return combine(forward, reverse, method)


def triangulated(tables: Sequence[LinkTable], names: Sequence[str]) -> LinkTable:
    """The direct links, and then the two legs of each pivot."""
    _check_sizes(tables, names)
    pivots = [*map(_compose, tables[1::2], tables[2::2])]
    votes = [x._replace(values=np.full(len(x.pairs), 1)) for x in pivots]
    votes.append(tables[0]._replace(values=np.full(len(tables[0].pairs), len(pivots) + 2)))
    joined = LinkTable.joined(tables[0].size, votes)
    runs = joined.runs()
    sums = np.diff(np.append(0, joined.values.cumsum())[np.append(runs, len(joined.values))])
    return joined.select(runs)._replace(values=1 + (sums > 1) + (sums > len(pivots) + 2))


def _compose(first: LinkTable, second: LinkTable) -> LinkTable:
    """The distinct links that go through a word of the pivot."""
    wanted = first.pairs.astype(np.int64) << 32 | first.targets
    held = second.pairs.astype(np.int64) << 32 | second.sources
    starts, stops = np.searchsorted(held, wanted), np.searchsorted(held, wanted, "right")
    counts = stops - starts
    left, right = np.arange(len(counts)).repeat(counts), ranges(starts, counts)
    table = first.select(left)._replace(targets=second.targets[right])
    table = LinkTable.joined(first.size, [table])
    return table.select(table.runs())


def _check_sizes(tables: Sequence[LinkTable], names: Sequence[str]) -> None:
    for table, name in zip(tables, names, strict=True):
        if table.size != tables[0].size:
            raise InputError(
                f"{names[0]} has links for {tables[0].size:,} sentence pairs, but {name} has them "
                f"for {table.size:,}"
            )
