"""Files of pairs: ``source ||| target``, two columns or fields, or two files."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice, zip_longest
from typing import NamedTuple

from torchalign.data.formats.tables import PAIRS, SIDE, advice, read_table
from torchalign.data.io.layout import PathLike, flag, format_of, layout_of
from torchalign.data.io.limits import Limits
from torchalign.data.io.text import Lines, display_name, one_standard_input
from torchalign.errors import InputError, warn

BARS, TAB = "|||", "\t"
_NAMES = {BARS: "'|||'", TAB: "tab"}
_LEADING = re.compile(r'"""(?:[^"]|"")*+"')
"""A cell whose text begins with a quotation mark, as it is written for a CSV reader."""
_LABEL = re.compile(r"\S*[0-9]\S*")
_QUOTED = re.compile(r'"\S[^\t]*"\t"\S[^\t]*"\s*')


class Block(NamedTuple):
    """Consecutive lines. Their sides may have spaces around them."""

    sources: list[str]
    targets: list[str]
    numbers: Sequence[int]


class Pending(NamedTuple):
    texts: Sequence[str | None]
    """All that it holds, for ranks to compare."""
    split: Callable[[], Block]


def read_pairs(
    path: PathLike, target_path: PathLike | None = None, prefer: str = BARS
) -> Iterator[tuple[str, str]]:
    """One pair for each line, without the spaces around its sides."""
    for block in read_pair_blocks(path, target_path, prefer, Limits()):
        yield from zip(*map(stripped, block[:2]), strict=True)


def read_pair_blocks(
    path: PathLike, target_path: PathLike | None, prefer: str, limits: Limits
) -> Iterator[Block]:
    """A blank or skipped line is an empty pair.

    The first line that has exactly one separator decides which; if it has both, ``prefer`` does.
    """
    return (x.split() for x in pending_blocks(path, target_path, prefer, limits))


def pending_blocks(
    path: PathLike, target_path: PathLike | None, prefer: str, limits: Limits
) -> Iterator[Pending]:
    """Those blocks, not yet split into sides, so that only one rank need split each."""
    if target_path is None:
        return _one_file(path, prefer, limits)
    return _two_files(path, target_path, limits)


def stripped(texts: list[str]) -> list[str]:
    return [text.strip(" \t") for text in texts]


def _one_file(path: PathLike, prefer: str, limits: Limits) -> Iterator[Pending]:
    separator = {"bars": BARS, "tsv": TAB}.get(format_of(path) or "")
    unquoting = layout_of(path).delimiter is None
    checked = not unquoting
    for numbers, block, rewritten in read_table(path, PAIRS, limits):
        separator = (
            TAB if rewritten else separator or _separator(path, numbers, _filled(block), prefer)
        )
        if separator == BARS and not checked:
            checked = True
            _check_for_columns(path, numbers, _filled(block))
        quoted = separator == TAB and unquoting and not rewritten
        texts = [block.text] if isinstance(block, Lines) else block
        yield Pending(texts, partial(_split, block, numbers, separator, quoted, path, limits))


def _filled(lines: Sequence[str | None]) -> list[str]:
    return [line or "" for line in lines]


def _split(
    block: Sequence[str | None],
    numbers: Sequence[int],
    separator: str | None,
    quoted: bool,
    path: PathLike,
    limits: Limits,
) -> Block:
    lines = _filled(block)
    rows = [line.split(separator or "\n") for line in lines]
    if {*map(len, rows)} != {2}:
        for k, row in enumerate(rows):
            if len(row) != 2:
                rows[k] = _mended(row, lines[k], separator, path, numbers[k], limits)
    fields = [*chain.from_iterable(rows)]
    if quoted and '"""' in "".join(lines):
        fields = [x[1:-1].replace('""', '"') if _LEADING.fullmatch(x) else x for x in fields]
    return Block(fields[::2], fields[1::2], numbers)


def _separator(path: PathLike, numbers: Sequence[int], lines: list[str], prefer: str) -> str | None:
    """That of the first line which has one just once or, failing that, at all."""
    fallback = None
    for number, line in zip(numbers, lines, strict=True):
        found = next((x for x in (prefer, BARS, TAB) if x in line and not line.isspace()), None)
        if (
            found == TAB
            and _QUOTED.fullmatch(line)
            and line[:3] != '"""'
            and layout_of(path).delimiter is None
        ):
            warn(
                f"{display_name(path)}, line {number}: the quotes are read as text; if a "
                f"spreadsheet added them, pass {flag(path, 'delimiter', 'tab')}"
            )
        if found and line.rstrip(" \t").count(found) <= 1:
            return found
        fallback = fallback or found
    return fallback


def _check_for_columns(path: PathLike, numbers: Sequence[int], lines: list[str]) -> None:
    """Refuse ids or scores that stand beside every pair, behind a tab."""
    rows = ((k, x.strip().split(TAB)) for k, x in zip(numbers, lines, strict=False) if x.strip())
    sample = [*islice(rows, 100)]
    number, cells = sample[0]
    own = next((k for k, x in enumerate(cells) if BARS in x), None)
    if own is None or len(cells) == 1 or cells[own].strip() == BARS:
        return
    if all(len(x) == len(cells) and BARS in x[own] for _, x in sample):
        other = int(own == 0)
        if all(_LABEL.fullmatch(x[other].strip()) for _, x in sample):
            raise InputError(
                f"{display_name(path)}, line {number}: column {other + 1} ({cells[other][:30]!r}) "
                f"seems to hold ids or scores. Keep the pairs alone, with `cut -f {own + 1}`, or "
                f"pass {flag(path, 'input_format', 'bars')} if it is part of the text"
            )


def _mended(
    row: list[str], line: str, separator: str | None, path: PathLike, number: int, limits: Limits
) -> list[str]:
    if separator == TAB and len(row) > 2 and not "".join(row[2:]).strip():
        return row[:2]  # spreadsheets write empty columns at the end
    if line.strip():
        shown = line if len(line) <= 60 else line[:57] + "..."
        what = _NAMES.get(separator or "", "tab or '|||'")
        message = (
            f"expected a source, one {what} and a target, but found {len(row) - 1 or 'no'} "
            f"separators in {shown!r}{'' if BARS in line else advice(path, number, line, PAIRS)}"
        )
        limits.reject(display_name(path), number, f"without exactly one {what}", message)
    return ["", ""]


def _two_files(source_path: PathLike, target_path: PathLike, limits: Limits) -> Iterator[Pending]:
    one_standard_input(source_path, target_path)
    targets = chain.from_iterable(x.lines for x in read_table(target_path, SIDE, limits))
    blocks, counts = read_table(source_path, SIDE, limits), [0, 0]
    for numbers, sources, _ in blocks:
        matched = [*islice(targets, len(sources))]
        counts = [counts[0] + len(sources), counts[1] + len(matched)]
        if len(matched) < len(sources):
            break
        both = [("", "") if None in pair else pair for pair in zip_longest(sources, matched)]
        sides = [x or "" for x, _ in both], [x or "" for _, x in both]
        yield Pending([*sides[0], *sides[1]], partial(Block, *sides, numbers))
    counts = [counts[0] + sum(len(x.lines) for x in blocks), counts[1] + sum(1 for _ in targets)]
    if counts[0] != counts[1]:
        raise InputError(
            f"{display_name(source_path)} has {counts[0]:,} lines but {display_name(target_path)} "
            f"has {counts[1]:,}: each line of one must match a line of the other"
        )
