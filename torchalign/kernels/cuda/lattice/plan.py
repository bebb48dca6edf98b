"""What a lattice kernel is compiled for."""

from dataclasses import dataclass
from enum import Enum
from functools import cache, cached_property, lru_cache

import torch

from torchalign.kernels.cuda.lattice import equations
from torchalign.kernels.specs.recurrence import Recurrence, Signature, check_signature

Place = tuple[int, int]
"""A state and a row, counted from a lane's first. Negative rows are those of the lanes before."""


class Kind(Enum):
    """What a score tensor has an entry for. A number is an argument of the kernel."""

    NUMBER, PAIR, ROW, COLUMN, CELL = range(5)

    @property
    def rows(self) -> bool:
        return self in (Kind.ROW, Kind.CELL)

    @property
    def columns(self) -> bool:
        return self in (Kind.COLUMN, Kind.CELL)


class Access(Enum):
    """Where the scores are. `operands` has a class for each."""

    TENSORS, TABLE, LOOKUP, BAND, ENTRIES = range(5)


@dataclass(frozen=True, eq=False)
class Plan:
    """Each plan has its own binaries. They come from `plan`, so equal ones are the same object."""

    recurrence: Recurrence
    kinds: tuple[Kind, ...]
    dtype: torch.dtype
    soft: bool
    """Whether the temperature is above 0."""
    rows: int
    """For each lane."""
    paths: bool
    """Whether the forward sweep keeps each move's weight, for a walk."""
    access: Access

    def reads(self, index: int) -> bool:
        """Whether a score is read through ``access``. With BAND, only those of span (1, 1) are."""
        if self.access is Access.BAND:
            return self.recurrence.spans[index] == (1, 1)
        return self.access is not Access.TENSORS

    @cached_property
    def system(self) -> equations.System:
        if self.paths or not self.soft:
            return equations.literal(self.recurrence)
        uniform = [k for k, kind in enumerate(self.kinds) if not (kind.rows or kind.columns)]
        return equations.factored(self.recurrence, uniform)

    @cached_property
    def ticks(self) -> int:
        """The ticks of a chunk. All its weights must fit in registers for the backward sweep."""
        size = len(self.system.terms()) * self.dtype.itemsize // 4
        return 1 if self.paths else 4 if size * self.rows <= 32 and self.dtype.itemsize == 4 else 2

    @cached_property
    def channels(self) -> list[Place]:
        """What a lane receives at each tick."""
        terms = [x for x in self.system.terms() if x.origin is not None]
        return sorted({(x.origin or 0, -a) for x in terms for a in range(1, x.step[0] + 1)})

    @cached_property
    def window(self) -> list[tuple[Place, int]]:
        """What a lane remembers: places, and how many columns ago."""
        terms = [x for x in self.system.terms() if x.origin is not None]
        found = {((state, row + self.rows), 1) for state, row in self.channels}
        for origin, (a, b), _ in terms:
            places = [(origin or 0, row - a) for row in range(self.rows)]
            found.update((place, age) for place in places for age in range(1, b + 1))
        return sorted(found)

    @cached_property
    def words(self) -> int:
        """The numbers in a value."""
        return 1 + self.soft

    @cached_property
    def vector(self) -> int:
        """The numbers that one instruction can move."""
        return 16 // self.dtype.itemsize

    @cached_property
    def tape(self) -> tuple[int, int]:
        """The numbers that a lane saves at the start, and for each chunk: in whole vectors."""
        start, chunk = 0, len(self.window) * self.words
        for kind in self.kinds:
            count = self.rows if kind.rows else kind is not Kind.NUMBER
            start += count * (not kind.columns)
            chunk += count * kind.columns * self.ticks
        return start + -start % self.vector, chunk + -chunk % self.vector


plan = cache(Plan)


@lru_cache(maxsize=1024)
def kinds(recurrence: Recurrence, signature: Signature) -> tuple[Kind, ...]:
    """How to read each score tensor. Refuses those that would send a kernel out of bounds."""
    check_signature(recurrence, signature, numbers=True)
    # An axis with room for one entry looks shared, though that entry may be padding.
    thin = any(span[axis] == signature.size[axis] for span in recurrence.spans for axis in (0, 1))
    found = []
    for k, (shape, _, device) in enumerate(signature.scores):
        moves = [move for move in recurrence.moves if k in move.scores]
        varies = []
        for axis, span in enumerate(recurrence.spans[k]):
            # Sharing an entry is safe where no move that reads it can reach a node without one.
            safe = all(span <= (0 if x.origin is None else x.step[axis]) for x in moves)
            varies.append(shape[axis + 1] != 1 or not safe or thin)
        kind = (Kind.PAIR, Kind.COLUMN, Kind.ROW, Kind.CELL)[2 * varies[0] + varies[1]]
        found.append(kind if device == signature.scores[0][2] else Kind.NUMBER)
    return tuple(found)
