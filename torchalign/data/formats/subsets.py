"""Copying some records of a corpus file, as they came.

The file is read again, so it must be `rereadable`. Give the ``limits`` with which its pairs were
read, since a line that was skipped may have changed how the others were taken. Set ``side`` if it
holds only the sources or only the targets.
"""

import os
import re
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import groupby
from operator import itemgetter

from torchalign.data.formats.structured import json_records, markup_subsets, parquet, reading
from torchalign.data.formats.tables import PAIRS, SIDE, read_table
from torchalign.data.io.layout import Described, PathLike, layout_of
from torchalign.data.io.limits import ANY_LINE, Limits
from torchalign.data.io.output import harmless, open_bytes
from torchalign.data.io.text import display_name, line_ending, read_chunks, read_text
from torchalign.errors import InputError, TorchalignWarning

_BREAK = re.compile("\r\n|[\r\n]")


@contextmanager
def rereadable(path: PathLike, scratch: PathLike | None = None) -> Iterator[PathLike]:
    """The path or, for standard input or a pipe, a copy in ``scratch`` with its layout and name."""
    if path != "-" and (os.path.isfile(path) or os.path.isdir(path) or not os.path.exists(path)):
        yield path
        return
    with ExitStack() as stack:
        try:
            folder = stack.enter_context(tempfile.TemporaryDirectory(dir=scratch))
            aside = isinstance(path, Described) and path.aside
            name = os.path.join(folder, os.path.basename(path))  # its suffix may say its format
            copy = Described.of(name, layout_of(path), aside)
            source = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            with open(copy, "wb") as file:
                shutil.copyfileobj(source, file)
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"cannot copy {display_name(path)} to scratch: {cause}") from None
        copy.origin = os.fspath(path)
        yield copy


def write_subset(
    path: PathLike,
    output: PathLike | None,
    kept: Iterable[bool],
    *,
    side: bool = False,
    limits: Limits | None = None,
) -> None:
    """Copy the records whose flag is true, and all that stands around the records.

    ``kept`` has a flag for each pair of `read_pair_blocks`. Text is written in UTF-8.
    """
    (kind, chunks), limits = reading.opened(path, side), _lenient(limits)
    terminal = output in (None, "-") and sys.stdout.isatty()
    changed = InputError(f"{display_name(path)} has changed since its pairs were read")
    rest = iter(kept)

    def flag() -> bool:
        if (found := next(rest, None)) is None:
            raise changed
        return bool(found)

    flags = iter(flag, None)
    with open_bytes(output) as file:
        texts: Iterable[str] = ()
        if kind == "parquet" and terminal:
            raise InputError("Parquet is not written to a terminal: name a file")
        if kind == "parquet":
            parquet.write_subset(path, chunks, flags, file)
        elif kind == "json":
            texts = json_records.subset(path, chunks, flags, limits)
        elif kind in ("tmx", "xliff"):
            texts = markup_subsets.subset(path, chunks, kind, flags, limits)
        else:
            texts = (x for k, own in _rows(path, side, limits) if not k or flag() for x in own)
        for text in map(harmless, texts) if terminal else texts:
            file.write(text.encode("utf-8", "surrogateescape"))
        if next(rest, None) is not None:
            raise changed


def records(
    path: PathLike, *, side: bool = False, limits: Limits | None = None
) -> Iterator[tuple[int, str]]:
    """Each pair's line number, and its text as it came, on one line.

    For XML and Parquet, whose lines mean little, they are its own number and ``source<TAB>target``.
    """
    (kind, chunks), limits = reading.opened(path, side), _lenient(limits)
    if kind == "json":
        texts = ((k, x) for k, _, x in json_records.elements(path, chunks, limits))
    elif kind in (None, "jsonl"):
        texts = ((k, "".join(own)) for k, own in _rows(path, side, limits) if k)
    else:
        texts = ((k, x or "") for k, (_, x) in enumerate(_read(path, side, limits), 1))
    return ((k, _BREAK.sub(" ", x.lstrip("\ufeff").rstrip("\r\n"))) for k, x in texts)


def _lenient(limits: Limits | None) -> Limits:
    """Bad lines have been reported by the first reading."""
    return Limits(limits.max_line if limits else ANY_LINE, skip=True)


def _read(path: PathLike, side: bool, limits: Limits) -> Iterator[tuple[int, str | None]]:
    blocks = read_table(path, SIDE if side else PAIRS, limits)
    while True:
        with warnings.catch_warnings(action="ignore", category=TorchalignWarning):
            rows = next(blocks, None)
        if rows is None:
            return
        yield from zip(rows.numbers, rows.lines, strict=True)


def _rows(path: PathLike, side: bool, limits: Limits) -> Iterator[tuple[int, Iterator[str]]]:
    """The number of each row's first line, and its text in pieces. 0 is for what stands above."""

    def owned() -> Iterator[tuple[int, str]]:
        starts = (number for number, _ in _read(path, side, limits))
        owner, following = 0, next(starts, None)
        for number, piece in _lines(path):
            if number == following:
                owner, following = number, next(starts, None)
            yield owner, piece

    return ((k, map(itemgetter(1), own)) for k, own in groupby(owned(), itemgetter(0)))


def _lines(path: PathLike) -> Iterator[tuple[int, str]]:
    """Lines with their ends, numbered as `read_blocks` does. A long one comes in pieces."""
    number, ending = 1, ""
    for text in read_text(path, read_chunks(path), layout_of(path).encoding):
        ending = ending or line_ending(text)
        *lines, rest = text.split(ending or "\n")
        yield from ((k, x + ending) for k, x in enumerate(lines, number))
        number += len(lines)
        if rest:
            yield number, rest
