"""Writing files so that a failure leaves the old ones whole."""

import glob
import gzip
import os
import secrets
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from torchalign.data.formats.layout import PathLike
from torchalign.data.io.blocks import in_blocks
from torchalign.errors import InputError


@contextmanager
def replacing(path: PathLike, durable: bool = True) -> Iterator[BinaryIO]:
    """Write under a temporary name, and rename at the end. Missing folders are made.

    A durable file is on the disk before it is renamed, and so outlasts a power cut too.
    """
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device stays one
            with open(path, "wb") as file:
                yield file
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
        os.replace(temporary, target)
        _remove_leftovers(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _remove_leftovers(target: Path) -> None:
    """Those of killed runs that were writing the same file."""
    if len(target.name) <= 64:  # a longer name may share its temporary names with another
        for path in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
            with suppress(OSError):
                path.unlink()


def check_writable(path: PathLike) -> None:
    """Fail now, if a result could not be written after the work."""
    target = Path(path).absolute()
    if target.is_dir() or os.fspath(path).endswith(os.sep):
        raise InputError(f"cannot write {os.fspath(path)}: it is a folder")
    if target.exists() and not target.is_file():
        return
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {os.fspath(path)}: {folder} is not a writable folder")


@contextmanager
def open_lines(path: PathLike | None) -> Iterator[Callable[[Iterable[str]], None]]:
    """A function that writes UTF-8 lines to a file, compressed if it is .gz, or to stdout."""

    def write(file: BinaryIO, lines: Iterable[str]) -> None:
        for block in in_blocks(lines, 4096):
            try:
                file.write("\n".join([*block, ""]).encode("utf-8", "surrogateescape"))
                file.flush()
            except BrokenPipeError:
                raise
            except OSError as error:
                name = "standard output" if path in (None, "-") else path
                raise InputError(f"cannot write {name}: {error.strerror or error}") from None

    if path is None or path == "-":
        yield partial(write, sys.stdout.buffer)
    else:
        with replacing(path) as file, ExitStack() as stack:
            packed: Any = (
                gzip.GzipFile("", "wb", 6, file, 0) if os.fspath(path).endswith(".gz") else None
            )
            yield partial(write, stack.enter_context(packed) if packed else file)
