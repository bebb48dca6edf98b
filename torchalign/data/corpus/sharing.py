"""Ranks share the reading of a file: in each turn, each splits and encodes one block of lines.

They exchange the ids, and every rank ends with just what it would have found alone.
"""

import zlib
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from torchalign.data.corpus.encoded import Builder, Encoded
from torchalign.data.corpus.sequences import Encoder
from torchalign.data.formats.pairs import Pending
from torchalign.errors import InputError
from torchalign.process_group import ProcessGroup


def turns(
    builder: Builder, blocks: Iterator[Pending], sides: Callable[[Any], tuple[list, list]]
) -> Iterator[None]:
    """Add the ``sides`` of each block to a builder, and pause after each turn."""
    process_group = ProcessGroup(*builder.shard)
    if process_group.ranks == 1:
        for block in blocks:
            builder.add(*sides(block.split()))
            yield
        return
    encoders, sent = [Encoder(x) for x in builder.units], [1, 1]
    translations = [[np.zeros(1, np.int32)] * 2 for _ in range(process_group.ranks)]

    def own_part() -> tuple[list[int], Encoded | None, list[list[str]]]:
        turn = [*islice(blocks, process_group.ranks)]
        checksums = [_checksum(x.lines) for x in turn]
        if len(turn) <= process_group.rank:
            return checksums, None, []
        encoded = builder.encoded(encoders, *sides(turn[process_group.rank].split()))
        new = [x.symbols(first) for x, first in zip(encoders, sent, strict=True)]
        sent[:] = [first + len(x) for first, x in zip(sent, new, strict=True)]
        return checksums, encoded, new

    while True:
        try:
            own: Any = own_part()
        except InputError as error:
            own = error
        parts = process_group.collect(own)
        for fault in (x for x in parts if isinstance(x, InputError)):
            raise fault
        if any(x[0] != own[0] for x in parts):
            raise InputError("the ranks have read different text: each needs the same whole corpus")
        if not own[0]:
            return
        for (_, encoded, new), known in zip(parts[: len(own[0])], translations, strict=False):
            for k, encoder in enumerate(builder.encoders):
                if new[k]:
                    known[k] = np.concatenate([known[k], encoder.lookup(new[k])])
                encoded[k] = known[k].take(encoded[k][0]), encoded[k][1]
            builder.add_encoded(encoded)
        yield


def _checksum(lines: list[str]) -> int:
    return zlib.crc32("\n".join(lines).encode("utf-8", "surrogatepass"))
