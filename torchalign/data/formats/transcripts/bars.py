"""Fields between bars: ``id|text`` as in LJSpeech, and Rev's NLP files of a token a line."""

import re
from collections.abc import Iterator

from torchalign.data.formats import guessing
from torchalign.data.formats.transcripts.utterance import (
    LIKE_ID,
    Lines,
    Utterance,
    filled,
    mostly,
    parsed,
)
from torchalign.errors import warn

_LINE = re.compile(r"\s*([^\s|]+) *\|(?!\|)(.*)", re.DOTALL)
_FILE = re.compile(r"\.[A-Za-z]\w{1,3}$")
_PAIR = re.compile(r"[^\s|]+\|[^|]*")
_QUOTED = re.compile(r'"(?:[^"]|"")*+"(?:\|"(?:[^"]|"")*+")++\s*')


def recognises(lines: Lines) -> bool:
    """Names such as ``intro`` are ids only under a header, or before the one bar of every line."""
    rows, headed = _rows(lines)
    if rows and rows[0][1].strip('" ') == "sep=|":  # a spreadsheet, and read as one
        return False
    ids = [x[1] for _, line in rows if (x := _LINE.fullmatch(line))]
    like_ids = 2 * sum(bool(LIKE_ID.search(x) or _FILE.search(x)) for x in ids) > len(ids)
    regular = len(rows) > 1 and all(_PAIR.fullmatch(x) for _, x in rows)
    regular = regular and any(" " in x.strip() for _, x in rows)
    return mostly(_LINE, rows) and (like_ids or headed or regular) and 2 * len({*ids}) > len(ids)


def _rows(lines: Lines) -> tuple[Lines, bool]:
    """Without what a spreadsheet adds: empty rows, quotes and a header. And whether it had one."""
    rows = [(k, x) for k, x in filled(lines) if x.strip("| ")]
    if all(_QUOTED.fullmatch(x) for _, x in rows):
        rows = [(k, x.strip()[1:-1].replace('"|"', "|").replace('""', '"')) for k, x in rows]
    headed = len(rows) > 1 and guessing.names_id_and_text(rows[0][1].split("|"))
    return rows[headed:], headed


def read(lines: Lines) -> Iterator[Utterance]:
    """Of several fields, the text is the last that is not much shorter than the longest."""
    rows = [(k, parsed(_LINE, k, x, "an id, a bar and text")) for k, x in _rows(lines)[0]]
    fields = [x[2].split("|") for _, x in rows]
    count = min(map(len, fields), default=1)
    fields = [x[2].split("|", count - 1) for _, x in rows]
    sizes = [sum(len(x[k].split()) for x in fields) for k in range(count)]
    column = max(k for k, size in enumerate(sizes) if size >= 0.7 * max(sizes))
    if sum(map(bool, sizes)) > 1:
        warn(f"lines have {count + 1} fields between bars, and field {column + 2} is taken as text")
    for (number, row), own in zip(rows, fields, strict=True):
        yield Utterance(own[column], row[1], line=number)


def is_nlp(lines: Lines) -> bool:
    return any(x.startswith("token|speaker|") for _, x in lines[:1])


def read_nlp(lines: Lines) -> Iterator[Utterance]:
    yield Utterance(" ".join(x.partition("|")[0] for _, x in filled(lines)[1:]), None, 0.0)
