"""The best alignment of two sequences, and their longest common subsequence."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchalign.kernels.specs.exact import DELETE, INSERT, KINDS, MATCH, Costs, Traces
from torchalign.lattice.alignment import Alignment, spelt
from torchalign.lattice.exact import solve
from torchalign.lattice.exact.costs import Cost, with_costs
from torchalign.lattice.exact.symbols import Device, Encoded, encode_one


def align(
    source: Any,
    target: Any,
    *,
    insert: Cost = 1,
    delete: Cost = 1,
    substitute: Cost = 1,
    transpose: float | None = None,
    device: Device = None,
) -> Alignment:
    """The cheapest alignment of two strings, token lists or 1-d tensors, in linear memory.

    It takes one pair, so a list of strings is one sequence of tokens.
    `edit_distance` would take it for a batch.

    Walking back from the end, ties go to a match or substitution, a transposition, a deletion and
    an insertion, in that order. If all alignments are forbidden, the cost is ``inf`` and there are
    no operations. Costs are as in `edit_distance`.

    >>> import torchalign as ta
    >>> found = ta.align("SPEECH", "SPECKS")
    >>> found.cost, found.operations[3]
    (3, Operation(kind='substitute', source='E', target='C'))
    >>> print(found)
    S P E E C H
    S P E C K S
    = = = S S S
    """
    encoded = encode_one(source, target, device)
    encoded, costs = with_costs(encoded, insert, delete, substitute, transpose)
    return alignment(encoded, solve.trace(encoded.pairs(), costs), costs, 0)


def alignment(encoded: Encoded, traces: Traces, costs: Costs, index: int) -> Alignment:
    """One pair's path in global mode, with its symbols."""
    symbols = (encoded.symbols(x.ids[x.starts[index] :][: x.lengths[index]]) for x in encoded[:2])
    kinds = [KINDS[k] for k in traces.path(index).tolist()]
    return spelt(solve.unscaled(traces.costs[index], costs).item(), kinds, *symbols)


@dataclass(frozen=True)
class Subsequence:
    """It has the length of its symbols, and iterates over them."""

    symbols: Any
    """A string if both sequences were strings, and otherwise a list."""
    links: list[tuple[int, int]]
    """The place of each in the source and in the target."""

    def __len__(self) -> int:
        return len(self.links)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.symbols)

    def __str__(self) -> str:
        return str(self.symbols)


def lcs(source: Any, target: Any, *, device: Device = None) -> Subsequence:
    """A longest common subsequence of two strings, token lists or 1-d tensors, in linear memory.

    >>> import torchalign as ta
    >>> found = ta.lcs("abc", "bacba")
    >>> len(found), found.symbols, found.links
    (2, 'ab', [(0, 1), (1, 3)])
    """
    encoded, costs = with_costs(encode_one(source, target, device), substitute=3)
    moves = solve.trace(encoded.pairs(), costs).path(0)
    i, j = ((np.cumsum(moves != gap)[moves == MATCH] - 1).tolist() for gap in (INSERT, DELETE))
    symbols = encoded.symbols(encoded.source.ids[i])
    text = isinstance(source, str) and isinstance(target, str)
    return Subsequence("".join(symbols) if text else symbols, [*zip(i, j, strict=True)])
