"""XML as a stream of units, each a small tree. Nothing outside the file is ever opened."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from html.entities import html5
from itertools import chain
from typing import NamedTuple
from xml.parsers import expat

from torchalign.data.io.layout import PathLike, layout_of
from torchalign.data.io.limits import ANY_LINE, MAX_DEPTH, MAX_LINE, Limits
from torchalign.data.io.text import display_name, peeked, read_text
from torchalign.errors import InputError, option

MAX_TAG = 4_000_000
"""Bytes. The parser holds a tag or a comment whole, and may scan it anew with each piece."""
MAX_ENTITY = 100
"""Characters. An entity may stand for a sign or a name, but not for other entities."""
_ELEMENT_SIZE = 20
"""What an element counts for, in characters, towards the size of its unit."""
_PIECE = 1 << 15
"""Characters. The fewer trees are alive at once, the less time the garbage collector takes."""
_UNITS = {"tmx": ("tu",), "xliff": ("trans-unit", "unit")}
_ROOT = re.compile(
    r"(?:\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^[>]*(?:\[.*?\]\s*)?>)*+<(?:\w+:)?(tmx|xliff)[\s>/]",
    re.DOTALL,
)
_DECLARATION = re.compile(r"[\s\ufeff]*(?=<\?xml\s)([^>]*>)")
_ENCODING = re.compile(r"""(encoding\s*=\s*["'])([^"']*)""")
_FORBIDDEN = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_REFERENCE = re.compile("&#(?:x([0-9a-fA-F]{1,4})|([0-9]{1,5}));")
_SPOILT = "\x7f"
"""Stands for each byte of what XML forbids, so that the parser can go on to the next unit."""


@dataclass(slots=True)
class Element:
    name: str
    attributes: dict[str, str]
    children: list["Element | str"]
    line: int
    start: int
    """Where its start tag begins, in the bytes that `as_utf8` gives."""
    close: int = 0
    """Where its end tag begins or, if it has none, where it ends."""

    def all(self, name: str) -> list["Element"]:
        return [x for x in self.children if not isinstance(x, str) and x.name == name]

    def first(self, name: str) -> "Element | None":
        for child in self.children:
            if not isinstance(child, str) and child.name == name:
                return child
        return None


class Unit(NamedTuple):
    element: Element
    context: dict[str, str]
    """The attributes of the root, and of the last ``header`` or ``file``."""
    skipped: bool


def recognised(text: str) -> str | None:
    return found[1] if (found := _ROOT.match(text)) else None


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by a byte-order mark or by the zeros in a first character from ASCII."""
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if head.startswith((*(x.encode(name) for x in "\ufeff<[{ \r\n"),)):
            return name
    return None


def as_utf8(path: PathLike, chunks: Iterator[bytes]) -> Iterator[str]:
    """Pieces of the text, whose declaration now says UTF-8. None ends within a reference."""
    head, chunks = peeked(chunks, 1024)
    legacy = wide_encoding(head) or layout_of(path).encoding or _declared(path, head)
    pieces, text = read_text(path, chunks, legacy), ""
    while len(text) < 1024 and (piece := next(pieces, "")):
        text += piece
    if found := _DECLARATION.match(text):  # nothing may stand before it, but lines must not move
        said = _ENCODING.sub(lambda x: x[1] + (x[2] if x[2] == "utf-8" else "UTF-8"), found[1])
        text = said + text[: found.start(1)].replace("\ufeff", "") + text[found.end() :]
    rest, pieces = "", chain([text.lstrip("\ufeff")], pieces)
    for piece in (x[k : k + _PIECE] for x in pieces for k in range(0, len(x), _PIECE)):
        text = rest + piece
        cut = text.rfind("&", -8)
        text, rest = (text, "") if cut < 0 else (text[:cut], text[cut:])
        yield text
    yield rest


def _declared(path: PathLike, head: bytes) -> str | None:
    """A file that has been saved again may still name its old encoding, so UTF-8 is tried first."""
    declaration = _DECLARATION.match(head.decode("latin-1"))
    if not (found := declaration and _ENCODING.search(declaration[1])):
        return None
    if re.match("utf|ucs|unicode|(us-)?ascii", found[2], re.IGNORECASE):
        return None
    try:
        "a".encode(found[2])
    except (LookupError, ValueError):
        advice = f"Name it, as in {option('encoding', 'cp1252')}"
        problem = f"unknown encoding {found[2][:30]!r}"
        raise InputError(f"{display_name(path)}, line 1: {problem}. {advice}") from None
    return found[2]


def units(path: PathLike, chunks: Iterator[bytes], root: str, limits: Limits) -> Iterator[Unit]:
    """``root`` is ``tmx`` or ``xliff``."""
    parser = _Parser(display_name(path), root, limits)
    for text in as_utf8(path, chunks):
        yield from parser.feed(text)
    yield from parser.feed("", last=True)


class _Parser:
    def __init__(self, name: str, root: str, limits: Limits) -> None:
        self.name, self.root, self.limits = name, root, limits
        self.most = 4 * max(limits.max_line or ANY_LINE, MAX_LINE)
        """The size of a whole unit, with all its languages and notes."""
        self.prefix, self.depth, self.fed, self.parsed, self.size = "", 0, 0, 0, 0
        self.started = self.spoilt = False
        self.context: dict[str, str] = {}
        self.outermost: dict[str, str] = {}
        self.open: list[Element] = []
        self.done: list[Unit] = []
        self.fault: tuple[str, str] | None = None
        self.expat = parser = expat.ParserCreate("utf-8")
        parser.buffer_text = parser.specified_attributes = True
        parser.UseForeignDTD(True)  # an unknown entity then spoils only its unit
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.SkippedEntityHandler = self._text, self._unknown_entity
        parser.EntityDeclHandler = self._entity

    def feed(self, text: str, last: bool = False) -> list[Unit]:
        data = _FORBIDDEN.sub(self._blot, _REFERENCE.sub(self._blot_reference, text)).encode()
        try:
            self.expat.Parse(data, last)
        except expat.ExpatError as error:
            cause = "it is cut short" if last and self.depth else expat.ErrorString(error.code)
            problem = f"this is not valid XML ({cause}, at column {error.offset + 1})"
            raise InputError(f"{self.name}, line {error.lineno}: {problem}") from None
        self.fed += len(data)
        if self.started:  # the index may be -1, where the parser waits for the rest of a tag
            self.parsed = max(self.parsed, self.expat.CurrentByteIndex)
        if self.fed - self.parsed > MAX_TAG:
            raise self._error(f"a tag, a comment or a DOCTYPE has more than {MAX_TAG:,} bytes")
        done, self.done = self.done, []
        return done

    def _blot(self, found: re.Match[str]) -> str:
        self.spoilt = True
        return _SPOILT * len(found[0].encode("utf-8", "replace"))

    def _blot_reference(self, found: re.Match[str]) -> str:
        code = int(found[1], 16) if found[1] else int(found[2])
        return self._blot(found) if _FORBIDDEN.match(chr(code)) else found[0]

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise self._error(f"elements are nested more than {MAX_DEPTH} deep")
        name = name.removeprefix(self.prefix)
        if self.open or (self.started and name in _UNITS[self.root]):
            parser = self.expat
            new = Element(name, attributes, [], parser.CurrentLineNumber, parser.CurrentByteIndex)
            if not self.open:
                self.size, self.fault = 0, None
            elif self._fits(_ELEMENT_SIZE + len("".join(attributes.values()))):
                self.open[-1].children.append(new)
            self.open.append(new)
        elif self.depth == 1:
            if name.rpartition(":")[2] != self.root:
                raise self._error(f"expected <{self.root}>, but found <{name[:30]}>")
            self.prefix, self.context = name.removesuffix(self.root), attributes
            self.outermost, self.started = attributes, True
        elif self.depth == 2 and name in ("header", "file"):
            self.context = self.outermost | attributes

    def _end(self, _: str) -> None:
        self.depth -= 1
        if self.open:
            element = self.open.pop()
            element.close = self.expat.CurrentByteIndex
            if not self.open:
                if self.fault:
                    self.limits.reject(self.name, element.line, *self.fault)
                self.done.append(Unit(element, self.context, self.fault is not None))

    def _text(self, text: str) -> None:
        if self.open and self._fits(len(text)):
            self.open[-1].children.append(text)
            if self.spoilt and _SPOILT in text:
                message = (
                    "this unit has a control character that XML forbids, or a byte that is not "
                    f"UTF-8. Name any code page, as in {option('encoding', 'cp1252')}"
                )
                self.fault = "that are not valid text", message

    def _fits(self, size: int) -> bool:
        self.size += size
        if self.size <= self.most:
            return True
        self.fault = "that are too long", self.limits.too_long("this unit")
        if not self.limits.skip:
            self.limits.reject(self.name, self.open[0].line, *self.fault)
        return False

    def _entity(self, name: str, _: bool, value: str | None, *rest: str | None) -> None:
        if value is None:
            raise self._error(f"the entity {name[:30]!r} is outside the file, and is never read")
        if len(value) > MAX_ENTITY or re.search("<|&(?!#|(amp|lt|gt|quot|apos);)", value):
            raise self._error(
                f"the entity {name[:30]!r} is refused: one may hold at most {MAX_ENTITY} "
                "characters, and no tags or other entities"
            )

    def _unknown_entity(self, name: str, _: bool) -> None:
        if f"{name};" in html5:
            self._text(html5[f"{name};"])
        elif self.open:
            self.fault = "with unknown entities", f"the entity &{name[:30]}; is not defined"

    def _error(self, message: str) -> InputError:
        return InputError(f"{self.name}, line {self.expat.CurrentLineNumber}: {message}")
