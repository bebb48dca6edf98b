"""Files of pairs: ``source ||| target``, two columns, or two files."""

import re
import warnings
from collections.abc import Iterator
from itertools import zip_longest

from torchalign.data.text import PathLike, display_name, read_lines
from torchalign.errors import InputError

BARS, TAB = "|||", "\t"
_NAMES = {BARS: "'|||'", TAB: "tab"}
_QUOTED = re.compile(r'"\S[^\t]*"\t"\S[^\t]*"\s*')


def read_pairs(
    path: PathLike, target_path: PathLike | None = None, prefer: str = BARS
) -> Iterator[tuple[str, str]]:
    """One pair for each line, without the spaces around its sides. A blank line is an empty pair.

    The first line that is not blank decides the separator; if it has both, ``prefer`` does.
    """
    return _one_file(path, prefer) if target_path is None else _two_files(path, target_path)


def _one_file(path: PathLike, prefer: str) -> Iterator[tuple[str, str]]:
    separator = None
    for number, line in enumerate(read_lines(path), 1):
        if not line or line.isspace():
            yield "", ""
            continue
        if separator is None:
            separator = next((x for x in (prefer, BARS, TAB) if x in line), None)
            if separator == TAB and _QUOTED.fullmatch(line):
                message = f"{display_name(path)}, line {number}: the quotes are read as text"
                warnings.warn(f"{message}; save the file without quoting", stacklevel=2)
        fields = line.split(separator) if separator else [line]
        # Spreadsheets write empty columns at the end.
        if len(fields) != 2 and (
            separator != TAB or len(fields) < 2 or "".join(fields[2:]).strip()
        ):
            shown = line if len(line) <= 60 else line[:57] + "..."
            what = _NAMES.get(separator or "", "tab or '|||'")
            raise InputError(
                f"{display_name(path)}, line {number}: expected a source, one {what} and a target, "
                f"but found {len(fields) - 1 or 'no'} separators in {shown!r}"
            )
        yield fields[0].strip(" \t"), fields[1].strip(" \t")


def _two_files(source_path: PathLike, target_path: PathLike) -> Iterator[tuple[str, str]]:
    if source_path == target_path == "-":
        raise InputError("only one of the two files can be standard input")
    sources = targets = 0
    for source, target in zip_longest(read_lines(source_path), read_lines(target_path)):
        sources += source is not None
        targets += target is not None
        if source is not None and target is not None:
            yield source.strip(" \t"), target.strip(" \t")
    if sources != targets:
        raise InputError(
            f"{display_name(source_path)} has {sources:,} lines but {display_name(target_path)} "
            f"has {targets:,}: each line of one must match a line of the other"
        )
