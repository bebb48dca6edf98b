"""Ranks share the reading of a file: in each turn, each splits and encodes a few blocks of lines.

They exchange the ids, and every rank ends with just what it would have found alone.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from torchalign.data.corpus.encoded import Builder, Encoded
from torchalign.data.corpus.sequences import Encoder
from torchalign.data.formats.pairs import Pending
from torchalign.errors import InputError
from torchalign.process_group import ProcessGroup

BLOCKS = 4
"""For each rank in a turn. More of them even out the time that the ranks take."""


def turns(
    builder: Builder, blocks: Iterator[Pending], sides: Callable[[Any], tuple[list, list]]
) -> Iterator[None]:
    """Add the ``sides`` of each block to a builder, and pause after each turn."""
    rank, ranks = process_group = ProcessGroup(*builder.shard)
    if ranks == 1:
        for block in blocks:
            builder.add(*sides(block.split()))
            yield
        return
    encoders, sent = [Encoder(x) for x in builder.units], [1, 1]
    # For each rank and side: the shared id of each of that rank's own ids.
    ids = [[np.zeros(1, np.int32)] * 2 for _ in range(ranks)]

    def prepared(block: Pending) -> tuple[Encoded, list[list[str]]]:
        """In this rank's own ids, with the symbols that are new among them."""
        encoded = builder.encoded(encoders, *sides(block.split()))
        new = [x.symbols(first) for x, first in zip(encoders, sent, strict=True)]
        sent[:] = [first + len(x) for first, x in zip(sent, new, strict=True)]
        return encoded, new

    while True:
        checksums, own, fault = list[int](), [], None
        try:
            for k, block in enumerate(islice(blocks, BLOCKS * ranks)):
                checksums.append(_checksum(block.texts))
                own += [prepared(block)] if k % ranks == rank else []
        except InputError as error:
            fault = error
        lists, shares, faults = zip(*process_group.collect((checksums, own, fault)), strict=True)
        if found := [(len(x), k) for k, x in enumerate(lists) if faults[k]]:
            raise faults[min(found)[1]]
        if any(x != checksums for x in lists):
            raise InputError("the ranks have read different text: each needs the same whole corpus")
        if not checksums:
            return
        for number in range(len(checksums)):
            (encoded, new), known = shares[number % ranks][number // ranks], ids[number % ranks]
            for k, encoder in enumerate(builder.encoders):
                if new[k]:
                    known[k] = np.concatenate([known[k], encoder.lookup(new[k])])
                encoded[k] = known[k].take(encoded[k][0]), encoded[k][1]
            builder.add_encoded(encoded)
        yield


def _checksum(texts: Iterable[str | None]) -> int:
    return zlib.crc32("\n".join(x or "" for x in texts).encode("utf-8", "surrogatepass"))
