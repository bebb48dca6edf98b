"""The links of a whole corpus, as arrays."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.data.formats.links import Link, format_links, parse_links
from torchalign.data.io.blocks import in_blocks
from torchalign.data.io.layout import PathLike
from torchalign.data.io.text import read_lines
from torchalign.errors import InputError

BLOCK_PAIRS = 1 << 14
_PLAIN = re.compile(r"(?:[0-9]{1,9}-[0-9]{1,9}(?: |$))*+")


class LinkTable(NamedTuple):
    """Links sorted by pair, source position and target position, each with a value."""

    size: int
    """The number of sentence pairs."""
    pairs: NDArray
    sources: NDArray
    targets: NDArray
    values: NDArray

    @classmethod
    def of(cls, links: Iterable[Iterable[Link]], name: str = "links") -> "LinkTable":
        """From each pair's links. Every value is 1."""
        try:
            lists = [list(x) for x in links]
            flat = np.array([*chain.from_iterable(lists)] or np.zeros((0, 2), np.int64))
            fits = flat.shape[1:] == (2,) and flat.dtype.kind in "iu"
        except (TypeError, ValueError):
            fits = False
        if not fits or not 0 <= flat.min(initial=0) <= flat.max(initial=0) < 1 << 31:
            raise InputError(f"{name} must have, for each pair, a list of positions (i, j) from 0")
        return cls._distinct([*map(len, lists)], flat.astype(np.int64))

    @classmethod
    def read(cls, path: PathLike, possible: bool = True) -> "LinkTable":
        """From a file with a line for each pair, with or without the links marked as possible."""
        return cls._parsed(enumerate(read_lines(path), 1), path, possible)

    @classmethod
    def blocks(cls, path: PathLike) -> Iterator["LinkTable"]:
        """The same, a few thousand lines at a time."""
        return (cls._parsed(x, path) for x in in_blocks(enumerate(read_lines(path), 1), 4096))

    @classmethod
    def _parsed(
        cls, numbered: Iterable[tuple[int, str]], path: PathLike, possible: bool = True
    ) -> "LinkTable":
        lines = [
            line if _PLAIN.fullmatch(line) else format_links(parse_links(line, path, k)[possible])
            for k, line in numbered
        ]
        counts, text = [line.count("-") for line in lines], " ".join(lines).replace("-", " ")
        flat = np.fromstring(text, np.int64, sum(counts) * 2, sep=" ")
        return cls._distinct(counts, flat.reshape(-1, 2))

    @classmethod
    def _distinct(cls, counts: list[int], flat: NDArray) -> "LinkTable":
        pairs, ones = np.arange(len(counts)).repeat(counts), np.ones(len(flat), np.int8)
        table = cls.joined(len(counts), [cls(len(counts), pairs, flat[:, 0], flat[:, 1], ones)])
        return table.select(table.runs())

    @classmethod
    def joined(cls, size: int, tables: Sequence["LinkTable"]) -> "LinkTable":
        """All links of the tables, sorted. Equal links keep the order of their tables."""
        columns = zip(*(x[1:] for x in tables or [cls.of([])]), strict=True)
        table = cls(size, *map(np.concatenate, columns))
        height, width = (int(x.max(initial=0)) + 1 for x in table[2:4])
        if size * height * width >= 1 << 63:
            return table.select(np.lexsort(table[3:0:-1]))
        codes = (table.pairs.astype(np.int64) * height + table.sources) * width + table.targets
        return table.select(codes.argsort(kind="stable"))

    @classmethod
    def interleaved(cls, size: int, tables: list["LinkTable"]) -> "LinkTable":
        """`joined`, for tables that share no pair. It empties the list as it goes."""
        counts = np.zeros(size, np.int64)
        for table in tables:
            counts += np.bincount(table.pairs, minlength=size)
        starts, like = counts.cumsum() - counts, tables[0] if tables else cls.of([])
        whole = cls(size, *(np.empty(counts.sum(), x.dtype) for x in like[1:]))
        while tables:
            table = tables.pop()
            places = (starts - table.offsets[:-1])[table.pairs] + np.arange(len(table.pairs))
            for column, part in zip(whole[1:], table[1:], strict=True):
                column[places] = part
        return whole

    @property
    def offsets(self) -> NDArray:
        """Where each pair's links begin, and where the last one's end."""
        return np.searchsorted(self.pairs, np.arange(self.size + 1, dtype=self.pairs.dtype))

    def select(self, which: NDArray | slice) -> "LinkTable":
        return LinkTable(self.size, *(x[which] for x in self[1:]))

    def runs(self) -> NDArray:
        """Where each run of equal links begins."""
        first = np.zeros(len(self.pairs), np.bool_)
        for column in self[1:4]:
            first |= np.diff(column, prepend=-1) != 0
        return np.flatnonzero(first)

    def lists(self, values: bool = False) -> list[list[tuple]]:
        """For each pair, its links (i, j) or (i, j, value)."""
        flat = list(zip(*(x.tolist() for x in self[2:][: 2 + values]), strict=True))
        return [flat[start:stop] for start, stop in pairwise(self.offsets.tolist())]

    def lines(self, style: str | None = None) -> Iterator[str]:
        """For each pair, its links ``i-j``; or ``i-j:value``, with the value in a format."""
        offsets = self.offsets
        for first in range(0, self.size, BLOCK_PAIRS):
            bounds = offsets[first : first + BLOCK_PAIRS + 1]
            words = self.select(slice(bounds[0], bounds[-1]))._words(style)
            yield from (" ".join(words[a:b]) for a, b in pairwise((bounds - bounds[0]).tolist()))

    def _words(self, style: str | None) -> list[str]:
        width = int(self.targets.max(initial=0)) + 1
        if style is not None or (int(self.sources.max(initial=0)) + 1) * width > len(self.pairs):
            form = "{}-{}" if style is None else f"{{}}-{{}}:{{:{style}}}"
            return [*map(form.format, *(x.tolist() for x in self[2:]))]
        # There are fewer possible links than links, so each is spelt only once.
        codes = self.sources * width + self.targets
        spelt = [f"{k // width}-{k % width}" for k in range(codes.max(initial=0) + 1)]
        return np.array(spelt, object)[codes].tolist()
