"""Sparse tables of word pairs, and the cells that use them."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.reference.edit import EDITS
from torchalign.kernels.specs.batch import SOURCE_BITS, Batch
from torchalign.kernels.specs.recurrence import Problem
from torchalign.kernels.specs.word_align import (
    SPELLING,
    TIE,
    Cells,
    Classes,
    Spellings,
    cell_offsets,
)

BATCH_CELLS = 1 << 21
BATCH_JUMPS = 1 << 23
"""A step of the HMM holds [B, inputs, inputs], and either side may be the inputs."""


def zeros(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A table that will be read or written at random."""
    return torch.zeros(shape, dtype=dtype, device=device)


def locate(keys: Tensor, batch: Batch) -> Cells:
    """Find each cell's entry."""
    wanted = batch.target[:, :, None].long() << SOURCE_BITS | batch.source[:, None]
    offsets = cell_offsets(batch)
    present = _places(batch, offsets)[1]
    return Cells(batch, offsets, _find(keys, wanted[present]).int())


def add(counts: Tensor, entries: Tensor, values: Tensor) -> None:
    """Add the values to the counts at their entries, except at -1."""
    if len(counts):
        known = (entries >= 0).view(-1, *[1] * (values.dim() - 1))
        counts.index_add_(0, entries.clamp(min=0), values.to(counts.dtype).where(known, 0))


def totals(keys: Tensor, reverse: bool, counts: Tensor, words: int) -> Tensor:
    """The sum of the counts for each source word or, in reverse, for each target word."""
    return counts.new_zeros(words).index_add_(0, _inputs(keys, reverse), counts)


def divide(keys: Tensor, reverse: bool, counts: Tensor, totals: Tensor, out: Tensor) -> None:
    """Each count over its word's total."""
    torch.div(counts, totals[_inputs(keys, reverse)], out=out)


def best(posteriors: Tensor, cells: Cells, reverse: bool) -> Tensor:
    """Which cells are their output's likeliest, unless NULL is likelier.

    Of equally good inputs, the one nearest the diagonal wins, then the first.
    """
    grid, _ = padded(posteriors, cells, reverse)
    if not grid.numel():
        return posteriors > 0
    n, m = (x[:, None, None] for x in cells.sides(reverse)[2:])
    j, i = (torch.arange(size, device=grid.device) for size in grid.shape[1:])
    top = grid.amax(2, keepdim=True)
    distances = ((2 * i + 1) * m - (2 * j[:, None] + 1) * n).abs()
    links = distances.where(grid == top, torch.iinfo(torch.int64).max).argmin(2, keepdim=True)
    return flat(
        (i == links) & (top + TIE >= 1 - grid.sum(2, keepdim=True)) & (top > 0), cells, reverse
    )


def back_off(table: Classes, wanted: Classes) -> Callable[[Tensor, Tensor], None]:
    """A function of the table's counts, and of a tensor in which it puts, for each wanted key, the
    sum of the counts of the keys with the same two classes. That function does not wait."""

    def merged(x: Classes) -> Tensor:
        sources = x.source[x.keys & (1 << SOURCE_BITS) - 1]
        return x.target[x.keys >> SOURCE_BITS].long() << SOURCE_BITS | sources

    keys, places = merged(table).unique(return_inverse=True)
    size, places = len(keys) + 1, places.int()
    found = (_find(keys, merged(wanted)) % size).int()
    found = places if torch.equal(found, places) else found  # to hold them once

    def pool(counts: Tensor, out: Tensor) -> None:
        out.copy_(counts.new_zeros(size).index_add_(0, places, counts).index_select(0, found))

    return pool


def common_letters(keys: Tensor, source: Spellings, target: Spellings) -> Tensor:
    """The length of the longest common subsequence of each key's two words, as uint8."""
    found = [keys.new_zeros(0, dtype=torch.uint8)]
    for part in keys.split(1 << 14) if len(keys) else ():
        e, f = part & (1 << SOURCE_BITS) - 1, part >> SOURCE_BITS
        same = (source.letters[e, :, None] == target.letters[f, None]).float()
        free = same.new_zeros(len(part), 1, 1)
        lengths = source.lengths[e], target.lengths[f]
        problem = Problem(EDITS, [same, free, free], *lengths, (SPELLING, SPELLING), 0.0)
        found.append(kernel("lattice", keys.device).total(problem).byte())
    return torch.cat(found)


def padded(values: Tensor, cells: Cells, reverse: bool) -> tuple[Tensor, Tensor]:
    """A value for each cell as [B, outputs, inputs], with zeros, and which entries are cells."""
    places, present = _places(cells.batch, cells.offsets)
    grid = torch.cat([values, values.new_zeros(1)])[places.where(present, -1)]
    return (grid.mT, present.mT) if reverse else (grid, present)


def flat(grid: Tensor, cells: Cells, reverse: bool) -> Tensor:
    """The opposite of `padded`."""
    places, present = _places(cells.batch, cells.offsets)
    values = grid.new_zeros(len(cells.entries) + 1)
    values[places.where(present, -1)] = grid.mT if reverse else grid
    return values[:-1]


def _places(batch: Batch, offsets: Tensor) -> tuple[Tensor, Tensor]:
    i, j = (torch.arange(size, device=offsets.device) for size in batch.shape()[1:])
    n, m = batch.source_lengths[:, None, None], batch.target_lengths[:, None, None]
    return offsets[:-1, None, None] + j[:, None] * n + i, (i < n) & (j[:, None] < m)


def _find(keys: Tensor, wanted: Tensor) -> Tensor:
    entries = torch.searchsorted(keys, wanted)
    return entries.where(torch.cat([keys, keys.new_full((1,), -1)])[entries] == wanted, -1)


def _inputs(keys: Tensor, reverse: bool) -> Tensor:
    return keys >> SOURCE_BITS if reverse else keys & (1 << SOURCE_BITS) - 1
