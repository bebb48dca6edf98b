"""Subtitles: SubRip, WebVTT, SubStation Alpha and TTML, through pysubs2."""

import html
import re
from collections.abc import Iterator

from torchalign.data.formats.transcripts.utterance import Lines, Utterance, filled
from torchalign.errors import InputError, from_extra

_CUE = re.compile(r"\s*(\d+:)?\d+:\d\d[.,]\d+\s*-->\s*(\d+:)?\d+:\d\d[.,]\d+(\s+\S+:\S+)*\s*")
_MARKUP = re.compile(r"</?[A-Za-z][^<>]*>|<[\d:.]+>")


def recognises(lines: Lines) -> bool:
    return _dialect(lines) is not None


def read(lines: Lines) -> Iterator[Utterance]:
    pysubs2 = from_extra("pysubs2", "subtitles", "reading subtitles")
    dialect, text = _dialect(lines), "".join(f"{x}\n" for _, x in lines)
    if dialect in ("srt", "vtt"):
        text = "\n\n".join(_cues(text, dialect))
    try:
        events = pysubs2.SSAFile.from_string(text, dialect, keep_unknown_html_tags=True)
    except Exception as error:  # its parsers raise all kinds
        raise InputError(f"these subtitles cannot be read ({error!r:.100})") from None
    for event in events:
        if not event.is_comment and not event.is_drawing:
            words = html.unescape(_MARKUP.sub("", event.plaintext)).split()
            yield Utterance(" ".join(words), None, event.start / 1000, event.end / 1000)


def _cues(text: str, dialect: str) -> Iterator[str]:
    """Numbered, so that pysubs2 takes no cue's name or note for text, and no text for a number."""
    for block in re.split(r"\n\s*\n", text):
        rows = block.strip().split("\n")
        at = next((k for k, row in enumerate(rows[:2]) if _CUE.fullmatch(row)), None)
        if at is not None:
            yield "\n".join(["1", *rows[at:-1], rows[-1] + " <b></b>" * (len(rows) > at + 1)])
        elif dialect == "srt" and block.strip():  # a blank line within a cue
            yield f"{block} <b></b>"


def _dialect(lines: Lines) -> str | None:
    head = [x.strip() for _, x in filled(lines[:50])]
    if head and head[0].startswith("WEBVTT"):
        return "vtt"
    if head[:1] == ["[Script Info]"]:
        return "ass"
    if head and head[0].startswith("<") and any("w3.org/ns/ttml" in x for x in head):
        return "ttml"
    return "srt" if any(map(_CUE.fullmatch, head[:2])) else None
