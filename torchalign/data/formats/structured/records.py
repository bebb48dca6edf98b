"""What the readers hand on, and the first records, which show a file's languages or fields."""

from collections.abc import Generator, Iterator
from itertools import chain
from typing import Any

SAMPLE_RECORDS, SAMPLE_CHARACTERS = 1000, 1 << 22

Records = Iterator[tuple[int, Any]]
"""Each record's line, and what it holds: None if it is blank or skipped."""


def sampled(
    records: Records,
) -> Generator[tuple[int, None], None, tuple[list[tuple[int, Any]], Records]]:
    """Yields the blank records at the start. Returns a sample, and the records from its first."""
    taken, size = list[tuple[int, Any]](), 0
    for number, record in records:
        if not (taken or record):
            yield number, None
            continue
        taken.append((number, record))
        size += len(str(record))
        if len(taken) >= SAMPLE_RECORDS or size >= SAMPLE_CHARACTERS:
            break
    return [x for x in taken if x[1]], chain(taken, records)
