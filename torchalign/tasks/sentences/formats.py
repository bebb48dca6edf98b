"""Aligned documents as beads, tables, JSON lines, a corpus for word alignment, and TMX."""

import json
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple
from xml.sax.saxutils import escape, quoteattr

from torchalign import __version__
from torchalign.data.formats.beads import HEADER, Bead
from torchalign.errors import warn
from torchalign.tasks.sentences.features import is_mark
from torchalign.tasks.sentences.splitting import Sentence

_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_OFFSETS = "source_offsets", "target_offsets"
_BREAKS = re.compile("[\t\n\v\f\r\x1c-\x1e\x85\u2028\u2029]")


class Aligned(NamedTuple):
    names: tuple[str, str]
    lines: tuple[list[Any], list[Any]]
    languages: tuple[str, str]
    beads: list[Bead]
    raw: bool = False
    """Whether the lines are each a `Sentence`."""

    def texts(self) -> Iterator[tuple[str, str, Bead]]:
        """Each bead that has more than paragraph marks."""
        for bead in self.beads:
            source, target = (
                _joined([lines[k] for k in own if not is_mark(lines[k])])
                for lines, own in zip(self.lines, bead.sides, strict=True)
            )
            if source or target:
                yield source, target, bead


def as_beads(documents: list[Aligned], confidence: bool) -> Iterator[str]:
    for document in documents:
        if len(documents) > 1:
            yield _one_line(" ".join([HEADER, *document.names]))
        yield from (f"{x}:{x.confidence:.4f}" if confidence else str(x) for x in document.beads)


def as_table(documents: list[Aligned], confidence: bool) -> Iterator[str]:
    """Only a cell that begins with a quotation mark is quoted, as a CSV reader needs."""
    for sides, value in _rows(documents, confidence):
        yield "\t".join([*(_quoted(x) if x.startswith('"') else x for x in sides), *value])


def as_csv(documents: list[Aligned], confidence: bool) -> Iterator[str]:
    """For spreadsheets, which would take a cell that begins with = + - or @ for a formula."""
    yield "source,target" + ",confidence" * confidence
    for sides, value in _rows(documents, confidence):
        yield ",".join([*(_quoted("'" * x.startswith((*"=+-@",)) + x) for x in sides), *value])


def as_json_lines(documents: list[Aligned], confidence: bool) -> Iterator[str]:
    """Each record has its confidence, whether or not that was asked for."""
    for document in documents:
        for source, target, bead in document.texts():
            lines: dict[str, Any] = {"source_lines": bead.source, "target_lines": bead.target}
            if document.raw:
                for name, own, side in zip(_OFFSETS, document.lines, bead.sides, strict=True):
                    lines[name] = [(own[k].start, own[k].end) for k in side]
            record = {"source": source, "target": target, **lines, "document": document.names[0]}
            yield json.dumps(record | {"confidence": round(bead.confidence, 4)}, ensure_ascii=False)


def as_corpus(documents: list[Aligned]) -> Iterator[str]:
    for *sides, _, _ in _pairs(documents):
        spaced = (re.sub(r"\|{3,}", lambda x: " ".join(x[0]), _one_line(x)) for x in sides)
        yield " ||| ".join(spaced)


def as_tmx(documents: list[Aligned]) -> Iterator[str]:
    sources = {x.languages[0] for x in documents}
    yield '<?xml version="1.0" encoding="UTF-8"?>\n<tmx version="1.4">'
    yield (
        f'  <header creationtool="torchalign" creationtoolversion="{__version__}" o-tmf="none" '
        'segtype="sentence" datatype="plaintext" adminlang="en" '
        f"srclang={quoteattr(sources.pop() if len(sources) == 1 else '*all*')}/>"
    )
    yield "  <body>"
    for *sides, confidence, languages in _pairs(documents):
        yield f'    <tu>\n      <prop type="x-confidence">{confidence:.4f}</prop>'
        for language, text in zip(languages, sides, strict=True):
            yield f"      <tuv xml:lang={quoteattr(language)}><seg>{as_markup(text)}</seg></tuv>"
        yield "    </tu>"
    yield "  </body>\n</tmx>"


def as_markup(text: str) -> str:
    """Text for XML or HTML. Control characters, which those cannot hold, become their pictures."""
    shown = _NOT_XML.sub(lambda x: chr(0x2400 + ord(x[0])) if x[0] < " " else "\ufffd", text)
    return escape(shown, {"\r": "&#13;", '"': "&quot;"})


def _pairs(documents: list[Aligned]) -> list[tuple]:
    rows = [
        (x, y, bead.confidence, own.languages) for own in documents for x, y, bead in own.texts()
    ]
    pairs = [x for x in rows if x[0] and x[1]]
    if len(pairs) < len(rows):
        message = f"lines with no translation are left out ({len(rows) - len(pairs):,})"
        warn(f"{message}; the other formats show them")
    return pairs


def _rows(documents: list[Aligned], confidence: bool) -> Iterator[tuple[list[str], list[str]]]:
    for document in documents:
        for source, target, bead in document.texts():
            yield [_one_line(source), _one_line(target)], [f"{bead.confidence:.4f}"] * confidence


def _joined(lines: list[str]) -> str:
    """With spaces, except between sentences that had none in their document."""
    parts = [x.strip() for x in lines[:1]]
    for x, y in pairwise(lines):
        touching = isinstance(x, Sentence) and isinstance(y, Sentence) and x.end == y.start
        parts.append(" " * (not touching) + y.strip())
    return "".join(parts)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _one_line(text: str) -> str:
    return _BREAKS.sub(" ", text)
