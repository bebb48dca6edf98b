"""Files of edit costs."""

import math
import re
from contextlib import suppress
from typing import Any

from torchalign.data.formats.tables import Width, misfit, read_rows
from torchalign.data.io.layout import PathLike


def number(text: str | int) -> float:
    """An int if it is written as one."""
    with suppress(ValueError):
        if (value := float(text)) > -math.inf:
            return int(value) if re.fullmatch(r"\s*[-+]?\d{1,15}\s*", str(text)) else value
    raise ValueError(f"{text!r} is not a number such as 2, 0.5 or inf")


def read_costs(path: PathLike, units: str) -> dict[str, dict[Any, float]]:
    """The arguments of `edit_distance`, from lines of source<TAB>target<TAB>cost.

    An empty side is a gap. Several characters, or several words, stand for each of them.
    """
    costs: dict[str, dict[Any, float]] = {"insert": {}, "delete": {}, "substitute": {}}
    for count, line in read_rows(path, Width(3, 3, numeric=True)):
        if not line.strip():
            continue
        try:
            source, target, written = line.rstrip().split("\t")
            cost = number(written)
            if not (source or target):
                raise ValueError
        except ValueError:
            expected = "source<TAB>target<TAB>cost, with a cost such as 0.5 and at most one gap"
            raise misfit(path, count, line, expected, Width(3, 3)) from None
        xs, ys = (x.split() if units == "word" else [*x] for x in (source, target))
        if xs and ys:
            pairs = [(x, y) for x in xs for y in ys if x != y or len(xs) == len(ys) == 1]
            costs["substitute"].update(dict.fromkeys(pairs, cost))
        else:
            costs["delete" if xs else "insert"].update(dict.fromkeys(xs or ys, cost))
    return costs
