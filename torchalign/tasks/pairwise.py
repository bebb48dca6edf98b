"""Biological sequences, aligned under a substitution matrix with affine gaps."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.data.formats.biology import Matrix, read_matrix
from torchalign.data.formats.layout import PathLike
from torchalign.errors import InputError, choose
from torchalign.kernels.specs.exact import KINDS, MATCH, Costs, Pairs
from torchalign.lattice.alignment import Alignment, spelt
from torchalign.lattice.exact import solve
from torchalign.lattice.exact.costs import whole
from torchalign.lattice.exact.repeats import local_paths
from torchalign.lattice.exact.symbols import Device, Encoded, encode
from torchalign.lattice.recurrences import FREE_GAPS

Scores = PathLike | tuple[float, float] | None
LARGEST = 2**31
_CIGAR = " =XID"


@dataclass(frozen=True)
class Hit:
    """An alignment of ``source[slice(*source_range)]`` with ``target[slice(*target_range)]``."""

    score: float
    source_range: tuple[int, int]
    target_range: tuple[int, int]
    identity: float
    """The share of its columns that pair equal letters."""
    cigar: str
    """As in SAM with the source as the query: ``=``, ``X``, ``I`` for a letter that only the source
    has, and ``D``."""
    _moves: bytes
    _sides: tuple[str, str]

    @property
    def alignment(self) -> Alignment:
        """Its cost is minus the score."""
        return spelt(0 - self.score, [KINDS[k] for k in self._moves], *self._sides)

    def __repr__(self) -> str:
        shown = (f"{name}={x!r}" for name, x in vars(self).items() if not name.startswith("_"))
        return f"Hit({', '.join(shown)})"


def pairwise_scores(
    sources: Iterable[str],
    targets: Iterable[str],
    *,
    mode: str = "global",
    matrix: Scores = None,
    gap_open: float = -11,
    gap_extend: float = -1,
    device: Device = None,
) -> Tensor:
    """[B]: the best score of each source with its target. Case does not matter.

    It is int64 if all scores are whole, and otherwise float64.

    Args:
        mode: ``"global"``, ``"local"``, ``"overlap"`` or ``"infix"``, as in `Lattice`.
        matrix: a name such as ``"PAM250"``, a file in NCBI's format, or the scores of a match and
            of a mismatch. The default is NUC.4.4 for nucleotides and otherwise BLOSUM62. Names and
            files need the ``bio`` extra.
        gap_open: as in Biopython, a gap of length k scores ``gap_open + (k - 1) gap_extend``. Both
            are penalties, whichever sign they are given with.

    >>> import torchalign as ta
    >>> ta.pairwise_scores(["HEAGAWGHEE"], ["pawheae"], mode="local")
    tensor([17])
    """
    encoded, costs = prepare(sources, targets, mode, matrix, gap_open, gap_extend, device)
    return solve.on_device(scores(encoded.pairs(), costs), encoded.source.ids.device)


def pairwise(
    source: str,
    target: str,
    *,
    mode: str = "global",
    matrix: Scores = None,
    gap_open: float = -11,
    gap_extend: float = -1,
    threshold: float | None = None,
    device: Device = None,
) -> list[Hit]:
    """The best alignment of two sequences, in a list. The arguments are as in `pairwise_scores`.

    With a ``threshold``, only alignments that score at least so much are given. In local mode
    those are all such, best first: each is the best that does not overlap an earlier one in both
    sequences at once.

    >>> import torchalign as ta
    >>> hits = ta.pairwise("GATTACA", "GATTACACCCGATTTCA", mode="local", threshold=20)
    >>> [(hit.score, hit.target_range, hit.cigar) for hit in hits]
    [(35, (0, 7), '7='), (26, (10, 17), '4=1X2=')]
    """
    encoded, costs = prepare([source], [target], mode, matrix, gap_open, gap_extend, device)
    return [hit for _, hit in hits(encoded.pairs(), costs, encoded, threshold)]


def prepare(
    sources: Iterable[str],
    targets: Iterable[str],
    mode: str,
    matrix: Scores,
    gap_open: float,
    gap_extend: float,
    device: Device,
    names: Sequence[Sequence[str]] | None = None,
) -> tuple[Encoded, Costs]:
    """The ids are places in the matrix. ``names`` are those of each side's records, for errors."""
    choose("mode", mode, FREE_GAPS)
    if isinstance(sources, str) or isinstance(targets, str):
        raise TypeError("expected lists of sequences, but got one string")
    encoded = encode([*map(str, sources)], [*map(str, targets)])
    ids = [x.ids.numpy() for x in encoded[:2]]
    counts = Counter[str]()
    for tally in map(np.bincount, ids):
        counts.update({chr(k): int(tally[k]) for k in np.flatnonzero(tally)})
    present, table = {x: _folded(x) for x in counts}, _matrix(matrix, counts)
    places = {_folded(x): k for k, x in reversed([*enumerate(table.letters)])}
    if table.name == "NUC.4.4":
        places["U"] = places["T"]
    lookup = np.full(max(map(ord, present), default=0) + 1, -1, np.int32)
    lookup[[*map(ord, present)]] = [places.get(x, -1) for x in present.values()]
    sides = []
    for k, side in enumerate(encoded[:2]):
        found = lookup.take(ids[k])
        if found.min(initial=0) < 0:
            at = int(found.argmin())
            index = int(side.starts.searchsorted(at, "right")) - 1
            name = names[k][index] if names else f"{('source', 'target')[k]} {index}"
            raise InputError(
                f"{name} has the letter {chr(ids[k][at])!r} at position "
                f"{at - side.starts[index] + 1}, which the matrix {table.name} lacks"
            )
        sides.append(side._replace(ids=torch.from_numpy(found).to(device or "cpu")))
    opening, extension = abs(float(gap_open)), abs(float(gap_extend))
    numbers = np.append(-table.scores.ravel(), [opening, extension])
    if not (np.abs(numbers) <= LARGEST).all():
        raise InputError(f"the matrix and the gap scores must be numbers within ±{LARGEST:,}")
    numbers = numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers
    substitute = np.pad(numbers[:-2].reshape(table.scores.shape), (0, 1))
    start = round(numbers[-2] - numbers[-1], 12)
    costs = whole([substitute, numbers[-1:], numbers[-1:]], None, start, mode)
    return Encoded(sides[0], sides[1], table.letters.__getitem__), costs


def scores(pairs: Pairs, costs: Costs) -> NDArray:
    return 0 - solve.unscaled(solve.distances(pairs, costs), costs)


def hits(
    pairs: Pairs, costs: Costs, encoded: Encoded, threshold: float | None
) -> Iterator[tuple[int, Hit]]:
    """Each with the place of its pair."""
    several = threshold is not None and costs.mode == "local"
    if threshold is not None and (math.isnan(threshold) or (several and threshold <= 0)):
        raise InputError(f"the threshold of local alignments must be above 0, got {threshold}")
    most = (
        math.inf
        if threshold is None
        else -threshold * costs.scale * (1 - math.copysign(1e-12, threshold))
    )
    traces = solve.trace(pairs, costs)
    for k in np.flatnonzero(traces.costs <= most).tolist():
        found: Iterable[Any] = [(traces.costs[k], traces.boxes[k], traces.path(k))]
        if several:
            found = local_paths(pairs.chosen(slice(k, k + 1)), costs, most)
        for cost, box, moves in found:
            (i, j, stop, end), (a, _, b, _) = box.tolist(), pairs.spans[:, k].tolist()
            pieces = pairs.source[a + i : a + stop], pairs.target[b + j : b + end]
            source, target = ("".join(encoded.symbols(x)) for x in pieces)
            path, score = moves.tobytes(), 0 - solve.unscaled(cost, costs).item()
            cigar = "".join(f"{len([*run])}{_CIGAR[move]}" for move, run in groupby(path))
            identity = path.count(MATCH) / max(len(path), 1)
            yield k, Hit(score, (i, stop), (j, end), identity, cigar, path, (source, target))


def _folded(letter: str) -> str:
    return letter.upper() if len(letter.upper()) == 1 else letter


def _matrix(given: Scores, counts: Counter[str]) -> Matrix:
    letters = "".join(sorted({*map(_folded, counts)}))
    if isinstance(given, tuple):
        if not given[0] > given[1]:
            raise InputError(f"a match must score more than a mismatch, got {given}")
        same = np.eye(len(letters), dtype=bool)
        return Matrix("", letters, np.where(same, float(given[0]), float(given[1])))
    if given is not None:
        return read_matrix(given)
    plain = sum(n for x, n in counts.items() if x.upper() in "ACGTUN")
    nucleic = {*letters} <= {*"ACGTUNSWRYKMBVHD"} and plain >= 0.85 * counts.total()
    return _named("NUC.4.4" if nucleic else "BLOSUM62")


_named = cache(read_matrix)
