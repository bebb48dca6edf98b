"""Files of pairs: ``source ||| target``, two columns, or two files."""

import re
import warnings
from collections.abc import Iterator
from itertools import chain, islice, zip_longest

from torchalign.data.screen import Screen
from torchalign.data.text import PathLike, display_name, one_standard_input, read_blocks
from torchalign.errors import InputError

BARS, TAB = "|||", "\t"
_NAMES = {BARS: "'|||'", TAB: "tab"}
_QUOTED = re.compile(r'"\S[^\t]*"\t"\S[^\t]*"\s*')

Block = tuple[list[str], list[str]]
"""The sources and the targets of consecutive lines, perhaps with spaces around them."""


def read_pairs(
    path: PathLike, target_path: PathLike | None = None, prefer: str = BARS
) -> Iterator[tuple[str, str]]:
    """One pair for each line, without the spaces around its sides."""
    for block in read_pair_blocks(path, target_path, prefer, Screen()):
        yield from zip(*map(stripped, block), strict=True)


def read_pair_blocks(
    path: PathLike, target_path: PathLike | None, prefer: str, screen: Screen
) -> Iterator[Block]:
    """A blank or skipped line is an empty pair.

    The first line that has one separator decides which; if it has both, ``prefer`` does.
    """
    if target_path is None:
        return _one_file(path, prefer, screen)
    return _two_files(path, target_path, screen)


def stripped(texts: list[str]) -> list[str]:
    return [text.strip(" \t") for text in texts]


def _one_file(path: PathLike, prefer: str, screen: Screen) -> Iterator[Block]:
    name, separator, done = display_name(path), None, 0
    for block in read_blocks(path, screen):
        lines = [line or "" for line in block]
        separator = separator or _separator(lines, prefer, name, done)
        rows = [line.split(separator or "\n") for line in lines]
        if {*map(len, rows)} != {2}:
            for k, row in enumerate(rows):
                if len(row) != 2:
                    rows[k] = _mended(row, lines[k], separator, name, done + k + 1, screen)
        fields = [*chain.from_iterable(rows)]
        yield fields[::2], fields[1::2]
        done += len(lines)


def _separator(lines: list[str], prefer: str, name: str, done: int) -> str | None:
    """That of the first line which has one just once or, failing that, at all."""
    fallback = None
    for number, line in enumerate(lines, done + 1):
        found = next((x for x in (prefer, BARS, TAB) if x in line and not line.isspace()), None)
        if found == TAB and _QUOTED.fullmatch(line):
            message = f"{name}, line {number}: the quotes are read as text"
            warnings.warn(f"{message}; save the file without quoting", stacklevel=2)
        if found and line.rstrip(" \t").count(found) <= 1:
            return found
        fallback = fallback or found
    return fallback


def _mended(
    row: list[str], line: str, separator: str | None, name: str, number: int, screen: Screen
) -> list[str]:
    if separator == TAB and len(row) > 2 and not "".join(row[2:]).strip():
        return row[:2]  # spreadsheets write empty columns at the end
    if line.strip():
        shown = line if len(line) <= 60 else line[:57] + "..."
        what = _NAMES.get(separator or "", "tab or '|||'")
        message = (
            f"expected a source, one {what} and a target, but found {len(row) - 1 or 'no'} "
            f"separators in {shown!r}"
        )
        screen.reject(name, number, f"without exactly one {what}", message)
    return ["", ""]


def _two_files(source_path: PathLike, target_path: PathLike, screen: Screen) -> Iterator[Block]:
    one_standard_input(source_path, target_path)
    targets = chain.from_iterable(read_blocks(target_path, screen))
    blocks, counts = read_blocks(source_path, screen), [0, 0]
    for sources in blocks:
        matched = [*islice(targets, len(sources))]
        counts = [counts[0] + len(sources), counts[1] + len(matched)]
        if len(matched) < len(sources):
            break
        both = [("", "") if None in pair else pair for pair in zip_longest(sources, matched)]
        yield [x or "" for x, _ in both], [x or "" for _, x in both]
    counts = [counts[0] + sum(map(len, blocks)), counts[1] + sum(1 for _ in targets)]
    if counts[0] != counts[1]:
        raise InputError(
            f"{display_name(source_path)} has {counts[0]:,} lines but {display_name(target_path)} "
            f"has {counts[1]:,}: each line of one must match a line of the other"
        )
