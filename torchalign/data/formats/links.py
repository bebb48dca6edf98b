"""Word links as text: ``i-j``, counted from 0, source first; GIZA++'s A3 format; or JSON."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import MIN_EMIN, Context, Decimal
from typing import Any, NamedTuple

from torchalign.data.io.layout import PathLike
from torchalign.data.io.text import display_name, read_lines
from torchalign.errors import InputError

Link = tuple[int, int]

_LINK = re.compile(r"([0-9]{1,9})([-p?])([0-9]{1,9})(?::[0-9.]+)?")
_SCORE = re.compile(r"\|\|\| *(-?inf|-?[0-9]+(\.[0-9]+)?(e[-+]?[0-9]+)?)\s*$")
_BREAK = re.compile("[\x7f-\x9f\u2028\u2029]")
"""What JSON allows unescaped, but some readers take for a line's end, or a terminal obeys."""
_WIDE = Context(prec=6, Emin=MIN_EMIN)
"""The probability of a long sentence is too small for a float."""


class Links(NamedTuple):
    """One sentence pair's links."""

    sure: set[Link]
    possible: set[Link]
    """The sure links, and those written ``ipj`` or ``i?j``."""


def of_pair(links: Any, possible: bool = True) -> Any:
    """A pair's links. Of the sets of sure and possible ones that `read` gives, just one."""
    both = isinstance(links, tuple) and [*map(type, links)] == [set, set]
    return sorted(links[possible]) if both else links


def format_links(links: Iterable[Link]) -> str:
    return " ".join([f"{i}-{j}" for i, j in links])


def format_a3(
    number: int, inputs: Sequence[str], outputs: Sequence[str], links: Iterable[Link], log: float
) -> str:
    """GIZA++'s three lines for a pair: a heading, the outputs, and each input with its outputs."""
    groups: list[list[int]] = [[] for _ in inputs]
    for i, j in sorted(links):
        groups[i].append(j)
    unlinked = sorted({*range(len(outputs))}.difference(*groups))
    words = zip(["NULL", *inputs], [unlinked, *groups], strict=True)
    return (
        f"# Sentence pair ({number}) source length {len(inputs)} target length {len(outputs)} "
        f"alignment score : {_WIDE.exp(Decimal(log)):g}\n{' '.join(outputs)}\n"
    ) + " ".join(f"{word} ({{ {''.join(f'{j + 1} ' for j in own)}}})" for word, own in words)


def format_record(
    texts: Sequence[str], tokens: Sequence[list[str]], links: Sequence[tuple[int, int, float]]
) -> str:
    """A line of JSON with a pair's two texts, their tokens, where those stand, and their links."""
    record: dict[str, Any] = {}
    for side, text, words in zip(("source", "target"), texts, tokens, strict=True):
        offsets = [(0, 0)]
        for word in words:
            start = text.index(word, offsets[-1][1])
            offsets.append((start, start + len(word)))
        record |= {side: text, f"{side}_tokens": words, f"{side}_offsets": offsets[1:]}
    record |= {"links": [x[:2] for x in links], "probabilities": [round(x[2], 3) for x in links]}
    return _BREAK.sub(lambda x: f"\\u{ord(x[0]):04x}", json.dumps(record, ensure_ascii=False))


def read_links(path: PathLike) -> Iterator[Links]:
    """The links of each line."""
    return (parse_links(line, path, number) for number, line in enumerate(read_lines(path), 1))


def parse_links(line: str, path: PathLike, number: int) -> Links:
    """A link's ``:value``, and the ``||| score`` that fast_align may add, are passed over."""
    links = Links(set(), set())
    if line.startswith("{"):  # from `format_record`
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            line = format_links(json.loads(line)["links"])
    for word in _SCORE.sub("", line).split():
        if not (match := _LINK.fullmatch(word)):
            raise InputError(
                f"{display_name(path)}, line {number}: {word[:40]!r} is not a link. Write i-j, "
                "or ipj for a possible link, with spaces between links"
            )
        link = int(match[1]), int(match[3])
        links.possible.add(link)
        if match[2] == "-":
            links.sure.add(link)
    return links
