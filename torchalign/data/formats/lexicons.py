"""Word lists, pronouncing and bilingual dictionaries, and lists of typos."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from torchalign.data.formats.layout import PathLike
from torchalign.data.formats.tables import Width, misfit, read_rows
from torchalign.data.io.text import display_name
from torchalign.errors import InputError

_ONE_OR_TWO = Width(1, 2)
_WITH_COUNT, _WITH_WEIGHT = Width(1, 2, numeric=True), Width(1, 3, numeric=True)
_COUNTED = re.compile(r".+[ ,;][0-9]+|[0-9]+ .+")
_OTHERWISE_PAIRED = re.compile(r'"?\w+"?(,|;| ?-> ?| ?\|\|\| ?)"?\w+"?')
_CELL, _FIELD = re.compile(r"[^ \t](?:[^\t]*[^ \t])?"), re.compile(r"[^ \t]+")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")


def read_word_list(path: PathLike) -> dict[str, float]:
    """Lines of ``word<TAB>count``, or words alone. The counts of a repeated word add up."""
    counts: dict[str, float] = defaultdict(float)
    for number, line in read_rows(path, _WITH_COUNT):
        word, _, count = line.rstrip(" \t").partition("\t")
        try:
            value = float(count or 1) if word or not count else 0
        except ValueError:
            value = 0
        if not 0 < value < math.inf:
            expected = "a word, and perhaps a tab and a count above 0"
            raise misfit(path, number, line, expected, _WITH_COUNT)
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
    for number, line in read_rows(path, _ONE_OR_TWO):
        if not (line := line.strip(" \t")) or line.startswith(";;;"):
            continue
        tabs = "\t" in line if tabs is None else tabs
        if tabs:
            word, _, phones = line.partition("\t")
        else:
            word, _, phones = line.partition(" # ")[0].partition(" ")
            word = _VARIANT.sub("", word)
        if not phones.strip(" ") or "\t" in phones:
            expected = f"a word, {'a tab' if tabs else 'spaces'} and its phones"
            raise misfit(path, number, line, expected, _ONE_OR_TWO)
        yield word.strip(" "), phones


def read_typos(path: PathLike) -> Iterator[Any]:
    """Pairs of a typo and its correction if the first entry has a tab, or else the lines."""
    paired = None
    for number, line in read_rows(path, _ONE_OR_TWO):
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
            error = misfit(path, number, line, "a typo, a tab and its correction", _ONE_OR_TWO)
            if not paired:
                place = f"{display_name(path)}, line {number}"
                error = InputError(f"{place} has a tab, but the first entry has none")
            raise InputError(f"{error}. Give --text if this is text")
        yield tuple(fields) if paired else line


def first_column(path: PathLike) -> Iterator[str]:
    return (line.partition("\t")[0].strip(" ") for _, line in read_rows(path, Width(1, None)))


def read_dictionary(path: PathLike) -> Iterator[tuple[str, str, float]]:
    """Lines of ``source<TAB>target``, perhaps with a weight; two words; or ``target @ source``."""
    for number, line in read_rows(path, _WITH_WEIGHT):
        if not (line := line.rstrip()):
            continue
        fields = line.split("\t") if "\t" in line else line.split(" @ ")[::-1]
        fields = line.split() if len(fields) == 1 and len(line.split()) == 2 else fields
        try:
            weight = float([*fields, "1"][2])
        except (IndexError, ValueError):
            weight = -1
        if not 0 <= weight <= 1 or not fields[0].strip():
            expected = "source<TAB>target, and perhaps a tab and a weight from 0 to 1"
            raise misfit(path, number, line, expected, _WITH_WEIGHT)
        yield fields[0], fields[1], weight


def read_classes(path: PathLike) -> dict[str, str]:
    """Lines of a word and the name of its class, with a tab or spaces between, as from mkcls."""
    classes: dict[str, str] = {}
    for number, line in read_rows(path, _ONE_OR_TWO):
        if not (fields := (_CELL if "\t" in line.strip() else _FIELD).findall(line)):
            continue
        if len(fields) != 2:
            raise misfit(path, number, line, "word<TAB>class", _ONE_OR_TWO)
        if classes.setdefault(*fields) != fields[1]:
            where = f"{display_name(path)}, line {number}"
            raise InputError(f"{where}: {fields[0]!r} already has the class {classes[fields[0]]}")
    return classes
