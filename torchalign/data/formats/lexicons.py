"""Word lists, pronouncing and bilingual dictionaries, and lists of typos."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import dropwhile
from typing import Any

from torchalign.data.formats import ipa
from torchalign.data.formats.guessing import is_name
from torchalign.data.formats.layout import PathLike, flag, format_of, layout_of
from torchalign.data.formats.structured import FORMATS
from torchalign.data.formats.tables import Width, misfit, read_rows
from torchalign.data.io.text import display_name
from torchalign.errors import InputError, warn

WORD_LISTS = "counts", "hunspell"
_ONE_OR_TWO = Width(1, 2)
_WITH_COUNT = Width(1, 2, numeric=True, formats=WORD_LISTS)
_WITH_WEIGHT = Width(1, 3, numeric=True, formats=FORMATS)
_PRONUNCIATIONS = Width(1, 6, formats=("tsv", "cmudict", "weighted", "ipa"))
_COUNTED = re.compile(r".+[ ,;][0-9]+(?:\.[0-9]+)?|[0-9]+ .+")
_OTHERWISE_PAIRED = re.compile(r'"?\w+"?(,|;| ?-> ?| ?\|\|\| ?)"?\w+"?')
_CELL, _FIELD = re.compile(r"[^ \t](?:[^\t]*[^ \t])?"), re.compile(r"[^ \t]+")
_COMMENT, _FLAGGED = re.compile(r"(#|//|%)\s"), re.compile(r"[^\s/]+/\S")
_SURELY_FLAGGED = re.compile(r"[^\s/]*[^\s/A-Z0-9]/[A-Z][A-Z0-9]*")
_FLAGS = re.compile(r"(?<!\\)/|\t| [a-z]{2}:")
_SPACED_COUNT = re.compile(r"\s*(?P<word>\S+(?: \S+)?)[ \t]+(?P<count>[0-9][0-9.,]*)\s*")
_COUNT_FIRST = re.compile(r"\s*(?P<count>[0-9]+)[ \t]+(?P<word>\S*[^\s0-9.,]\S*)\s*")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}([.,][0-9]{3})+")
_WEIGHTS = re.compile(r"^(?:[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?[ \t]+){1,4}")
_TOTAL = re.compile(r"(grand )?(total|sum):?\t", re.IGNORECASE)
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")


def read_word_list(path: PathLike) -> dict[str, float]:
    """Words alone, or each with a count; or a Hunspell list. A repeated word's counts add up."""
    counts: dict[str, float] = defaultdict(float)
    rows = word_rows(path, [*read_rows(path, _WITH_COUNT)])
    _check_counts(path, rows)
    if _ends_in_total(rows):
        warn(f"{display_name(path)}, line {rows.pop()[0]} sums the counts, and is left out")
    for number, line in rows:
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
    if counts and format_of(path) != "plain" and all(map(_COUNTED.fullmatch, counts)):
        raise InputError(
            f"{display_name(path)}: put a tab before each count, after its word, not "
            f"{next(iter(counts))!r}"
        )
    return counts


def word_rows(path: PathLike, rows: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """The lines of a word list in any usual form, as a word and perhaps a tab and its count."""
    name, rows = display_name(path), [(k, x) for k, x in rows if x.strip()]
    if (named := format_of(path)) == "plain":
        return rows
    body = [*dropwhile(lambda row: _COMMENT.match(row[1]), rows)]
    sized = bool(body) and body[0][1].strip().isdecimal()
    flagged = sized and any(_FLAGGED.match(x) for _, x in body)
    flagged = flagged or 2 * sum(bool(_SURELY_FLAGGED.fullmatch(x)) for _, x in body) > len(body)
    if named == "hunspell" or (not named and flagged):
        warn(
            f"{name} is a Hunspell dictionary, and only its stems are read; unmunch adds the forms"
        )
        stems = ((k, _FLAGS.split(x)[0]) for k, x in body[sized:] if x[0] not in "\t #/")
        return [(k, x.replace("\\/", "/")) for k, x in stems]
    if len(body) > 1 and all(map(is_name, re.split(r"[ \t]+", body[0][1].strip()))):
        body = body[_SPACED_COUNT.fullmatch(body[1][1]) is not None :]
    elif _under_a_header([x for _, x in body]):
        advice = f"if it is data, pass {flag(path, 'input_format', 'plain')}"
        warn(f"{name}, line {body[0][0]}: {body.pop(0)[1][:60]!r} is taken for a header; {advice}")
    for pattern in _SPACED_COUNT, _COUNT_FIRST:
        found = [(k, pattern.fullmatch(x)) for k, x in body]
        distinct = len({x["word"] for _, x in found if x})  # unlike "Room 101", "Room 102"
        if body and all(x for _, x in found) and (named or distinct > len(found) / 2):
            return [(k, f"{x['word']}\t{x['count']}") for k, x in found if x]
        odd = [row for row, (_, x) in zip(body, found, strict=True) if not x]
        if distinct >= max(0.75 * len(body), 3) and not any("\t" in x for _, x in body):
            error = misfit(path, *odd[0], "a word and its count, as on most lines", _WITH_COUNT)
            plain = flag(path, "input_format", "plain")
            raise InputError(f"{error}. If the numbers are part of the words, pass {plain}")
    if named and body:
        raise misfit(path, *odd[0], "a word and its count", _WITH_COUNT)
    return rows


def _under_a_header(lines: list[str]) -> bool:
    """Whether two names in any language stand above distinct words with counts after a space."""
    if len(lines) < 3 or [x.isalpha() for x in lines[0].split(" ")] != [True, True]:
        return False
    found = [_SPACED_COUNT.fullmatch(x) for x in lines[1:]]
    return all(found) and len({x["word"] for x in found if x}) == len(found)


def _ends_in_total(rows: list[tuple[int, str]]) -> bool:
    if len(rows) < 3 or not _TOTAL.match(rows[-1][1]):
        return False
    counts = [x.partition("\t")[2].strip() for _, x in rows]
    whole = all(x.isdecimal() and len(x) < 20 for x in counts)
    return whole and sum(map(int, counts[:-1])) == int(counts[-1])


def _check_counts(path: PathLike, rows: list[tuple[int, str]]) -> None:
    counts = [x.rstrip().partition("\t")[2].strip() for _, x in rows]
    grouped = [k for k, x in enumerate(counts) if "." in x or "," in x]
    fractions = len(grouped) == len(counts) and not any("," in x for x in counts)
    if grouped and not fractions and all(_THOUSANDS.fullmatch(counts[k]) for k in grouped):
        raise InputError(
            f"{display_name(path)}, line {rows[grouped[0]][0]}: the count {counts[grouped[0]]} may "
            "have a decimal point or a mark for thousands. Write whole counts without the mark, or "
            "fractions with four decimals"
        )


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
