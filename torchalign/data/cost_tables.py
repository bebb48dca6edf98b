"""Files of edit costs."""

import math
from typing import Any

from torchalign.data.text import PathLike, display_name, read_lines
from torchalign.errors import InputError


def number(text: str | int) -> float:
    """An int if it is written as one."""
    try:
        return int(text)
    except ValueError:
        if not float(text) > -math.inf:
            raise
        return float(text)


def read_costs(path: PathLike, units: str) -> dict[str, dict[Any, float]]:
    """The arguments of `edit_distance`, from lines of source<TAB>target<TAB>cost.

    An empty side is a gap. Several characters, or several words, stand for each of them.
    """
    costs: dict[str, dict[Any, float]] = {"insert": {}, "delete": {}, "substitute": {}}
    for count, line in enumerate(read_lines(path), 1):
        if not line.strip():
            continue
        try:
            source, target, written = line.rstrip().split("\t")
            cost = number(written)
            if not (source or target):
                raise ValueError
        except ValueError:
            raise InputError(
                f"{display_name(path)}, line {count}: expected source<TAB>target<TAB>cost, "
                f"with one side empty for a gap, but got {line!r:.60}"
            ) from None
        xs, ys = (x.split() if units == "word" else [*x] for x in (source, target))
        if xs and ys:
            pairs = [(x, y) for x in xs for y in ys if x != y or len(xs) == len(ys) == 1]
            costs["substitute"].update(dict.fromkeys(pairs, cost))
        else:
            costs["delete" if xs else "insert"].update(dict.fromkeys(xs or ys, cost))
    return costs
