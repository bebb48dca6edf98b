"""One alignment of two sequences, in a form to read."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

from torchalign.terminal import in_columns, visible, width

GAP = "-"
MARKS = {"match": "=", "substitute": "S", "delete": "D", "insert": "I", "transpose": "T"}
STEP_KINDS = {(1, 1): "substitute", (2, 2): "transpose", (1, 0): "delete", (0, 1): "insert"}
CIGAR = {"match": "=", "substitute": "X", "delete": "I", "insert": "D", "transpose": "XX"}
"""SAM says what the query has that the reference lacks, and the source is the query."""


class Operation(NamedTuple):
    """One step of an `Alignment`.

    >>> import torchalign as ta
    >>> ta.align("cat", "at").operations[0]
    Operation(kind='delete', source='c', target='')
    """

    kind: str
    """``"match"``, ``"substitute"``, ``"delete"``, ``"insert"`` or ``"transpose"``."""
    source: Any
    """The source's symbol, or ``""`` for a gap, or a tuple of the two that are transposed."""
    target: Any
    """The same for the target."""


@dataclass(frozen=True)
class Alignment:
    """The operations that turn a source into a target. It prints as three rows.

    >>> import torchalign as ta
    >>> found = ta.align("cat", "coat")
    >>> found.cost, found.links
    (1, [(0, 0), (1, 2), (2, 3)])
    """

    cost: float
    """The sum of the operations' costs."""
    operations: tuple[Operation, ...]
    """An `Operation` for each step, from the first symbols to the last."""

    @property
    def links(self) -> list[tuple[int, int]]:
        """The source and target positions of each two symbols that are paired."""
        links, i, j = [], 0, 0
        for kind, _, _ in self.operations:
            if kind in ("match", "substitute"):
                links.append((i, j))
            elif kind == "transpose":
                links += [(i, j + 1), (i + 1, j)]
                i, j = i + 1, j + 1
            i, j = i + (kind != "insert"), j + (kind != "delete")
        return links

    @property
    def cigar(self) -> str:
        """As in SAM, with the source as the query.

        ``=`` is a match and ``X`` a mismatch, of which a transposition makes two. ``I`` is a symbol
        that only the source has, and ``D`` one that only the target has.

        >>> import torchalign as ta
        >>> ta.align("kitten", "sitting").cigar
        '1X3=1X1=1D'
        """
        letters = "".join([CIGAR[x.kind] for x in self.operations])
        return "".join(f"{len([*run])}{letter}" for letter, run in groupby(letters))

    def rows(self) -> tuple[list[str], list[str], list[str]]:
        """The alignment as three rows of text, with an entry for each column.

        Returns:
            The source's symbols, the target's symbols, and the marks ``= S D I T``. A gap is ``-``.

        >>> import torchalign as ta
        >>> ta.align("cat", "at").rows()
        (['c', 'a', 't'], ['-', 'a', 't'], ['D', '=', '='])
        """
        rows: tuple[list[str], list[str], list[str]] = [], [], []
        for kind, x, y in self.operations:
            for a, b in zip(x, y, strict=True) if kind == "transpose" else [(x, y)]:
                rows[0].append(visible(a) or GAP)
                rows[1].append(visible(b) or GAP)
                rows[2].append(MARKS[kind])
        return rows

    def lines(self, columns: int) -> list[str]:
        """The three rows, wrapped for a terminal.

        Args:
            columns: about how wide a line may be.

        Returns:
            Blocks of three lines, with a blank line between blocks.

        >>> import torchalign as ta
        >>> ta.align("cat", "at").lines(80)
        ['c a t', '- a t', 'D = =']
        """
        rows, lines, start, used = self.rows(), [], 0, 0
        for k, column in enumerate(zip(*rows, strict=True), 1):
            used += max(map(width, column)) + 1
            if used >= columns or k == len(rows[0]):
                lines += ["", *in_columns([row[start:k] for row in rows])]
                start, used = k, 0
        return lines[1:]

    def __str__(self) -> str:
        return "\n".join(in_columns(self.rows()))


def spelt(
    cost: float, kinds: Iterable[str], source: Iterable[Any], target: Iterable[Any]
) -> Alignment:
    """Read the symbols along a path. A substitution of a symbol for itself is a match."""
    sources, targets, operations = iter(source), iter(target), []
    x: Any
    y: Any
    for kind in kinds:
        x = "" if kind == "insert" else next(sources)
        y = "" if kind == "delete" else next(targets)
        if kind == "transpose":
            x, y = (x, next(sources)), (y, next(targets))
        operations.append(Operation("match" if kind == "substitute" and x == y else kind, x, y))
    return Alignment(cost, tuple(operations))
