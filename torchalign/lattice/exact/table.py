"""The whole table of an edit distance, with every optimal path through it."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torchalign.lattice.alignment import STEP_KINDS, Alignment, spelt
from torchalign.lattice.exact import solve
from torchalign.lattice.exact.costs import Cost, with_costs
from torchalign.lattice.exact.symbols import encode_one
from torchalign.terminal import in_columns, visible

if TYPE_CHECKING:
    from torch import Tensor

STEPS = (1, 1), (2, 2), (1, 0), (0, 1)
ARROWS = "↖⇖↑←"


class EditTable:
    """The costs between all prefixes of two sequences. It takes O(N M) memory, on the CPU.

    It prints with its back-pointers.

    Args:
        source: a string, a list of tokens or a 1-d tensor, of length N.
        target: another, of length M.
        insert: the cost of an insertion, in any form that `edit_distance` takes.
        delete: the cost of a deletion, in any form that `edit_distance` takes.
        substitute: the cost of a substitution, in any form that `edit_distance` takes.
        transpose: the cost of swapping two neighbours, or None to allow no swaps.

    >>> import torchalign as ta
    >>> table = ta.EditTable("ab", "ba")
    >>> print(table)
          b    a
       0 ←1   ←2
    a ↑1 ↖1   ↖1
    b ↑2 ↖1 ↖↑←2
    >>> table.cost, table.count(), next(table.alignments()) == ta.align("ab", "ba")
    (2, 3, True)
    """

    def __init__(
        self,
        source: Any,
        target: Any,
        *,
        insert: Cost = 1,
        delete: Cost = 1,
        substitute: Cost = 1,
        transpose: float | None = None,
    ) -> None:
        encoded = encode_one(source, target, "cpu")
        encoded, costs = with_costs(encoded, insert, delete, substitute, transpose)
        self._source, self._target = (encoded.symbols(x.ids) for x in encoded[:2])
        values, self._pointers = solve.table(encoded.pairs(), costs)
        self._costs = solve.unscaled(values, costs)

    @cached_property
    def costs(self) -> "Tensor":
        """[N + 1, M + 1], of turning the first i source symbols into the first j of the target."""
        return solve.as_tensor(self._costs, "cpu")

    @cached_property
    def pointers(self) -> "Tensor":
        """Bool [N + 1, M + 1, 4]: which moves reach a node's cost.

        They are a match or substitution, a transposition, a deletion and an insertion.
        """
        return solve.as_tensor(self._pointers, "cpu")

    @property
    def cost(self) -> float:
        """The edit distance."""
        return self._costs[-1, -1].item()

    def count(self) -> int:
        """Count the optimal alignments, without listing them.

        Returns:
            Their exact number.

        >>> import torchalign as ta
        >>> ta.EditTable("a" * 100, "a" * 50).count()
        100891344545564193334812497256
        """
        n, m = len(self._source), len(self._target)
        # From the end, by anti-diagonals, only nodes on optimal paths are met.
        ways: list[Counter[int]] = [Counter() for _ in range(n + m + 1)]
        ways[-1][n] = 1
        for diagonal in range(n + m, 0, -1):
            for i, number in ways.pop().items():
                for move in self._moves(i, diagonal - i):
                    ways[diagonal - sum(STEPS[move])][i - STEPS[move][0]] += number
        return ways[0][0]

    def alignments(self) -> Iterator[Alignment]:
        """Go through every optimal alignment. There may be very many, which `count` tells.

        Returns:
            An iterator of `Alignment`. The first is the one that `align` gives.

        >>> import torchalign as ta
        >>> [x.cigar for x in ta.EditTable("ab", "ba").alignments()]
        ['2X', '1D1=1I', '1I1=1D']
        """
        stack: list[tuple[int, int, Any]] = [(len(self._source), len(self._target), None)]
        while stack:
            i, j, later = stack.pop()
            if i == j == 0:
                kinds = []
                while later:
                    kind, later = later
                    kinds.append(kind)
                yield spelt(self.cost, kinds, self._source, self._target)
            for move in reversed(self._moves(i, j)):
                kind = STEP_KINDS[STEPS[move]]
                stack.append((i - STEPS[move][0], j - STEPS[move][1], (kind, later)))

    def __str__(self) -> str:
        rows = [["", "", *map(visible, self._target)]]
        for i, (x, costs) in enumerate(zip(["", *self._source], self._costs.tolist(), strict=True)):
            arrows = ("".join(ARROWS[k] for k in self._moves(i, j)) for j in range(len(costs)))
            rows.append([visible(x), *(f"{a}{y:.10g}" for a, y in zip(arrows, costs, strict=True))])
        return "\n".join(in_columns(rows, right=True))

    def _moves(self, i: int, j: int) -> list[int]:
        return [k for k, optimal in enumerate(self._pointers[i, j].tolist()) if optimal]
