"""Edit distance of whole batches: pair by pair, or all against all."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.specs.exact import Costs, Pairs
from torchalign.lattice import arguments
from torchalign.lattice.arguments import Lengths
from torchalign.lattice.exact import solve
from torchalign.lattice.exact.costs import Cost, with_costs
from torchalign.lattice.exact.symbols import Batch, Device, Encoded, encode
from torchalign.progress import counted

LIST_PAIRS = 1 << 15
BLOCK_PAIRS = 1 << 16


class Nearest(NamedTuple):
    """Each [sources, k], nearest first."""

    distances: Tensor
    indices: Tensor


def edit_distance(
    sources: Batch,
    targets: Batch,
    *,
    insert: Cost = 1,
    delete: Cost = 1,
    substitute: Cost = 1,
    transpose: float | None = None,
    source_lengths: Lengths = None,
    target_lengths: Lengths = None,
    all_pairs: bool = False,
    device: Device = None,
) -> Tensor:
    """[B]: the least cost of turning each source into its target.

    A list of strings is a batch of strings. For one pair of token lists, wrap each in a list.

    It is int64 if all costs are integers, and otherwise float64. A cost of ``inf`` forbids a move.

    Args:
        sources: strings, which are compared by code point; lists of tokens; or integers [B, N].
            Two single strings give a 0-d result.
        insert: a number; a dict from symbols, or frozensets of them; a function of a symbol; or a
            tensor [V] by token id or code point. In a dict, the key None stands for all that is
            not listed, which otherwise costs 1.
        delete: likewise.
        substitute: a number; a dict from pairs ``(x, y)``, or from frozensets within which any
            symbol may replace any other; a function of two different symbols; or a tensor [V, V].
            A match costs nothing, unless a dict or a tensor gives it a cost.
        transpose: the cost of swapping two neighbours, which are then not edited again.
        source_lengths: [B], for a padded tensor.
        all_pairs: compare every source with every target, giving [sources, targets].
        device: where to compute. By default that is the tensors' device, or the CPU.

    >>> import torchalign as ta
    >>> ta.edit_distance(["intention", "abba"], ["execution", "baba"], transpose=1)
    tensor([5, 1])
    >>> ta.edit_distance("grey", "gray", substitute={frozenset("aeiou"): 0.5}).item()
    0.5
    """
    single = isinstance(sources, str) and isinstance(targets, str)
    if single:
        sources, targets = [sources], [targets]
    plain = all(isinstance(x, int | float) for x in (insert, delete, substitute))
    results = []
    for part in _parts(sources, targets) if plain and not all_pairs else [(sources, targets)]:
        encoded = encode(*part, source_lengths, target_lengths, device, spaced=plain)
        encoded, costs = with_costs(encoded, insert, delete, substitute, transpose)
        if all_pairs:
            found = _rows(encoded, len(encoded.target.lengths), costs)
            for rows, block in _blocks(encoded, costs):
                found[rows] = block
        else:
            found = solve.unscaled(solve.distances(encoded.pairs(), costs), costs)
        results.append(solve.on_device(found, encoded.source.ids.device))
    return (
        torch.cat(results) if len(results) > 1 else results[0].view(() if single else found.shape)
    )


def nearest(
    sources: Batch,
    targets: Batch,
    k: int = 1,
    *,
    insert: Cost = 1,
    delete: Cost = 1,
    substitute: Cost = 1,
    transpose: float | None = None,
    source_lengths: Lengths = None,
    target_lengths: Lengths = None,
    device: Device = None,
) -> Nearest:
    """The ``distances`` and ``indices`` [sources, k] of the targets nearest to each source.

    Ties go to the earlier target, and k is cut to the number of targets. The whole matrix is never
    held. The other arguments are those of `edit_distance`.

    >>> import torchalign as ta
    >>> ta.nearest(["graffe"], ["grail", "giraffe", "graf"], 2).indices
    tensor([[1, 2]])
    """
    encoded = encode(sources, targets, source_lengths, target_lengths, device)
    encoded, costs = with_costs(encoded, insert, delete, substitute, transpose)
    k = min(arguments.count("k", k, 1), len(encoded.target.lengths))
    distances = _rows(encoded, k, costs)
    indices = np.zeros(distances.shape, np.int64)
    for rows, block in _blocks(encoded, costs):
        row, column = np.nonzero(block <= np.partition(block, k - 1)[:, k - 1, None])
        order = np.lexsort((block[row, column], row))
        indices[rows] = column[order][row.searchsorted(range(len(block)))[:, None] + range(k)]
        distances[rows] = np.take_along_axis(block, indices[rows], 1)
    return Nearest(*(solve.on_device(x, encoded.source.ids.device) for x in (distances, indices)))


def crossed(encoded: Encoded, most: int = BLOCK_PAIRS) -> Iterator[tuple[slice, Pairs]]:
    """A few sources at a time, each paired with every target."""
    sources, targets = (np.stack([x.starts, x.lengths]) for x in encoded[:2])
    count, width = sources.shape[1], targets.shape[1]
    step = max(most // max(width, 1), 1)
    for start in counted(range(0, count if width else 0, step), "comparing", "batches"):
        own = sources[:, start : start + step]
        spans = np.empty((4, own.shape[1], width), np.int64)
        spans[:2], spans[2:] = own[:, :, None], targets[:, None]
        spans[0] -= own[0, 0]
        ids = encoded.source.ids[own[0, 0] : own[:, -1].sum()]
        yield slice(start, start + step), Pairs(ids, encoded.target.ids, spans.reshape(4, -1))


def _parts(sources: Batch, targets: Batch) -> Iterator[tuple[Batch, Batch]]:
    """Long lists in parts. Small arrays reuse memory, where large ones fault in new pages."""
    if (
        isinstance(sources, list)
        and isinstance(targets, list)
        and len(sources) == len(targets) > LIST_PAIRS
    ):
        for k in counted(range(0, len(sources), LIST_PAIRS), "aligning", "batches"):
            yield sources[k : k + LIST_PAIRS], targets[k : k + LIST_PAIRS]
    else:
        yield sources, targets


def _blocks(encoded: Encoded, costs: Costs) -> Iterator[tuple[slice, NDArray]]:
    """Some rows of the matrix of all distances at a time."""
    for rows, pairs in crossed(encoded):
        found = solve.unscaled(solve.distances(pairs, costs), costs)
        yield rows, found.reshape(-1, len(encoded.target.lengths))


def _rows(encoded: Encoded, width: int, costs: Costs) -> NDArray:
    return np.zeros((len(encoded.source.lengths), width), np.int64 if costs.integer else np.float64)
