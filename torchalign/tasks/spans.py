"""Carrying spans of source words, such as entities or markup, across word links."""

import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any

from torchalign.data.formats.links import of_pair
from torchalign.errors import InputError

Span = tuple[int, int]
Weighted = tuple[int, int, float]

DOUBT = 0.2
"""A link must be likelier than this to widen a span."""
FOREIGN = 0.85
"""What a link from outside the span costs, times its probability. On a shared word, half."""
SLACK = 2
"""A run of unlinked source words may take at most this many more target words than it has."""


def project_spans(links: Iterable[Any], spans: Iterable[Any]) -> list:
    """The target words that spans of source words translate to.

    A span goes to the run of target words that has most of its own links and fewest of other
    words', so a stray link does not stretch it. Its unlinked words take the unlinked target words
    that lie between the same neighbours. Within a pair, disjoint spans stay disjoint and nested
    ones stay nested.

    Args:
        links: for each sentence pair, its links (i, j) or (i, j, probability).
        spans: for each sentence pair, its spans (start, stop), where ``stop`` is the position after
            the last word. Anything after those two, such as a label, is carried along.

    Returns:
        For each pair, a target span in the place of each source span. It is None if the span has
        no links and its neighbours' do not place it, or if spans with better links leave it no
        room. Given one pair's links and spans, the result is that pair's.

    >>> import torchalign as ta
    >>> links = [(0, 1), (1, 0), (1, 5), (2, 2), (3, 3), (4, 4)]  # (1, 5) is a stray
    >>> ta.project_spans([links], [[(0, 2, "ORG"), (5, 6, "DATE")]])
    [[(0, 2, 'ORG'), None]]
    """
    links, spans = _lists(links, "links"), _lists(spans, "spans")
    if any(x and isinstance(x[0], Real) for x in (*links, *spans)):
        return _projected(_links(links, "links"), _spans(spans, "spans"))
    if len(links) != len(spans):
        raise InputError(
            f"there are links for {len(links):,} sentence pairs, but spans for {len(spans):,}"
        )
    return [
        _projected(_links(x, f"links[{k}]"), _spans(y, f"spans[{k}]"))
        for k, (x, y) in enumerate(zip(links, spans, strict=True))
    ]


def _projected(links: list[Weighted], spans: list[tuple]) -> list[tuple | None]:
    """The spans with the cleanest links choose first."""
    placed: dict[Span, Span] = {}
    for span in sorted({x[:2] for x in spans if x[0] < x[1]}, key=lambda x: _priority(links, x)):
        if found := _place(links, span, placed):
            placed[span] = found
    return [(*placed[x[:2]], *x[2:]) if x[:2] in placed else None for x in spans]


def _priority(links: list[Weighted], span: Span) -> tuple:
    start, stop = span
    own = [x for x in links if start <= x[0] < stop]
    if not own:
        return math.inf, True, start - stop, start
    sources, targets, weights = zip(*own, strict=True)
    low, high = min(targets), max(targets)
    foreign = sum(p for i, j, p in links if low <= j <= high and not start <= i < stop)
    loose = (min(sources), max(sources) + 1) != span
    return foreign / sum(weights), loose, start - stop, start


def _place(links: list[Weighted], span: Span, placed: dict[Span, Span]) -> Span | None:
    start, stop = span
    outer = [y for x, y in placed.items() if x[0] <= start and stop <= x[1]]
    inner = [y for x, y in placed.items() if start <= x[0] and x[1] <= stop]
    barred = [y for x, y in placed.items() if x[1] <= start or stop <= x[0]]
    barred += [x for c, d in outer for x in ((-1, c), (d, 1 << 62))]

    def allowed(c: int, d: int) -> bool:
        return not any(x < d and c < y for x, y in barred)

    gains = _gains(links, span)
    for c, d in inner:
        gains[c] = gains[d - 1] = len(gains) + 1e6
    found = _best_run(gains, allowed)
    sure = [x for x in links if x[2] > DOUBT]
    own = [i for i, _, _ in sure if start <= i < stop]
    if found is None:
        found = None if own else _between_neighbours(sure, span)
        return found if found and allowed(*found) else None
    c, d = found
    if any(x < c or d < y for x, y in inner):
        return None
    if own:
        before = _reach([(-1, -1, 1.0), *sure], start, min(own), c)
        after = _reach([(-i, -j, p) for i, j, p in sure], 1 - stop, -max(own), 1 - d)
        c -= before * allowed(c - before, d)
        d += after * allowed(c, d + after)
    return c, d


def _gains(links: list[Weighted], span: Span) -> dict[int, float]:
    """What each linked target word adds to a projection. The best of its own adds something."""
    own: dict[int, float] = {}
    foreign: dict[int, float] = {}
    for i, j, p in links:
        side = own if span[0] <= i < span[1] else foreign
        side[j] = max(side.get(j, 0), p)
    gains = {j: -FOREIGN * p for j, p in foreign.items()}
    gains |= {j: p - DOUBT + gains.get(j, 0) / 2 for j, p in own.items()}
    if own:
        best = max(own, key=gains.__getitem__)
        gains[best] = max(gains[best], 1e-9)
    return gains


def _best_run(gains: dict[int, float], allowed: Callable[[int, int], bool]) -> Span | None:
    """The allowed run of words with the greatest sum, if that is above 0 (Kadane's algorithm)."""
    best, most, total, first = None, 0.0, 0.0, 0
    for j in sorted(gains):
        if total <= 0 or not allowed(first, j + 1):
            total, first = 0.0, j
        total += gains[j]
        if total > most and allowed(first, j + 1):
            best, most = (first, j + 1), total
    return best


def _reach(links: list[Weighted], start: int, linked: int, first: int) -> int:
    """How many target words before ``first`` go with the unlinked words from start to linked.

    They are those that follow a link of the word before the span, if none of them has a link.
    """
    last = max((j for _, j, _ in links if j < first), default=first - 1)
    gap, follows = first - last - 1, any(x[:2] == (start - 1, last) for x in links)
    return gap if follows and start < linked and gap <= linked - start + SLACK else 0


def _between_neighbours(links: list[Weighted], span: Span) -> Span | None:
    """The unlinked target words between the links of the words just before and after a span."""
    before = [j for i, j, _ in [(-1, -1, 1), *links] if i == span[0] - 1]
    after = [j for i, j, _ in links if i == span[1]]
    if not before or not after:
        return None
    c, d = max(before) + 1, min(after)
    fits = 0 < d - c <= span[1] - span[0] + SLACK and not any(c <= j < d for _, j, _ in links)
    return (c, d) if fits else None


def _lists(items: Any, name: str) -> list[list]:
    try:
        return [list(of_pair(x)) for x in items]
    except TypeError:
        raise InputError(f"{name} must have a list of tuples for each sentence pair") from None


def _links(items: list, name: str) -> list[Weighted]:
    found = []
    for item in items:
        link: Any = (*item, 1.0) if _has_positions(item) else ()
        if len(link) not in (3, 4) or not _is_probability(link[2]):
            raise InputError(
                f"{name} has {item!r:.60}, but a link is (i, j) or (i, j, probability), from 0"
            )
        found.append((int(link[0]), int(link[1]), float(link[2])))
    return [x for x in found if x[2]]


def _spans(items: list, name: str) -> list[tuple]:
    for item in items:
        if not _has_positions(item) or item[0] > item[1]:
            raise InputError(
                f"{name} has {item!r:.60}, but a span begins with start and stop, where "
                "0 <= start <= stop"
            )
    return [(int(start), int(stop), *rest) for start, stop, *rest in items]


def _is_probability(value: Any) -> bool:
    """Rounding may put one just above 1."""
    return isinstance(value, Real) and 0 <= float(value) <= 1.001


def _has_positions(item: Any) -> bool:
    try:
        return all(isinstance(item[k], Integral) and item[k] >= 0 for k in (0, 1))
    except (TypeError, LookupError):
        return False
