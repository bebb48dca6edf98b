"""Word links in the Pharaoh format: ``i-j``, counted from 0, source first."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torchalign.data.text import PathLike, display_name, read_lines
from torchalign.errors import InputError

Link = tuple[int, int]

_LINK = re.compile(r"([0-9]{1,9})([-p?])([0-9]{1,9})(?::[0-9.]+)?")
_SCORE = re.compile(r"\|\|\| *(-?inf|-?[0-9]+(\.[0-9]+)?(e[-+]?[0-9]+)?)\s*$")


class Links(NamedTuple):
    """One sentence pair's links."""

    sure: set[Link]
    possible: set[Link]
    """The sure links, and those written ``ipj`` or ``i?j``."""


def format_links(links: Iterable[Link]) -> str:
    return " ".join([f"{i}-{j}" for i, j in links])


def read_links(path: PathLike) -> Iterator[Links]:
    """The links of each line."""
    return (parse_links(line, path, number) for number, line in enumerate(read_lines(path), 1))


def parse_links(line: str, path: PathLike, number: int) -> Links:
    """A link's ``:value``, and the ``||| score`` that fast_align may add, are passed over."""
    links = Links(set(), set())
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
