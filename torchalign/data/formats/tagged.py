"""Tagged text: a word and its tag on each line, or CoNLL-U."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from torchalign.data.formats.tables import Width, misfit, read_rows
from torchalign.data.io.layout import PathLike, format_of, said_to_be_a_table
from torchalign.data.io.limits import ANY_LINE, Limits
from torchalign.data.io.text import display_name, read_blocks, read_lines
from torchalign.errors import InputError, on_command_line, option, warn

TAGSETS = {"upos": 3, "xpos": 4}
_FORMATS = "tsv", "conllu", "conll2003"
_NOTE = re.compile(r"# \w[\w. ]* =")
_DOCUMENT = "-DOCSTART-"
_BIO = re.compile(r"O|[BIESLU]-\S+")
_FIRST_ID = re.compile(r"[0-9]+([-.][0-9]+)?")

UNLABELLED = "without --labelled each line is a sequence"


class Sentence(NamedTuple):
    words: list[str]
    tags: list[str]
    lines: list[int]
    """The number of each word's line."""
    closed: bool
    """Whether a blank line follows."""


def read_tagged(path: PathLike, tagset: str | None = "upos") -> Iterator[Sentence]:
    """A sentence for each blank line, so perhaps an empty one. With no ``tagset``, no tags.

    CoNLL-U's comments, multiword ranges and empty nodes are passed over.
    """
    name, conllu, comments, sentence = display_name(path), None, [], Sentence([], [], [], True)
    spaced = 0
    for number, line in _rows(path, tagset):
        fields = [x.strip(" ") for x in line.rstrip(" \t").split("\t")]
        if conllu is None and line.startswith("#") and (len(fields) == 1 or _NOTE.match(line)):
            comments.append((number, fields))
            continue
        if conllu is None and line.strip():
            conllu = len(fields) > 4 and _FIRST_ID.fullmatch(fields[0]) is not None
            conllu = format_of(path) == "conllu" if format_of(path) else conllu
        for at, row in [*comments * (not conllu), (number, fields)]:
            if row == [""]:
                yield sentence
                sentence = Sentence([], [], [], True)
            elif token := _token(row, bool(conllu), tagset, path, at):
                if conllu and row[0] == "1" and sentence.words:
                    raise InputError(f"{name}, line {at}: a blank line must precede a sentence")
                if len(row) == 1 and " " in row[0]:
                    spaced = spaced or at
                sentence.words.append(token[0])
                sentence.tags.append(token[1])
                sentence.lines.append(at)
        comments = []
    if comments:
        raise InputError(f"{name} has only comments")
    if spaced:
        advice = "each line is taken as one word"
        advice += "; give --text for a sentence on each line" * on_command_line.get()
        warn(f"{name}, line {spaced} has a space, but {advice}")
    if sentence.words:
        yield sentence._replace(closed=False)


def _rows(path: PathLike, tagset: str | None) -> Iterable[tuple[int, str]]:
    """CoNLL's shared tasks put spaces between columns, with the word first and its tag last."""
    blocks = read_blocks(path, Limits(ANY_LINE))
    first = next(blocks, [])
    rows, blocks = [x.split() for x in first[:200] if x and x.strip()], chain([first], blocks)
    spaced = not any("\t" in (x or "") for x in first[:200]) and len({*map(len, rows)}) == 1
    tags = spaced and all(len(x) > 1 and _BIO.fullmatch(x[-1]) for x in rows)
    guessed = not said_to_be_a_table(path) and (tags or any(x[0] == _DOCUMENT for x in rows))
    if not guessed and format_of(path) != "conll2003":
        width = Width(2, 2) if tagset else Width(1, None)
        return read_rows(path, width._replace(tokens=True, formats=_FORMATS), blocks)
    cells = ((k, (x or "").split()) for k, x in enumerate(chain.from_iterable(blocks), 1))
    return ((k, "\t".join([*x[:1], *x[1:][-1:]])) for k, x in cells if x[:1] != [_DOCUMENT])


def warn_if_tagged(path: PathLike, consequence: str) -> None:
    """Warn if a file, which must be one that can be read twice, begins like tagged text."""
    if path != "-" and os.path.isfile(path):
        lines = [x for x in islice(read_lines(path), 50) if x.strip() and not x.startswith("#")]
        if {x.strip().count("\t") for x in lines} in ({1}, {9}):
            message = f"{display_name(path)} looks like a word and its tag on each line"
            warn(f"{message}, but {consequence}")


def _token(
    fields: list[str], conllu: bool, tagset: str | None, path: PathLike, number: int
) -> tuple[str, str] | None:
    line = "\t".join(fields)
    if not conllu:
        if not fields[0] or (tagset and len(fields) != 2):
            raise misfit(path, number, line, "a word, a tab and its tag", Width(2, 2))
        return fields[0], fields[-1]
    if fields[0].startswith("#"):
        return None
    if len(fields) != 10 or not fields[1]:
        raise misfit(path, number, line, "the ten columns of CoNLL-U", Width(10, None))
    if not fields[0].isdecimal():
        return None
    if tagset and fields[TAGSETS[tagset]] in ("", "_"):
        place = f"{display_name(path)}, line {number}"
        advice = f"try another {option('tagset')}"
        raise InputError(f"{place}: the word {fields[1]!r} has no {tagset}; {advice}")
    return fields[1], fields[TAGSETS[tagset or "upos"]]


def entities(tags: Sequence[str]) -> set[tuple[int, int, str]] | None:
    """The start, stop and type of each, as conlleval finds them; None unless the tags are BIO."""
    if not all(map(_BIO.fullmatch, tags)):
        return None
    found, start = set(), 0
    for k, (before, tag) in enumerate(zip(["O", *tags], [*tags, "O"], strict=True)):
        if not (before[0] in "BI" and tag[0] in "IEL" and before[2:] == tag[2:]):
            found |= {(start, k, before[2:])} if before != "O" else set()
            start = k
    return found


def is_conllu(path: PathLike) -> bool:
    """False for a file that cannot be read twice, unless the user has said so."""
    if format_of(path):
        return format_of(path) == "conllu"
    if path == "-" or not os.path.isfile(path):
        return False
    rows = (x.split("\t") for x in islice(read_lines(path), 200) if x.strip() and x[0] != "#")
    return any(len(x) == 10 and _FIRST_ID.fullmatch(x[0]) for x in islice(rows, 1))
