"""What is known before training: a dictionary, the links of some pairs, or an earlier model.

Each becomes counts of links between words, which every M step adds to those of the corpus.
"""

import os
import zlib
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.data.corpus.encoded import Corpus
from torchalign.data.corpus.link_table import LinkTable
from torchalign.data.corpus.ranges import ranges
from torchalign.data.corpus.sequences import Sequences, encode_sequences
from torchalign.data.formats.lexicons import read_dictionary
from torchalign.data.formats.links import of_pair
from torchalign.data.io.layout import PathLike, flag
from torchalign.data.io.text import display_name
from torchalign.errors import InputError, on_command_line, warn
from torchalign.kernels.specs.batch import SOURCE_BITS
from torchalign.process_group import ProcessGroup

WEIGHT = 2.0
"""An entry of a dictionary, or a known link, counts as so many links of the corpus."""

Entry = tuple[str, str, float]
Dictionary = PathLike | Mapping[str, str | Iterable[str]] | Iterable[Sequence[Any]]
KnownLinks = PathLike | Iterable[Iterable[Sequence[Any]]]


class Counts(NamedTuple):
    """Links between words. The lists have the source, then the target."""

    words: list[tuple[str, ...]]
    ids: list[NDArray]
    """For each link, the places of its words in those lists."""
    links: NDArray
    frequencies: list[NDArray] | None = None
    """Of the words, in the text that had these links. By default it had no other tokens."""

    def checksum(self) -> int:
        parts: list[NDArray] = [x.astype(np.int64) for x in self.ids]
        parts.append(self.links.astype(np.float32))
        return zlib.crc32(b"".join([ascii(self.words).encode(), *(x.tobytes() for x in parts)]))


class Prior(NamedTuple):
    """All such counts, in the ids of a corpus."""

    keys: Tensor
    links: Tensor
    frequencies: list[Tensor]


def gathered(
    corpus: Corpus, init: Counts | None, dictionary: Dictionary | None, links: KnownLinks | None
) -> dict[str, Counts | None]:
    """By the name of the argument that gave them."""
    if init is not None:
        warn_if_reversed(corpus, [{*x} for x in init.words])
    return {
        "init": init,
        "dictionary": None if dictionary is None else of_dictionary(dictionary, corpus),
        "links": None if links is None else of_links(links, corpus),
    }


def combined(corpus: Corpus, known: Sequence[Counts]) -> tuple[Corpus, Prior]:
    """The corpus, whose vocabularies gain the words that it lacks, and the sum of the counts."""
    corpus = corpus.with_symbols(*([y for x in known for y in x.words[k]] for k in (0, 1)))
    vocabularies = corpus.source.vocabulary, corpus.target.vocabulary
    keys, frequencies = [np.zeros(0, np.int64)], [np.zeros(len(x)) for x in vocabularies]
    for counts in known:
        ids = [x.lookup(y).long().numpy() for x, y in zip(vocabularies, counts.words, strict=True)]
        keys.append(ids[1][counts.ids[1]] << SOURCE_BITS | ids[0][counts.ids[0]])
        for k, total in enumerate(frequencies):
            own = counts.frequencies[k] if counts.frequencies else None
            own = np.bincount(counts.ids[k], counts.links, len(ids[k])) if own is None else own
            np.add.at(total, ids[k], own)
    distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
    links = np.bincount(places, np.concatenate([[], *(x.links for x in known)]), len(distinct))
    whole = [torch.from_numpy(np.ceil(x - 1e-6)).long() for x in frequencies]
    return corpus, Prior(torch.from_numpy(distinct), torch.from_numpy(links).double(), whole)


def entries_of(dictionary: Dictionary) -> list[Entry]:
    """From a file, a mapping, or items (source, target) that may go on with a weight."""
    if isinstance(dictionary, str | os.PathLike):
        return [*read_dictionary(dictionary)]
    if isinstance(dictionary, Mapping):
        listed = ((x, [y] if isinstance(y, str) else y) for x, y in dictionary.items())
        dictionary = [(x, y) for x, several in listed for y in several]
    entries: list[Entry] = []
    entry: Any
    for entry in dictionary:
        fields: list[Any] = [*entry, 1.0, None, None]
        source, target, weight = fields[:3]
        if isinstance(entry, str) or not (isinstance(source, str) and isinstance(target, str)):
            raise TypeError(f"a dictionary holds pairs of strings, but got {entry!r:.60}")
        if not 0 <= weight <= 1:
            raise InputError(f"a dictionary's weights are from 0 to 1, but got {entry!r:.60}")
        entries.append((source, target, weight))
    return entries


def word_pairs(sides: list[Sequences], entries: list[Entry]) -> tuple[list[NDArray], NDArray]:
    """The ids of the pairs of words in encoded entries, which share their entry's weight."""
    n, m = (np.diff(x.offsets) for x in sides)
    entry = np.arange(len(n)).repeat(n * m)
    places = np.divmod(ranges(0, n * m), m[entry])
    ids = [x.ids[x.offsets[entry] + k].astype(np.int64) for x, k in zip(sides, places, strict=True)]
    return ids, np.array([x[2] for x in entries])[entry] / (n * m)[entry]


def of_dictionary(dictionary: Dictionary, corpus: Corpus) -> Counts:
    """A word's several translations count for less each."""
    entries = entries_of(dictionary)
    sides = [encode_sequences([str(x[k]) for x in entries], corpus.units[k]) for k in (0, 1)]
    ids, links = word_pairs(sides, entries)
    words = [x.vocabulary.symbols for x in sides]
    totals = [np.bincount(x, links).clip(1)[x] for x in ids]
    _check_direction(words, ids, corpus, dictionary)
    return Counts(words, ids, WEIGHT * links / np.sqrt(totals[0] * totals[1]))


def _check_direction(
    words: list[tuple[str, ...]], ids: list[NDArray], corpus: Corpus, given: Any
) -> None:
    known = [{x.casefold() for x in y.vocabulary.symbols} for y in (corpus.source, corpus.target)]

    def matches(sides: list[set[str]]) -> int:
        source, target = (
            np.array([word.casefold() in side for word in own])[x]
            for own, side, x in zip(words, sides, ids, strict=True)
        )
        return int(np.count_nonzero(source & target))

    straight, turned = matches(known), matches(known[::-1])
    if turned > 2 * straight:
        advice = "Exchange its sides"
        if isinstance(given, str) and on_command_line.get():
            advice = f"Name its source first, as in {flag(given, 'columns', ['en', 'fr'])}, or 2,1"
        warn(f"the dictionary seems to run from the target to the source. {advice}")
    elif not straight:
        warn("none of the dictionary's entries has both of its words in the corpus")


def warn_if_reversed(corpus: Corpus, vocabularies: Sequence[Container[str]]) -> None:
    """Of a model that knows each side's words better as those of the other side."""
    sides = corpus.source.vocabulary.symbols, corpus.target.vocabulary.symbols

    def known(own: Sequence[Container[str]]) -> int:
        return sum(word in x for x, words in zip(own, sides, strict=True) for word in words[1:])

    if known(vocabularies[::-1]) > 2 * known(vocabularies) + 4:
        warn("the model seems to run from this text's target to its source: exchange the sides")


def of_links(links: KnownLinks, corpus: Corpus) -> Counts:
    """From the links of the corpus's first pairs. A word's several links share their weight."""
    if isinstance(links, str | os.PathLike):
        name, table = display_name(links), LinkTable.read(links, possible=False)
    else:
        lists: Any = ([y[:2] for y in of_pair(x, possible=False)] for x in links)
        name, table = "links", LinkTable.of(lists)
    if table.size > corpus.whole.pairs:
        found = f"{table.size:,} lines, but the corpus has only {corpus.whole.pairs:,} pairs"
        raise InputError(f"{name} has {found}")
    (rank, ranks), sides = corpus.shard, (corpus.source, corpus.target)
    table = table.select(table.pairs % ranks == rank)
    pairs, process_group = table.pairs // ranks, ProcessGroup(*corpus.shard)
    n, m = (x.offsets[pairs + 1] - x.offsets[pairs] for x in sides)
    outside = np.flatnonzero((table.sources >= n) | (table.targets >= m))[:1]
    faults = process_group.collect([[x[k] for x in (*table[1:4], n, m)] for k in outside])
    for pair, i, j, height, width in sorted(x for own in faults for x in own):
        raise InputError(
            f"{name}, line {pair + 1}: the link {i}-{j} is outside its pair, which has {height} "
            f"and {width} words. Links count from 0, and have the source first"
        )
    tokens = [x.offsets[pairs] + k for x, k in zip(sides, table[2:4], strict=True)]
    shares = 1 / np.maximum(*(np.bincount(x)[x] for x in tokens))
    own = *(x.ids[k] for x, k in zip(sides, tokens, strict=True)), shares, table.pairs
    *columns, order = map(np.concatenate, zip(*process_group.collect(own), strict=True))
    *ids, shares = (x[order.argsort(kind="stable")] for x in columns)
    return Counts([x.vocabulary.symbols for x in sides], ids, WEIGHT * shares)
