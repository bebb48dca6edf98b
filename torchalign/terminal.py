"""Showing symbols on a terminal."""

import unicodedata
from collections.abc import Sequence
from typing import Any

_JAMO = frozenset(map(chr, range(0x1160, 0x1200)))
"""Hangul vowels and finals, which join the letter before them."""


def in_columns(rows: Sequence[Sequence[str]], right: bool = False) -> list[str]:
    """Lines in which the entries of the rows stand under each other on a terminal."""
    widths = [max(map(width, column)) for column in zip(*rows, strict=True)]
    pad = str.rjust if right else str.ljust
    return [
        " ".join(pad(x, len(x) + w - width(x)) for x, w in zip(row, widths, strict=True)).rstrip()
        for row in rows
    ]


def visible(symbol: Any) -> str:
    """A symbol with no white space or control character in it, and no bare combining mark."""
    text = "".join(x if x.isprintable() else ascii(x)[1:-1] for x in str(symbol).replace(" ", "␣"))
    return "◌" + text if text and not width(text[0]) else text


def width(text: str) -> int:
    """The columns that a terminal gives to a text."""
    if text.isascii():
        return len(text)
    spacing = (x for x in text if unicodedata.category(x) not in ("Mn", "Me") and x not in _JAMO)
    return sum(2 if unicodedata.east_asian_width(x) in "WF" else 1 for x in spacing)
