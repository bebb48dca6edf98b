"""Tagged text: a word and its tag on each line, or CoNLL-U."""

from collections.abc import Iterator
from typing import NamedTuple

from torchalign.data.text import PathLike, display_name, read_lines
from torchalign.errors import InputError

COLUMNS = {"upos": 3, "xpos": 4}


class Sentence(NamedTuple):
    words: list[str]
    tags: list[str]
    lines: list[int]
    """The number of each word's line."""
    closed: bool
    """Whether a blank line follows."""


def read_tagged(path: PathLike, column: str | None = "upos") -> Iterator[Sentence]:
    """A sentence for each blank line, so perhaps an empty one. With no ``column``, no tags.

    CoNLL-U's comments, multiword ranges and empty nodes are passed over.
    """
    name, conllu, comments, sentence = display_name(path), None, [], Sentence([], [], [], True)
    for number, line in enumerate(read_lines(path), 1):
        fields = [x.strip(" ") for x in line.rstrip(" \t").split("\t")]
        if conllu is None and line.startswith("#") and len(fields) == 1:
            comments.append((number, fields))
            continue
        if conllu is None and line.strip():
            conllu = len(fields) == 10 and fields[0][:1].isdecimal()
        for at, row in [*comments * (not conllu), (number, fields)]:
            if row == [""]:
                yield sentence
                sentence = Sentence([], [], [], True)
            elif token := _token(row, bool(conllu), column, f"{name}, line {at}"):
                sentence.words.append(token[0])
                sentence.tags.append(token[1])
                sentence.lines.append(at)
        comments = []
    if comments:
        raise InputError(f"{name} has only comments")
    if sentence.words:
        yield sentence._replace(closed=False)


def _token(
    fields: list[str], conllu: bool, column: str | None, place: str
) -> tuple[str, str] | None:
    shown = "\t".join(fields)[:60]
    if not conllu:
        if not fields[0] or (column and len(fields) != 2):
            raise InputError(f"{place}: expected a word, a tab and its tag, but found {shown!r}")
        return fields[0], fields[-1]
    if fields[0].startswith("#"):
        return None
    if len(fields) != 10 or not fields[1]:
        raise InputError(f"{place}: expected the ten columns of CoNLL-U, but found {shown!r}")
    if not fields[0].isdecimal():
        return None
    if column and fields[COLUMNS[column]] in ("", "_"):
        raise InputError(f"{place}: the word {fields[1]!r} has no {column}; try another --column")
    return fields[1], fields[COLUMNS[column or "upos"]]
