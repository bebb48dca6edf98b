"""One recording, with a start and an end before each line's text.

Audacity's labels, Whisper's TSV and what Whisper prints are all of this kind.
"""

import re
from collections.abc import Iterator
from functools import reduce
from itertools import pairwise

from torchalign.data.formats.transcripts.utterance import (
    TIME,
    Lines,
    Utterance,
    filled,
    mostly,
    parsed,
)

_CLOCK = rf"(?:[0-9]{{1,6}}:){{0,2}}(?:[0-9]{{1,2}},[0-9]{{3}}|{TIME})"
_LINE = re.compile(rf"\s*\[?({_CLOCK})s?(\s*-{{1,2}}>\s*|\t| +)({_CLOCK})s?\]?(\s.*|)", re.DOTALL)
_HEADER = re.compile(r"\s*start\s+end\s+text\s*", re.IGNORECASE)


def recognises(lines: Lines) -> bool:
    """Bare whole numbers may be spoken, so they need a header, or to run on as TIMIT's do."""
    rows = filled(lines)
    if rows and _HEADER.fullmatch(rows[0][1]):
        return True
    found = [x for _, line in rows if (x := _LINE.fullmatch(line))]
    marked = all(">" in x[2] or all(re.search("[.:]", x[k]) for k in (1, 3)) for x in found)
    joined = sum(a[1] != a[3] == b[1] and len(a[3]) > 2 for a, b in pairwise(found))
    marked = marked or 2 * joined >= len(found)
    return mostly(_LINE, rows) and marked and all(_seconds(x[1]) <= _seconds(x[3]) for x in found)


def read(lines: Lines) -> Iterator[Utterance]:
    for number, line in filled(lines):
        if not _HEADER.fullmatch(line):
            start, _, end, text = parsed(_LINE, number, line, "a start, an end and text").groups()
            yield Utterance(text.strip(), None, _seconds(start), _seconds(end), line=number)


def _seconds(clock: str) -> float:
    return reduce(lambda x, y: 60 * x + y, map(float, clock.replace(",", ".").split(":")))
