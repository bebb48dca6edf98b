"""Sentence alignment of raw text: the sets' sentences are joined into paragraphs, and split again.

A paragraph ends after one gold bead in six, at random, and a tenth of those ends are on one side
only. A sentence that lacks a final stop is then invisible, so recall cannot reach 1. A cut is a
place between two beads, counted in characters on both sides.
"""

import random
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator
from itertools import accumulate

import measuring

measuring.one_thread()

from raw_words import detokenized

import torchalign as ta
from torchalign.data.formats.beads import Bead, read_documents

SETS = {
    "Text+Berg dev": ("textberg", ["dev"], "de", "fr"),
    "Text+Berg test": ("textberg", [f"test{k}" for k in range(7)], "de", "fr"),
    "Orwell": ("orwell", ["book"], "hu", "en"),
    "MAC": ("mac", [f"dev{k}" for k in range(6)], "zh", "en"),
}
Paragraphs = list[list[str]]


def documents(name: str) -> Iterator[tuple[list[Paragraphs], list[Bead]]]:
    folder, stems, *languages = SETS[name]
    for stem in stems:
        path, rng = measuring.data(f"sentences/{folder}/{stem}"), random.Random(0)
        gold = read_documents(path.with_suffix(".gold"))[0]
        ends = [(x, rng.random()) for x in gold if x.source and x.target and rng.random() < 1 / 6]
        sides = []
        for axis, language in enumerate(languages):
            last = {max(x.sides[axis]) for x, luck in ends if int(20 * luck) != axis}
            sides.append([[]])
            for k, line in enumerate(path.with_suffix(f".{language}").open(encoding="utf-8")):
                sides[-1][-1].append(detokenized(line.strip()))
                sides[-1] += [[]] if k in last else []
        yield sides, gold


def written(paragraphs: Paragraphs, language: str, wrapped: bool) -> str:
    space, width = ("", 36) if language == "zh" else (" ", 72)
    lines = [space.join(x) for x in paragraphs]
    return "\n\n".join(textwrap.fill(x, width) for x in lines) if wrapped else "\n".join(lines)


def places(sentences: list[str]) -> list[int]:
    return [*accumulate((len(re.sub(r"\s", "", x)) for x in sentences), initial=0)]


def cuts(beads: list[Bead], source: list[str], target: list[str]) -> set[tuple[int, int]]:
    """The starts and ends of beads with two sides."""
    x, y = places(source), places(target)
    paired = [bead.sides for bead in beads if all(bead.sides)]
    return {z for a, b in paired for z in [(x[min(a)], y[min(b)]), (x[max(a) + 1], y[max(b) + 1])]}


def scores(pairs: list[tuple[set, set]]) -> str:
    """The precision and recall of each second set."""
    right = sum(len(x & y) for x, y in pairs)
    return " / ".join(f"{right / sum(len(x[k]) for x in pairs):.3f}" for k in (1, 0))


def report(name: str, way: str, split: Callable[[Paragraphs, str], list[str]]) -> None:
    sides, gold = zip(*documents(name), strict=True)
    true = [[[y for x in own[k] for y in x] for own in sides] for k in (0, 1)]
    found = [[split(own[k], SETS[name][2 + k]) for own in sides] for k in (0, 1)]
    boundaries = [
        scores([({*places(x)}, {*places(y)}) for x, y in zip(*side, strict=True)])
        for side in zip(true, found, strict=True)
    ]
    beads = ta.align_sentences(*found)
    both = zip(map(cuts, gold, *true), map(cuts, beads, *found), strict=True)
    measuring.row(name, way, *boundaries, scores([*both]))


def given(paragraphs: Paragraphs, _: str) -> list[str]:
    return [y for x in paragraphs for y in (*x, "")]


WAYS: dict[str, Callable[[Paragraphs, str], list[str]]] = {
    "the set's sentences": given,
    "a paragraph a line": lambda x, code: ta.split_sentences(written(x, code, False), code),
    "wrapped": lambda x, code: ta.split_sentences(written(x, code, True), code),
    "no language named": lambda x, code: ta.split_sentences(written(x, code, False)),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ta.TorchalignWarning)
    measuring.table("precision / recall", "input", "source boundaries", "target boundaries", "cuts")
    for name in SETS:
        for way, split in WAYS.items():
            report(name, way, split)
