"""Which fields of JSON or Parquet to read. A field is the keys that lead to it."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from torchalign.data.formats import guessing
from torchalign.data.formats.structured.languages import matching
from torchalign.data.io.layout import PathLike, flag, layout_of
from torchalign.data.io.limits import MAX_DEPTH
from torchalign.errors import InputError, option, warn

Field = tuple[str, ...]
_SOURCE = re.compile(r"(source|src)([ _-]?(text|sentence|segment|string))?", re.IGNORECASE)
_TARGET = re.compile(
    r"(target|tgt|trg|translation)([ _-]?(text|sentence|segment|string))?", re.IGNORECASE
)
_WEIGHT = re.compile("weight|prob(ability)?", re.IGNORECASE)
_LABEL = re.compile(
    r"(.*[ _.-])?(u?u?id|idx|index|key|ur[il]|lang|language|locale|doc|document|file|path|domain|"
    r"split|corpus|dataset|origin|source|title|date|label|score|note|comment)s?|meta(data)?\..*",
    re.IGNORECASE,
)
"""The names of fields that say something about a pair."""
_CODE = re.compile(r"[a-z]{2,3}([-_]([a-z]{2}|[A-Z][a-z]{3}|[A-Z]{2}|419))*|[A-Z]{2}(-[A-Z]{2})?")


def value(record: Any, field: Field) -> Any:
    for key in field:
        if not isinstance(record, dict):
            return None
        record = record.get(key)
    return record


def chosen(path: PathLike, place: str, sample: Sequence[dict], count: int) -> list[Field]:
    """``place`` is that of the first record of the sample, for messages.

    A ``count`` of 3 asks for a pair, and for its weight if it has one.
    """
    records = [dict(_leaves(x, (), place)) for x in sample]
    fullest = sorted(records, key=len, reverse=True)  # so that a missing key moves no other
    every = [*{field: None for record in fullest for field in record}]
    inner = {x[:k] for x in every for k in range(1, len(x))}  # null in some records
    every = [x for x in every if x not in inner]
    if (columns := layout_of(path).columns) is not None:
        return [_named(x, every, place) for x in columns]
    if count == 3:
        weights = [x for x in every if _WEIGHT.fullmatch(x[-1])]
        return [*chosen(path, place, sample, 2), *weights[:1]]
    textual = {field for record in records for field, x in record.items() if _is_text(x)}
    texts = [x for x in every if x in textual]
    if count == 2 and (pair := _source_and_target(every)):
        return pair
    found = [x for x in texts if x[-2:-1] == ("translation",)]
    found = found or [x for x in texts if not _LABEL.fullmatch(".".join(x)) or len(texts) == 1]
    coded = [x for x in found if _CODE.fullmatch(x[-1])]
    if guessing.are_languages([re.split("[-_]", x[-1])[0] for x in coded]):
        found = coded
    if len(found) != count:
        example = [".".join(x) for x in dict.fromkeys([*found, *texts, *every])][:count]
        advice = f"Choose {count}, as in {flag(path, 'columns', example)}"
        advice = advice if len(example) == count else f"A pair needs {count}"
        raise InputError(f"{place}: the fields are {_listed(every)}. {advice}")
    return found if count == 1 else _directed(path, place, found, records)


def is_mapping(record: dict) -> bool:
    """Whether its keys are words, each with its translations, and not the names of fields."""
    named = _source_and_target([(x,) for x in record]) or all(map(guessing.is_name, record))
    languages = guessing.are_languages([re.split("[-_]", x)[0] for x in record])
    return all(map(_is_text, record.values())) and not (named or languages)


def _directed(path: PathLike, place: str, pair: list[Field], records: list[dict]) -> list[Field]:
    """The source comes first. Programs reorder keys, so only their sorted order goes unremarked."""
    for own in pair, pair[::-1]:
        if guessing.is_backward([x[-1] for x in own]):
            return own[::-1]
    orders = [[x for x in record if x in pair] for record in records]
    orders = [x for x in orders if len(x) == 2] or [pair]
    if any(x != sorted(pair) for x in orders):
        names = [".".join(x) for x in orders[0]]
        warn(
            f"{place}: {names[0]!r} is taken for the source. Pass {flag(path, 'columns', names)} "
            f"if it is, or else {option('columns', names[::-1])}"
        )
    return orders[0]


def _leaves(record: dict, above: Field, place: str) -> Iterator[tuple[Field, Any]]:
    if len(above) >= MAX_DEPTH:
        raise InputError(f"{place}: fields are nested more than {MAX_DEPTH} deep")
    for key, own in record.items():
        if isinstance(own, dict):
            yield from _leaves(own, (*above, key), place)
        else:
            yield (*above, key), own


def _is_text(own: Any) -> bool:
    return type(own) is str or (isinstance(own, list) and {*map(type, own)} == {str})


def _source_and_target(every: list[Field]) -> list[Field]:
    """The two fields that are named so, or that are the ``text`` of those which are."""
    names = {x: x[-2] if len(x) > 1 and x[-1] == "text" else x[-1] for x in every}
    sides = [[x for x in every if side.fullmatch(names[x])] for side in (_SOURCE, _TARGET)]
    pairs = [[x, y] for x in sides[0] for y in sides[1] if len(x) == len(y)]
    coded = [x for x in every if _CODE.fullmatch(x[-1]) and x[-2:-1] == ("translation",)]
    return pairs[0] if len(pairs) == 1 and not coded else []


def _named(name: int | str, every: list[Field], place: str) -> Field:
    if isinstance(name, int):
        found = every[name - 1 : name]
    else:
        codes = matching(name, [x[-1] for x in every if _CODE.fullmatch(x[-1])])
        found = (
            [x for x in every if name == "id" and x[-2:] == ("translation", "id")]  # Indonesian
            or [x for x in every if ".".join(x) == name]
            or [x for x in every if ".".join(x).endswith(f".{name}")]
            or [x for x in every if x[-1] in codes or x[-1].lower() == name.lower()]
        )
    if not found:
        raise InputError(f"{place}: there is no field {name!r}. The fields are {_listed(every)}")
    if len(found) > 1:
        raise InputError(f"{place}: {name!r} may mean any of {_listed(found)}. Name one in full")
    return found[0]


def _listed(fields: list[Field]) -> str:
    return ", ".join(f"{'.'.join(x)!r:.60}" for x in fields[:50]) + ", ..." * (len(fields) > 50)
