"""The text of a segment of TMX or XLIFF, without the codes of the document that it came from."""

import re
import unicodedata
from collections.abc import Iterator

from torchalign.data.formats.structured.markup import Element

_PLACEHOLDERS = frozenset({"ph", "x", "ut", "br"})
_PAIRED = frozenset({"bpt", "ept", "it", "bx", "ex", "sc", "ec"})
"""Codes such as those of bold type, which may begin and end within a word."""
_BLOCK = re.compile(r"</?(br|p|div|li|t[dhr]|h[1-6])\b|\\(par|line|tab)\b", re.IGNORECASE)
_CLOSING = ".,;:!?%…。、，！？；："  # noqa: RUF001


def text_of(segment: Element | None) -> str | None:
    """A placeholder becomes a space, unless a space, a bracket or a stop stands there."""
    if segment is None:
        return None
    if len(segment.children) == 1 and isinstance(segment.children[0], str):
        return segment.children[0]
    parts, code, gap = list[str](), False, False
    for piece in _pieces(segment):
        if isinstance(piece, bool):
            code, gap = True, gap or piece
            continue
        if code and parts and parts[-1].endswith(" "):
            piece = piece.lstrip(" ")
        elif gap and parts and _touch(parts[-1][-1], piece[0]):
            parts.append(" ")
        parts += [piece] * bool(piece)
        code, gap = code and not piece, False
    return "".join(parts)


def _pieces(element: Element) -> Iterator[str | bool]:
    """Text, and for each code whether it parts words."""
    for child in element.children:
        if isinstance(child, str):
            yield child
        elif child.name in _PLACEHOLDERS:
            yield True
        elif child.name in _PAIRED:
            yield any(isinstance(x, str) and _BLOCK.search(x) for x in child.children)
        elif child.name == "cp":  # a character that XML cannot hold
            digits = child.attributes.get("hex", "")
            valid = re.fullmatch("[0-9a-fA-F]{1,6}", digits) and int(digits, 16) < 0x110000
            yield chr(int(digits, 16)) if valid else "\ufffd"
        elif _is_deleted(child):
            yield False
        else:
            yield from _pieces(child)


def _is_deleted(element: Element) -> bool:
    """Whether it is a tracked deletion, of Trados or of memoQ."""
    said = element.attributes
    return said.get("mtype") == "x-sdl-deleted" or said.get("mq:tctype") == "del"


def _touch(before: str, after: str) -> bool:
    opens, closes = unicodedata.category(before) == "Ps", unicodedata.category(after) == "Pe"
    return not (before.isspace() or after.isspace() or opens or closes or after in _CLOSING)
