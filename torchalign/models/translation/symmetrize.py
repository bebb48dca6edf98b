"""One set of links from those of two directions (Och and Ney, 2003; Koehn et al., 2003)."""

import numpy as np

from torchalign.data.corpus.link_table import LinkTable
from torchalign.kernels import load

_FREE = {"grow-diag": 3, "grow-diag-final": 1, "grow-diag-final-and": 2}
"""How many of its words must be unlinked for the last step to add a link."""
METHODS = ("intersect", "union", *_FREE)


def combine(forward: LinkTable, reverse: LinkTable, method: str) -> LinkTable:
    """Both tables have the source position first. A link keeps its value."""
    tables = forward, reverse
    # Each link's value becomes its place among all values, which also tells its direction.
    values, split = np.concatenate([x.values for x in tables]), len(forward.values)
    places = np.split(np.arange(len(values)), [split])
    both = LinkTable.joined(
        forward.size, [x._replace(values=y) for x, y in zip(tables, places, strict=True)]
    )
    runs = both.runs()
    union = both.select(runs)
    sides = np.where(np.diff(runs, append=len(values)) == 2, 3, 1 + (union.values >= split))
    union = union._replace(values=values[union.values])
    if method in _FREE:
        grow = load("grow_diag", "cpu").grow
        return union.select(grow(union.offsets, union.sources, union.targets, sides, _FREE[method]))
    return union.select(sides == 3) if method == "intersect" else union
