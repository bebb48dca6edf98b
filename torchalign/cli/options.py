"""Options and output that commands share."""

import gc
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce, wraps
from typing import Any

import click

import torchalign as ta
from torchalign.cli.command import writable
from torchalign.data.formats.cost_tables import number
from torchalign.data.io.limits import EXACT_CELLS, MAX_CELLS, MAX_LINE
from torchalign.data.io.output import open_lines
from torchalign.errors import InputError
from torchalign.ranks import launch

UNITS = click.Choice(["char", "word"])
NUMBER = click.types.FuncParamType(number)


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
        # Commands make millions of objects that are in no cycle: collecting often only takes time.
        context = click.get_current_context()
        context.call_on_close(partial(gc.set_threshold, *gc.get_threshold()))
        context.call_on_close(gc.freeze)
        gc.set_threshold(2_000_000)
        if threads is not None and "torch" in sys.modules:
            sys.modules["torch"].set_num_threads(threads)
        elif threads is not None:  # some commands need no torch, and it reads these when it starts
            os.environ.update(OMP_NUM_THREADS=str(threads), MKL_NUM_THREADS=str(threads))
        command(device=device if device == "cpu" else _usable(device), **options)

    return run


def _usable(device: str) -> str:
    import torch

    if device == "cuda" and launch().ranks > 1:
        device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    try:
        torch.ones(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0][:200]
        raise InputError(f"cannot use --device {device}: {cause}") from None
    return device


def shared(command: Callable[..., None], flag: str | None = None) -> Callable[..., None]:
    """`computes`, for a command whose work the ranks of torchrun share, or do so with a flag."""

    def is_shared(options: dict[str, Any]) -> bool:
        return launch().ranks > 1 and (flag is None or options[flag])

    @wraps(command)
    def run(device: str, **options: Any) -> None:
        from torchalign.process_group import joined

        with joined(device) if is_shared(options) else nullcontext():
            command(device=device, **options)

    setattr(run, "shared", is_shared)  # noqa: B010
    return computes(run)


def load(path: str, device: str, verb: str) -> Any:
    """A model that has the method which a command needs."""
    model = ta.load(path, device)
    if not hasattr(model, verb):
        raise InputError(f"{path} is a model of the kind {model.kind}, which cannot {verb}")
    return model


def suited(model: Any, path: str, **flags: Any) -> dict[str, Any]:
    """The flags that were given. One that does not suit the model is an error."""
    from torchalign.models.loading import KINDS, class_of

    given = {name: x for name, x in flags.items() if x is not None and x is not False}
    for name in given:
        if name not in model._flags:
            kinds = ", ".join(x for x in KINDS if name in class_of(x)._flags)
            flag = name.replace("_", "-")
            raise InputError(
                f"--{flag} is for models of the kind {kinds}, but {path} is {model.kind}"
            )
    return given


def file_option(*names: str, help: str) -> Callable[[Any], Any]:
    return click.option(*names, metavar="FILE", callback=writable, help=help)


def _max_cells(default: int) -> Callable[[Any], Any]:
    help = "Refuse a pair if its two lengths multiply to more than this."
    return click.option("--max-cells", type=click.IntRange(1), default=default, help=help)


output = file_option("-o", "--output", help="Write here, not to standard output.")
scratch = click.option(
    "--scratch", metavar="FOLDER", help="The folder for scratch files.  [default: the system's]"
)
pair_units = together(
    *(
        click.option(
            flag, type=UNITS, default="char", help=f"Split {what} into characters, or into words."
        )
        for flag, what in (("--source-units", "inputs"), ("--target-units", "outputs"))
    )
)
line_limits = together(
    click.option(
        "--max-line",
        type=click.IntRange(1),
        default=MAX_LINE,
        help="Refuse a line with more characters than this.",
    ),
    click.option(
        "--skip-bad-lines",
        is_flag=True,
        help="Treat bad or overlong lines as blank, and list them in a warning.",
    ),
)
limits = together(_max_cells(MAX_CELLS), line_limits)
exact_cells = _max_cells(EXACT_CELLS)
raw = click.option(
    "--raw/--no-raw", default=False, help="Split the text into words, in any script."
)
tagset = click.option(
    "--tagset",
    type=click.Choice(["upos", "xpos"]),
    default="upos",
    help="Which column of tags to read from CoNLL-U.",
)


def writing(path: str | None) -> AbstractContextManager[Callable[[Iterable[str]], None]]:
    """A function that writes lines to a file or to standard output, on rank 0 alone."""
    return nullcontext(lambda lines: None) if launch().rank else open_lines(path)


def write_lines(lines: Iterable[str], path: str | None) -> None:
    with writing(path) as write:
        write(lines)
