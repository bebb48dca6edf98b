"""Lays documents end to end for the search, without their paragraph marks and fixed beads."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import pairwise, zip_longest
from operator import index
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchalign.data.formats.beads import Bead
from torchalign.errors import InputError
from torchalign.tasks.sentences.features import Text, is_mark, unnumbered
from torchalign.tasks.sentences.paragraphs import are_sentences
from torchalign.tasks.sentences.splitting import Sentence


class Document:
    """A pair of texts.

    Attributes:
        kept: for each side, the numbers of the lines that the search sees.
        stops: the nodes that its path must pass, counted in those lines.
        unsplit: the names of the sides whose lines do not seem to be sentences.
    """

    def __init__(self, source: Sequence[str], target: Sequence[str], fixed: Iterable[Any]) -> None:
        self._lines = unnumbered(source), unnumbered(target)
        self.unsplit = [
            name
            for name, lines in (("source", source), ("target", target))
            if not any(isinstance(x, Sentence) for x in lines) and not are_sentences(lines)
        ]
        self._fixed = _checked(fixed, (len(source), len(target)))
        self.kept, self._paragraphs, self._walls = [], [], []
        for axis, lines in enumerate(self._lines):
            sides = [x.sides[axis] for x in self._fixed if x.sides[axis]]
            taken = {k for side in sides for k in range(side[0], side[-1] + 1)}
            marks = {k for k, x in enumerate(lines) if is_mark(x)}
            kept = np.array(sorted({*range(len(lines))} - taken - marks), np.int64)
            self.kept.append(kept)
            places = np.unique(kept.searchsorted([*marks, *_openings((source, target)[axis])]))
            double_spaced = len(kept) > 5 and len(places) > 0.9 * (len(kept) - 1)
            self._paragraphs.append(places[:0] if double_spaced else places)
            self._walls.append(kept.searchsorted([0, *taken, len(lines)]))
        firsts = [(x.source[0], x.target[0]) for x in self._fixed if x.source and x.target]
        corners = np.array([(0, 0), *firsts, (len(source), len(target))])
        self.stops = np.stack(
            [x.searchsorted(y) for x, y in zip(self.kept, corners.T, strict=True)], 1
        )

    def sentences(self, axis: int) -> list[str]:
        return [self._lines[axis][k] for k in self.kept[axis].tolist()]

    def beads(self, pieces: Iterable[tuple[NDArray, NDArray]]) -> list[Bead]:
        """Every line, given the boxes and confidences between each two stops."""
        kept, paired, found = (
            [x.tolist() for x in self.kept],
            [x for x in self._fixed if x.source and x.target],
            [],
        )
        for (boxes, confidences), following in zip_longest(pieces, paired):
            for box, confidence in zip(boxes.tolist(), confidences.tolist(), strict=True):
                source, target = (
                    [*range(lines[a], lines[b - 1] + 1)] if b > a else []
                    for lines, a, b in zip(kept, box, box[2:], strict=False)
                )
                found.append(Bead(source, target, confidence))
            found += [following] if following else []
        return self._completed(found)

    def _completed(self, beads: list[Bead]) -> list[Bead]:
        """With the lines that were set aside. Paragraph marks at the same place are paired."""
        alone = [{x.sides[k][0]: x for x in self._fixed if not x.sides[1 - k]} for k in (0, 1)]
        used = [{y for x in [*beads, *self._fixed] for y in x.sides[k]} for k in (0, 1)]
        spare = [sorted({*range(len(self._lines[k]))} - used[k] | {*alone[k]}) for k in (0, 1)]
        found, done = [], [0, 0]
        for bead in [*beads, Bead([len(self._lines[0])], [len(self._lines[1])])]:
            marks = []
            for k, side in enumerate(bead.sides):
                stop = max(bisect_left(spare[k], side[0]) if side else 0, done[k])
                marks.append(spare[k][done[k] : stop])
                done[k] = stop
            while any(marks):
                free = [
                    bool(x) and x[0] not in alone[k] and is_mark(self._lines[k][x[0]])
                    for k, x in enumerate(marks)
                ]
                if all(free):
                    found.append(Bead([marks[0].pop(0)], [marks[1].pop(0)]))
                    continue
                k = int(not marks[0] or (free[0] and bool(marks[1])))
                line = marks[k].pop(0)
                found.append(alone[k].get(line) or Bead([line] * (1 - k), [line] * k))
            found.append(bead)
        return found[:-1]


def laid_out(documents: list[Document]) -> tuple[tuple[Text, Text], NDArray, NDArray]:
    """The two texts, the pieces (i, j, stop, end) between stops, and each document's first node."""
    starts = np.cumsum([(0, 0), *(x.stops[-1] for x in documents)], 0)
    source, target = (
        Text.of(
            [line for x in documents for line in x.sentences(k)],
            np.concatenate(
                [x._paragraphs[k] + at for x, at in zip(documents, starts[:, k], strict=False)]
            ),
            np.concatenate(
                [x._walls[k] + at for x, at in zip(documents, starts[:, k], strict=False)]
            ),
        )
        for k in (0, 1)
    )
    stops = [x.stops + at for x, at in zip(documents, starts, strict=False)]
    return (source, target), np.vstack([np.hstack([x[:-1], x[1:]]) for x in stops]), starts


def _openings(lines: Sequence[str]) -> list[int]:
    """The sentences that `split_sentences` found at the start of a further paragraph."""
    numbers = (x.paragraph if isinstance(x, Sentence) else None for x in lines)
    return [k for k, (x, y) in enumerate(pairwise(numbers), 1) if x != y and None not in (x, y)]


def _checked(fixed: Iterable[Any], sizes: tuple[int, int]) -> list[Bead]:
    """Sorted, each once."""
    try:
        sides = {tuple(tuple(sorted({*map(index, y)})) for y in (x[0], x[1])) for x in fixed}
    except (TypeError, ValueError, LookupError):
        raise TypeError(
            "a fixed bead is two lists of line numbers, such as ([0, 1], [0])"
        ) from None
    beads = [Bead([*x], [*y]) for x, y in sorted(sides) if x or y]
    for axis, name in enumerate(("source", "target")):
        own = sorted((x for x in beads if x.sides[axis]), key=lambda x: x.sides[axis])
        for bead in own:
            if bead.sides[axis][0] < 0 or bead.sides[axis][-1] >= sizes[axis]:
                raise InputError(
                    f"the fixed bead {bead} is outside the {name}, whose {sizes[axis]:,} lines "
                    "are numbered from 0"
                )
        owners: dict[int, Bead] = {}
        clashes = [
            (owners[k], x) for x in own for k in x.sides[axis] if owners.setdefault(k, x) != x
        ]
        paired = pairwise(x for x in own if x.source and x.target)
        for first, second in [*clashes, *paired]:
            if first.sides[axis][-1] >= second.sides[axis][0]:
                raise InputError(f"the fixed beads {first} and {second} overlap in the {name}")
    for first, second in pairwise(x for x in beads if x.source and x.target):
        if first.target > second.target:
            raise InputError(f"the fixed beads {first} and {second} cross")
    return beads
