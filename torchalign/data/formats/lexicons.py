"""Pronouncing and bilingual dictionaries, word classes, and lists of typos."""

import re
from collections.abc import Iterator
from typing import Any

from torchalign.data.formats import ipa
from torchalign.data.formats.structured import FORMATS
from torchalign.data.formats.tables import Width, misfit, read_rows
from torchalign.data.io.layout import PathLike, flag, format_of, layout_of
from torchalign.data.io.text import display_name
from torchalign.errors import InputError, warn

_ONE_OR_TWO = Width(1, 2)
_WITH_WEIGHT = Width(1, 3, numeric=True, formats=FORMATS)
_PRONUNCIATIONS = Width(1, 6, formats=("tsv", "cmudict", "weighted", "ipa"))
_OTHERWISE_PAIRED = re.compile(r'"?\w+"?(,|;| ?-> ?| ?\|\|\| ?)"?\w+"?')
_CELL, _FIELD = re.compile(r"[^ \t](?:[^\t]*[^ \t])?"), re.compile(r"[^ \t]+")
_WEIGHTS = re.compile(r"^(?:[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?[ \t]+){1,4}")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")


def read_pronunciations(path: PathLike) -> Iterator[tuple[str, str]]:
    """Lines of a word and its phones, after a tab or, as in CMUdict and Kaldi, after spaces.

    The first entry, or most, decide. Without tabs, CMUdict's comments and its ``(2)`` for a further
    pronunciation are passed over. So are probabilities before the phones, if every entry has them.
    IPA between slashes or brackets, or with no spaces at all, is split into phones.
    """
    rows = [(k, x.strip(" \t")) for k, x in read_rows(path, _PRONUNCIATIONS)]
    rows = [(k, x) for k, x in rows if x and not x.startswith(";;;")]
    named, with_tabs = format_of(path), ["\t" in x for _, x in rows]
    tabs, entries = any(with_tabs[:1]) or 2 * sum(with_tabs) > len(rows), []
    tabs = {"tsv": True, "cmudict": False}.get(named or "", tabs)
    for _, line in rows:
        word, _, rest = line.partition("\t") if tabs else line.partition(" # ")[0].partition(" ")
        rest = rest.replace("\xa0", " ").strip(" ")
        entries.append((word.strip(" ") if tabs else _VARIANT.sub("", word), rest))
    if tabs and layout_of(path).columns is None and _are_swapped(entries):
        advice = f"If they do, pass {flag(path, 'columns', [2, 1])}"
        warn(f"{display_name(path)}: the phones seem to come before the words. {advice}")
    weights = [_WEIGHTS.match(rest) for _, rest in entries]
    fractions = any(x and ("." in x[0] or "\t" in x[0]) for x in weights)
    if named == "weighted" or (named in (None, "ipa") and all(weights) and fractions):
        warn(f"{display_name(path)}: the numbers before the phones are weights, and are not used")
        entries = [(word, _WEIGHTS.sub("", rest)) for word, rest in entries]
    printed = ipa.split(entries, named)
    for (number, line), (word, phones), own in zip(rows, entries, printed, strict=True):
        if not phones or "\t" in phones:
            expected = f"a word, {'a tab' if tabs else 'spaces'} and its phones"
            raise misfit(path, number, line, expected, _ONE_OR_TWO)
        yield from ((word, x) for x in own)


def _are_swapped(entries: list[tuple[str, str]]) -> bool:
    """Whether most first cells look like pronunciations, and few second cells do."""
    sample = entries[:: len(entries) // 200 + 1]
    first, second = (
        sum(" " in x[k] or bool(ipa.enclosed(x[k])) or ipa.is_ipa([x[k]]) for x in sample)
        for k in (0, 1)
    )
    return 2 * first > len(sample) > 4 * second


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
