"""Biological sequences, aligned under a substitution matrix with affine gaps."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torchalign.data.formats.biology import Matrix, read_matrix
from torchalign.data.io.layout import PathLike
from torchalign.errors import InputError, choose
from torchalign.kernels.specs.exact import (
    KINDS,
    MATCH,
    MODES,
    Costs,
    Pairs,
    Side,
    Traces,
    dense,
    distinct,
)
from torchalign.lattice.alignment import CIGAR, Alignment, spelt
from torchalign.lattice.exact import solve
from torchalign.lattice.exact.costs import whole
from torchalign.lattice.exact.repeats import local_paths
from torchalign.lattice.exact.symbols import Device, Encoded, encode

if TYPE_CHECKING:
    from torch import Tensor

Scores = PathLike | tuple[float, float] | None
LARGEST = 2**31


@dataclass(frozen=True)
class Hit:
    """An alignment of ``source[slice(*source_range)]`` with ``target[slice(*target_range)]``.

    >>> import torchalign as ta
    >>> [hit] = ta.pairwise("TTAC", "GATTACA", mode="local")
    >>> hit.target_range, hit.cigar
    ((2, 6), '4=')
    """

    score: float
    """The alignment's score."""
    source_range: tuple[int, int]
    """The start and the stop of the aligned part of the source."""
    target_range: tuple[int, int]
    """The start and the stop of the aligned part of the target."""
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
    all_pairs: bool = False,
    device: Device = None,
) -> "Tensor":
    """The best score of each source with its target, without the alignments.

    Args:
        sources: biological sequences. Case does not matter.
        targets: as many, or any number with ``all_pairs``.
        mode: ``"global"``, ``"local"``, ``"overlap"`` or ``"infix"``, as in `Lattice`.
        matrix: a name such as ``"PAM250"``, a file in NCBI's format, or the scores of a match and
            of a mismatch. The default is NUC.4.4 for nucleotides and otherwise BLOSUM62. Names and
            files need the ``bio`` extra.
        gap_open: as in Biopython, a gap of length k scores ``gap_open + (k - 1) gap_extend``.
        gap_extend: both are penalties, whichever sign they are given with.
        all_pairs: score every source against every target.
        device: where to compute; by default the CPU.

    Returns:
        [B], or [sources, targets] for all pairs. It is int64 if all scores are whole, and otherwise
        float64.

    >>> import torchalign as ta
    >>> ta.pairwise_scores(["HEAGAWGHEE"], ["pawheae"], mode="local")
    tensor([17])
    """
    sources, targets = _listed(sources), _listed(targets)
    repeated = not all_pairs and 1 < len(sources) == len(targets) == sources.count(sources[0])
    given = sources[:1] if repeated else sources, targets
    encoded, costs = prepare(*given, mode, matrix, gap_open, gap_extend, device)
    found = scores(encoded, costs, all_pairs or repeated)
    return solve.as_tensor(found.ravel() if repeated else found, encoded.device)


def pairwise(
    source: Any,
    target: Any,
    *,
    mode: str = "global",
    matrix: Scores = None,
    gap_open: float = -11,
    gap_extend: float = -1,
    threshold: float | None = None,
    device: Device = None,
) -> list[Any]:
    """Align two biological sequences, under a substitution matrix with affine gaps.

    Args:
        source: a sequence. Or a list of them, which is much faster than a call for each.
        target: another, or a list of as many.
        mode: ``"global"``, ``"local"``, ``"overlap"`` or ``"infix"``, as in `Lattice`.
        matrix: the scores of two letters, in any form that `pairwise_scores` takes.
        gap_open: the score of a gap's first letter. It is a penalty, whichever its sign.
        gap_extend: the score of each further letter of a gap.
        threshold: give only alignments that score at least so much. In local mode all such are
            given, best first: each is the best that does not overlap an earlier one in both
            sequences at once.
        device: where to compute; by default the CPU.

    Returns:
        A list of `Hit`. Without a threshold it has just the best. For two lists, such a list for
        each pair.

    >>> import torchalign as ta
    >>> hits = ta.pairwise("GATTACA", "GATTACACCCGATTTCA", mode="local", threshold=20)
    >>> [(hit.score, hit.target_range, hit.cigar) for hit in hits]
    [(35, (0, 7), '7='), (26, (10, 17), '4=1X2=')]
    """
    # Biopython's sequences can be iterated too, and are not batches.
    batch, other = (isinstance(x, list | tuple | np.ndarray | Iterator) for x in (source, target))
    if batch != other:
        raise TypeError("give two sequences or two lists of them, not one of each")
    given = [_listed(x if batch else [x]) for x in (source, target)]
    encoded, costs = prepare(given[0], given[1], mode, matrix, gap_open, gap_extend, device)
    found: list[list[Hit]] = [[] for _ in given[0]]
    for k, hit in hits(encoded.pairs(), costs, encoded, threshold):
        found[k].append(hit)
    return found if batch else found[0]


def prepare(
    sources: list[str],
    targets: list[str],
    mode: str,
    matrix: Scores,
    gap_open: float,
    gap_extend: float,
    device: Device,
    names: Sequence[Sequence[str]] | None = None,
) -> tuple[Encoded, Costs]:
    """The ids are places in the matrix. ``names`` are those of each side's records, for errors."""
    choose("mode", mode, MODES)
    encoded = encode(sources, targets)
    ids = np.concatenate([encoded.source.ids, encoded.target.ids])
    present = "".join(map(chr, distinct(ids).tolist()))
    table = _matrix(matrix, present, ids)
    lookup, complete = _lookup(table.letters, table.name == "NUC.4.4", present)
    if not complete:
        _name_missing(encoded, lookup, table.name, names)
    source, target = (_translated(x, lookup) for x in encoded[:2])
    costs = _costs(
        table.scores.astype(float).tobytes(),
        len(table.scores),
        float(gap_open),
        float(gap_extend),
        mode,
    )
    return Encoded(source, target, table.letters.__getitem__).to(device), costs


def _listed(sequences: Iterable[Any]) -> list[str]:
    if isinstance(sequences, str | bytes | bytearray):
        raise TypeError("expected lists of sequences, but got one string")
    return [x if type(x) is str else _text(x) for x in sequences]


def _text(sequence: Any) -> str:
    """Biopython's ``Seq`` and its like know their own text."""
    if isinstance(sequence, bytes | bytearray):
        return sequence.decode("latin-1")
    if sequence is None or isinstance(sequence, list | tuple):
        raise TypeError(f"a sequence must be a string, got {sequence!r:.40}")
    return str(sequence)


@lru_cache(64)
def _lookup(letters: str, nucleic: bool, present: str) -> tuple[NDArray, bool]:
    """The place in the matrix of each code point, or -1; and whether all present have one."""
    places = {_folded(x): k for k, x in reversed([*enumerate(letters)])}
    if nucleic:
        places["U"] = places["T"]
    lookup, found = (
        np.full(max([255, *map(ord, present)]) + 1, -1, np.int32),
        [places.get(_folded(x), -1) for x in present],
    )
    lookup[[*map(ord, present)]] = found
    return lookup, -1 not in found


def _name_missing(encoded: Encoded, lookup: NDArray, matrix: str, names: Any) -> None:
    for k, side in enumerate(encoded[:2]):
        for at in np.flatnonzero(lookup.take(side.ids) < 0)[:1].tolist():
            index = int(side.starts.searchsorted(at, "right")) - 1
            name = names[k][index] if names else f"{('source', 'target')[k]} {index}"
            raise InputError(
                f"{name} has the letter {chr(side.ids[at])!r} at position "
                f"{at - side.starts[index] + 1}, which the matrix {matrix} lacks"
            )


def _translated(side: Side, lookup: NDArray) -> Side:
    if len(lookup) > 256 or lookup.max() > 255:
        return side._replace(ids=lookup.take(side.ids))
    ids = bytearray(side.ids).translate(lookup.astype(np.uint8).tobytes())
    return side._replace(ids=np.frombuffer(ids, np.uint8))


@lru_cache(16)
def _costs(table: bytes, size: int, gap_open: float, gap_extend: float, mode: str) -> Costs:
    """The matrix comes as the bytes of its float64 scores."""
    opening, extension = abs(gap_open), abs(gap_extend)
    numbers = np.append(-np.frombuffer(table), [opening, extension])
    if not (np.abs(numbers) <= LARGEST).all():
        raise InputError(f"the matrix and the gap scores must be numbers within ±{LARGEST:,}")
    numbers = numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers
    substitute = np.pad(numbers[:-2].reshape(size, size), (0, 1))
    start = round(numbers[-2] - numbers[-1], 12)
    return whole([substitute, numbers[-1:], numbers[-1:]], None, start, mode)


def scores(encoded: Encoded, costs: Costs, all_pairs: bool) -> NDArray:
    found = solve.matrix(encoded, costs) if all_pairs else solve.distances(encoded.pairs(), costs)
    return 0 - solve.unscaled(found, costs)


def hits(
    pairs: Pairs, costs: Costs, encoded: Encoded, threshold: float | None
) -> Iterator[tuple[int, Hit]]:
    """Each with the place of its pair."""
    several = threshold is not None and costs.mode == "local"
    if threshold is not None and math.isnan(threshold):
        raise InputError("the threshold must be a number, got nan")
    if threshold is not None and several and threshold <= 0:
        raise InputError(f"the threshold of local alignments must be above 0, got {threshold}")
    most = (
        math.inf
        if threshold is None
        else -threshold * costs.scale * (1 - math.copysign(1e-12, threshold))
    )
    traces = solve.trace(pairs, costs)
    chosen = np.flatnonzero(traces.costs <= most).tolist()
    points = np.array([*map(ord, encoded.symbols(np.arange(len(costs.substitute) - 1)))], "<u4")
    texts = [
        points.take(x).tobytes().decode("utf-32-le", "surrogatepass") for x in pairs.on_host()[:2]
    ]
    if not several:
        yield from zip(chosen, _hits(traces, chosen, pairs.spans[::2].T, texts, costs), strict=True)
    for k in chosen * several:
        for cost, box, moves in local_paths(pairs.chosen(slice(k, k + 1)), costs, most):
            one = Traces(np.array([cost]), box[None], moves, np.array([0, len(moves)]))
            yield k, next(_hits(one, [0], pairs.spans[None, ::2, k], texts, costs))


def _hits(
    traces: Traces, chosen: list[int], starts: NDArray, texts: list[str], costs: Costs
) -> Iterator[Hit]:
    """``starts`` [B, 2] are where the pairs lie in the two texts."""
    moves, offsets, (source, target) = traces.moves, traces.offsets, texts
    begins = np.ones(len(moves) + 1, bool)
    begins[1:-1], begins[offsets] = moves[1:] != moves[:-1], True
    runs = np.flatnonzero(begins)
    keys, places = dense((np.diff(runs) * len(KINDS) + moves[runs[:-1]]) * (moves[runs[:-1]] > 0))
    kinds = (divmod(x, len(KINDS)) for x in keys.tolist())
    names = np.array([f"{n}{CIGAR[KINDS[move]]}" if move else "" for n, move in kinds], object)
    parts, firsts = names.take(places).tolist(), runs.searchsorted(offsets).tolist()
    scores, boxes = (0 - solve.unscaled(traces.costs, costs)).tolist(), traces.boxes.tolist()
    for k in chosen:
        (i, j, stop, end), (a, b) = boxes[k], starts[k].tolist()
        path, cigar = traces.path(k).tobytes(), "".join(parts[firsts[k] : firsts[k + 1]])
        identity, sides = (
            path.count(MATCH) / max(len(path), 1),
            (source[a + i : a + stop], target[b + j : b + end]),
        )
        yield Hit(scores[k], (i, stop), (j, end), identity, cigar, path, sides)


def _folded(letter: str) -> str:
    return letter.upper() if len(letter.upper()) == 1 else letter


def _matrix(given: Scores, present: str, ids: NDArray) -> Matrix:
    letters = "".join(sorted({*map(_folded, present)}))
    if isinstance(given, tuple):
        if not given[0] > given[1]:
            raise InputError(f"a match must score more than a mismatch, got {given}")
        same = np.eye(len(letters), dtype=bool)
        return Matrix("", letters, np.where(same, float(given[0]), float(given[1])))
    if given is not None:
        return read_matrix(given)
    nucleic = {*letters} <= {*"ACGTUNSWRYKMBVHD"}
    if nucleic and (ambiguous := [ord(x) for x in present if x.upper() not in "ACGTUN"]):
        nucleic = int(np.count_nonzero(~np.isin(ids, ambiguous))) >= 0.85 * len(ids)
    return _named("NUC.4.4" if nucleic else "BLOSUM62")


_named = cache(read_matrix)
