"""Pairs of sequences, encoded once."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set, Sized
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.sequences import WORDS, Encoder, Sequences, Text
from torchalign.data.corpus.store import Spool, Store
from torchalign.data.corpus.vocabulary import Vocabulary
from torchalign.data.io.blocks import in_blocks
from torchalign.errors import InputError
from torchalign.progress import progress
from torchalign.ranks import Shard

BLOCK_PAIRS = 1 << 18
BLOCK_SYMBOLS = 1 << 24
"""A block ends once each rank has either of these. Nothing larger is sorted or copied at once."""
LISTED = 8


@dataclass
class OneSided:
    """The pairs that have symbols on one side alone."""

    pairs: int = 0
    symbols: int = 0
    first: list[int] = field(default_factory=list)
    """The numbers of the first few, from 1."""


@dataclass
class Whole:
    """What every rank knows of the whole corpus. Lists have the source, then the target."""

    pairs: int = 0
    two_sided: int = 0
    cells: int = 0
    counts: list[NDArray] = field(default_factory=lambda: [np.zeros(1, np.int64)] * 2)
    """How often each symbol occurs."""
    one_sided: list[OneSided] = field(default_factory=lambda: [OneSided(), OneSided()])
    bounds: list[int] = field(default_factory=lambda: [0])
    """Where each block begins, and where the last one ends."""
    digest: str = ""

    @property
    def symbols(self) -> list[int]:
        return [int(x.sum()) for x in self.counts]


@dataclass(frozen=True, repr=False, eq=False)
class Corpus:
    """Pairs that `read_corpus` has read and encoded. Models take it in place of a list of pairs.

    It has a length, and iterating gives each pair as two lists of symbols. If several ranks share a
    corpus, each holds only its own pairs.

    >>> import pathlib, tempfile, torchalign as ta
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "corpus.txt")
    ...     _ = path.write_text("the dog ||| le chien")
    ...     list(ta.read_corpus(path))
    [(['the', 'dog'], ['le', 'chien'])]
    """

    source: Sequences
    target: Sequences
    units: tuple[str, str]
    """How the strings of each side were split."""
    whole: Whole
    shard: Shard
    store: Store
    texts: tuple[tuple[NDArray, NDArray], ...] = ()
    """If they were kept, each side's strings in UTF-8, and where each begins."""

    def text(self, side: int, index: int) -> str:
        letters, offsets = self.texts[side]
        return (
            letters[offsets[index] : offsets[index + 1]].tobytes().decode("utf-8", "surrogatepass")
        )

    def blocks(self) -> Iterator[tuple[int, int]]:
        """The start and stop of each block. Every rank has equally many, perhaps empty."""
        return pairwise(map(self.shard.before, self.whole.bounds))

    def in_vocabularies(self, source: Any, target: Any) -> "Corpus":
        return replace(
            self, source=self.source.in_vocabulary(source), target=self.target.in_vocabulary(target)
        )

    def with_symbols(self, source: Iterable[str], target: Iterable[str]) -> "Corpus":
        """With more symbols, which do not occur, after those of its vocabularies."""
        sides, counts = [], []
        for k, (side, more) in enumerate([(self.source, source), (self.target, target)]):
            vocabulary = Vocabulary(dict.fromkeys([*side.vocabulary.symbols, *more]))
            sides.append(side._replace(vocabulary=vocabulary))
            counts.append(np.pad(self.whole.counts[k], (0, len(vocabulary) - len(side.vocabulary))))
        whole = replace(self.whole, counts=counts)
        return replace(self, source=sides[0], target=sides[1], whole=whole)

    def reserving(self, size: int) -> "Corpus":
        """With so many bytes fewer for its batches, if the user has set its budget."""
        store = self.store.fork()
        store.used += size * (store.memory is not None)
        return replace(self, store=store)

    def _as_strings(self) -> list[tuple[str, str]]:
        """The pairs, with a space between words and nothing between characters."""
        source, target = (" " * (x in WORDS) for x in self.units)
        return [(source.join(x), target.join(y)) for x, y in self]

    def __iter__(self) -> Iterator[tuple[list[str], list[str]]]:
        return ((self.source.symbols(k), self.target.symbols(k)) for k in range(len(self)))

    def __len__(self) -> int:
        return len(self.source.offsets) - 1

    def __repr__(self) -> str:
        return f"Corpus(pairs={len(self)})"


Pairs = Corpus | Iterable[tuple[Text, Text]]
Encoded = list[tuple[NDArray, NDArray]]
"""A block's ids and lengths: of each side's symbols and then, if they are kept, of its bytes."""


class Builder:
    """Takes all pairs, so that every rank has the same vocabularies, and keeps one shard."""

    def __init__(
        self, units: tuple[str, str], shard: Shard, store: Store, texts: bool = False
    ) -> None:
        self.units, self.shard, self._store, self._texts = units, shard, store, texts
        self.encoders = [Encoder(x) for x in units]
        types = [np.int32] * 2 + [np.uint8] * 2 * texts
        self._ids = [Spool(store, np.zeros(0, x)) for x in types]
        self._offsets = [Spool(store, np.zeros(1, np.int64)) for _ in types]
        self._kept, self._block_symbols = [0] * len(types), 0
        self._hashes = [hashlib.sha256() for _ in range(4)]
        self.whole = Whole()

    def add(self, sources: Sequence[Text], targets: Sequence[Text]) -> None:
        self.add_encoded(self.encoded(self.encoders, sources, targets))

    def encoded(self, encoders: list[Encoder], *sides: Sequence[Any]) -> Encoded:
        found = [x.encode(y) for x, y in zip(encoders, sides, strict=True)]
        for side in sides if self._texts else ():
            texts = [x.strip(" \t").encode("utf-8", "surrogatepass") for x in side]
            lengths = np.fromiter(map(len, texts), np.int64, len(texts))
            found.append((np.frombuffer(b"".join(texts), np.uint8), lengths))
        return found

    def add_encoded(self, sides: Encoded) -> None:
        whole, (rank, ranks), count = self.whole, self.shard, len(sides[0][1])
        mine = np.arange(whole.pairs, whole.pairs + count) % ranks == rank
        for side, (ids, lengths) in enumerate(sides):
            if side < 2:
                self._note(side, ids, lengths, sides[1 - side][1])
            self._ids[side].append(ids if ranks == 1 else ids[mine.repeat(lengths)])
            self._offsets[side].append(self._kept[side] + lengths[mine].cumsum())
            self._kept[side] += int(lengths[mine].sum())
        whole.pairs += count
        whole.cells += int(sides[0][1] @ sides[1][1])
        whole.two_sided += int(np.count_nonzero(sides[0][1] * sides[1][1]))
        full = whole.pairs - whole.bounds[-1] >= BLOCK_PAIRS * ranks
        if full or self._block_symbols >= BLOCK_SYMBOLS * ranks:
            whole.bounds.append(whole.pairs)
            self._block_symbols = 0

    def finish(self) -> Corpus:
        whole, vocabularies = self.whole, [x.vocabulary() for x in self.encoders]
        if whole.bounds[-1] < whole.pairs:
            whole.bounds.append(whole.pairs)
        parts = [x.digest() for x in self._hashes] + [x.to_bytes() for x in vocabularies]
        whole.digest = hashlib.sha256(b"".join(parts)).hexdigest()
        columns = [(x.finish(), y.finish()) for x, y in zip(self._ids, self._offsets, strict=True)]
        source, target = (Sequences(x, *y) for x, y in zip(vocabularies, columns, strict=False))
        return Corpus(source, target, self.units, whole, self.shard, self._store, (*columns[2:],))

    def _note(self, side: int, ids: NDArray, lengths: NDArray, others: NDArray) -> None:
        whole, one_sided = self.whole, self.whole.one_sided[side]
        counts = np.bincount(ids, minlength=len(whole.counts[side]))
        counts[: len(whole.counts[side])] += whole.counts[side]
        whole.counts[side] = counts
        alone = np.flatnonzero((lengths > 0) & (others == 0))
        one_sided.pairs += len(alone)
        one_sided.symbols += int(lengths[alone].sum())
        one_sided.first = [*one_sided.first, *(whole.pairs + 1 + alone[:LISTED]).tolist()][:LISTED]
        self._hashes[side].update(ids.data)
        self._hashes[2 + side].update(lengths.data)
        self._block_symbols += len(ids)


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
    builder = Builder((source_units, target_units), Shard(), Store())
    with progress("reading", None, "pairs") as bar:
        for block in in_blocks(pairs, 8192):
            if {*map(type, block)} != {tuple} or {*map(len, block)} != {2}:
                _check_pairs(block, builder.whole.pairs)
            # `zip` would keep an iterator for each pair, which sets off the garbage collector.
            sides = [*chain.from_iterable(block)]
            builder.add(sides[::2], sides[1::2])
            bar.update(len(block))
    return builder.finish()


def _check_pairs(items: list[Any], first: int) -> None:
    for index, item in enumerate(items, first):
        if isinstance(item, str | Mapping | Set) or not isinstance(item, Sized) or len(item) != 2:
            raise TypeError(f"expected (source, target) pairs, but item {index} is {item!r:.60}")
