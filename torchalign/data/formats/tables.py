"""Files of rows, however they were saved, as lines with tabs between their cells.

A header gives no line. Every other row gives one, a blank one too, with its number in the file.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

from torchalign.data.formats import guessing, recognition
from torchalign.data.formats.guessing import Row, filled
from torchalign.data.formats.structured import FORMATS, reading
from torchalign.data.io.blocks import in_blocks
from torchalign.data.io.layout import Described, PathLike, flag, layout_of
from torchalign.data.io.limits import ANY_LINE, Limits
from torchalign.data.io.text import display_name, read_blocks
from torchalign.errors import InputError, choose, option, warn

GLOSSARY = "source\ttarget\tcount\tscore"
"""The header of a table of terms."""
SAMPLE_LINES = 100
ANY = "plain", "csv"
BLOCK_ROWS = 1 << 14
_CSV = re.compile(r"\.csv(\.(gz|bz2|xz))?$", re.IGNORECASE)
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}(\.[0-9]{3})+")
_OUR_HEADERS = "source,target", "source,target,confidence"
_GUARD = re.compile("^'(?=[-=+@])")
"""What `sentence-align` puts before a cell that a spreadsheet would take for a formula."""
_BREAKS = str.maketrans("\t\n", "  ")


class Width(NamedTuple):
    """How many columns a reader takes. With at most one, it takes whole lines of text."""

    least: int
    most: int | None
    numeric: bool = False
    """Whether the last is a number, which has a decimal comma where cells end in semicolons."""
    keyed: bool = False
    """Whether the first of several is an id."""
    tokens: bool = False
    """Whether each row is one token, which may be a quotation mark, and never spans lines."""
    formats: tuple[str, ...] = ()
    """Those of its own that a user may name, beside plain and csv."""


TEXT, PAIRS = Width(1, 1), Width(2, 2, formats=("tsv", "bars", *FORMATS))
SIDE = TEXT._replace(formats=FORMATS)
"""The sources or the targets of a corpus in two files."""


class Rows(NamedTuple):
    numbers: Sequence[int]
    lines: Sequence[str | None]
    """None for a line that is skipped."""
    rewritten: bool
    """Whether tabs are known to part the cells."""


def read_rows(
    path: PathLike,
    width: Width,
    blocks: Iterator[Sequence[Any]] | None = None,
    trusted: bool = False,
) -> Iterator[tuple[int, str]]:
    """Each line's number, and the line. The last two arguments are those of `read_table`."""
    for numbers, lines, _ in read_table(path, width, Limits(ANY_LINE), blocks, trusted):
        yield from zip(numbers, (line or "" for line in lines), strict=True)


def read_texts(path: PathLike) -> Iterator[str]:
    """Whole lines, or the cells of one column."""
    return (line for _, line in read_rows(path, TEXT))


def read_table(
    path: PathLike,
    width: Width,
    limits: Limits,
    blocks: Iterator[Sequence[Any]] | None = None,
    trusted: bool = False,
) -> Iterator[Rows]:
    """``blocks`` are its lines, if the file is open already. A ``trusted`` file is surely text."""
    layout, head = layout_of(path), list[str | None]()
    if layout.input_format is not None:
        choose(f"format for {display_name(path)}", layout.input_format, (*ANY, *width.formats))
        trusted = True
    if blocks is None and FORMATS[0] in width.formats:
        kind, chunks = reading.opened(path, width == SIDE)
        if kind is not None:
            found = reading.read(path, kind, chunks, width.most or 2, limits)
            yield from (Rows(numbers, lines, True) for numbers, lines in found)
            return
        blocks = read_blocks(path, limits, chunks=chunks)
    blocks = blocks or read_blocks(path, limits)
    for block in blocks:
        head += block
        if len(head) >= layout.skip_lines + SAMPLE_LINES:
            break
    done = layout.skip_lines
    if done >= len(head):
        raise InputError(f"{display_name(path)} has nothing after the {done:,} lines to skip")
    if stated := re.fullmatch(r'"?sep=([^"\r])"?', head[done] or ""):  # as Excel reads it
        done += 1
    sample = [x or "" for x in head[done : done + SAMPLE_LINES]]
    if not trusted and layout.delimiter is None and (kind := recognition.foreign(sample)):
        raise InputError(
            f"{display_name(path)} looks like {kind}, which is not read here. Convert it to lines "
            f"of text or, if that is what it holds, pass {flag(path, 'input_format', 'plain')}"
        )
    if sample[:1] == [GLOSSARY] and width.formats and width != SIDE and layout.columns is None:
        layout = replace(layout, header=True, columns=(1, 2))
        path = Described.of(path, layout)
    mark = stated[1] if stated else _delimiter(path, sample, width)
    first: list[tuple[int, Row]] = []
    with suppress(InputError):  # the sample may end inside a quote
        for number, cells in _cells(path, iter(sample), done, mark, width):
            first += [(number, cells)] if cells and filled(cells) else []
    header = _header(path, first, mark is not None, width)
    ours = width == PAIRS and header and mark == "," and sample[0] in _OUR_HEADERS
    if first and (header or mark) and layout.columns is None and not ours:
        _check_columns(path, first, header, width)
    if mark is None and layout.columns is None:
        done = first[0][0] if header else done
        for lines in filter(None, chain([head[done:]], blocks)):
            yield Rows(range(done + 1, done + len(lines) + 1), lines, False)
            done += len(lines)
        return
    chosen = _chosen(path, first, header, width)
    rows = _cells(path, chain(head[done:], chain.from_iterable(blocks)), done, mark, width)
    rows = (x for x in rows if not header or x[0] > first[0][0])
    if ours:
        chosen = chosen or ([0, 1] if len(first[0][1]) > 2 else None)
        rows = ((k, cells and [_GUARD.sub("", x) for x in cells]) for k, cells in rows)
    for part in in_blocks(rows, BLOCK_ROWS):
        yield Rows([k for k, _ in part], [_line(x, chosen, width, mark) for _, x in part], True)


def misfit(path: PathLike, number: int, line: str, expected: str, width: Width) -> InputError:
    """The error for a line that a reader cannot use."""
    found = f"expected {expected}, but found {line[:60]!r}"
    return InputError(
        f"{display_name(path)}, line {number}: {found}{advice(path, number, line, width)}"
    )


def advice(path: PathLike, number: int, line: str, width: Width) -> str:
    """A sentence with the flag that may settle a line, if there is one."""
    cells, skipped = line.split("\t"), layout_of(path).skip_lines
    count, hints = filled(cells), ""
    if width.most is not None and count > width.most:
        return f". Choose columns with {_columns_flag(path, width.most, cells[0].isdecimal())}"
    if width.numeric and count == width.most != width.least:
        hints = f". To leave out the last column, pass {_columns_flag(path, count - 1)}"
    if number <= skipped + (guessing.TITLE_LINES if count <= 1 else 1):
        hints += f". If the data begins below it, pass {flag(path, 'skip_lines', number)}"
    return hints


def _columns_flag(path: PathLike, count: int, ids: bool = False) -> str:
    return flag(path, "columns", [k + 1 + ids for k in range(count)])


def _delimiter(path: PathLike, sample: list[str], width: Width) -> str | None:
    layout = layout_of(path)
    called_csv = layout.input_format == "csv" or bool(_CSV.search(str(path)))
    if layout.delimiter is not None:
        return {"tab": "\t", "none": None}.get(layout.delimiter, layout.delimiter)
    least = 2 if layout.columns is not None else width.least
    if width in (TEXT, SIDE) and least == 1 and not called_csv:
        return None
    lines = [x for x in sample if x.strip()]
    if width.tokens:
        called_csv = called_csv and not all("\t" in x for x in lines)
        lines = [x for x in lines if x.count('"') % 2 == 0]
    return guessing.delimiter(lines, least, called_csv) if lines else None


def _cells(
    path: PathLike, lines: Iterator[str | None], done: int, mark: str | None, width: Width
) -> Iterator[tuple[int, Row | None]]:
    """The number of each row's first line, and its cells."""
    if mark is None:
        yield from ((k, x if x is None else x.split("\t")) for k, x in enumerate(lines, done + 1))
        return
    if width.tokens:
        yield from ((k, _token_cells(x or "", mark, width)) for k, x in enumerate(lines, done + 1))
        return
    number, skipped = done + 1, set()

    def counted() -> Iterator[str]:
        nonlocal done
        for done, line in enumerate(lines, done + 1):  # noqa: B020
            skipped.update([done] * (line is None))
            yield line or ""

    try:
        for cells in guessing.parsed(counted(), mark):
            yield number, None if number in skipped else cells
            number = done + 1
    except csv.Error as error:
        raise InputError(
            f"{display_name(path)}, line {number}: this is not valid CSV ({error}). If its quotes "
            f"are part of the text, pass {flag(path, 'delimiter', 'none')}"
        ) from None


def _token_cells(line: str, mark: str, width: Width) -> Row:
    with suppress(csv.Error):
        if len(cells := next(guessing.parsed(iter([line]), mark), [])) >= width.least:
            return cells
    return line.split(mark)


def _header(path: PathLike, first: list[tuple[int, Row]], exported: bool, width: Width) -> bool:
    layout, rows = layout_of(path), [cells for _, cells in first]
    if not rows or layout.header is not None:
        return bool(rows and layout.header)
    if width in (TEXT, SIDE) and not exported and layout.columns is None:
        return False
    place, shown = f"{display_name(path)}, line {first[0][0]}", " | ".join(rows[0])[:60]
    _check_title(path, first, exported)
    if any(isinstance(x, str) for x in layout.columns or ()):
        return True
    sure = guessing.is_header(rows, exported)
    if sure and layout.columns is None and filled(rows[0]) == 2 and guessing.is_backward(rows[0]):
        raise InputError(
            f"{place}: the columns {shown!r} seem to be the wrong way round. Pass "
            f"{flag(path, 'columns', [2, 1])}, or {option('columns', [1, 2])} if they are not"
        )
    header = sure or (exported and len(rows) > 1 and any(map(guessing.is_name, rows[0])))
    if header != (sure and (exported or filled(rows[0]) > 2)):
        message = (
            f"{shown!r} is taken for a header; if it is data, pass {flag(path, 'header', False)}"
        )
        warn(f"{place}: {message}")
    elif not header and (exported or guessing.are_languages(rows[0])):
        message = f"{shown!r} is taken for the first row of data; if it is a header"
        warn(f"{place}: {message}, pass {flag(path, 'header', True)}")
    return header


def _check_title(path: PathLike, first: list[tuple[int, Row]], exported: bool) -> None:
    rows = [cells for _, cells in first]
    if not (count := guessing.title_rows(rows)):
        return
    message = (
        f"{display_name(path)}, line {first[0][0]}: {rows[0][0][:60]!r} looks like a title above "
        f"the table. Pass {flag(path, 'skip_lines', first[count][0] - 1)}, or "
        f"{option('header', False)} if it is data"
    )
    if exported or guessing.is_header(rows[count:], False):
        raise InputError(message)
    # A word or a pair may lack its second cell, and CoNLL-U has comments.
    table = len(rows) > count + 4 and all(2 <= filled(x) <= 3 for x in rows[count:])
    if table and (" " in rows[0][0] or first[count][0] > first[0][0] + count):
        warn(message)


def _check_columns(
    path: PathLike, first: list[tuple[int, Row]], header: bool, width: Width
) -> None:
    """Refuse to guess which columns are meant."""
    (number, top), ids = first[0], guessing.has_ids([x for _, x in first], header)
    count = filled(top)
    found = f"{display_name(path)}, line {number} has {count} columns ({' | '.join(top)[:60]})"
    if width.most is not None and count > width.most:
        hint = _columns_flag(path, width.most, ids)
        if width.keyed:
            text = guessing.text_column([x for _, x in first]) + 1
            hint = flag(path, "columns", [1, text] if ids and text > 1 else [text])
        raise InputError(f"{found}, which is {count - width.most} too many. Choose with {hint}")
    if header and count > width.least and width.keyed and not ids:
        text = guessing.text_column([x for _, x in first]) + 1
        raise InputError(
            f"{found}, and the first does not seem to hold ids. Pass "
            f"{flag(path, 'columns', [text])}, or {option('columns', [3 - text, text])} "
            "if the other column has ids"
        )
    if header and count > width.least and ids and not width.keyed:
        wanted = min(count - 1, width.most or width.least)
        raise InputError(
            f"{found}, and the first seems to hold ids. Pass "
            f"{_columns_flag(path, wanted, ids)}, or {_columns_flag(path, wanted)} if "
            "that is wrong"
        )


def _chosen(
    path: PathLike, first: list[tuple[int, Row]], header: bool, width: Width
) -> list[int] | None:
    """The columns to keep, from 0, or None for all."""
    if not first or (columns := layout_of(path).columns) is None:
        return None
    number, top = first[0]
    place = f"{display_name(path)}, line {number}"
    if not width.least <= len(columns) <= (width.most or len(columns)):
        needed = f"{width.least} or more" if len(columns) < width.least else f"at most {width.most}"
        needed = str(width.least) if width.least == width.most else needed
        raise InputError(
            f"{place}: {option('columns')} must name {needed}, but names {len(columns)}"
        )
    names = [x.strip() for x in top] * header
    found = [
        x - 1 if isinstance(x, int) else names.index(choose("column", x, names)) for x in columns
    ]
    if max(found) >= (size := max(len(cells) for _, cells in first)):
        raise InputError(f"{place}: there is no column {max(found) + 1}, but only {size}")
    return found


def _line(
    cells: Row | None, chosen: list[int] | None, width: Width, mark: str | None
) -> str | None:
    if cells is None:
        return None
    if chosen is not None:
        cells = [cells[k] if k < len(cells) else "" for k in chosen]
    size = filled(cells)
    if width.numeric and mark == ";" and size == width.most:
        number = cells[size - 1].strip()
        if size == 2 and _THOUSANDS.fullmatch(number):  # of a count: keep it from being a fraction
            cells[size - 1] = number.replace(".", ",")
        else:  # a fourth decimal shows that this is no mark for thousands
            cells[size - 1] = re.sub(r"(?<=,[0-9]{3})$", "0", number).replace(",", ".")
    return "\t".join(x.translate(_BREAKS) for x in cells[: size and max(size, width.least)])
