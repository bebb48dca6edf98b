"""Taking a stream a block at a time."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeVar

_Item = TypeVar("_Item")


def in_blocks(items: Iterable[_Item], size: int = 1 << 16) -> Iterator[list[_Item]]:
    rest = iter(items)
    while block := [*islice(rest, size)]:
        yield block
