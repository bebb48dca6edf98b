"""NIST's timed formats: CTM has a word on each line, and STM a segment."""

import re
from collections.abc import Iterator

from torchalign.data.formats.transcripts.utterance import (
    TIME,
    Lines,
    Utterance,
    filled,
    mostly,
    parsed,
)

IGNORED = "ignore_time_segment_in_scoring"
_ALTERNATION = {"<alt_begin>": "{", "<alt>": "/", "<alt_end>": "}"}
_CTM = re.compile(
    rf"\s*(\S+)\s+(\S+)\s+({TIME}|\*)\s+({TIME}|\*)\s+(\S+)(?:\s+(?:[-+.\de]+|NA)(?:\s+\S+){{0,2}})?\s*"
)
_STM = re.compile(rf"\s*(\S+)\s+(\S+)\s+\S+\s+({TIME})\s+({TIME})(?:\s+<\S*>)?(\s.*|)", re.DOTALL)
_CHANNEL = re.compile(r"[0-9]{1,2}|[A-Za-z]|mono|left|right")


def is_ctm(lines: Lines) -> bool:
    return _fits(_CTM, lines)


def is_stm(lines: Lines) -> bool:
    return _fits(_STM, lines)


def read_ctm(lines: Lines) -> Iterator[Utterance]:
    """An alternation becomes one utterance in braces, from its first time to its last."""
    within: list[Utterance] = []
    depth = 0
    for number, line in filled(lines, ";;"):
        fields = parsed(
            _CTM, number, line, "a recording, a channel, a start, a duration and a word"
        )
        name, channel, start, duration, word = fields.groups()
        mark = _ALTERNATION.get(word.lower())
        depth += (mark == "{") - (mark == "}")
        begin = None if start == "*" else float(start)
        end = (begin or 0) + float(duration.replace("*", "0"))
        within.append(Utterance(mark or word, name, begin, end, channel, number))
        if depth <= 0:
            yield _joined(within)
            within, depth = [], 0
    if within:
        yield _joined(within)  # scoring names the brace that is not closed


def read_stm(lines: Lines) -> Iterator[Utterance]:
    for number, line in filled(lines, ";;"):
        fields = parsed(_STM, number, line, "a recording, a channel, a speaker, a start and an end")
        name, channel, start, end, text = fields.groups()
        yield Utterance(text.strip(), name, float(start), float(end), channel, number)


def _joined(words: list[Utterance]) -> Utterance:
    start = min((x.start for x in words if x.start is not None), default=0.0)
    text, end = " ".join(x.text for x in words), max(x.end for x in words)
    return words[0]._replace(text=text, start=start, end=end)


def _fits(pattern: re.Pattern[str], lines: Lines) -> bool:
    """Spoken numbers fit the pattern too, but have no decimal point and no channel."""
    rows = filled(lines, ";;")
    if not mostly(pattern, rows):
        return False
    found = [x for _, line in rows if (x := pattern.fullmatch(line))]
    channels = {x[2] for x in found}
    usual = all(map(_CHANNEL.fullmatch, channels)) or 3 * len(channels) <= len(found)
    return usual and any("." in x[3] + x[4] for x in found)
