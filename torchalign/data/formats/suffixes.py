"""The format that the name of a file promises."""

import re

_SUFFIX = re.compile(r"\.(\w+?)(?:\.(?:gz|bz2|xz))?$")
SUFFIXES = {
    "tmx": ("tmx", "xml"),
    "xliff": ("xlf", "xliff", "xml"),
    "jsonl": ("jsonl", "ndjson", "json"),
    "json": ("json",),
    "parquet": ("parquet",),
    "csv": ("csv", "txt"),
    "tsv": ("tsv", "txt"),
    "text": ("txt",),
}
"""Those that suit each format. A suffix that is not listed here promises nothing."""
_PROMISING = {"xlsx", "xls", "ods", *(x for own in SUFFIXES.values() for x in own)}


def suffix_of(path: str | None) -> str | None:
    """In lower case, and before that of any compression."""
    return found[1] if (found := _SUFFIX.search((path or "").lower())) else None


def promises_other(path: str | None, kind: str) -> bool:
    """Whether a file of this format would belie its name."""
    return suffix_of(path) in _PROMISING - {*SUFFIXES[kind]}
