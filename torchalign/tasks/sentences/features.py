"""What the aligner sees of one language's sentences."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.ranges import ranges
from torchalign.data.corpus.sequences import Sequences, encode_sequences
from torchalign.data.corpus.vocabulary import Vocabulary

STEM = 5
"""Words count as the same if so many of their first letters are."""
ENDS: tuple[str | tuple[str, ...], ...] = ".", "?", "!", ("..", "-"), ":", ";"
PARAGRAPH = 4 * (len(ENDS) + 1)
"""A kind of joint. Lower ones tell how a line ends, whether a quotation mark stands there, and
whether the next line is in lower case."""
WALL = PARAGRAPH + 1
"""A joint that no bead may span."""

UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\U00020000-\U0003ffff"
_NUMBERED = re.compile(r"\s*[(\[]?(\d{1,9})\b[.:)\]]?\s*")
_QUOTE = re.compile(r"(?<!\w)'")
_ALIKE = str.maketrans("«»„“”‹›「」『』‘’。、–—", '"""""""""""\'\'.,--')  # noqa: RUF001


def is_mark(line: str) -> bool:
    """Whether a line only separates paragraphs."""
    return line.strip().lower() in ("", "<p>", "</p>", "<p/>", "¶")


def unnumbered(lines: Sequence[str]) -> list[str]:
    """Without the numbers that count its lines, which would match those of the wrong lines."""
    found = [_NUMBERED.match(x) for x in lines]
    numbers = [int(x[1]) for x in found if x]
    steps = np.diff(numbers)
    if np.count_nonzero((steps > 0) & (steps < 4)) < 0.7 * max(
        sum(not is_mark(x) for x in lines) - 1, 1
    ):
        return [*lines]
    return [line[x.end() :] if x else line for line, x in zip(lines, found, strict=True)]


def stems(lines: Sequence[str]) -> Sequences:
    """Words, numbers and punctuation. In scripts without spaces each character is a word."""
    _, ids, offsets = chunks = encode_sequences(lines, "word")
    text = " ".join(chunks.vocabulary.symbols)
    marks = "".join(sorted(x for x in set(text) if unicodedata.category(x)[0] == "M"))
    pieces = [_split(x, marks) for x in chunks.vocabulary.symbols]
    known: dict[str, int] = {"": 0}
    flat = np.array([known.setdefault(x, len(known)) for piece in pieces for x in piece], np.int32)
    counts = np.array([*map(len, pieces)])
    ends = np.append(0, counts[ids].cumsum())
    places = ranges((counts.cumsum() - counts)[ids], counts[ids])
    return Sequences(Vocabulary(known), flat[places], ends[offsets])


def _split(chunk: str, marks: str) -> list[str]:
    if not chunk.isascii():
        chunk = unicodedata.normalize("NFKC", chunk).translate(_ALIKE)
    if "'" in chunk:
        chunk = _QUOTE.sub('"', chunk)
    return [x if x.isdecimal() else x[:STEM] for x in _pattern(marks).findall(chunk.casefold())]


@cache
def _pattern(marks: str) -> re.Pattern[str]:
    letter = rf"[^\W\d_{UNSPACED}]"
    return re.compile(rf"\d+|{letter}(?:{letter}|[\u200c\u200d{marks}])*|\S")


class Text(NamedTuple):
    lengths: NDArray
    """[N], in characters that are not white space."""
    words: Sequences
    joints: NDArray
    """[N + 1]: the kind of the place before each sentence."""
    edges: NDArray
    """[N, 3]: whether a quotation or a dash opens a line, its end, and whether one closes it."""

    @classmethod
    def of(cls, lines: list[str], paragraphs: NDArray, walls: NDArray) -> Self:
        """The two arrays are places between lines."""
        lengths = np.array([max(len("".join(x.split())), 1) for x in lines], np.float64)
        edges = np.array([*map(_edges, lines)], np.int64).reshape(-1, 3)
        lower = np.array([x.lstrip()[:1].islower() for x in lines[1:]], np.int64)
        joints = np.full(len(lines) + 1, WALL)
        joints[1:-1] = 4 * edges[:-1, 1] + 2 * (edges[:-1, 2] | edges[1:, 0]) + lower
        joints[paragraphs], joints[walls] = PARAGRAPH, WALL
        return cls(lengths, stems(lines), joints, edges)

    def blended(self) -> "Text":
        """With lengths halfway to what the number of words suggests, which vary less."""
        counts = np.diff(self.words.offsets).clip(1)
        return self._replace(
            lengths=(self.lengths + counts * self.lengths.sum() / counts.sum()) / 2
        )

    def merged(self, cuts: NDArray) -> "Text":
        """With the lengths and words between two cuts as those of one sentence."""
        lengths = np.diff(np.append(0, self.lengths.cumsum())[cuts])
        words = self.words._replace(offsets=self.words.offsets[cuts])
        return self._replace(lengths=lengths, words=words)


def _edges(line: str) -> tuple[bool, int, bool]:
    first, last = (
        unicodedata.normalize("NFKC", x).translate(_ALIKE)
        for x in (line.lstrip()[:1], "".join(line[-12:].split()))
    )
    bare = last.rstrip("\"')]")
    kinds = [k for k, x in enumerate(ENDS) if bare.endswith(x)] or [len(ENDS)]
    return first in ('"', "'", "-"), kinds[-1], bool(last[len(bare) :].strip(")]"))
