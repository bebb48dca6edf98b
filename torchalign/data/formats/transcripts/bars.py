"""Fields between bars: ``id|text`` as in LJSpeech, and Rev's NLP files of a token a line."""

import re
from collections.abc import Iterator

from torchalign.data.formats.transcripts.utterance import (
    LIKE_ID,
    Lines,
    Utterance,
    filled,
    mostly,
    parsed,
)
from torchalign.errors import warn

_LINE = re.compile(r"\s*([^\s|]+)\|(?!\|)(.*)", re.DOTALL)
_FILE = re.compile(r"\.[A-Za-z]\w{1,3}$")


def recognises(lines: Lines) -> bool:
    rows = filled(lines)
    ids = [x[1] for _, line in rows if (x := _LINE.fullmatch(line))]
    like_ids = all(LIKE_ID.search(x) or _FILE.search(x) for x in ids)
    return mostly(_LINE, rows) and like_ids and 2 * len({*ids}) > len(ids)


def read(lines: Lines) -> Iterator[Utterance]:
    """Of several fields, the text is the last that is not much shorter than the longest."""
    rows = [(k, parsed(_LINE, k, x, "an id, a bar and text")) for k, x in filled(lines)]
    fields = [x[2].split("|") for _, x in rows]
    count = min(map(len, fields), default=1)
    fields = [x[2].split("|", count - 1) for _, x in rows]
    sizes = [sum(len(x[k].split()) for x in fields) for k in range(count)]
    column = max(k for k, size in enumerate(sizes) if size >= 0.7 * max(sizes))
    if count > 1:
        warn(f"lines have {count + 1} fields between bars, and field {column + 2} is taken as text")
    for (number, row), own in zip(rows, fields, strict=True):
        yield Utterance(own[column], row[1], line=number)


def is_nlp(lines: Lines) -> bool:
    return any(x.startswith("token|speaker|") for _, x in lines[:1])


def read_nlp(lines: Lines) -> Iterator[Utterance]:
    yield Utterance(" ".join(x.partition("|")[0] for _, x in filled(lines)[1:]), None, 0.0)
