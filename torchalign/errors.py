"""Errors that the user can put right."""

import difflib
import numbers
import shlex
import warnings
from collections.abc import Iterable
from contextvars import ContextVar
from importlib import import_module
from typing import Any

on_command_line = ContextVar("torchalign_on_command_line", default=False)


class InputError(ValueError):
    """A file or an argument that cannot be used. The message names the cause.

    >>> import torchalign as ta
    >>> try:
    ...     ta.edit_distance(["a"], ["a", "b"])
    ... except ta.InputError as error:
    ...     print(error)
    the number of sequences is 1 on one side but 2 on the other
    """


class TorchalignWarning(UserWarning):
    """The category of all of this library's warnings.

    >>> import warnings, torchalign as ta
    >>> with warnings.catch_warnings(action="ignore", category=ta.TorchalignWarning):
    ...     scores = ta.IBMModel1().fit([("a", "b")]).score([("unseen", "b")])
    """


class DataError(InputError):
    """A corpus that cannot be trained on. The command line adds the file's name."""


class RankError(RuntimeError):
    """Another process of a distributed run has died, or does not answer."""


def warn(message: str, stacklevel: int = 2) -> None:
    """``stacklevel`` counts from the caller, as that of `warnings.warn` does."""
    warnings.warn(message, TorchalignWarning, stacklevel=stacklevel + 1)


def option(name: str, value: Any = None) -> str:
    """For advice: a flag if the user typed a command, and otherwise an argument.

    >>> option("max_cells"), option("columns", [2, 3])
    ('max_cells', 'columns=[2, 3]')
    """
    if not on_command_line.get():
        return name if value is None else f"{name}={value!r}"
    flag = "--" + "no-" * (value is False) + name.replace("_", "-")
    if value is None or isinstance(value, bool):
        return flag
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return f"{flag} {shlex.quote(text)}"


def from_extra(module: str, extra: str, job: str) -> Any:
    """Import a module that one of the package's extras installs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f'{job} needs an extra: pip install "torchalign[{extra}]"') from None


def examples(items: Iterable[object]) -> str:
    """How many there are and the first few, to end a message with."""
    every = [*items]
    shown = ", ".join(f"{x!r:.40}" for x in every[:8]) + ", ..." * (len(every) > 8)
    return f"({len(every):,}): {shown}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice or, failing that, all of them if they are few."""
    choices = list(choices)
    if nearest := difflib.get_close_matches(word, choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from {', '.join(filter(None, choices))}." if len(choices) <= 20 else ""


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """The value, if it is a setting within its range."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        wanted = f"from {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {wanted}, got {value!r}")
    return int(value)


def choose(name: str, value: str, choices: Iterable[str]) -> str:
    """The value, if it is one of the choices."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}. {suggestion(str(value), choices)}")
    return value
