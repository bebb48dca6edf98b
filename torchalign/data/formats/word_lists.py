"""Word lists: words alone, with counts before or after them, or as Hunspell has them."""

import math
import re
import shlex
from collections import defaultdict
from itertools import dropwhile

from torchalign.data.formats.guessing import is_name
from torchalign.data.formats.tables import Width, misfit, read_rows
from torchalign.data.io.layout import PathLike, flag, format_of, layout_of
from torchalign.data.io.text import display_name
from torchalign.errors import InputError, warn

WORD_LISTS = "counts", "hunspell"
_WITH_COUNT = Width(1, 2, numeric=True, formats=WORD_LISTS)
_COUNTED = re.compile(r".+[ ,;][0-9]+(?:\.[0-9]+)?|[0-9]+ .+")
_COMMENT, _FLAGGED = re.compile(r"(#|//|%)\s"), re.compile(r"[^\s/]+/\S")
_SURELY_FLAGGED = re.compile(r"[^\s/]*[^\s/A-Z0-9]/[A-Z][A-Z0-9]*")
_FLAGS = re.compile(r"(?<!\\)/|\t| [a-z]{2}:")
_SPACED_COUNT = re.compile(r"\s*(?P<word>\S+(?: \S+)?)[ \t]+(?P<count>[0-9][0-9.,]*)\s*")
_COUNT_FIRST = re.compile(r"\s*(?P<count>[0-9]+)[ \t]+(?P<word>\S*[^\s0-9.,]\S*)\s*")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}([.,][0-9]{3})+")
_TOTAL = re.compile(r"(grand )?(total|sum):?\t", re.IGNORECASE)
_RANKED = re.compile(r"[0-9]+\t[^\t]+(\t[0-9.,]+)+")
_TAB_AND_COUNT = re.compile(r"[^\t]+\t *[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")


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


def candidates(path: PathLike, lines: list[str], words: bool) -> list[str]:
    """The entries of a list to search in, without their counts. ``words`` allows any usual form."""
    rows = [(k, x) for k, x in enumerate(lines, 1) if x]
    rows = word_rows(path, rows) if words else rows
    listed = [x for _, x in rows]
    if listed and all(map(_RANKED.fullmatch, listed)) and layout_of(path).input_format is None:
        raise InputError(
            f"{display_name(path)} seems to have ranks before its words. Pass --columns 2 "
            f"--apply-to {shlex.quote(str(path))}, or --input-format plain if they are text"
        )
    odd = [(k, x) for k, x in rows if not _TAB_AND_COUNT.fullmatch(x)]
    if odd and (2 * len(odd) >= len(rows) or format_of(path) == "plain"):
        return listed
    for number, line in [x for x in odd if "\t" in x[1]][:1]:
        warn(
            f"{display_name(path)}, line {number}: {line[:60]!r} has no count after its tab, "
            "unlike most lines. What follows a tab is left out on every line; to keep it, pass "
            f"{flag(path, 'input_format', 'plain')}"
        )
    return [x.partition("\t")[0].rstrip(" ") for x in listed]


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
