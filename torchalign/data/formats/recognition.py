"""What a file looks like, where that is not lines of text or rows of a table."""

import re
from collections.abc import Callable, Sequence

from torchalign.data.formats.transcripts import bars, nist, records, subtitles, timed
from torchalign.data.formats.transcripts.utterance import Lines

TRANSCRIPTS: dict[str, Callable[[Lines], bool]] = {
    "json": records.recognises,
    "subtitles": subtitles.recognises,
    "nlp": bars.is_nlp,
    "ctm": nist.is_ctm,
    "stm": nist.is_stm,
    "timed": timed.recognises,
    "bars": bars.recognises,
}
"""In the order in which they are tried."""
_NAMES = {"json": "JSON", "subtitles": "subtitles"}
_OPENINGS = {
    "<?xml": "XML",
    "<!doctype": "HTML or XML",
    "<html": "HTML",
    "<tmx": "TMX",
    "<xliff": "XLIFF",
    'file type = "ootextfile': "a Praat TextGrid",
    "#!mlf!#": "an HTK master label file",
    "%pdf-": "a PDF file",
    "{\\rtf": "rich text (RTF)",
    "version https://git-lfs": "a Git LFS pointer, whose file has not been fetched",
}
_LINES = {
    "Festival's prompts": re.compile(r'\(\s*\S+\s+".*"\s*\)'),
    "LRC lyrics": re.compile(r"\[(\d+:\d\d[.:]\d+\].*|[a-z]+:[^\]]*\])"),
}
"""Formats in which every line has one look."""
_SBV = re.compile(r"\d+:\d\d:\d\d\.\d+,\d+:\d\d:\d\d\.\d+")


def foreign(lines: Sequence[str]) -> str | None:
    """The name of a format that no reader of lines or rows should take for its own."""
    numbered = [*enumerate(lines, 1)]
    for name, label in _NAMES.items():
        if TRANSCRIPTS[name](numbered):
            return label
    filled = [x.strip() for x in lines if x.strip()]
    for name, pattern in _LINES.items():
        if filled and all(map(pattern.fullmatch, filled)):
            return name
    if _SBV.fullmatch(first := "".join(filled[:1]).lower()):
        return "SBV subtitles"
    return next((name for start, name in _OPENINGS.items() if first.startswith(start)), None)
