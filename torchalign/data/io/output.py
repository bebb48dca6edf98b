"""Writing files so that a failure leaves the old ones whole."""

import bz2
import glob
import gzip
import lzma
import os
import re
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from torchalign.data.io.blocks import in_blocks
from torchalign.data.io.layout import PathLike
from torchalign.errors import InputError

_COMPRESSORS: dict[str, Callable[[BinaryIO], Any]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file, 0),
    ".bz2": partial(bz2.BZ2File, mode="wb"),
    ".xz": partial(lzma.LZMAFile, mode="wb"),
}
_CONTROL = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]|\r(?!\n|$)")
_OTHER_ARCHIVES = ".zip", ".zst", ".lz4", ".7z", ".br", ".tar", ".tgz"


@contextmanager
def replacing(path: PathLike, durable: bool = True) -> Iterator[BinaryIO]:
    """Write under a temporary name, and rename at the end. Missing folders are made.

    A file that is replaced keeps its permissions. A durable file is on the disk before it is
    renamed, and so outlasts a power cut too.
    """
    target = Path(os.path.realpath(path))
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device stays one
            with open(path, "wb") as file:
                yield file
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        with _temporary(target) as temporary:
            with open(temporary, "wb") as file:
                with suppress(OSError):  # there is no old file, or its file system has no modes
                    shutil.copymode(target, temporary)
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


@contextmanager
def _temporary(target: Path) -> Iterator[Path]:
    """A new file beside the target. Its lock tells other runs that it is no leftover."""
    while True:
        path = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
        path.touch(exist_ok=False)
        try:
            with _locked(path) as own:
                if own and path.exists():  # or else another run removed it before it was locked
                    yield path
                    return
        finally:
            with suppress(OSError):
                path.unlink()


@contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """Whether the file was there, and no living process had locked it."""
    if sys.platform == "win32":  # where an open file can be neither removed nor renamed
        yield True
        return
    import fcntl

    with ExitStack() as stack:
        try:
            fcntl.flock(stack.enter_context(open(path, "rb")), fcntl.LOCK_EX | fcntl.LOCK_NB)
            free = True
        except OSError as error:  # any other means that the file system has no locks
            free = not isinstance(error, BlockingIOError | FileNotFoundError)
        yield free


def _remove_leftovers(target: Path) -> None:
    """Those of killed runs that were writing the same file."""
    if len(target.name) <= 64:  # a longer name may share its temporary names with another
        for path in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
            with suppress(OSError), _locked(path) as abandoned:
                if abandoned:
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
    """A function that writes UTF-8 lines to stdout, or to a file compressed as its name says."""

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
        shown = partial(map, harmless) if sys.stdout.isatty() else iter
        yield lambda lines: write(sys.stdout.buffer, shown(lines))
    else:
        with open_bytes(path) as file:
            yield partial(write, file)


@contextmanager
def open_bytes(path: PathLike | None) -> Iterator[BinaryIO]:
    """Standard output, or a file that is compressed as its name says."""
    if path is None or path == "-":
        try:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        except BrokenPipeError:
            raise
        except OSError as error:
            raise InputError(f"cannot write standard output: {error.strerror or error}") from None
        return
    check_text_suffix(path)
    with replacing(path) as file, ExitStack() as stack:
        pack = _COMPRESSORS.get(Path(path).suffix.lower())
        yield stack.enter_context(pack(file)) if pack else file


def harmless(text: str) -> str:
    """With the control characters that a terminal would obey spelt out, as in ``\\x1b``."""
    return _CONTROL.sub(lambda x: f"\\x{ord(x[0]):02x}", text)


def check_text_suffix(path: PathLike) -> None:
    """Refuse a name that promises an archive which `open_lines` cannot write."""
    if (suffix := Path(path).suffix.lower()) in _OTHER_ARCHIVES:
        raise InputError(
            f"cannot write {os.fspath(path)}: {suffix} is not offered. End the name in "
            f"{', '.join(_COMPRESSORS)} for compressed text"
        )
