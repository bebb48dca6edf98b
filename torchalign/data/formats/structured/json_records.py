"""JSON: a record on each line, or records that span lines, as those of one array do."""

import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from torchalign.data.formats.structured import fields
from torchalign.data.formats.structured.records import Records, sampled
from torchalign.data.formats.transcripts import records as transcripts
from torchalign.data.io.layout import PathLike, flag, layout_of
from torchalign.data.io.limits import ANY_LINE, MAX_DEPTH, Limits
from torchalign.data.io.text import display_name, read_blocks, read_text
from torchalign.errors import InputError


class _Number(str):
    """A number as it was written."""


_DECODER = json.JSONDecoder(
    parse_float=_Number, parse_int=_Number, parse_constant=lambda _: None, strict=False
)
_SPANNING = re.compile(r"\s*(\[\s*[\[\]{]|[\[{][ \t]*\n)")
_BETWEEN = re.compile(r"[ \t\r\n,\ufeff]*")
_NOT_BRACKETS = re.compile(r'"(?:[^"\\]|\\.)*+"?|[^][{}"]+', re.DOTALL)
_DEEP = f"it is nested more than {MAX_DEPTH} deep"


def recognises(lines: Sequence[str], side: bool) -> bool:
    """Text may begin with a bracket too. Pairs then have a separator, but one ``side`` has none."""
    filled = [*islice(filter(str.strip, lines), 9)]
    if transcripts.recognises([*enumerate(lines[:9])]):
        return True
    text = "\n".join(filled)
    if side or "|||" in text or re.search(r"\S *\t", text) or '"' not in text:
        return False
    return bool(re.match(r'\s*(\[\s*)+"[^"]*"\s*[,\]]', text)) or _is_record(filled[0])


def spans_lines(path: PathLike, lines: Sequence[str]) -> bool:
    filled = [*islice(filter(str.strip, lines), 2)]
    if filled and _is_record(filled[0]) and (len(filled) > 1 or ".jsonl" in str(path).lower()):
        return bool(re.match(r"\s*\[\s*\{", filled[0]))
    return bool(_SPANNING.match("\n".join(filled)))


def _is_record(line: str) -> bool:
    try:
        return isinstance(_parsed(line), dict | list)
    except ValueError:
        return False


def read_lines(path: PathLike, chunks: Iterator[bytes], count: int, limits: Limits) -> Records:
    return _chosen(path, _lines(path, chunks, limits), count, limits)


def read_array(path: PathLike, chunks: Iterator[bytes], count: int, limits: Limits) -> Records:
    return _chosen(path, (x[:2] for x in elements(path, chunks, limits)), count, limits)


def _chosen(path: PathLike, records: Records, count: int, limits: Limits) -> Records:
    name = display_name(path)
    sample, records = yield from sampled((k, _as_dict(x, name, k, limits)) for k, x in records)
    if not sample:
        return
    whole = count == 3 and len(sample) == 1 and layout_of(path).columns is None
    if whole and [*sample[0][1]] != ["1", "2"] and fields.is_mapping(sample[0][1]):
        yield from ((k, [*x]) for k, own in records for x in (own or {}).items())
        return
    wanted = fields.chosen(path, f"{name}, line {sample[0][0]}", [x for _, x in sample], count)
    for number, record in records:
        yield number, None if record is None else [fields.value(record, x) for x in wanted]


def _as_dict(record: Any, name: str, number: int, limits: Limits) -> dict | None:
    if isinstance(record, list):
        return {str(k): x for k, x in enumerate(record, 1)}
    if record is None or isinstance(record, dict):
        return record
    message = f"expected an object or an array, but found {record!r:.60}"
    limits.reject(name, number, "that are not records", message)
    return None


def _lines(path: PathLike, chunks: Iterator[bytes], limits: Limits) -> Records:
    lines = enumerate(chain.from_iterable(read_blocks(path, limits, chunks=chunks)), 1)
    skipped = layout_of(path).skip_lines
    for number, line in islice(lines, skipped, None):
        record = None
        try:
            record = _parsed(line) if line and not line.isspace() else None
        except ValueError as error:
            message = _invalid(error)
            if number == skipped + 1:
                message += f". If it is text, pass {flag(path, 'input_format', 'plain')}"
            limits.reject(display_name(path), number, "that are not valid JSON", message)
        yield number, record


def _parsed(line: str) -> Any:
    if _is_deep(line):
        raise ValueError(_DEEP)
    try:
        return _DECODER.decode(line)
    except ValueError:  # NFC may have joined an accent to the letter of an escape
        return _DECODER.decode(unicodedata.normalize("NFD", line))


def _is_deep(text: str) -> bool:
    if text.count("[") + text.count("{") <= MAX_DEPTH:
        return False
    depth = 0
    for bracket in _NOT_BRACKETS.sub("", text):
        if (depth := depth + (1 if bracket in "[{" else -1)) > MAX_DEPTH:
            return True
    return False


def _invalid(error: Exception) -> str:
    if not isinstance(error, json.JSONDecodeError):
        return _DEEP
    near = error.doc[max(error.pos - 20, 0) : error.pos + 20]
    return f"this is not valid JSON ({error.msg.removesuffix(' at')}, near {near!r})"


def elements(
    path: PathLike, chunks: Iterator[bytes], limits: Limits
) -> Iterator[tuple[int, Any, str]]:
    """The line, the value and the text of each record of arrays, or of objects one after another.

    With no line to mark where the next begins, a bad record cannot be skipped.
    """
    pieces, name = read_text(path, chunks, layout_of(path).encoding), display_name(path)
    text, at, number, inside, most = "", 0, 1, False, limits.max_line or ANY_LINE
    while True:
        start = _BETWEEN.match(text, at).end()  # type: ignore[union-attr]
        number, at = number + text.count("\n", at, start), start
        if text[at : at + 1] == ("]" if inside else "["):
            at, inside = at + 1, not inside
            continue
        try:
            record, end = _DECODER.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            if len(text) - at > most:
                problem = f"this is not valid JSON, or {limits.too_long('its record')}"
                raise InputError(f"{name}, line {number}: {problem}") from None
            if piece := next(pieces, ""):
                text, at = text[at:] + piece, 0
                continue
            if at == len(text) and not inside:
                return
            number += text.count("\n", at, getattr(error, "pos", at))
            raise InputError(f"{name}, line {number}: {_invalid(error)}") from None
        if _is_deep(own := text[at:end]) or len(own) > most:
            problem = limits.too_long("its record") if len(own) > most else _DEEP
            raise InputError(f"{name}, line {number}: {problem}")
        yield number, record, own
        number, at = number + own.count("\n"), end


def subset(
    path: PathLike, chunks: Iterator[bytes], kept: Iterator[bool], limits: Limits
) -> Iterator[str]:
    """An array of the records that are kept."""
    texts = (text for _, _, text in elements(path, chunks, limits) if next(kept))
    yield "["
    yield from (f"{',' * bool(k)}\n{text}" for k, text in enumerate(texts))
    yield "\n]\n"
