"""What the commands that train share: their options, reading, reporting and checkpoints."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from torchalign.cli import options
from torchalign.data.io.limits import Limits
from torchalign.data.io.text import display_name
from torchalign.errors import DataError, InputError
from torchalign.ranks import launch

_READING = "memory", "scratch", "max_line", "max_cells", "skip_bad_lines"

verbose_option = click.option(
    "-v",
    "--verbose",
    is_flag=True,
    help="Report each iteration, even if standard error is not a terminal.",
)
memory_options = options.together(
    click.option(
        "--memory",
        metavar="SIZE",
        help="The memory budget, such as 8G. A word table is pruned to fit it, and data that does "
        "not fit goes to scratch files.  [default: no pruning, and 16M of data; on a GPU, half of "
        "its free memory]",
    ),
    options.scratch,
)


def checkpoint_options(step: str) -> Callable[[Any], Any]:
    return options.together(
        click.option("--resume", is_flag=True, help="Go on from the last checkpoint."),
        click.option(
            "--checkpoint",
            metavar="FOLDER",
            help=f"Where each {step}'s state is kept until the end.  "
            "[default: MODEL.checkpoint, or OUTPUT.checkpoint if no model is saved]",
        ),
        click.option("--no-checkpoint", is_flag=True, help="Keep no checkpoint."),
    )


def tolerance_option(default: float) -> Callable[[Any], Any]:
    help = "Stop once the log-likelihood changes by less than this fraction."
    return click.option("--tolerance", type=click.FloatRange(0), default=default, help=help)


def loop_options(iterations: int | None, limits: Any = options.limits) -> Callable[[Any], Any]:
    return options.together(
        click.option(
            "--iterations",
            type=click.IntRange(0),
            default=iterations,
            help="The most iterations of EM.",
        ),
        tolerance_option(1e-6),
        verbose_option,
        checkpoint_options("iteration"),
        memory_options,
        limits,
    )


def read(
    model: Any,
    data: str,
    target: str | None,
    given: dict[str, Any],
    keep_blank: bool = True,
    texts: bool = False,
) -> Any:
    """Takes the options that concern reading out of those given."""
    from torchalign.data.corpus.reading import encode_file
    from torchalign.data.corpus.store import Store

    own, units = reading(given), (model.source_units, model.target_units)
    limits = Limits(own["max_line"], own["max_cells"], own["skip_bad_lines"])
    store = Store(own["memory"], own["scratch"])
    return encode_file(data, target, units, limits, store, own["shard"], keep_blank, texts)


def reading(given: dict[str, Any]) -> dict[str, Any]:
    return {"shard": launch().ranks > 1, **{x: given.pop(x) for x in _READING if x in given}}


def checkpointing(given: dict[str, Any], *results: str | None) -> dict[str, Any]:
    """Takes the options about checkpoints out of those given, and returns what `fit` takes."""
    folder, none, resume = (given.pop(x) for x in ("checkpoint", "no_checkpoint", "resume"))
    if none and (folder or resume):
        raise InputError("--no-checkpoint goes with neither --checkpoint nor --resume")
    for path in results:
        if path not in (None, "-") and (os.path.isfile(path) or not os.path.exists(path)):
            folder = folder or f"{path}.checkpoint"
    if folder and os.path.realpath(folder) in [os.path.realpath(x) for x in results if x]:
        raise InputError(f"the checkpoint and a result would both be {folder}")
    if resume and folder is None:
        raise InputError("--resume needs to know the checkpoint: give -o FILE or --checkpoint")
    return {"checkpoint": None if none else folder, "resume": resume}


@contextmanager
def running(data: str, verbose: bool, checkpoint: str | None) -> Iterator[None]:
    """`reporting`, for all ranks. The checkpoint goes once the block has written its results."""
    from torchalign.process_group import ProcessGroup
    from torchalign.training import checkpoints

    try:
        with reporting(data, verbose):
            yield
    except KeyboardInterrupt:
        if checkpoint and os.path.exists(os.path.join(checkpoint, checkpoints.STATE)):
            click.echo(f"\nTo go on from {checkpoint}, run this again with --resume.", err=True)
        raise
    ProcessGroup(*launch()).collect(None)
    if checkpoint:
        checkpoints.remove(checkpoint)


@contextmanager
def reporting(data: str, verbose: bool) -> Iterator[None]:
    """Show the library's log, and name the data in errors about it."""
    logger, handler = logging.getLogger("torchalign"), _Reporter()
    if (verbose or sys.stderr.isatty()) and not launch().rank:
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
    try:
        yield
    except DataError as error:
        raise InputError(f"{display_name(data)}: {error}") from None
    finally:
        logger.setLevel(logging.NOTSET)
        logger.removeHandler(handler)


class _Reporter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(record.getMessage(), file=sys.stderr)  # above the progress bar
