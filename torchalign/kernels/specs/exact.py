"""Exact alignment, where costs depend on the symbols alone: what goes in and what comes out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

MATCH, SUBSTITUTE, DELETE, INSERT, TRANSPOSE = range(1, 6)
MODES = "global", "local", "overlap", "infix"
KINDS = "", "match", "substitute", "delete", "insert", "transpose"


Ids = Any
"""uint8 or int32: a NumPy array for the CPU's kernels, and a tensor for those of other devices."""


def on_host(ids: Ids) -> NDArray:
    return ids if isinstance(ids, np.ndarray) else ids.cpu().numpy()


def dense(ids: NDArray) -> tuple[NDArray, NDArray]:
    """The distinct ids in order, and the int32 place of each id among them."""
    if len(ids) and ids.min() >= 0 and ids.max() < max(len(ids), 1 << 12):
        present = np.bincount(ids) > 0
        return np.flatnonzero(present), (present.cumsum(dtype=np.int32) - 1).take(ids)
    found, places = np.unique(ids, return_inverse=True)
    return found, places.astype(np.int32)


def distinct(ids: NDArray) -> NDArray:
    """The ids that occur, in order."""
    if ids.dtype != np.uint8:
        return np.unique(ids)
    counts = np.bincount(ids[:1024], minlength=256)
    # Dropping the symbols of the start from the bytes is much faster than counting them.
    others = ids[1024:].tobytes().translate(None, np.flatnonzero(counts).astype(np.uint8).tobytes())
    return np.flatnonzero(counts + np.bincount(np.frombuffer(others, np.uint8), minlength=256))


class Side(NamedTuple):
    """A batch of sequences."""

    ids: Ids
    """Every symbol of every sequence."""
    lengths: NDArray
    starts: NDArray

    @classmethod
    def of(cls, ids: Ids, lengths: NDArray) -> Self:
        return cls(ids, lengths, lengths.cumsum() - lengths)

    def part(self, start: int, stop: int) -> "Side":
        """Some sequences, at least one, with only the ids that they span."""
        lengths, starts = self.lengths[start:stop], self.starts[start:stop]
        return Side(self.ids[starts[0] : starts[-1] + lengths[-1]], lengths, starts - starts[0])


class Pairs(NamedTuple):
    """Pieces of two runs of symbols. They may overlap."""

    source: Ids
    target: Ids
    spans: NDArray
    """int64 [4, B]: the start and length of each source, then those of each target."""

    def chosen(self, indices: NDArray | slice) -> Self:
        return self._replace(spans=np.ascontiguousarray(self.spans[:, indices]))

    def on_host(self) -> Self:
        return self._replace(source=on_host(self.source), target=on_host(self.target))


class Unit(NamedTuple):
    """Costs that only count edits, which bit-parallel methods need."""

    cost: float
    """Of an insertion or a deletion."""
    indel: bool
    """True if a substitution costs at least a deletion and an insertion. Else it costs one gap."""
    substitutes: bool
    """Whether a best path can have one."""

    def bound(self, most: float) -> int:
        """The most edits whose cost is at most ``most``."""
        return int(min(most / self.cost, 1 << 30))


@dataclass(frozen=True)
class Costs:
    """In float64. Ids beyond the end of an array share its last entry."""

    substitute: NDArray
    """[K + 1, K + 1]. A symbol from K on costs nothing against itself."""
    delete: NDArray
    insert: NDArray
    transpose: float | None = None
    gap_start: float | None = None
    """As in `Lattice`. It does not go with ``transpose``, and other modes than global need it."""
    mode: str = "global"
    """In local mode no gap may have a negative cost."""
    scale: int = 1
    """What the user's costs were multiplied by, to make them whole."""
    integer: bool = False
    """Whether they were given as integers."""

    @property
    def uniform(self) -> bool:
        """Whether symbols need only be compared. Otherwise their ids must not be negative."""
        sizes = self.substitute.size, self.delete.size, self.insert.size
        return sizes == (1, 1, 1) and self.gap_start is None

    @cached_property
    def unit(self) -> Unit | None:
        if not self.uniform or self.transpose is not None:
            return None
        gap, substitute = float(self.delete[0]), float(self.substitute[0, 0])
        if not (0 < gap == self.insert[0] and gap.is_integer()):
            return None
        found = Unit(gap, substitute != gap, substitute <= 2 * gap)
        return found if substitute == gap or substitute >= 2 * gap else None

    @cached_property
    def whole(self) -> bool:
        return all((x == np.rint(x)).all() and np.isfinite(x).all() for x in self._arrays)

    @cached_property
    def step(self) -> float:
        """The most that one move changes a value by."""
        return float(max(np.abs(x).max() for x in self._arrays)) + abs(self.gap_start or 0)

    def substitutions(self, x: NDArray, y: NDArray) -> NDArray:
        """[len(x), len(y)]."""
        last = len(self.substitute) - 1
        rows = x.clip(0, last)[:, None]
        return np.where(
            (x[:, None] == y) & (rows == last), 0, self.substitute[rows, y.clip(0, last)]
        )

    def longest(self, limit: float) -> float:
        """The length up to which all values are whole, and some steps short of ±limit."""
        return (limit - 10 * self.step) / self._growth if self.whole else -math.inf

    @cached_property
    def _growth(self) -> float:
        """No node is above the path of gaps alone, or below one that gains at every move."""
        gaps = np.abs(self.delete).max() + np.abs(self.insert).max()
        gains = -min(self.substitute.min(), self.transpose or 0, 0)
        return max(float(gaps + gains - 2 * min(self.gap_start or 0, 0)), 1)

    @property
    def _arrays(self) -> list[NDArray]:
        numbers = np.array([self.transpose or 0, self.gap_start or 0])
        return [self.substitute, self.delete, self.insert, numbers]


class Traces(NamedTuple):
    """The best path of each pair, without its free end gaps."""

    costs: NDArray
    """float64 [B]. A pair whose cost is infinite has no moves."""
    boxes: NDArray
    """int64 [B, 4]: the node (i, j) where the path begins, and that where it ends."""
    moves: NDArray
    """uint8 places in `KINDS`. Each pair has n + m entries, and 0 fills the spare ones."""
    offsets: NDArray

    @classmethod
    def blank(cls, pairs: Pairs) -> Self:
        count, offsets = pairs.spans.shape[1], np.append(0, pairs.spans[1::2].sum(0).cumsum())
        boxes = np.zeros((count, 4), np.int64)
        return cls(np.zeros(count), boxes, np.zeros(offsets[-1], np.uint8), offsets)

    def put(self, chosen: NDArray, others: "Traces") -> None:
        """Fill in some pairs, from traces of those alone."""
        self.costs[chosen], self.boxes[chosen] = others.costs, others.boxes
        shifts = (self.offsets[chosen] - others.offsets[:-1]).repeat(np.diff(others.offsets))
        self.moves[shifts + np.arange(len(shifts))] = others.moves

    def set_global(self, pairs: Pairs, chosen: NDArray, costs: NDArray) -> None:
        """Fill in the costs of some paths that go from corner to corner."""
        self.costs[chosen], self.boxes[chosen, 2:] = costs, pairs.spans[1::2, chosen].T

    def path(self, index: int) -> NDArray:
        moves = self.moves[self.offsets[index] : self.offsets[index + 1]]
        return moves[moves > 0]

    def counts(self) -> NDArray:
        """int64 [B, kinds]: the moves of each kind, from `MATCH` on."""
        size = len(self.costs) * len(KINDS)
        keys = np.arange(0, size, len(KINDS)).repeat(np.diff(self.offsets)) + self.moves
        return np.bincount(keys, minlength=size).reshape(-1, len(KINDS))[:, 1:]
