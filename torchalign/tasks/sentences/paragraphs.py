"""How a raw document is laid out: a paragraph on each line, or wrapped."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from torchalign.tasks.sentences.features import UNSPACED, is_mark

WIDEST = 200
"""No text is wrapped at more characters than this."""
FULL = 0.7
"""The share of the width that a wrapped line takes at least, with the next line's first word."""

_ENDED = re.compile(r"[.!?:;…。\uff01\uff1f؟\u06d4।။។\u0589።][\s\"'»«”“\u2019)\]」』]*$")
_ITEM = re.compile(r"\s*(?:[*•]|\d{1,2}[.)])\s")
_WIDE = f"[{UNSPACED}\u3000-\u303f\uff00-\uff60“”\u2018\u2019…—]"
_TIGHT = re.compile(
    rf"(?=.*[{UNSPACED}\u3000-\u303f\uff00-\uff60]).?{_WIDE}\n{_WIDE}|\w-\n\w", re.S
)
_INNER_END = re.compile(
    r"(?<!\w)(\w{2,}+) ?[.!?।؟][\"'»”\u2019)]* +[\"'«„“\u2018¿¡(]?([^\W\d])"
    r"|[。\uff01\uff1f။។][“”」]* ?\w"
)


class Paragraph(NamedTuple):
    text: str
    """Its lines, joined."""
    places: list[int]
    """Where each line begins in that."""
    offsets: list[int]
    """And in the document."""


def paragraphs(text: str) -> Iterator[Paragraph]:
    lines = text.split("\n")
    width, offset, size = wrapping(lines), 0, 0
    parts: list[str] = []
    places: list[int] = []
    offsets: list[int] = []
    for line, following in pairwise([*lines, ""]):
        if not is_mark(line):
            own, joined = line.strip(), width and _runs_on(line, following, width)
            tight = _TIGHT.fullmatch(f"{own[-2:]}\n{following.lstrip()[:1]}")
            parts.append(own + " " * bool(joined and not tight))
            places.append(size)
            offsets.append(offset + _indent(line))
            size += len(parts[-1])
            if not joined:
                yield Paragraph("".join(parts), places, offsets)
                parts, places, offsets, size = [], [], [], 0
        offset += len(line) + 1


def wrapping(lines: Sequence[str]) -> int:
    """The width at which they were wrapped, or 0: long lines then mostly stop in mid-sentence."""
    sizes = sorted(len(x.rstrip()) for x in lines if not is_mark(x))
    width = sizes[len(sizes) * 9 // 10] if sizes else 0
    full = [(x, y) for x, y in pairwise(lines) if _is_full(x, y, width)]
    cut = [y.lstrip() for x, y in full if not _ENDED.search(x[-12:])]
    continued = sum(y.isupper() or not y[0].isupper() for y in cut)  # unlike a list of headings
    few = len(cut) == len(full) <= 2
    return width if cut and width <= WIDEST and (few or 3 * continued >= len(full)) else 0


def are_sentences(lines: Sequence[str]) -> bool:
    """Whether each line seems to be one sentence. It needs no library, and is only a guess."""
    own = [x for x in lines if not is_mark(x)]
    ends, size = [*map(_inner_ends, own)], sum(map(len, own))
    several, many = (sum(len(x) for x, n in zip(own, ends, strict=True) if n >= k) for k in (1, 2))
    if max(ends, default=0) >= 4 or many > 0.3 * size or (several > 0.7 * size and size > 200):
        return False
    return not (several > 0.15 * size and wrapping(lines))


def _inner_ends(line: str) -> int:
    """A short word with a capital may be an abbreviation, and a short number an ordinal."""
    return sum(
        not (y.islower() or (len(x) <= 4 and x.istitle()) or (len(x) <= 3 and x.isdigit()))
        for x, y in _INNER_END.findall(line)
    )


def _is_full(line: str, following: str, width: int) -> bool:
    if is_mark(line) or is_mark(following):
        return False
    return len(line.rstrip()) + min(len(following.split(None, 1)[0]), 0.2 * width) >= FULL * width


def _runs_on(line: str, following: str, width: int) -> bool:
    """In wrapped text a heading, an item of a list and an indented line still stand apart."""
    if is_mark(following):
        return False
    if _ENDED.search(line[-12:]):
        if _ITEM.match(following) or (_indent(following) > _indent(line) and not _ITEM.match(line)):
            return False
    elif following.lstrip()[0].islower():
        return True
    return _is_full(line, following, width)


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())
