"""The conventions of NIST's sclite: its words, its case folding and its alternations."""

import re
import string
from itertools import accumulate, chain
from typing import Any

import numpy as np

from torchalign.data.io.limits import check_cells
from torchalign.data.io.text import WORD
from torchalign.errors import InputError
from torchalign.kernels import load
from torchalign.kernels.specs.exact import DELETE, INSERT, MATCH, SUBSTITUTE

COSTS = {"insert": 3, "delete": 3, "substitute": 4}
MOST_CELLS = 10**9
"""Of a pair with alternations, at four bytes each."""
_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_MARKED = re.compile(r"[;*\\]")
_IN_BRACES = re.compile(r"[{/}]|[^\s{/}]+", re.ASCII)
_OUTSIDE = re.compile(r"\{|[^\s{]+", re.ASCII)

Arcs = list[tuple[Any, list[int]]]
"""Each arc's word and the arcs before it. The first is the start, and the last is the end."""


def folded(text: str) -> str:
    """Only ASCII letters lose their case."""
    return text.lower() if text.isascii() else text.translate(_LOWER)


def plain(text: str) -> str:
    """Folded, and without the tags that follow a ``;``, a word's last ``*``, and backslashes."""
    return folded(WORD.sub(_bare, text) if _MARKED.search(text) else text)


def _bare(word: re.Match[str]) -> str:
    text = re.split(r"(?<!\\);", word[0])[0].replace("\\", "")
    return text[:-1] if len(text) > 1 and text[-1] == "*" else text or ";"


def letters(text: str) -> str:
    return "".join(WORD.findall(text))


def has_choices(text: str) -> bool:
    return "{" in text or "@" in text


def resolved(
    reference: str, hypothesis: str, units: str, number: int
) -> tuple[list, list, list[int]]:
    """The symbols of the alternatives that fit best, and the moves between them."""
    kernels, sides = (
        load("word_networks", "cpu"),
        [_arcs(x, units, number) for x in (reference, hypothesis)],
    )
    advice = "Alternations need the whole table, so split it"
    check_cells(f"utterance {number:,}", len(sides[0]) - 2, len(sides[1]) - 2, MOST_CELLS, advice)
    ids, networks = {None: kernels.NULL}, []
    for arcs in sides:
        words = [ids.setdefault(word, len(ids)) for word, _ in arcs[:-1]]
        before = [x for _, x in arcs]
        arrays = words, [0, *accumulate(map(len, before))], [*chain.from_iterable(before)]
        networks.append(kernels.Network(*map(np.array, arrays)))
    source, target, moves = [], [], []
    for a, b in kernels.align(*networks).tolist():
        x, y = sides[0][a][0], sides[1][b][0]
        source += [x] * (x is not None)
        target += [y] * (y is not None)
        if x is not None or y is not None:
            paired = MATCH if x == y else SUBSTITUTE
            moves.append(INSERT if x is None else DELETE if y is None else paired)
    return source, target, moves


def _arcs(text: str, units: str, number: int) -> Arcs:
    arcs: Arcs = [(None, [])]
    groups: list[tuple[list[int], list[int]]] = []
    """For each open brace: the arcs before it, and those that have ended an alternative."""
    last, at, text = [0], 0, plain(text)
    while found := (_IN_BRACES if groups else _OUTSIDE).search(text, at):
        word, at = found[0], found.end()
        if word == "{":
            groups.append((last, []))
        elif groups and word in "/}":
            if last is not groups[-1][0]:
                groups[-1][1].extend(last)
            last = groups[-1][0] if word == "/" else groups[-1][1] or groups[-1][0]
            if word == "}":
                groups.pop()
        else:
            for part in [word] if units == "word" else word:
                arcs.append((None if part == "@" else part, last))
                last = [len(arcs) - 1]
    if groups:
        raise InputError(f"a {{ is not closed in utterance {number:,}: {text!r:.80}")
    return [*arcs, (None, last)]
