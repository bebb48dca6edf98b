"""Recognising a structured corpus, and making a line with tabs of each of its records."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import product
from typing import Any

from torchalign.data.formats.structured import FORMATS, json_records, markup, parquet, tmx, xliff
from torchalign.data.formats.structured.records import Records
from torchalign.data.io.layout import PathLike, layout_of
from torchalign.data.io.limits import Limits
from torchalign.data.io.text import display_name, peeked, read_chunks
from torchalign.errors import InputError, option, warn

HEAD_BYTES, BLOCK_ROWS, BLOCK_CHARACTERS = 1 << 16, 1 << 14, 1 << 21
_READERS = {
    "tmx": tmx.read,
    "xliff": xliff.read,
    "jsonl": json_records.read_lines,
    "json": json_records.read_array,
    "parquet": parquet.read,
}
_MARKUP = "tmx", "xliff"
_BREAKS = re.compile("[\t\n\r][ \t\n\r]*")
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")


def opened(path: PathLike, side: bool) -> tuple[str | None, Iterator[bytes]]:
    """The file's format if it is one of these, and its bytes. ``json`` has records across lines."""
    layout, chunks = layout_of(path), read_chunks(path)
    named = layout.input_format
    if named not in FORMATS and (named or layout.delimiter):
        return None, chunks
    head, chunks = peeked(chunks, HEAD_BYTES)
    text = head.decode(markup.wide_encoding(head) or "utf-8", "replace").lstrip("\ufeff")
    lines = re.split("\r?\n" if "\n" in text else "\r", text)[layout.skip_lines :]
    kind = named or parquet.recognised(head) or markup.recognised(text)
    if kind == "jsonl" or (kind is None and json_records.recognises(lines, side)):
        kind = "json" if json_records.spans_lines(path, lines) else "jsonl"
    if kind not in (None, "jsonl") and layout.skip_lines:
        raise InputError(f"{display_name(path)} has no title, so leave out {option('skip_lines')}")
    return kind, chunks


def read(
    path: PathLike, kind: str, chunks: Iterator[bytes], most: int, limits: Limits
) -> Iterator[tuple[list[int], list[str | None]]]:
    """Blocks of numbers and lines. ``most`` is 1 for a side, 2 for pairs and 3 for a dictionary."""
    name, columns = display_name(path), layout_of(path).columns
    count = min(most, 2)
    if columns is not None and not count <= len(columns) <= most:
        raise InputError(f"{name}: {option('columns')} must name {count}, but names {len(columns)}")
    records = _READERS[kind](path, chunks, count if kind in _MARKUP else most, limits)
    records = _alternatives(records) if most > 2 else records
    numbers, lines, size = list[int](), list[str | None](), 0
    for number, cells in _cells(records, name, limits):
        if len(lines) >= BLOCK_ROWS or size >= BLOCK_CHARACTERS:
            yield numbers, lines
            numbers, lines, size = [], [], 0
        # A dictionary has no use for half an entry.
        line = None if cells is None or (most > 2 and not all(cells[:2])) else "\t".join(cells)
        numbers.append(number)
        lines.append(line)
        size += len(line or "")
    if not lines:
        raise InputError(f"{name} has no {'units' if kind in _MARKUP else 'records'}")
    yield numbers, lines


def _alternatives(records: Records) -> Records:
    """In a dictionary, a list has a word's several translations."""
    for number, values in records:
        lists = [x if isinstance(x, list) and x else [x] for x in values or ()]
        yield from ((number, [*x] or None) for x in product(*lists))


def _cells(records: Records, name: str, limits: Limits) -> Iterator[tuple[int, list[str] | None]]:
    lacking, first = 0, list[int]()
    for number, values in records:
        try:
            cells = values and [_text(x, limits) for x in values]
        except _Unusable as error:
            limits.reject(name, number, *error.args)
            cells = None
        if cells and None in values[:2]:
            lacking += 1
            first += [number] * (lacking <= 8)
        yield number, cells
    if lacking:
        listed = ", ".join(map(str, first)) + ", ..." * (lacking > 8)
        what = "records that lack a side, which is read as empty"
        warn(f"{name}: {what} ({lacking:,}): {limits.unit(name)}{'s' * (lacking > 1)} {listed}")


class _Unusable(Exception):
    """A short name for the fault, and a message."""


def _text(value: Any, limits: Limits) -> str:
    text = value if type(value) is str else _spelled(value)
    if not text.isprintable():
        if found := _NOT_TEXT.search(text):
            what = "a NUL" if found[0] == "\0" else "half a surrogate pair, or a stray byte"
            raise _Unusable("that are not valid text", f"its text has {found[0]!a}, {what}")
        text = " ".join(x.rstrip(" ") for x in _BREAKS.split(text.lstrip("\ufeff")))
    text = unicodedata.normalize("NFC", text).strip(" ")
    if limits.max_line and len(text) > limits.max_line:
        raise _Unusable("that are too long", limits.too_long("its text"))
    return text


def _spelled(value: Any) -> str:
    if value is None or value != value:  # NaN is pandas' mark for an empty cell
        return ""
    if isinstance(value, bytes):
        return value.decode("utf-8", "surrogateescape")
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, list) and all(isinstance(x, str) for x in value):
        if not any(" " in x.strip() for x in value) or len(value) == 1:
            return " ".join(value)
        message = f"expected text or a list of tokens, but found {len(value):,} texts in a list"
        raise _Unusable("with a list of texts", f"{message}. Give each pair a record of its own")
    found = "a list of other things" if isinstance(value, list) else f"a {type(value).__name__}"
    raise _Unusable("without text", f"expected text or a list of tokens, but found {found}")
