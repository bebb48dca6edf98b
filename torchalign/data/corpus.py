"""Pairs of sequences, encoded once."""

import os
from collections.abc import Iterable, Iterator, Mapping, Set, Sized
from dataclasses import dataclass
from itertools import islice
from typing import Any

from torchalign.data.pairs import BARS, TAB, read_pairs
from torchalign.data.sequences import Encoder, Sequences, Text
from torchalign.data.text import PathLike
from torchalign.errors import InputError
from torchalign.progress import progress

BLOCK_PAIRS = 2048


@dataclass(frozen=True, repr=False, eq=False)
class Corpus:
    source: Sequences
    target: Sequences
    units: tuple[str, str]
    """How the strings of each side were split."""

    def __iter__(self) -> Iterator[tuple[list[str], list[str]]]:
        return ((self.source.symbols(k), self.target.symbols(k)) for k in range(len(self)))

    def __len__(self) -> int:
        return len(self.source.offsets) - 1

    def __repr__(self) -> str:
        return f"Corpus(pairs={len(self)})"


Pairs = Corpus | Iterable[tuple[Text, Text]]


def read_corpus(
    path: PathLike,
    target_path: PathLike | None = None,
    *,
    source_units: str = "word",
    target_units: str = "word",
    keep_blank: bool = True,
) -> Corpus:
    """Read and encode a file of pairs. Any model takes the result in place of a list of pairs.

    Args:
        path: lines of ``source ||| target`` or ``source<TAB>target``; ``-`` is standard input.
        target_path: the targets, if ``path`` holds only the sources.
        source_units: ``"word"`` splits at ASCII white space, and ``"char"`` into characters. They
            must be the model's units.
        target_units: likewise.
        keep_blank: read a blank line as a pair of empty sequences, so that results keep the
            file's line numbers.

    >>> import pathlib, tempfile, torchalign as ta
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "corpus.txt")
    ...     _ = path.write_text("the dog ||| le chien")
    ...     ta.read_corpus(path)
    Corpus(pairs=1)
    """
    pairs = read_pairs(path, target_path, BARS if source_units == target_units == "word" else TAB)
    return encode(pairs if keep_blank else filter(any, pairs), source_units, target_units)


def encode(pairs: Pairs, source_units: str, target_units: str) -> Corpus:
    """Encode pairs of strings or of token lists. A corpus is returned as it is."""
    if isinstance(pairs, str | os.PathLike):
        raise TypeError("expected (source, target) pairs; for a file, pass ta.read_corpus(path)")
    if isinstance(pairs, Corpus):
        if pairs.units != (source_units, target_units):
            raise InputError(
                f"the corpus was split into the units {pairs.units}, which are not the model's: "
                f"give read_corpus source_units={source_units!r}, target_units={target_units!r}"
            )
        return pairs
    source, target = Encoder(source_units), Encoder(target_units)
    rest, done = iter(pairs), 0
    with progress("reading", None, "pairs") as bar:
        while block := list(islice(rest, BLOCK_PAIRS)):
            if {*map(type, block)} != {tuple} or {*map(len, block)} != {2}:
                _check_pairs(block, done)
            sources, targets = zip(*block, strict=True)
            source.add(sources)
            target.add(targets)
            done += len(block)
            bar.update(len(block))
    return Corpus(source.finish(), target.finish(), (source_units, target_units))


def _check_pairs(items: list[Any], first: int) -> None:
    for index, item in enumerate(items, first):
        if isinstance(item, str | Mapping | Set) or not isinstance(item, Sized) or len(item) != 2:
            raise TypeError(f"expected (source, target) pairs, but item {index} is {item!r:.60}")
