"""A copy of TMX or XLIFF without some of its units or segments. All else stays as it came."""

import re
from collections.abc import Iterator

from torchalign.data.formats.structured import markup, xliff
from torchalign.data.formats.structured.markup import Element
from torchalign.data.io.layout import PathLike
from torchalign.data.io.limits import Limits
from torchalign.data.io.text import read_chunks

_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*+>""")
_Edit = tuple[int, int, bytes]
"""The start and the end of some bytes, and what takes their place."""


def subset(
    path: PathLike, chunks: Iterator[bytes], root: str, kept: Iterator[bool], limits: Limits
) -> Iterator[str]:
    """The parser finds the units, and a second reading of the file follows it."""
    cursor = _Cursor(path)
    for unit, _, skipped in markup.units(path, chunks, root, limits):
        segments = [] if root == "tmx" or skipped else xliff.segments(unit)
        flags = [next(kept) for _ in range(len(segments) or 1)]
        if all(flags):
            continue
        last = b""
        for piece in cursor.until(unit.start):
            yield _decoded(last)
            last = piece
        if any(flags):
            dropped = [x for x, flag in zip(segments, flags, strict=True) if not flag]
            yield _decoded(last + _without(b"".join(cursor.until(unit.close)), unit, dropped))
        else:
            yield _decoded(last.rstrip())
            cursor.pass_over(unit)
    yield from map(_decoded, cursor.until(1 << 62))


class _Cursor:
    def __init__(self, path: PathLike) -> None:
        texts = markup.as_utf8(path, read_chunks(path))
        self.pieces = (x.encode("utf-8", "surrogateescape") for x in texts if x)
        self.piece, self.base, self.at = b"", 0, 0

    def until(self, end: int) -> Iterator[bytes]:
        while self.at < end:
            if self.at == self.base + len(self.piece):
                self.piece, self.base = next(self.pieces, b""), self.at
            if not (part := self.piece[self.at - self.base : end - self.base]):
                return
            self.at += len(part)
            yield part

    def pass_over(self, unit: Element) -> None:
        last = b""
        for part in self.until(unit.close):
            last = (last + part[-2:])[-2:]
        if unit.children or last != b"/>":
            while next(self.until(self.at + 1), b">") != b">":
                pass


def _without(raw: bytes, unit: Element, dropped: list[xliff.Segment]) -> bytes:
    """A unit's markup without some segments. In XLIFF 1.2 they leave its plain source too."""

    def bounds(element: Element) -> tuple[int, int, int, int]:
        """Where it begins, where its content begins and ends, and where it ends."""
        start, close = element.start - unit.start, element.close - unit.start
        inner = _TAG.match(raw, start).end()  # type: ignore[union-attr]
        empty = raw[inner - 2 : inner] == b"/>"
        return start, inner, close, inner if empty else raw.index(b">", close) + 1

    gone = {x.start: bounds(x) for segment in dropped for x in segment.elements}
    edits = [(start, end, b"") for start, _, _, end in gone.values()]
    source, divided = unit.first("source"), unit.first("seg-source")
    if source and source.children and divided:
        staying = [bounds(x) for x in xliff.marks(divided) if x.start not in gone]
        tags = [x for a, b, c, d in staying for x in ((a, b, b""), (c, d, b""))]
        plain = _edited(raw, *bounds(divided)[1:3], edits + tags)
        edits.append((*bounds(source)[1:3], plain))
    return _edited(raw, 0, len(raw), edits)


def _edited(raw: bytes, start: int, end: int, edits: list[_Edit]) -> bytes:
    parts = []
    for first, last, new in sorted(x for x in edits if start <= x[0] < end):
        parts += [raw[start:first], new]
        start = last
    return b"".join([*parts, raw[start:end]])


def _decoded(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")
