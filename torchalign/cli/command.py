"""What every command does with the files that it is given, before it runs."""

import os
import sys
from dataclasses import replace
from itertools import product
from typing import Any

import click

from torchalign.data.io.layout import Described, Layout
from torchalign.data.io.output import check_text_suffix, check_writable
from torchalign.data.io.text import display_name, one_standard_input
from torchalign.errors import InputError
from torchalign.ranks import launch

RECIPES = "torchalign.recipes"
"""The key in click's ``meta`` for the files that gave a command its arguments."""


def writable(context: click.Context, parameter: click.Parameter, path: str | None) -> str | None:
    """The callback that marks an option as a file to write."""
    if path == "-" and parameter.metavar == "MODEL":
        raise InputError("a model cannot go to standard output: give it a file name")
    if path is not None and path != "-":
        check_writable(path)
        if parameter.metavar != "MODEL":
            check_text_suffix(path)
    return path


class Command(click.Command):
    """Refuses to write over its own input. Unless it is `shared`, only rank 0 runs it."""

    def invoke(self, ctx: click.Context) -> Any:
        shared = getattr(self.callback, "shared", None)
        if launch().rank and not (shared and shared(ctx.params)):
            return None
        read = [x for parameter in self._inputs() for x in _paths(ctx, parameter)]
        outputs = [parameter for parameter in self.params if parameter.callback is writable]
        written = [x for parameter in outputs for x in _paths(ctx, parameter) if x != "-"]
        one_standard_input(*read)
        places = [
            os.path.realpath(x) for x in written if os.path.isfile(x) or not os.path.exists(x)
        ]
        for twice in (x for x in written if places.count(os.path.realpath(x)) > 1):
            raise InputError(f"two results would be written to {twice}")
        for path, result in product([*read, *ctx.meta.get(RECIPES, ())], written):
            if os.path.isfile(result) and _is_file(path, result):
                name = display_name(path)
                raise InputError(f"the result would overwrite its input, {name}: name another file")
        # A model may be saved over the one that it started from, but no other result may.
        models = [x for x in self.params if x.metavar == "MODEL" and x not in outputs]
        others = [y for x in outputs if x.metavar != "MODEL" for y in _paths(ctx, x) if y != "-"]
        for path, result in product([y for x in models for y in _paths(ctx, x)], others):
            if os.path.isfile(result) and _is_file(path, result):
                raise InputError(f"a result would overwrite the model, {result}: name another file")
        try:
            return super().invoke(ctx)
        except (MemoryError, RuntimeError) as error:
            if (message := self._out_of_memory(error)) is None:
                raise
            raise click.ClickException(message) from error

    def _out_of_memory(self, error: Exception) -> str | None:
        """None for an error of another kind. torch is not imported here, so its own go by name."""
        budget = any(x.name == "memory" for x in self.params)
        if type(error).__name__ == "OutOfMemoryError":
            advice = "Lower --memory, or use" if budget else "Use"
            return f"the GPU is out of memory. {advice} --device cpu"
        if isinstance(error, MemoryError) or "DefaultCPUAllocator" in str(error):
            advice = "Lower --memory, or split" if budget else "Split"
            return f"out of memory. {advice} the input or its longest sequences"
        return None

    def _inputs(self) -> list[click.Parameter]:
        return [
            x
            for x in self.params
            if (x.name != "symbols" if isinstance(x, click.Argument) else x.metavar == "FILE")
            and x.callback is not writable
        ]


class TextCommand(Command):
    """Reads text, and hands each reader a path that carries what the flags say of it."""

    flags: tuple[click.Option, ...] = (
        click.Option(
            ["--encoding"],
            metavar="NAME",
            help="The encoding of files that are not UTF-8, such as cp1252.",
        ),
    )

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        own = {name for x in self.params for name in x.opts}
        self.flags = tuple(x for x in self.flags if x.opts[0] not in own)
        self.params += self.flags

    def invoke(self, ctx: click.Context) -> Any:
        given = {x.name: ctx.params.pop(x.name) for x in self.flags if x.name}
        named, inputs = given.pop("apply_to", ()), self._inputs()
        if (columns := given.get("columns")) is not None:
            parts = (x.strip() for x in columns.split(","))
            given["columns"] = tuple(int(x) if x.isdecimal() else x for x in parts)
        layout, paths = Layout(**given), {x: _paths(ctx, x) for x in inputs}
        every = [path for own in paths.values() for path in own]
        for path in {*named} - {*every}:
            raise InputError(f"--apply-to names {path}, which is not one of this command's files")
        main = [x for x in inputs if isinstance(x, click.Argument) and x.name not in _NOT_DATA]
        usual = [path for x in main for path in paths[x]] or every
        rest = replace(Layout(), encoding=layout.encoding)
        for parameter, own in paths.items():
            found = [
                Described.of(x, layout if x in (named or usual) else rest, x not in usual)
                for x in own
            ]
            if found and parameter.name:
                several = isinstance(ctx.params[parameter.name], tuple)
                ctx.params[parameter.name] = tuple(found) if several else found[0]
        return super().invoke(ctx)


class TableCommand(TextCommand):
    """Reads files that may come from a spreadsheet."""

    flags = (
        *TextCommand.flags,
        click.Option(
            ["--input-format"],
            metavar="NAME",
            help="The data's format: plain, csv, or another that suits it.  [default: guessed]",
        ),
        click.Option(
            ["--delimiter"],
            metavar="CHAR",
            help="Read CSV with this character, or with tab. Give none for plain text.",
        ),
        click.Option(
            ["--header/--no-header"], default=None, help="Whether the first row names the columns."
        ),
        click.Option(
            ["--skip-lines"],
            type=click.IntRange(0),
            default=0,
            help="Skip so many lines at the start, such as a title.",
        ),
        click.Option(
            ["--columns"],
            metavar="LIST",
            help="The columns, languages or fields to read, such as 2,3 or en,fr.",
        ),
        click.Option(
            ["--apply-to"],
            metavar="INPUT",
            multiple=True,
            help="The file to which the five flags above apply.  [default: the data in the "
            "arguments]",
        ),
    )


_NOT_DATA = "model", "predicted"


def _is_file(path: str, file: str) -> bool:
    """Whether an input, which may be standard input, is this file."""
    try:
        own = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(path)
    except (OSError, ValueError, AttributeError):  # absent, or with no descriptor
        return False
    return os.path.samestat(own, os.stat(file))


def _paths(ctx: click.Context, parameter: click.Parameter) -> list[str]:
    value = ctx.params.get(parameter.name or "")
    return [x for x in (value if isinstance(value, tuple) else [value]) if isinstance(x, str)]
