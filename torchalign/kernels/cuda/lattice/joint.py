"""A transducer's two scores from its logits [B, N, M + 1, V], and the gradient of the logits.

A program takes the V logits of one node, and reads them once in each direction. It reads nothing
that the launch writes, so it has no barrier.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, reduce
from operator import add
from typing import Any

import torch

from torchalign.kernels.cuda.lattice import bands
from torchalign.kernels.cuda.runtime.source import LANES, Source, Value

LOADS = 4
"""Those that each lane has under way at once."""


class _Node:
    """Node (i, j) of a pair, among [B, N + 1, M + 1]."""

    def __init__(self, source: Source, backward: bool) -> None:
        self.source, program = source, source.call("program_id", 0) + source.lane * 0
        height, width, self.classes = map(source.integer, ("height", "width", "classes"))
        j, i = program % (width + 1), program // (width + 1) % (height + 1)
        pair = (program // (width + 1) // (height + 1)).to("int64")
        n, m, _ = bands.read(source, pair, source.lane >= 0, backward)
        self.exists, self.real = i < height, (i < n) & (j <= m)
        self.writes, self.ended = (i < n) & (j < m), i.equals(n) & (j < m)
        self.blank_at = (pair * height + i) * (width + 1) + j
        self.label_at = (pair * (height + 1) + i) * width + j
        self.blank = source.integer("blank")
        self.label = source.call(
            "load", source.pointer("labels") + pair * width + j, self.writes, 0
        )
        strides = [source.integer(f"logits_{x}", "int64") for x in ("pair", "row", "column")]
        self._logits = (
            source.pointer("logits") + pair * strides[0] + i * strides[1] + j * strides[2]
        )

    def logit(self, index: Value, mask: Value) -> Value:
        found = self.source.call("load", self._logits + index, mask, 0).to(self.source.real)
        return mask.where(found, self.source.never)

    @contextmanager
    def parts(self) -> Iterator[list[tuple[Value, Value]]]:
        """The loop over the classes. It gives some of them, each with its logit."""
        with self.source.loop(0, self.classes, LOADS * LANES) as begin:
            indices = [begin + self.source.lane + k * LANES for k in range(LOADS)]
            yield [(x, self.logit(x, self.real & (x < self.classes))) for x in indices]


@cache
def forward(dtype: torch.dtype) -> Any:
    """The kernel. It writes the two scores times ``sign``, and the log of each node's sum."""
    source = Source("joint", dtype)
    node, sign = _Node(source, False), source.number("sign")
    top, total = source.variable(source.full(torch.finfo(dtype).min)), source.variable(source.zero)
    with node.parts() as found:
        new = reduce(Value.maximum, [x for _, x in found], top)
        terms = [source.call("exp", x - new) for _, x in found]
        source.assign(
            [top, total], [new, reduce(add, terms, total * source.call("exp", top - new))]
        )
    most = source.zero + source.call("max", top, 0)
    total = source.zero + source.call("sum", total * source.call("exp", top - most), 0)
    log, first = source.call("log", total), source.lane.equals(0)
    known = (node.label >= 0) & (node.label < node.classes) & node.label.differs(node.blank)
    label = node.logit(node.label, node.writes & known) - most - log
    label = node.ended.where(source.never, known.where(label, source.never * 0))
    blank = node.logit(source.lane * 0 + node.blank, node.real) - most - log
    source.store(source.pointer("sums") + node.blank_at * 2, 0, first & node.real, [most, log])
    source.store(source.pointer("blanks") + node.blank_at, 0, first & node.real, [blank * sign])
    mask = first & (node.writes | node.ended)
    source.store(source.pointer("written") + node.label_at, 0, mask, [label * sign])
    return source.compile()


@cache
def backward(dtype: torch.dtype) -> Any:
    """The kernel. It takes the two scores' gradients, and fills all of ``result``."""
    source = Source("joint_gradient", dtype)
    node, sign, zero = _Node(source, True), source.number("sign"), source.zero
    most, log = source.load(source.pointer("sums") + node.blank_at * 2, 0, node.real, [zero] * 2)
    blank = source.load(source.pointer("blanks") + node.blank_at, 0, node.real, [zero])[0] * sign
    label = source.load(source.pointer("written") + node.label_at, 0, node.writes, [zero])[0] * sign
    result = source.pointer("result") + node.blank_at * node.classes
    with node.parts() as found:
        for index, logit in found:
            own = index.equals(node.blank).where(blank, index.equals(node.label).where(label, zero))
            gradient = own - (blank + label) * source.call("exp", logit - most - log)
            mask = node.exists & (index < node.classes)
            source.line(f"tl.store({result + index}, {gradient}, {mask})")
    return source.compile()
