"""What a user says of a file, where its content leaves doubt."""

import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from torchalign.errors import InputError, option, suggestion, whole_number

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Layout:
    """`read_corpus` describes the fields. None leaves a question to the file's content."""

    encoding: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    skip_lines: int = 0
    columns: tuple[int | str, ...] | None = None
    input_format: str | None = None

    def __post_init__(self) -> None:
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(
                f"unknown encoding {self.encoding!r}; give a name such as cp1252"
            ) from None
        mark = self.delimiter
        if mark not in (None, "tab", "none") and (len(str(mark)) != 1 or str(mark) in '"\r\n'):
            raise InputError(f"the delimiter must be one character, tab or none, got {mark!r}")
        whole_number("skip_lines", self.skip_lines, 0)
        named = self.columns
        if named is not None and not (named and all(isinstance(x, str) or x > 0 for x in named)):
            raise InputError(f"columns are names, or numbers from 1, got {[*named]}")
        if self.input_format not in (None, "csv") and mark is None:
            object.__setattr__(self, "delimiter", "none")


class Described(str):
    """A path that carries its layout to whichever reader it is handed."""

    layout = Layout()
    aside = False
    """Whether a command's flags describe it only if ``--apply-to`` names it."""
    origin: str | None = None
    """The path that the user gave, if this is a copy."""

    @classmethod
    def of(cls, path: PathLike, layout: Layout, aside: bool = False) -> Self:
        described = cls(os.fspath(path))
        described.layout, described.aside = layout, aside
        described.origin = origin_of(path)
        return described


def described(
    path: PathLike, *, columns: Sequence[int | str] | None = None, **rest: Any
) -> PathLike:
    """A path with the layout that a function's arguments give it, if they give any."""
    if isinstance(columns, str):
        raise TypeError(f"columns must be a list of names or numbers, got {columns!r}")
    names = [x.name for x in fields(Layout)]
    for name in (x for x in rest if x not in names):
        raise TypeError(f"unexpected keyword argument {name!r}. {suggestion(name, names)}")
    layout = Layout(columns=None if columns is None else (*columns,), **rest)
    return path if layout == Layout() else Described.of(path, layout)


def format_of(path: PathLike) -> str | None:
    """The format that the user has named, where that leaves nothing to guess."""
    return None if (name := layout_of(path).input_format) == "csv" else name


def layout_of(path: PathLike) -> Layout:
    return path.layout if isinstance(path, Described) else Layout()


def origin_of(path: PathLike) -> str:
    return (isinstance(path, Described) and path.origin) or os.fspath(path)


def said_to_be_a_table(path: PathLike) -> bool:
    """Whether the user has said more of it than its encoding."""
    return layout_of(path) != Layout(layout_of(path).encoding)


def flag(path: PathLike, name: str, value: Any) -> str:
    """An option as it must be typed to describe this file."""
    text = option(name, value)
    aside = isinstance(path, Described) and path.aside
    return f"{text} --apply-to {shlex.quote(origin_of(path))}" if aside else text
