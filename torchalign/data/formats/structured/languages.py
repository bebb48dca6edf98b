"""Which languages of a translation memory to read. A record is a dict of texts by language code."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache
from itertools import chain

from torchalign.data.formats.structured.records import Records, sampled
from torchalign.data.io.layout import PathLike, flag, layout_of
from torchalign.data.io.limits import Limits
from torchalign.data.io.text import display_name
from torchalign.errors import InputError, warn

_AGAIN = "#"
"""Stands before the count of a language that a unit repeats, as in ``und#2``."""


@lru_cache(1024)
def normal(code: str) -> str:
    return code.strip().lower().replace("_", "-")


def by_language(texts: Iterable[tuple[str, str | None]]) -> dict[str, str | None]:
    found: dict[str, str | None] = {}
    for code, text in texts:
        code = normal(code)
        found[f"{code}{_AGAIN}{len(found) + 1}" if code in found else code] = text
    return found


def matching(wanted: str, codes: Collection[str]) -> list[str]:
    """The same code or, failing that, those with a region added or, failing that, taken away."""
    own = {x: normal(x) for x in codes}
    wanted = normal(wanted)
    return (
        [x for x in own if own[x] == wanted]
        or [x for x in own if own[x].startswith(f"{wanted}-") and _AGAIN not in x]
        or [x for x in own if wanted.startswith(f"{own[x]}-") and _AGAIN not in wanted]
    )


def chosen(
    path: PathLike, records: Records, count: int, limits: Limits, source: Callable[[], str] = str
) -> Records:
    """The texts in the languages to be read.

    ``source`` gives the language that the file says is the source, once it has been opened.
    Failing that, it is the first.
    """
    name, columns = display_name(path), layout_of(path).columns
    sample, records = yield from sampled(records)
    if not sample:
        return
    seen = dict.fromkeys(chain.from_iterable(x for _, x in sample))
    wanted = _wanted(path, sample, count, source())
    unseen, repeats = {*wanted}, 0

    @lru_cache(256)
    def matches(codes: tuple[str, ...]) -> tuple[list[list[str]], list[str]]:
        """The codes that each language may mean, and the rest."""
        found = [matching(x, [y for y in codes if y == x or y not in wanted]) for x in wanted]
        unseen.difference_update(x for x, own in zip(wanted, found, strict=True) if own)
        seen.update(dict.fromkeys(codes if len(seen) < 100 else ()))
        return found, [x for x in codes if not any(x in own for own in found)]

    for number, texts in records:
        if not texts:
            yield number, None
            continue
        found, others = matches((*texts,))
        if columns is None and any(_AGAIN not in x for x in others):
            raise _doubt(path, number, [*seen], count)
        if others:
            repeats += any(x.partition(_AGAIN)[0] in own for x in others for own in found)
        if several := next((x for x in found if len(x) > 1), None):
            message = f"this unit has both {several[0]} and {several[1]}. Name one in full"
            limits.reject(name, number, "with several forms of a language", message)
        yield number, None if several else [texts[x[0]] if x else None for x in found]
    for code in (x for x in wanted if x in unseen):
        raise InputError(f"{name} has nothing in {code!r}. Its languages are {', '.join(seen)}")
    if repeats:
        warn(f"{name}: units that repeat a language, whose first text is read ({repeats:,})")


def _wanted(
    path: PathLike, sample: Sequence[tuple[int, dict]], count: int, source: str
) -> list[str]:
    units = [[x for x in texts if _AGAIN not in x] for _, texts in sample]
    units.sort(key=lambda x: len(x) < 2)  # a unit with one language shows no order
    codes = [*dict.fromkeys(chain.from_iterable(units))]
    if len(codes) == 1:  # as when both are und
        codes = [*dict.fromkeys(chain.from_iterable(x for _, x in sample))]
    elif all(len({*map(_language, x)}) == len(x) for x in units):  # regions tell nothing apart
        languages = [*dict.fromkeys(map(_language, codes))]
        codes = languages if len(languages) >= count else codes
    first = matching(source, codes) or matching(_language(normal(source)), codes)
    codes.sort(key=lambda x: x not in first)
    if (columns := layout_of(path).columns) is None:
        if len(codes) != count:
            raise _doubt(path, sample[0][0], codes, count)
        return codes
    places = {"source": 1, "target": 2}
    named = [places.get(x, x) if isinstance(x, str) else x for x in columns]
    for place in (x for x in named if isinstance(x, int) and x > len(codes)):
        raise InputError(f"{display_name(path)} has no language {place}, only {', '.join(codes)}")
    return [codes[x - 1] if isinstance(x, int) else normal(x) for x in named]


def _language(code: str) -> str:
    return code.partition("-")[0]


def _doubt(path: PathLike, number: int, codes: list[str], count: int) -> InputError:
    place, listed = f"{display_name(path)}, line {number}", ", ".join(codes[:50])
    if len(codes) < count:
        both = [*codes, "en" if "fr" in map(_language, codes) else "fr"]
        advice = f"If another comes later, name both, as in {flag(path, 'columns', both)}"
        return InputError(f"{place}: the first units have only one language, {listed}. {advice}")
    advice = f"Choose {count}, as in {flag(path, 'columns', codes[:count])}"
    return InputError(f"{place}: there are {len(codes)} languages ({listed}). {advice}")
