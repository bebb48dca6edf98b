"""XLIFF 1.2 and 2. A unit that is divided into segments gives a record for each."""

from collections.abc import Iterator
from typing import NamedTuple

from torchalign.data.formats.structured import languages, markup
from torchalign.data.formats.structured.inline import text_of
from torchalign.data.formats.structured.markup import Element
from torchalign.data.formats.structured.records import Records
from torchalign.data.io.layout import PathLike
from torchalign.data.io.limits import Limits


class Segment(NamedTuple):
    source: Element | None
    target: Element | None
    elements: list[Element]
    """Those that belong to it alone."""


def read(path: PathLike, chunks: Iterator[bytes], count: int, limits: Limits) -> Records:
    return languages.chosen(path, _records(path, chunks, limits), count, limits)


def _records(path: PathLike, chunks: Iterator[bytes], limits: Limits) -> Records:
    codes = ["source", "target"]
    for unit, said, skipped in markup.units(path, chunks, "xliff", limits):
        if skipped:
            yield unit.line, None
            continue
        codes[0] = said.get("source-language") or said.get("srcLang") or codes[0]
        codes[1] = said.get("target-language") or said.get("trgLang") or codes[1]
        for segment in segments(unit):
            texts = [text_of(segment.source) or None, text_of(segment.target) or None]
            record = languages.by_language(zip(codes, texts, strict=True))
            yield segment.elements[0].line, record if any(texts) else None


def segments(unit: Element) -> list[Segment]:
    """At least one. Suggestions, such as ``alt-trans`` and ``matches``, are not among them."""
    if found := unit.all("segment"):
        return [Segment(x.first("source"), x.first("target"), [x]) for x in found]
    divided, target = unit.first("seg-source"), unit.first("target")
    sources, targets = marks(divided), marks(target)
    by_id = {x.attributes.get("mid"): x for x in targets}
    ids = {x.attributes.get("mid") for x in sources}
    # Where the target is divided in another way or not at all, only the whole is a translation.
    fits = len(by_id) == len(targets) and len(ids) == len(sources) and by_id.keys() <= ids
    if not sources or not fits or (not targets and (text_of(target) or "").strip()):
        return [Segment(unit.first("source") or divided, target, [unit])]
    pairs = [(x, by_id.get(x.attributes.get("mid"))) for x in sources]
    return [Segment(x, y, [x, y] if y else [x]) for x, y in pairs]


def marks(element: Element | None) -> list[Element]:
    """The segments that are marked within it."""
    inner = [x for x in element.children if not isinstance(x, str)] if element else []
    return [y for x in inner for y in ([x] if x.attributes.get("mtype") == "seg" else marks(x))]
