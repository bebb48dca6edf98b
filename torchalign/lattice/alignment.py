"""One alignment of two sequences, in a form to read."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

GAP = "-"
MARKS = {"match": "=", "substitute": "S", "delete": "D", "insert": "I"}


class Operation(NamedTuple):
    kind: str
    """``"match"``, ``"substitute"``, ``"delete"`` or ``"insert"``."""
    source: Any
    """The symbol, or ``""`` for a gap."""
    target: Any


@dataclass(frozen=True)
class Alignment:
    """Operations that turn a source into a target. It prints as three rows."""

    cost: float
    operations: tuple[Operation, ...]

    @classmethod
    def from_steps(
        cls,
        cost: float,
        steps: Iterable[Sequence[int]],
        source: Iterable[Any],
        target: Iterable[Any],
    ) -> Self:
        """Read symbols along the steps of a path, as in `Paths`."""
        sources, targets, operations = iter(source), iter(target), []
        for down, across in steps:
            if not (down or across):
                break
            x, y = next(sources) if down else "", next(targets) if across else ""
            paired = "match" if x == y else "substitute"
            kind = paired if down and across else "delete" if down else "insert"
            operations.append(Operation(kind, x, y))
        return cls(cost, tuple(operations))

    @property
    def links(self) -> list[tuple[int, int]]:
        """The source and target positions of each match and substitution."""
        links, i, j = [], 0, 0
        for kind, _, _ in self.operations:
            if kind in ("match", "substitute"):
                links.append((i, j))
            i, j = i + (kind != "insert"), j + (kind != "delete")
        return links

    def rows(self) -> tuple[list[str], list[str], list[str]]:
        """The source, the target and the marks ``= S D I``, with one entry for each operation."""
        return (
            [visible(x.source) or GAP for x in self.operations],
            [visible(x.target) or GAP for x in self.operations],
            [MARKS[x.kind] for x in self.operations],
        )

    def __str__(self) -> str:
        rows = self.rows()
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            " ".join(x + " " * (w - _width(x)) for x, w in zip(row, widths, strict=True)).rstrip()
            for row in rows
        )


def visible(symbol: Any) -> str:
    """A symbol with no white space or control character in it, and no bare combining mark."""
    text = "".join(x if x.isprintable() else ascii(x)[1:-1] for x in str(symbol).replace(" ", "␣"))
    return "◌" + text if text and not _width(text[0]) else text


def _width(text: str) -> int:
    """The columns that a terminal gives to a text."""
    spacing = (x for x in text if unicodedata.category(x) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(x) in "WF" else 1 for x in spacing)
