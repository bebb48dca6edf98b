"""The differences between two files, by a longest common subsequence."""

import io
import os
import re
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.data.io.limits import EXACT_CELLS, MORE_CELLS, check_cells
from torchalign.kernels.specs.exact import Side
from torchalign.lattice.exact.paths import common_places
from torchalign.lattice.exact.symbols import Encoded


class Change(NamedTuple):
    """``source[i:stop]`` becomes ``target[j:end]``."""

    i: int
    stop: int
    j: int
    end: int


def changes(source: Sequence, target: Sequence, device: str, most: int) -> list[Change]:
    """As few as can be. Equal ends, and what only one side has, are left out of the search."""
    ids, places = dict[Any, int](), count()  # an item's id is the place where it first came
    old, new = (np.fromiter(map(ids.setdefault, x, places), np.int32) for x in (source, target))
    head = _common_start(old, new)
    tail = _common_start(old[head:][::-1], new[head:][::-1])
    n, m = len(old) - tail, len(new) - tail
    rows = head + np.flatnonzero(np.isin(old[head:n], new[head:m], kind="table"))
    columns = head + np.flatnonzero(np.isin(new[head:m], old[head:n], kind="table"))
    check_cells("the part that differs", len(rows), len(columns), most, MORE_CELLS)
    sides = (Side.of(x, np.array([len(x)])) for x in (old[rows], new[columns]))
    x, y = common_places(Encoded(next(sides), next(sides), int).to(device))
    i, j = np.concatenate([[head - 1], rows[x], [n]]), np.concatenate([[head - 1], columns[y], [m]])
    between = np.stack([i[:-1] + 1, i[1:], j[:-1] + 1, j[1:]])
    return [*map(Change._make, between[:, np.diff(i + j) > 2].T.tolist())]


def _common_start(source: NDArray, target: NDArray) -> int:
    return int(np.append(source[: len(target)] != target[: len(source)], True).argmax())


def unified(
    source: bytes,
    target: bytes,
    names: Sequence[str],
    context: int,
    device: str,
    most: int = EXACT_CELLS,
) -> Iterator[bytes]:
    """Lines for ``patch``, with their ends. Nothing is decoded, so every byte comes back."""
    old, new = (io.BytesIO(x).readlines() for x in (source, target))
    hunks: list[list[Change]] = []
    for change in changes(old, new, device, most):
        if not hunks or change.i - hunks[-1][-1].stop > 2 * context:
            hunks.append([])
        hunks[-1].append(change)
    if hunks:
        yield from (b"%b %b\n" % x for x in zip((b"---", b"+++"), map(_quoted, names), strict=True))
    for hunk in hunks:
        first, last = hunk[0], hunk[-1]
        before, after = min(context, first.i), min(context, len(old) - last.stop)
        at = first.i - before
        spans = _span(at, last.stop + after), _span(first.j - before, last.end + after)
        yield b"@@ -%b +%b @@\n" % spans
        for i, stop, j, end in hunk:
            yield from _marked(b" ", old[at:i])
            yield from _marked(b"-", old[i:stop])
            yield from _marked(b"+", new[j:end])
            at = stop
        yield from _marked(b" ", old[at : at + after])


def by_words(source: str, target: str, device: str, most: int = EXACT_CELLS) -> str | None:
    """The target with ``[-removed-]`` and ``{+added+}`` words, or None if there are none."""
    old, new = (re.split(r"(\S+)", x) for x in (source, target))  # words are at the odd places
    pieces, at = [], 0
    found = changes(old[1::2], new[1::2], device, most)
    for i, stop, j, end in found:
        removed, added = "".join(old[2 * i + 1 : 2 * stop]), "".join(new[2 * j + 1 : 2 * end])
        if added:
            pieces += [*new[at : 2 * j + 1], f"[-{removed}-]" * bool(removed), f"{{+{added}+}}"]
        else:
            pieces += [*new[at : 2 * j], old[2 * i], f"[-{removed}-]"]
            new[2 * j] = new[2 * j] or old[2 * stop]
        at = 2 * end
    return "".join(pieces + new[at:]) if found else None


def _span(start: int, stop: int) -> bytes:
    return b"%d" % stop if stop - start == 1 else b"%d,%d" % (start + (stop > start), stop - start)


def _marked(mark: bytes, lines: list[bytes]) -> Iterator[bytes]:
    for line in lines:
        yield mark + line + b"\n\\ No newline at end of file\n" * (not line.endswith(b"\n"))


def _quoted(name: str) -> bytes:
    raw = os.fsencode(name)
    escaped = re.sub(rb'[\0-\x1f"\\]', lambda x: b"\\%03o" % x[0][0], raw)
    return b'"%b"' % escaped if escaped != raw or b" " in raw else raw
