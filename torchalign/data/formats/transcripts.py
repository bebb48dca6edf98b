"""Transcripts as plain lines, as Kaldi's ``id text``, or as sclite's ``text (id)``."""

import re
from collections.abc import Callable
from typing import NamedTuple

from torchalign.data.formats.layout import PathLike
from torchalign.data.formats.tables import Width, read_rows
from torchalign.data.io.text import display_name, one_standard_input
from torchalign.errors import InputError, examples, warn

_PATTERNS = {
    "trn": re.compile(r"(?P<text>.*)\((?P<id>[^()]+)\)\s*", re.DOTALL),
    "kaldi": re.compile(r"\s*(?P<id>\S+)(?P<text>.*)", re.DOTALL),
}
_LIKE_ID = re.compile(r"[\d_]|.-.")
_SURELY_ID = re.compile(r"_|[^\W\d]-?\d|\d{5}|\d-\d|^0\d")
_CELL = re.compile(r"\t[^\t]+\t*")
_NO_IDS = "If the lines have no ids, pass --input-format plain"
_Lines = list[tuple[int, str]]


class Transcripts(NamedTuple):
    layout: str
    ids: list[str]
    """For plain lines, their numbers."""
    references: list[str]
    hypotheses: list[str]
    missing: list[str]
    """The ids that only the references have."""
    extra: list[str]


def read_transcripts(
    reference: PathLike,
    hypothesis: PathLike,
    layout: str | None = None,
    fold: Callable[[str], str] = str,
    skip_missing: bool = False,
) -> Transcripts:
    """Matched by id, after ``fold``. A missing hypothesis is empty, unless it is to be skipped."""
    one_standard_input(reference, hypothesis)
    names = display_name(reference), display_name(hypothesis)
    numbered = [[*read_rows(x, Width(1, 2, keyed=True))] for x in (reference, hypothesis)]
    files = [x for _, x in numbered[0]], [x for _, x in numbered[1]]
    layout = layout or _layout(numbered[0])
    if layout == "plain":
        if len(files[0]) != len(files[1]):
            raise InputError(
                f"{names[0]} has {len(files[0]):,} lines but {names[1]} has {len(files[1]):,}, "
                "counting blank ones and any header. If the lines have ids, pass --input-format "
                "kaldi or trn"
            )
        return Transcripts(layout, [str(k + 1) for k in range(len(files[0]))], *files, [], [])
    wanted, found = (_by_id(*x, layout, fold) for x in zip(numbered, names, strict=True))
    if not wanted.keys() & found.keys():
        raise InputError(f"{names[0]} and {names[1]} have no {layout} id in common. {_NO_IDS}")
    missing = [x for key, (x, _) in wanted.items() if key not in found]
    extra = [x for key, (x, _) in found.items() if key not in wanted]
    if missing:
        fate = "are left out" if skip_missing else "count as deleted"
        warn(f"utterances that {names[1]} lacks {fate} {examples(missing)}")
    if extra:
        message = f"utterances that {names[0]} lacks are left out {examples(extra)}"
        warn(message)
    keys = [key for key in wanted if key in found or not skip_missing]
    ids, references = ([wanted[key][k] for key in keys] for k in (0, 1))
    hypotheses = [found[key][1] if key in found else "" for key in keys]
    return Transcripts(layout, ids, references, hypotheses, missing, extra)


def _layout(references: _Lines) -> str:
    """The references have ids if most of them seem to, and those are mostly distinct."""
    for layout, share in ("trn", 0.6), ("kaldi", 0.9):
        rows = [_PATTERNS[layout].fullmatch(x) for _, x in _rows(references, layout)]
        like_id = _LIKE_ID if len(rows) > 2 else _SURELY_ID
        ids = [
            x["id"]
            for x in rows
            if x and (layout == "trn" or like_id.search(x["id"]) or _CELL.fullmatch(x["text"]))
        ]
        if len(ids) >= share * len(rows) and 2 * len({*ids}) > len(ids):
            return layout
    return "plain"


def _rows(lines: _Lines, layout: str) -> _Lines:
    return [(k, x) for k, x in lines if x.strip() and not (layout == "trn" and x.startswith(";;"))]


def _by_id(
    lines: _Lines, name: str, layout: str, fold: Callable[[str], str]
) -> dict[str, tuple[str, str]]:
    found = {}
    for number, line in _rows(lines, layout):
        if not (parts := _PATTERNS[layout].fullmatch(line)):
            raise InputError(f"{name}, line {number}: a trn line ends with its (id). {_NO_IDS}")
        if (key := fold(parts["id"])) in found:
            raise InputError(
                f"{name}, line {number}: the id {parts['id']!r} occurs twice. {_NO_IDS}"
            )
        found[key] = parts["id"], parts["text"]
    return found
