"""What every format of transcripts is read into."""

import math
import re
from typing import NamedTuple

from torchalign.errors import InputError

Lines = list[tuple[int, str]]
"""With their numbers."""
TIME = r"[0-9]{1,12}(?:\.[0-9]*)?|\.[0-9]+"
LIKE_ID = re.compile(r"[\d_]|.-.")


class Utterance(NamedTuple):
    text: str
    id: str | None = None
    """Its own or, if it has a time, its recording's. With neither, its place identifies it."""
    start: float | None = None
    end: float = math.inf
    channel: str = ""
    line: int = 0


def filled(lines: Lines, comment: str = "\0") -> Lines:
    return [(k, x) for k, x in lines if x.strip() and not x.lstrip().startswith(comment)]


def mostly(pattern: re.Pattern[str], lines: Lines) -> bool:
    """So that a file with a broken line is refused, and not taken for plain text."""
    return 2 * sum(bool(pattern.fullmatch(x)) for _, x in lines) > len(lines)


def parsed(pattern: re.Pattern[str], number: int, line: str, expected: str) -> re.Match[str]:
    if not (found := pattern.fullmatch(line)):
        raise InputError(f"line {number}: expected {expected}, but found {line[:60]!r}")
    return found
