"""Limits on input, and what becomes of a line that cannot be used."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby

from torchalign.errors import DataError, InputError, option, warn

MAX_LINE = 1_000_000
MAX_CELLS = 10_000_000
MAX_DEPTH = 100
"""Of elements in XML, and of fields in JSON and Parquet."""
ANY_LINE = 100_000_000
"""For files whose lines cost only time and memory in proportion to their length."""
EXACT_CELLS = 10**12
"""For exact alignment in linear memory, which takes some minutes for so many."""
MORE_CELLS = "Split it, or raise --max-cells"


@dataclass
class Limits:
    max_line: int | None = MAX_LINE
    """In characters."""
    max_cells: int = MAX_CELLS
    """The product of a pair's two lengths."""
    skip: bool | None = None
    """Whether to go on past a bad line; None where that is not offered."""
    in_rows: set[str] = field(default_factory=set)
    """The names of the files that have rows, and no lines."""
    _skipped: dict[tuple[str, str], list[int]] = field(default_factory=dict)

    def unit(self, name: str) -> str:
        """What a file's numbers count."""
        return "row" if name in self.in_rows else "line"

    def too_long(self, what: str) -> str:
        advice = f", or raise {option('max_line')}" * (self.skip is not None)
        return f"{what} has more than {self.max_line or ANY_LINE:,} characters. Split it{advice}"

    def reject(self, name: str, number: int, kind: str, message: str) -> None:
        """Raise an error, or else note the line under a short name for its fault."""
        if not self.skip:
            advice = f". To go on without it, pass {option('skip_bad_lines', True)}"
            advice *= self.skip is not None
            raise InputError(f"{name}, {self.unit(name)} {number}: {message}{advice}")
        self._skipped.setdefault((name, kind), []).append(number)

    def report(self, others: Iterable["Limits"] = ()) -> None:
        """``others`` are those of the ranks that shared the reading."""
        for key, more in (x for other in others for x in other._skipped.items()):
            self._skipped[key] = sorted({*self._skipped.get(key, ()), *more})
        for (name, kind), numbers in self._skipped.items():
            runs = [[*run] for _, run in groupby(enumerate(numbers), lambda x: x[1] - x[0])]
            listed = ", ".join(f"{x[0][1]}" + f"-{x[-1][1]}" * (len(x) > 1) for x in runs)
            warn(f"{name}: skipped {self.unit(name)}s {kind} ({len(numbers):,}): {listed}")
        self._skipped.clear()


def check_cells(name: str, n: int, m: int, most: int, advice: str) -> None:
    """Refuse a pair whose two lengths have too large a product."""
    if n * m > most:
        found = f"{name} has {n:,} × {m:,} symbols, which make more than {most:,} cells"
        raise DataError(f"{found}. {advice}")


def check_length(name: str, length: int, most: int, advice: str) -> None:
    if length > most:
        raise DataError(f"{name} has {length:,} symbols, and the limit is {most:,}. {advice}")
