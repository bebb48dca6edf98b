"""Keeps arrays in memory up to a budget, and beyond it in scratch files mapped into memory.

A scratch file has no name, so the system removes it however the process ends. Data is written
before it is mapped: a full disk is then an error, where touching an unwritten page would crash.
"""

import copy
import mmap
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

from torchalign.data.io.layout import PathLike
from torchalign.errors import InputError, option

MEMORY = 16 << 20
"""The default budget on the CPU. Spilled data costs little while the system can cache it."""
WITHOUT_SCRATCH = 128 << 20
"""The default where the system has no temporary folder that can be written."""
SPOOLED = 1 / 8
"""The share of a budget for the corpus itself, which is seldom read once it is in batches."""
SLAB_BYTES = 1 << 30
"""Each mapping holds a file open, so many arrays share one."""


class Store:
    def __init__(self, memory: int | str | None = None, scratch: PathLike | None = None) -> None:
        self.memory = None if memory is None else _size(memory)
        self.folder = scratch
        if scratch is not None and not os.path.isdir(scratch):
            raise InputError(f"the scratch folder {os.fspath(scratch)} does not exist")
        self.used = 0
        self._slab: tuple[IO[bytes], mmap.mmap] | None = None
        self._filled = 0
        self._maps: WeakSet[mmap.mmap] = WeakSet()

    def fork(self) -> "Store":
        """What is left of the budget, for arrays that will be dropped sooner than these."""
        other = copy.copy(self)
        other._maps = self._maps
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {"memory": self.memory, "folder": self.folder, "used": self.used}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy has no open files."""
        vars(self).update(vars(Store()) | state)

    def admits(self, size: int, share: float = 1.0) -> bool:
        """Take so many bytes from the budget, if a share of it has them."""
        budget = self.memory
        if budget is None:
            budget = MEMORY if self.folder or _has_temporary_folder() else WITHOUT_SCRATCH
        fits = self.used + size <= max(budget * share, min(budget, MEMORY))
        self.used += size * fits
        return fits

    def mapped(self, file: IO[bytes]) -> mmap.mmap:
        self._maps.add(memory := mmap.mmap(file.fileno(), 0))
        return memory

    def release(self) -> None:
        """Leave the pages of scratch files to the system's cache, until they are next touched."""
        for memory in self._maps if hasattr(mmap, "MADV_DONTNEED") else ():
            memory.madvise(mmap.MADV_DONTNEED)

    def spilled(self, array: NDArray) -> NDArray:
        """A writable copy in a scratch file."""
        if not array.size:
            return array
        with self.writing():
            if self._slab is None or self._filled + array.nbytes > len(self._slab[1]):
                size = max(array.nbytes, SLAB_BYTES, self._filled * 9 // 8)
                file = self.file()
                file.truncate(size)
                self._slab, self._filled = (file, self.mapped(file)), 0
            (file, memory), start = self._slab, self._filled
            file.seek(start)
            file.write(np.ascontiguousarray(array).data)
            file.flush()
        self._filled += -(-array.nbytes // 64) * 64
        return np.frombuffer(memory, array.dtype, array.size, start).reshape(array.shape)

    def file(self) -> IO[bytes]:
        return tempfile.TemporaryFile(prefix="torchalign-", dir=self.folder)

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            folder = tempfile.gettempdir() if self.folder is None else os.fspath(self.folder)
            raise InputError(
                f"cannot write a scratch file in {folder}: {error.strerror or error}. Name another "
                f"folder with {option('scratch')}, or allow more {option('memory')}"
            ) from None


class Spool:
    """One long array, built by appending."""

    def __init__(self, store: Store, first: NDArray) -> None:
        self._store, self._parts, self._dtype = store, [first[:0]], first.dtype
        self._file: IO[bytes] | None = None
        self.append(first)

    def append(self, part: NDArray) -> None:
        if self._file is None and self._store.admits(part.nbytes, SPOOLED):
            self._parts.append(part)
        elif part.size:
            with self._store.writing():
                self._file = self._file or self._store.file()
                self._file.writelines(x.data for x in (*self._parts, np.ascontiguousarray(part)))
                self._file.flush()
            self._store.used -= sum(x.nbytes for x in self._parts)
            self._parts = []

    def finish(self) -> NDArray:
        if self._file is None:
            whole, self._parts = np.concatenate(self._parts), []
            return whole
        with self._file, self._store.writing():
            return np.frombuffer(self._store.mapped(self._file), self._dtype)


def _has_temporary_folder() -> bool:
    try:
        return bool(tempfile.gettempdir())
    except FileNotFoundError:
        return False


def _size(memory: int | str) -> int:
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?) ?([KMGT]?)(?:i?B)?", str(memory), re.I)):
        raise InputError(f"memory must be a number of bytes, as in 500M or 8G, got {memory!r}")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2].upper() or " "))
