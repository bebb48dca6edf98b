"""Word lists, pronouncing and bilingual dictionaries, and lists of typos."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from torchalign.data.text import PathLike, display_name, read_lines
from torchalign.errors import InputError

_COUNTED = re.compile(r".+[ ,;][0-9]+|[0-9]+ .+")
_OTHERWISE_PAIRED = re.compile(r'"?\w+"?(,|;| ?-> ?| ?\|\|\| ?)"?\w+"?')
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")


def read_word_list(path: PathLike) -> dict[str, float]:
    """Lines of ``word<TAB>count``, or words alone. The counts of a repeated word add up."""
    counts: dict[str, float] = defaultdict(float)
    for number, line in enumerate(read_lines(path), 1):
        word, _, count = line.rstrip(" \t").partition("\t")
        try:
            value = float(count or 1) if word or not count else 0
        except ValueError:
            value = 0
        if not 0 < value < math.inf:
            raise InputError(
                f"{display_name(path)}, line {number}: expected a word, and perhaps a tab and a "
                f"count above 0, but found {line[:60]!r}"
            )
        if word:
            counts[word.strip(" ")] += value
    if counts and all(map(_COUNTED.fullmatch, counts)):
        raise InputError(
            f"{display_name(path)}: put a tab before each count, after its word, not "
            f"{next(iter(counts))!r}"
        )
    if next(iter(counts), "").isdecimal() and 4 * sum("/" in x for x in counts) > len(counts):
        raise InputError(f"{display_name(path)} is a Hunspell dictionary: expand it with unmunch")
    return counts


def read_pronunciations(path: PathLike) -> Iterator[tuple[str, str]]:
    """Lines of a word and its phones, after a tab or, as in CMUdict and Kaldi, after spaces.

    The first entry decides which. Without tabs, CMUdict's comments and its ``(2)`` for a further
    pronunciation are passed over.
    """
    tabs = None
    for number, line in enumerate(read_lines(path), 1):
        if not (line := line.strip(" \t")) or line.startswith(";;;"):
            continue
        tabs = "\t" in line if tabs is None else tabs
        if tabs:
            word, _, phones = line.partition("\t")
        else:
            word, _, phones = line.partition(" # ")[0].partition(" ")
            word = _VARIANT.sub("", word)
        if not phones.strip(" ") or "\t" in phones:
            gap = "a tab" if tabs else "spaces"
            raise InputError(
                f"{display_name(path)}, line {number}: expected a word, {gap} "
                f"and its phones, but found {line[:60]!r}"
            )
        yield word.strip(" "), phones


def read_typos(path: PathLike) -> Iterator[Any]:
    """Pairs of a typo and its correction if the first entry has a tab, or else the lines."""
    paired = None
    for number, line in enumerate(read_lines(path), 1):
        fields = [x.strip(" ") for x in line.rstrip(" \t").split("\t")]
        if not any(fields):
            continue
        if paired is None and (found := _OTHERWISE_PAIRED.fullmatch(line.strip())):
            raise InputError(
                f"{display_name(path)}, line {number}: put a tab, not {found[1]!r}, between a typo "
                "and its correction; or give --text if this is text"
            )
        paired = len(fields) > 1 if paired is None else paired
        if len(fields) != 1 + paired or not all(fields):
            expected = "a typo, a tab and its correction" if paired else "no tab, as on the first"
            raise InputError(
                f"{display_name(path)}, line {number}: expected {expected}, but found "
                f"{line[:60]!r}. Give --text if this is text"
            )
        yield tuple(fields) if paired else line


def first_column(path: PathLike) -> Iterator[str]:
    return (line.partition("\t")[0].strip(" ") for line in read_lines(path))


def read_dictionary(path: PathLike) -> Iterator[tuple[str, str, float]]:
    """Lines of ``source<TAB>target``, perhaps with a weight; two words; or ``target @ source``."""
    for number, line in enumerate(read_lines(path), 1):
        if not (line := line.rstrip()):
            continue
        fields = line.split("\t") if "\t" in line else line.split(" @ ")[::-1]
        fields = line.split() if len(fields) == 1 and len(line.split()) == 2 else fields
        try:
            weight = float([*fields, "1"][2])
        except (IndexError, ValueError):
            weight = -1
        if not 0 <= weight <= 1 or not fields[0].strip():
            raise InputError(
                f"{display_name(path)}, line {number}: expected source<TAB>target, and perhaps a "
                f"tab and a weight from 0 to 1, but found {line[:60]!r}"
            )
        yield fields[0], fields[1], weight


def read_classes(path: PathLike) -> dict[str, str]:
    """Lines of a word and the name of its class, with a tab or spaces between, as from mkcls."""
    classes: dict[str, str] = {}
    for number, line in enumerate(read_lines(path), 1):
        if not (fields := re.findall(r"[^ \t]+", line)):
            continue
        where = f"{display_name(path)}, line {number}"
        if len(fields) != 2:
            raise InputError(f"{where}: expected word<TAB>class, but found {line[:60]!r}")
        if classes.setdefault(*fields) != fields[1]:
            raise InputError(f"{where}: {fields[0]!r} already has the class {classes[fields[0]]}")
    return classes
