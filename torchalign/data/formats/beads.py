"""Beads: groups of lines that translate each other, written ``[0, 1]:[0]``."""

import re
from itertools import pairwise
from typing import NamedTuple

from torchalign.data.io.layout import PathLike
from torchalign.data.io.text import display_name, read_lines
from torchalign.errors import InputError

HEADER = "# documents:"
_SIDE = r"\s*\[\s*((?:[0-9]{1,18}(?:\s*,\s*[0-9]{1,18})*)?)\s*\]\s*"
_BEAD = re.compile(rf"{_SIDE}:{_SIDE}(?::\s*[-+.\w]+\s*)?")
_RUNG = re.compile(r"\s*([0-9]{1,7})\s+([0-9]{1,7})(?:\s+[-+.0-9eE]+)?\s*")


class Bead(NamedTuple):
    """Lines of a document and of its translation that belong together. One side may be empty.

    >>> import torchalign as ta
    >>> str(ta.Bead([1, 2], [1]))
    '[1, 2]:[1]'
    """

    source: list[int]
    """The source's line numbers, from 0."""
    target: list[int]
    """The target's line numbers, from 0."""
    confidence: float = 1.0
    """The probability that the bead is exactly right."""

    @property
    def sides(self) -> tuple[list[int], list[int]]:
        """The source's line numbers, and the target's."""
        return self.source, self.target

    def __str__(self) -> str:
        return f"{self.source}:{self.target}"


def read_documents(path: PathLike) -> list[list[Bead]]:
    """Blank lines, other ``#`` comments and a ``:value`` after a bead are passed over.

    A ladder from hunalign is read too.
    """
    documents: list[list[Bead]] = []
    lines = [*read_lines(path, empty=True)]
    rungs = [_RUNG.fullmatch(x) for x in lines if x.strip()]
    if rungs and all(rungs):
        return [_ladder(path, [(int(x[1]), int(x[2])) for x in rungs if x])]
    for number, line in enumerate(lines, 1):
        text = line.partition("#")[0].strip()
        if line.startswith(HEADER) or (text and not documents):
            documents.append([])
        if not text:
            continue
        if not (found := _BEAD.fullmatch(text)):
            raise InputError(
                f"{display_name(path)}, line {number}: expected a bead such as [0, 1]:[0], "
                f"but found {line[:60]!r}"
            )
        source, target = ([int(x) for x in side.split(",") if x] for side in found.groups())
        documents[-1].append(Bead(source, target))
    return documents or [[]]


def _ladder(path: PathLike, rungs: list[tuple[int, int]]) -> list[Bead]:
    """Each rung counts the lines before it on both sides."""
    if rungs[0] != (0, 0) or any(a > c or b > d for (a, b), (c, d) in pairwise(rungs)):
        raise InputError(
            f"{display_name(path)} is not a ladder: it must begin at 0 0, and never go back"
        )
    return [Bead([*range(a, c)], [*range(b, d)]) for (a, b), (c, d) in pairwise(rungs)]
