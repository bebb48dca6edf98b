"""Computes distances between vectors straight into a window, and their gradients from one.

Each coordinate of the source is a strip, and each of the target a strip in reverse order, as
`layout` has them for scores that rows and columns share. Along a diagonal both are then contiguous,
so nothing is transposed but the vectors themselves. The reader's strips are::

    0, 1                    0 where a row, or a column, has a vector, and otherwise 1
    2 + 2 k, 3 + 2 k        coordinate k of the source and of the target
    2 + 2 D + the same      their gradients

Far from the likely paths a gradient is exactly 0, and those cells are passed over.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchalign.kernels.cpu.lattice import layout
from torchalign.kernels.cpu.lattice.layout import (
    BLOCK_BYTES,
    CLOSE,
    DIAGONAL,
    FRAME,
    INPUTS,
    JOB,
    OPEN,
    PLACE,
    READ,
    TILE_BYTES,
    Group,
    clear_strip,
)
from torchalign.kernels.cpu.runtime.integers import bit_count, unsigned
from torchalign.kernels.cpu.runtime.jit import callback, helper
from torchalign.kernels.cpu.runtime.memory import addresses, fill, itemsize, read_record, view
from torchalign.kernels.cpu.simd import vectors
from torchalign.kernels.cpu.simd.registers import transpose_between
from torchalign.kernels.cpu.simd.vectors import I64, Pointer, Value

DIAGONALS = 4
"""Those of a block that are computed together, and so share the loads of the source."""


@cache
def compiled(size: int, metric: str) -> Any:
    dtype, width = np.dtype(f"f{size}"), vectors.register_bytes() // size

    def distances(address: int, memory: int, phase: int, start: int, stop: int) -> None:
        job = view(address, 1, JOB)[0]
        group, inputs = layout.carve(job, memory, dtype), view(job.inputs, 1, INPUTS)[0]
        if phase in (OPEN, CLOSE):
            _copy_vectors(job, group, inputs, phase == OPEN)
            return
        diagonals, begin, finish = group.diagonals, start, start
        for block in range(diagonals[start].low, diagonals[stop - 1].high, BLOCK_BYTES // size):
            while diagonals[begin].high <= block:
                begin += 1
            while finish < stop and diagonals[finish].low <= block:
                finish += 1
            if phase == READ:
                spaced, apart = begin, width // job.lanes
                while apart and spaced + DIAGONALS * apart <= finish:
                    for d in range(spaced, spaced + apart):
                        _emit(metric, "read_spaced", group, job, inputs, block, d, d + apart)
                    spaced += DIAGONALS * apart
                for d in range(spaced, finish, DIAGONALS):
                    _emit(metric, "read", group, job, inputs, block, d, finish - 1)
            else:
                for d in range(begin, finish):
                    _emit(metric, "write", group, job, inputs, block, d, d)

    return callback(distances, layout.READER, dtype.name + metric)


@helper
def _copy_vectors(job: Any, group: Group, inputs: Any, inward: bool) -> None:
    """Both sides into their strips, or their gradients out."""
    work, frame, depth, size = group.work, group.frame, inputs.depth, itemsize(group.work)
    for k in range((2 + (4 if job.backward else 2) * depth) * inward):
        clear_strip(job, group, job.scratch + k * job.strip, 1.0 if k < 2 else 0.0)
    for side in range(2):
        gradient = inputs.second_gradient if side else inputs.first_gradient
        padded = job.width if side else job.height
        for pair in group.lanes if gradient and not inward else group.lanes[:0]:
            if pair.index >= 0:
                out = view(gradient + size * pair.index * padded * depth, 0, work.dtype)
                fill(out, (pair.m if side else pair.n) * depth, padded * depth, 0.0)
        count = (frame.columns if side else frame.rows) * job.lanes
        for p in range(0, count if inward or gradient else 0, TILE_BYTES // size):
            _copy_tile(job, group, inputs, side, p + (0 if side else job.lanes), inward)


@helper
def _copy_tile(job: Any, group: Group, inputs: Any, side: int, p: int, inward: bool) -> None:
    """The vectors of a few positions of a side's strips."""
    work, lines, size, depth = group.work, group.line_addresses, itemsize(group.work), inputs.depth
    marks, tile, whole = job.scratch + side * job.strip + p, TILE_BYTES // size, True
    address, batch, row = inputs.first, inputs.first_batch, inputs.first_row
    if side:
        address, batch, row = inputs.second, inputs.second_batch, inputs.second_row
    if not inward:
        address = inputs.second_gradient if side else inputs.first_gradient
        batch, row = (job.width if side else job.height) * depth, depth
    for k in range(tile):
        i, pair = (p + k) >> bit_count(unsigned(job.lanes - 1)), group.lanes[p + k & job.lanes - 1]
        i = group.frame.columns - 1 - i if side else i - 1
        real = 0 <= i < (pair.m if side else pair.n)
        lines[k], whole = (address + size * (pair.index * batch + i * row)) * real, whole and real
        work[marks + k] = not real
    first, done = marks + (2 if inward else 2 + 2 * depth) * job.strip, depth // tile * tile * whole
    for c in range(0, done, tile):
        strips = (
            np.int64(work.ctypes.data) + size * (first + 2 * c * job.strip),
            2 * size * job.strip,
        )
        if inward:
            transpose_between(work, (lines, c * size), strips)
        else:
            transpose_between(work, strips, (lines, c * size))
    for k in range(tile * (done < depth)):
        vector = view(lines[k], 0, work.dtype)
        for c in range(done, depth if lines[k] else 0):
            if inward:
                work[unsigned(first + k + 2 * c * job.strip)] = vector[unsigned(c)]
            else:
                vector[unsigned(c)] = work[unsigned(first + k + 2 * c * job.strip)]


class _Block:
    """Emits the work on one block of positions, from a diagonal on."""

    def __init__(self, context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        self.builder, self.metric = builder, signature.args[0].literal_value
        group = addresses(context, builder, signature.args[2], values[2])
        self.element = context.get_value_type(signature.args[2].types[0].dtype)
        size = context.get_abi_sizeof(self.element)
        self.width = vectors.register_bytes() // size
        self.offsets = range(0, BLOCK_BYTES // size, self.width)
        self.job = read_record(Pointer(builder, values[3], I64), JOB, 0)
        self.inputs = read_record(Pointer(builder, values[4], I64), INPUTS, 0)
        self.frame = read_record(Pointer(builder, group["frame"], I64), FRAME, 0)
        self.diagonals, self.places = (
            Pointer(builder, group[x], I64) for x in ("diagonals", "places")
        )
        block, self.first, self.last = (Value(builder, x) for x in values[5:])
        self.work = Pointer(builder, group["work"], self.element, self.width) + block
        self.source = self.work + self.frame["scratch"]
        self.zero = Value(builder, self.element(0)).spread(self.width)

    def read(self) -> None:
        """Adjacent diagonals. Those beyond the last repeat it."""
        steps = [(self.first + k).minimum(self.last) for k in range(DIAGONALS)]
        self._read([(d, self._target(d)) for d in steps])

    def read_spaced(self) -> None:
        """Diagonals as far apart as the two given: a vector, so they share the target's loads."""
        apart, target = self.last - self.first, self._target(self.first)
        self._read([(self.first + apart * k, target + -k * self.width) for k in range(DIAGONALS)])

    def _read(self, diagonals: list[tuple[Value, Pointer]]) -> None:
        cells = [(d, target, k) for d, target in diagonals for k in self.offsets]
        found = self._distances([x[1:] for x in cells])
        absent = [self.source[k] + target[k] > 0 for _, target, k in cells]
        origins = [self._origin(d) + k for d, _, k in cells]
        with self._operands("scores") as (window, weight):
            for origin, distance, none in zip(origins, found, absent, strict=True):
                window[origin] = self.zero.like(-math.inf).where(none, distance * weight)

    def write(self) -> None:
        target, origin = self._target(self.first), self._origin(self.first)
        cells = [self._variable() for _ in self.offsets]
        with self._operands("gradient") as (window, weight):
            for cell, k in zip(cells, self.offsets, strict=True):
                cell[0] = window[origin + k].fma(weight, cell[0])
        for cell, k in zip(cells, self.offsets, strict=True):
            factor = cell[0]
            with self.builder.if_then(self.builder.not_(factor.equals(0).reduce("and").value)):
                if self.metric == "euclidean":
                    (distance,) = self._distances([(target, k)])
                    factor = (factor / distance).zero_where(distance.equals(0))
                elif self.metric == "sqeuclidean":
                    factor = factor * 2
                apart = self.job["strip"] * self.inputs["depth"] * 2
                with self._coordinates() as at:
                    x, y = self.source + at + k, target + at + k
                    slope = x[0] - y[0]
                    if self.metric == "manhattan":
                        slope = slope.like(1).where(slope > 0, slope.like(-1).where(slope < 0, 0))
                    x[apart] = x[apart] + factor * slope
                    y[apart] = y[apart] - factor * slope

    def _distances(self, cells: list[tuple[Pointer, int]]) -> list[Value]:
        totals = [self._variable() for _ in cells]
        with self._coordinates() as at:
            source = {k: self.source[at + k] for k in {k for _, k in cells}}
            for total, (target, k) in zip(totals, cells, strict=True):
                x = source[k] - (target + k)[at]
                total[0] = total[0] + abs(x) if self.metric == "manhattan" else x.fma(x, total[0])
        found = [total[0].fma(0, total[0]) for total in totals]  # NaN for an infinite vector
        return [x.sqrt() for x in found] if self.metric == "euclidean" else found

    def _target(self, d: Value) -> Pointer:
        return self.source + self.job["strip"] + (self.frame["columns"] - d) * self.frame["lanes"]

    def _origin(self, d: Value) -> Value:
        return read_record(self.diagonals, DIAGONAL, d)["origin"]

    def _variable(self) -> Pointer:
        memory = cgutils.alloca_once_value(self.builder, self.zero.value)
        return Pointer(self.builder, memory, self.element, self.width)

    @contextmanager
    def _coordinates(self) -> Iterator[Value]:
        """Gives the offset of each one's strips."""
        with cgutils.for_range(self.builder, self.inputs["depth"].value) as loop:
            yield (Value(self.builder, loop.index) + 1) * self.job["strip"] * 2

    @contextmanager
    def _operands(self, field: str) -> Iterator[tuple[Pointer, Value]]:
        """Gives each one's window, and the factor from a distance to its score."""
        weights = Pointer(self.builder, self.inputs["weights"].value, ir.DoubleType())
        with cgutils.for_range(self.builder, self.job["computed"].value) as loop:
            k = Value(self.builder, loop.index)
            weight = (weights[k] * -1).cast("fptrunc", self.element).spread(self.width)
            yield self.work + read_record(self.places, PLACE, k)[field], weight


@intrinsic(prefer_literal=True)
def _emit(
    typing: Any,
    metric: Any,
    verb: Any,
    group: Any,
    job: Any,
    inputs: Any,
    p: Any,
    d: Any,
    last: Any,
) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        getattr(_Block(context, builder, signature, values), verb.literal_value)()

    return types.void(metric, verb, group, job, inputs, *[types.int64] * 3), generate
