"""TMX: translation memories, whose units have a segment in each of some languages."""

from collections.abc import Iterator

from torchalign.data.formats.structured import languages, markup
from torchalign.data.formats.structured.inline import text_of
from torchalign.data.formats.structured.records import Records
from torchalign.data.io.layout import PathLike
from torchalign.data.io.limits import Limits


def read(path: PathLike, chunks: Iterator[bytes], count: int, limits: Limits) -> Records:
    source = ""

    def records() -> Records:
        nonlocal source
        for unit, context, skipped in markup.units(path, chunks, "tmx", limits):
            said = context.get("srclang", "*all*")
            source = source or (unit.attributes.get("srclang", "") if said == "*all*" else said)
            texts = ((_language(x), text_of(x.first("seg"))) for x in unit.all("tuv"))
            yield unit.line, None if skipped else languages.by_language(texts)

    return languages.chosen(path, records(), count, limits, lambda: source)


def _language(variant: markup.Element) -> str:
    return variant.attributes.get("xml:lang") or variant.attributes.get("lang") or "und"
