"""Adjacent lanes that work on one item, and what they compute together.

A group has any number of lanes, and never reads those of another: a NaN stays in its own item.
"""

from collections.abc import Callable, Sequence

from torchalign.kernels.cuda.runtime.source import LANES, Source, Value

EXCHANGED = 16
"""The most values that lanes pass at once. A program of several warps needs a tensor ``exchange``
with so many for each thread."""


class Group:
    """``depth`` is a lane's number within its group. All lanes of a program must make each call."""

    def __init__(self, source: Source, depth: Value, size: Value | int) -> None:
        self.source, self.depth, self.size = source, depth, size
        self.first = depth.equals(0)
        self._widest = size if isinstance(size, int) else source.most(size)

    def shifted(
        self, values: Sequence[Value], by: Value | int, up: bool, blank: Value | None = None
    ) -> list[Value]:
        """The values of the lane so many before (``up``) or after; 0 or a blank beyond the ends."""
        source = self.source
        inside = self.depth >= by if up else self.depth + by < self.size
        if source.lanes == LANES:
            found = [source.shuffle(x, by, up) for x in values]
        else:
            found = self._exchanged(values, source.lane - by if up else source.lane + by)
        return [inside.where(x, blank or source.zero) for x in found]

    def of(self, values: Sequence[Value], depth: Value | int) -> list[Value]:
        """The values of one of the group's lanes."""
        if isinstance(self.size, int) and self.size == 1:
            return [*values]
        lane = self.source.lane - self.depth + depth
        if self.source.lanes == LANES:
            return [self.source.of_lane(x, lane) for x in values]
        return self._exchanged(values, lane)

    def others(self, before: Value, after: Value) -> list[Value]:
        """The sum of one value over the lanes before, and of another over those after."""

        def moved(values: Sequence[Value], gap: Value | int) -> list[Value]:
            return self.shifted(values[:1], gap, True) + self.shifted(values[1:], gap, False)

        return self._doubling(moved([before, after], 1), moved, Value.__add__)

    def gathered(self, values: Sequence[Value]) -> list[Value]:
        """In the first lane, the sum of each value over the group."""
        return self._doubling(values, lambda x, gap: self.shifted(x, gap, False), Value.__add__)

    def total(self, value: Value) -> Value:
        return self.of(self.gathered([value]), 0)[0]

    def greatest(self, value: Value) -> Value:
        """It may pass over a NaN."""

        def moved(values: Sequence[Value], gap: Value | int) -> list[Value]:
            return self.of(values, (self.depth + gap) % self.size)  # a repeat changes no maximum

        return self._doubling([value], moved, Value.maximum)[0]

    def _doubling(
        self,
        values: Sequence[Value],
        moved: Callable[[Sequence[Value], Value | int], list[Value]],
        combine: Callable[[Value, Value], Value],
    ) -> list[Value]:
        """Combine each value with that of the lane 1 away, then 2 away, 4 away and so on."""
        source = self.source
        if isinstance(self._widest, int):
            for power in range((self._widest - 1).bit_length()):
                values = [*map(combine, values, moved(values, 1 << power))]
            return [*values]
        values, gap = source.variables(values), self._widest * 0 + 1
        with source.block(f"while {gap} < {self._widest}"):
            source.assign([*values, gap], [*map(combine, values, moved(values, gap)), gap * 2])
        return values

    def _exchanged(self, values: Sequence[Value], lane: Value) -> list[Value]:
        """Between warps, values go through memory."""
        source = self.source
        memory = source.pointer("exchange") + source.program() * (EXCHANGED * source.lanes)
        rows = [memory + k * source.lanes for k in range(EXCHANGED)[: len(values)]]
        for row, value in zip(rows, values, strict=True):
            source.line(f"tl.store({row + source.lane}, {value})")
        source.barrier()
        found = [source.call("load", row + (lane & source.lanes - 1)) for row in rows]
        source.barrier()
        return found
