"""Beads: groups of lines that translate each other, written ``[0, 1]:[0]``."""

import re
from typing import NamedTuple

from torchalign.data.formats.layout import PathLike
from torchalign.data.io.text import display_name, read_lines
from torchalign.errors import InputError

HEADER = "# documents:"
_SIDE = r"\s*\[\s*((?:[0-9]{1,18}(?:\s*,\s*[0-9]{1,18})*)?)\s*\]\s*"
_BEAD = re.compile(rf"{_SIDE}:{_SIDE}(?::\s*[-+.\w]+\s*)?")


class Bead(NamedTuple):
    """Line numbers, from 0. One side may be empty."""

    source: list[int]
    target: list[int]
    confidence: float = 1.0
    """Its posterior probability."""

    @property
    def sides(self) -> tuple[list[int], list[int]]:
        return self.source, self.target

    def __str__(self) -> str:
        return f"{self.source}:{self.target}"


def read_documents(path: PathLike) -> list[list[Bead]]:
    """Blank lines, other ``#`` comments and a ``:value`` after a bead are passed over."""
    documents: list[list[Bead]] = []
    for number, line in enumerate(read_lines(path, empty=True), 1):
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
