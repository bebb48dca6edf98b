"""Options and output that commands share."""

import gc
import os
import sys
from collections.abc import Callable, Iterable
from functools import reduce, wraps
from itertools import product
from typing import Any

import click

from torchalign.data.output import check_writable, replacing
from torchalign.errors import InputError


class Command(click.Command):
    """Refuses to write over one of its own arguments."""

    def invoke(self, ctx: click.Context) -> Any:
        read, written, taken = [], [], set()
        for parameter in self.params:
            value = ctx.params.get(parameter.name or "")
            paths = value if isinstance(value, tuple) else [value]
            files = [x for x in paths if isinstance(x, str) and x != "-" and os.path.isfile(x)]
            if parameter.callback is writable:
                written += files
                if value not in (None, "-") and not (os.path.exists(value) and not files):
                    if (place := os.path.realpath(value)) in taken:
                        raise InputError(f"two results would be written to {value}")
                    taken.add(place)
            elif isinstance(parameter, click.Argument) and parameter.name != "symbols":
                read += files
        for path, result in product(read, written):
            if os.path.samefile(path, result):
                raise InputError(f"the result would overwrite its input, {path}: name another file")
        return super().invoke(ctx)


def together(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """One decorator, that does what these would do written in this order."""
    return lambda function: reduce(lambda x, decorate: decorate(x), reversed(decorators), function)


def computes(command: Callable[..., None]) -> Callable[..., None]:
    """Add ``--device`` and ``--threads``. The command is given a device that works."""

    @click.option("--device", default="cpu", help="Where to compute, such as cpu or cuda:0.")
    @click.option(
        "--threads", type=click.IntRange(1, 1024), help="CPU threads.  [default: torch's]"
    )
    @wraps(command)
    def run(device: str, threads: int | None, **options: Any) -> None:
        # Commands make millions of objects that live to the end: collecting only takes time.
        if gc.isenabled():
            gc.disable()
            click.get_current_context().call_on_close(_resume_collection)
        import torch

        if threads is not None:
            torch.set_num_threads(threads)
        try:
            torch.ones(1, device=device).item()
        except (RuntimeError, AssertionError, ImportError) as error:
            cause = str(error).splitlines()[0][:200]
            raise InputError(f"cannot use --device {device}: {cause}") from None
        command(device=device, **options)

    return run


def _resume_collection() -> None:
    gc.freeze()
    gc.enable()


def writable(context: click.Context, parameter: click.Parameter, path: str | None) -> str | None:
    if path is not None and path != "-":
        check_writable(path)
    return path


output = click.option(
    "-o", "--output", metavar="FILE", callback=writable, help="Write here, not to standard output."
)


def write_lines(lines: Iterable[str], path: str | None) -> None:
    """Write UTF-8 lines to a file or to standard output."""
    encoded = (f"{line}\n".encode() for line in lines)
    if path is None or path == "-":
        sys.stdout.buffer.writelines(encoded)
        sys.stdout.buffer.flush()
    else:
        with replacing(path) as file:
            file.writelines(encoded)
