"""IBM Model 1. The reference back end states the model.

Each cell's entry in the table is found once, by a thread for each target token: it finds the run of
keys that its word has, and then searches that run for each source word. The same kernel aligns.

In the E step a warp takes some tokens of one pair, with a lane for each source word. Posteriors are
in float32, and their sums in the table's dtype. A lane also sums its own word's posteriors, so the
M step need not pass over the table for the totals.

No launch reads what it writes, so there is no barrier. Counts are added by atomic operations, whose
order varies, so with deterministic algorithms the reference trains instead.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchalign.kernels import self_checks
from torchalign.kernels.cuda.runtime import launch
from torchalign.kernels.cuda.runtime.first_use import verified
from torchalign.kernels.cuda.runtime.launch import kernel
from torchalign.kernels.cuda.word_align.tables import BLOCK, WORD, entry_of, run_of, token_of
from torchalign.kernels.reference.word_align import model1 as reference
from torchalign.kernels.specs.batch import Batch

BATCH_CELLS = 1 << 26
LANES = tl.constexpr(32)
KEYS = tl.constexpr(512)

cooccurrences, expect = reference.cooccurrences, reference.expect


class Located(NamedTuple):
    """What the E step needs of a batch."""

    indices: Tensor
    source: Tensor
    source_lengths: Tensor
    target_lengths: Tensor
    entries: Tensor
    """int32 [B, M, NULL + N]; -1 where the table has no such key."""


def trainer(keys: Tensor, probs: Tensor, null: bool, words: int) -> reference.Trainer:
    """The steps of EM on a table with so many source words."""
    own = (
        len(keys) < 2**31 and not torch.are_deterministic_algorithms_enabled() and _verified(probs)
    )
    return (_Trainer if own else reference.Trainer)(keys, probs, null, words)


def decode(keys: Tensor, probs: Tensor, batch: Batch, null: bool) -> tuple[Tensor, Tensor]:
    """Each target word's probability [B, M], and its best source position or -1 for none."""
    if not _verified(probs):
        return reference.decode(keys, probs, batch, null)
    return _start_search(keys, probs, batch, null, keys.new_empty(0, dtype=torch.int32))


class _Trainer(reference.Trainer):
    def __init__(self, keys: Tensor, probs: Tensor, null: bool, words: int) -> None:
        super().__init__(keys, probs, null, words)
        self.sources = (keys & WORD.value - 1).clamp(max=words - 1).int()

    @cached_property
    def rounded(self) -> Tensor:
        """What the E step reads: half the bytes. It is made late, as a checkpoint may be loaded."""
        return self.probs.to(torch.float32, copy=True)

    def prepare(self, batch: Batch) -> Located:
        count, height, width = batch.shape()
        entries = self.keys.new_empty(count, width, height + self.null, dtype=torch.int32)
        _start_search(self.keys, self.probs, batch, self.null, entries)
        parts = batch.indices, batch.source, batch.source_lengths, batch.target_lengths, entries
        return Located(*(x.contiguous() for x in parts))

    def new_counts(self) -> list[Tensor]:
        return [*super().new_counts(), self.probs.new_zeros(self.words)]

    def expect(self, batch: Located, counts: list[Tensor]) -> Tensor:
        count, width, _ = batch.entries.shape
        blocks = math.ceil(width / LANES.value)
        logs = self.probs.new_empty(count * blocks, dtype=torch.float32)
        sizes = {"height": batch.source.shape[1], "width": width, "blocks": blocks}
        self._start(_expect, len(logs), 1, counts, logs=logs, **sizes, **batch._asdict())
        return logs.sum(dtype=self.probs.dtype)

    def maximize(self, counts: list[Tensor]) -> None:
        size = len(self.keys)
        self._start(_maximize, math.ceil(size / KEYS.value), 4, counts, size=size)

    def _start(self, step: Any, programs: int, warps: int, sums: list[Tensor], **more: Any) -> None:
        more |= {"counts": sums[0], "totals": sums[1], "null": int(self.null), "words": self.words}
        more |= {"probs": self.probs, "rounded": self.rounded, "sources": self.sources}
        launch.start(step, programs, warps, self.keys.device, **more)


def _verified(probs: Tensor) -> bool:
    return verified(self_checks.SelfCheck(self_checks.word_align.model1, probs.dtype), probs.device)


def _start_search(
    keys: Tensor, probs: Tensor, batch: Batch, null: bool, entries: Tensor
) -> tuple[Tensor, Tensor]:
    """Fills the entries, unless they are empty."""
    if probs.shape != keys.shape:
        raise ValueError("a table needs one value for each key")
    count, height, width = batch.shape()
    likelihoods = probs.new_empty(count, width)
    links = probs.new_empty(count, width, dtype=torch.int32)
    inputs: dict[str, Any] = {"keys": keys, "probs": probs, **batch._asdict()}
    launch.start(
        _look_up,
        math.ceil(count * width / BLOCK.value),
        4,
        keys.device,
        **{name: x.contiguous() for name, x in inputs.items()},
        entries=entries,
        likelihoods=likelihoods,
        links=links,
        size=len(keys),
        tokens=count * width,
        height=height,
        width=width,
        null=int(null),
        noting=int(entries.numel() > 0),
    )
    return likelihoods, links


@kernel
def _expect(
    rounded: tl.tensor,
    entries: tl.tensor,
    source: tl.tensor,
    source_lengths: tl.tensor,
    target_lengths: tl.tensor,
    counts: tl.tensor,
    totals: tl.tensor,
    logs: tl.tensor,
    height: tl.int32,
    width: tl.int32,
    blocks: tl.int32,
    null: tl.int32,
    words: tl.int32,
) -> None:
    """The first 32 source words stay in registers. Any others are read twice."""
    program, lane = tl.program_id(0), tl.arange(0, LANES)
    pair, first = (program // blocks).to(tl.int64), program % blocks * LANES
    n = tl.minimum(tl.maximum(tl.load(source_lengths + pair), 0), height).to(tl.int32) + null
    m = tl.minimum(tl.maximum(tl.load(target_lengths + pair), 0), width).to(tl.int32)
    source += pair * height - null + lane
    entries += (pair * width + first) * (height + null) + lane
    own = tl.full([LANES], 0, totals.dtype.element_ty)
    masses = tl.full([LANES], 0, tl.float32)
    for j in range(tl.minimum(m - first, LANES)):
        entry, prob = _read(rounded, entries, lane < n)
        partial = prob
        for i in range(LANES, n, LANES):
            partial += _read(rounded, entries + i, lane + i < n)[1]
        mass = tl.sum(partial, 0)
        masses = tl.where(lane == j, mass, masses)
        own += _count(counts + entry, prob, mass)
        for i in range(LANES, n, LANES):
            later, weight = _read(rounded, entries + i, lane + i < n)
            share = _count(counts + later, weight, mass)
            _add_total(totals, source + i, share, lane >= 0, words)
        entries += height + null
    _add_total(totals, source, own, lane >= null, words)
    tl.store(logs + program, tl.sum(tl.log(tl.where(masses > 0, masses / n, 1.0)), 0))


@triton.jit
def _read(rounded: tl.tensor, entries: tl.tensor, mask: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    entry = tl.load(entries, mask, -1)
    return entry, tl.load(rounded + entry, entry >= 0, 0)


@triton.jit
def _count(counts: tl.tensor, prob: tl.tensor, mass: tl.tensor) -> tl.tensor:
    share = tl.where(prob > 0, prob / mass, 0.0).to(counts.dtype.element_ty)
    tl.atomic_add(counts, share, prob > 0, sem="relaxed")
    return share


@triton.jit
def _add_total(
    totals: tl.tensor, source: tl.tensor, share: tl.tensor, is_word: tl.tensor, words: tl.tensor
) -> None:
    word = tl.minimum(tl.maximum(tl.load(source, is_word & (share > 0), 0), 0), words - 1)
    tl.atomic_add(totals + word, share, share > 0, sem="relaxed")


@kernel
def _maximize(
    probs: tl.tensor,
    rounded: tl.tensor,
    sources: tl.tensor,
    counts: tl.tensor,
    totals: tl.tensor,
    size: tl.int64,
) -> None:
    entry = tl.program_id(0).to(tl.int64) * KEYS + tl.arange(0, KEYS)
    count = tl.load(counts + entry, entry < size, 0)
    total = tl.load(totals + tl.load(sources + entry, entry < size, 0), count > 0, 1)
    # The two were summed in different orders, so a word's only count may pass its total.
    prob = count / tl.maximum(total, count)
    tl.store(probs + entry, prob, entry < size)
    tl.store(rounded + entry, prob, entry < size)


@kernel
def _look_up(
    keys: tl.tensor,
    probs: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    source_lengths: tl.tensor,
    target_lengths: tl.tensor,
    entries: tl.tensor,
    likelihoods: tl.tensor,
    links: tl.tensor,
    size: tl.int64,
    tokens: tl.int64,
    height: tl.int32,
    width: tl.int32,
    null: tl.int32,
    noting: tl.int32,
) -> None:
    token, pair, j, n, m = token_of(source_lengths, target_lengths, tokens, height, width)
    real, zero = j < m, tl.full([BLOCK], 0, tl.int64)
    word = tl.load(target + token, real, 0).to(tl.int64)
    first, stop = run_of(keys, size, word, real)

    total = tl.full([BLOCK], 0, probs.dtype.element_ty)
    best, link, nearest = total, zero - 1, zero
    longest = tl.max(n, 0).to(tl.int32)
    for i in range(-null, longest):  # NULL is at -1
        present = real & (i < n)
        key = word * WORD + tl.load(source + pair * height + i, present & (zero + i >= 0), 0)
        entry = entry_of(keys, key, first, stop, present)
        prob = tl.load(probs + entry, entry >= 0, 0)
        noted = entries + token * (height + null) + (null + i)
        tl.store(noted, entry, present & (zero + noting != 0))
        distance = tl.abs((2 * (zero + i) + 1) * m - (2 * j + 1) * n)
        tied = (prob == best) & (prob > 0) & ((link < 0) | (distance < nearest))
        wins = (prob > best) | tied
        link, nearest = tl.where(wins, i, link), tl.where(wins, distance, nearest)
        best, total = tl.maximum(best, prob), total + prob
    tl.store(likelihoods + token, total / tl.maximum(n + null, 1), token < tokens)
    tl.store(links + token, link, token < tokens)
