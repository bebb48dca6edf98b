"""Distances between the rows of x [B, N, D] and y [B, M, D] in a band, and their gradients.

They are stored by node, as `bands` says. They are sums of differences, which lose no digits and so
need no float64. A program takes tiles of its result and sums in order. It reads nothing that the
launch writes, so it has no barrier. What lies outside the lengths and the band is never touched.
"""

from functools import cache
from itertools import product
from typing import Any

import torch

from torchalign.kernels.cuda.lattice import bands
from torchalign.kernels.cuda.runtime.source import Source, Value

SIDE = 32
"""Of the tile of one warp."""
ROWS, COLUMNS = 8, 4
"""Of one lane, which so loads 12 numbers for 32 terms."""
_APART = SIDE // COLUMNS
_CELLS = list(product(range(ROWS), range(COLUMNS)))


class _Tile:
    """A program's vectors of one side, numbered from 1, and the other side's that they meet."""

    def __init__(self, source: Source, backward: bool) -> None:
        self.source, program = source, source.call("program_id", 0)
        self.depth, down, self.across = map(source.integer, ("depth", "down", "across"))
        self.pair = (program // (down * self.across)).to("int64") + source.lane * 0
        self.place = program % self.across * SIDE
        n, m, band = bands.read(source, self.pair, source.lane >= 0, backward)
        top = program // self.across % down * SIDE + source.lane // _APART * ROWS + 1
        self.rows = [top + k for k in range(ROWS)]
        self.steps = [bands.bounds(source, n, m, band, [])[1], n * 0 + 1]
        if backward:  # a band is the same from either side
            flipped = source.flag("flipped")
            n, m = flipped.where(m, n), flipped.where(n, m)
            self.steps = [flipped.where(*self.steps[::-1]), flipped.where(*self.steps)]
        self.real, self.m = [i <= n for i in self.rows], m
        found = zip(bands.bounds(source, n, m, band, self.rows)[0], self.real, strict=True)
        self.bounds = [(first.maximum(1), real.where(last, 0)) for (first, last), real in found]
        self.start = source.call("min", self.real[0].where(self.bounds[0][0], m + 1), 0)
        last = self.bounds[0][1]
        for _, other in self.bounds[1:]:
            last = last.maximum(other)
        self.stop = source.call("max", last, 0) + 1
        first = self.pair * source.integer("nodes", "int64")
        self._nodes = [first + i.to("int64") * self.steps[0] for i in self.rows]

    def node(self, name: str, r: int, j: Value) -> tuple[Value, int, Value]:
        at = self.source.pointer(name) + self._nodes[r] + j.to("int64") * self.steps[1]
        return at, 0, (j >= self.bounds[r][0]) & (j <= self.bounds[r][1])

    def vector(self, name: str, i: Value) -> Value:
        """Where it begins."""
        source = self.source
        pair, row = (source.integer(f"{name}_{x}", "int64") for x in ("pair", "row"))
        return source.pointer(name) + self.pair * pair + (i - 1).to("int64") * row

    def load(self, at: Value, offset: int, mask: Value) -> Value:
        return self.source.load(at, offset, mask, [self.source.zero])[0]


@cache
def forward(dtype: torch.dtype, metric: str) -> Any:
    """The kernel. The programs of some rows take their tiles in turn."""
    source = Source("distances", dtype)
    tile = _Tile(source, False)
    with source.loop(tile.start + tile.place, tile.stop, tile.across * SIDE) as begin:
        columns = [begin + source.lane % _APART + k * _APART for k in range(COLUMNS)]
        sides = [("own", tile.rows), ("other", columns)]
        vectors = [tile.vector(name, i) for name, indices in sides for i in indices]
        masks = [*tile.real, *(j <= tile.m for j in columns)]
        totals = [source.variable(source.zero) for _ in _CELLS]
        with source.loop(0, tile.depth, 1) as k:
            numbers = [tile.load(x + k, 0, mask) for x, mask in zip(vectors, masks, strict=True)]
            sums = []
            for (r, c), total in zip(_CELLS, totals, strict=True):
                x = numbers[r] - numbers[ROWS + c]
                absolute = metric == "manhattan"
                sums.append(
                    source.call("abs", x) + total if absolute else source.call("fma", x, x, total)
                )
            source.assign(totals, sums)
        for (r, c), total in zip(_CELLS, totals, strict=True):
            # An infinite input gives NaN, as in the reference: its gradient would be NaN anyway.
            result = source.call("fma", total, source.zero, total)
            result = source.call("sqrt", result) if metric == "euclidean" else result
            source.store(*tile.node("distances", r, columns[c]), [result])
    return source.compile()


@cache
def backward(dtype: torch.dtype, metric: str) -> Any:
    """The kernel for the gradient of one side. A tile is some vectors by some coordinates."""
    source = Source("distance_gradient", dtype)
    tile, zero = _Tile(source, True), source.zero
    first = tile.place + source.lane % _APART
    real = [first + c * _APART < tile.depth for c in range(COLUMNS)]
    starts = [tile.vector("own", i) + first for i in tile.rows]
    own = [tile.load(starts[r], c * _APART, tile.real[r] & real[c]) for r, c in _CELLS]
    totals = [source.variable(zero) for _ in _CELLS]
    with source.loop(tile.start, tile.stop, 1) as index:
        j = index + source.lane * 0
        weights = [tile.load(*tile.node("weights", r, j)) for r in range(ROWS)]
        for r in range(ROWS * (metric == "euclidean")):
            distance = tile.load(*tile.node("distances", r, j))
            weights[r] = distance.equals(0).where(zero, weights[r] / distance)
        at = tile.vector("other", j) + first
        other, sums = [tile.load(at, c * _APART, x) for c, x in enumerate(real)], []
        for (r, c), x, total in zip(_CELLS, own, totals, strict=True):
            slope = x - other[c]
            if metric == "manhattan":
                slope = (slope > 0).where(source.one, (slope < 0).where(zero - 1, zero))
            sums.append(source.call("fma", weights[r], slope, total))
        source.assign(totals, sums)
    for (r, c), total in zip(_CELLS, totals, strict=True):
        at, mask = (
            tile.vector("result", tile.rows[r]) + first,
            tile.rows[r] <= source.integer("count"),
        )
        result = total * 2 if metric == "sqeuclidean" else total
        source.store(at, c * _APART, mask & real[c], [result])
    return source.compile()
