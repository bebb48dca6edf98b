"""The base of kernels that spread a pair's input over lanes, as `specs.lane_assignment` says.

They go through the outputs in turn, and compute in float32. A lane reads only what it wrote itself
or what an earlier launch wrote, so there is no barrier but those of `Group`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels import self_checks
from torchalign.kernels.cuda.runtime import launch
from torchalign.kernels.cuda.runtime.first_use import verified
from torchalign.kernels.cuda.runtime.groups import EXCHANGED, Group
from torchalign.kernels.cuda.runtime.source import LANES, Source, Value
from torchalign.kernels.specs.lane_assignment import PLACES
from torchalign.kernels.specs.word_align import Cells

ONE = 1 << 30
"""A count of one, as an integer. Such sums need no float64, and are the same in any order."""
COPIES = 256
"""Most words count the same few jumps. Copies of the counts keep them from queuing."""


class PairProgram:
    """A lane's part of its pair."""

    def __init__(self, name: str, warps: int) -> None:
        self.source = source = Source(name, torch.float32, warps)
        record = source.pointer("assignment") + source.thread() * 3
        pair, depth, self.first_row = (source.call("load", record + k) for k in range(3))
        self.real, self.pair = pair >= 0, pair.maximum(0).to("int64")
        self.n, self.m, offset = (
            source.read(source.pointer(x) + self.pair, self.real).to("int32")
            for x in ("n", "m", "offsets")
        )
        self.group = Group(source, depth, self.n // PLACES + 1)
        self.leads = self.real & self.group.first
        self.places = [depth * PLACES + k for k in range(PLACES)]
        self.words = [self.is_word(a) for a in self.places]
        self.longest = source.most(self.m)
        reverse = source.flag("reverse")
        self._down = reverse.where(1, self.n)
        self._cells = [offset + (a - 1) * reverse.where(self.m, 1) for a in self.places]
        self._tokens = self.pair * source.integer("width")

    def is_word(self, place: Value) -> Value:
        return (place > 0) & (place <= self.n)

    @contextmanager
    def outputs(self, backward: bool = False) -> Iterator[tuple[Value, Value]]:
        """The loop over outputs. It gives the number of one, and whether the pair has it."""
        with self.source.loop(0, self.longest, 1) as count:
            j = self.longest - 1 - count if backward else count
            yield j, self.m > j

    def cells(self, name: str, j: Value) -> list[tuple[Value, Value]]:
        """For each place, where its cell is in a tensor, and whether there is one."""
        row, live = self.source.pointer(name) + j * self._down, self.m > j
        return [(row + x, word & live) for x, word in zip(self._cells, self.words, strict=True)]

    def read(self, name: str, j: Value) -> list[Value]:
        return [self.source.read(*x) for x in self.cells(name, j)]

    def write(self, name: str, j: Value, values: Sequence[Value]) -> None:
        for cell, value in zip(self.cells(name, j), values, strict=True):
            self.source.write(*cell, value)

    def token(self, name: str, j: Value) -> Value:
        """Where an output is in a tensor [B, outputs]."""
        return self.source.pointer(name) + self._tokens + j

    def wants(self, name: str) -> Any:
        """A block that runs only if a flag is set."""
        return self.source.block(f"if {self.source.integer(name)} != 0")

    def tallies(self) -> Value:
        """This program's copy of the counts."""
        source = self.source
        copy = source.program() % source.integer("copies")
        return source.pointer("tallies") + copy * source.integer("size", "int64")

    def tally(self, at: Value, mask: Value, count: Value) -> None:
        whole = self.source.fma(count, self.source.full(ONE), self.source.full(0.5)).to("int32")
        self.source.accumulate(at, mask & (whole > 0), whole.to("int64"))


def usable(check: Callable[..., Any], cells: Cells, dtype: torch.dtype, *options: Any) -> bool:
    """Whether the kernels of a self-check can take the cells."""
    return cells.assignment is not None and all(
        verified(self_checks.SelfCheck(check, dtype, (warps, *options)), cells.entries.device)
        for warps in sorted({x for assignment in cells.assignment for x in assignment.lanes})
    )


def start(kernel: Callable[[int], Any], cells: Cells, reverse: bool, /, **arguments: Any) -> None:
    """Launch the kernel for each size of program that the direction has."""
    assert cells.assignment is not None
    inputs, outputs, n, m = (x.contiguous() for x in cells.sides(reverse))
    arguments |= {"inputs": inputs, "outputs": outputs, "n": n, "m": m, "offsets": cells.offsets}
    arguments |= {"height": inputs.shape[1], "width": outputs.shape[1], "reverse": int(reverse)}
    for warps, assignment in cells.assignment[reverse].lanes.items():
        room = assignment.new_empty(len(assignment) * EXCHANGED * (warps > 1), dtype=torch.float32)
        programs = len(assignment) // (LANES * warps)
        own = {"assignment": assignment, "exchange": room}
        launch.start(kernel(warps), programs, warps, assignment.device, **own, **arguments)


@contextmanager
def counting(counts: Tensor | None, cells: Cells) -> Iterator[dict[str, Any]]:
    """Gives the arguments for `PairProgram.tally`, and afterwards adds to the counts, if any."""
    size = 0 if counts is None else counts.numel()
    copies = min(max(len(cells.entries) // (32 * size + 1), 1), COPIES)
    new = cells.offsets.new_zeros if size else cells.offsets.new_empty
    tallies = new(copies, size)
    yield {"tallies": tallies, "copies": copies, "size": size, "counting": int(size > 0)}
    if counts is not None:
        counts.add_((tallies.sum(0) if copies > 1 else tallies).view_as(counts), alpha=1 / ONE)
