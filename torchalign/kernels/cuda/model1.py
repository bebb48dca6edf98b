"""IBM Model 1, with a thread for each target token. The reference back end states the model.

A thread finds the run of keys that its word has, and then searches that run for each source word.
It notes the slots as [source position, token], so that a warp writes adjacent addresses.

Why each read sees the write that it needs: the slots are the only memory that a launch both writes
and reads, each program its own, with a barrier between the two passes. Counts are added by atomic
operations, which nothing reads before the launch ends. Their order varies, so with deterministic
algorithms the reference takes the E step.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchalign.kernels import trials
from torchalign.kernels.batch import SOURCE_BITS, Batch
from torchalign.kernels.cuda import launch
from torchalign.kernels.cuda.launch import kernel
from torchalign.kernels.cuda.trust import trusted
from torchalign.kernels.reference import model1 as reference

BATCH_CELLS = 1 << 23
TOKENS = tl.constexpr(128)
WORD = tl.constexpr(1 << SOURCE_BITS)
"""The keys of one target word begin at a multiple of this."""

cooccurrences = reference.cooccurrences


def expect(keys: Tensor, probs: Tensor, batch: Batch, null: bool, counts: Tensor) -> Tensor:
    """Add the posteriors to ``counts``, and return the log-likelihood.

    Target words that the table cannot explain are left out of both.
    """
    if torch.are_deterministic_algorithms_enabled() or not _trusted(probs):
        return reference.expect(keys, probs, batch, null, counts)
    if counts.shape != keys.shape or not counts.is_contiguous():
        raise ValueError("a table needs one value for each key")
    likelihoods, _ = _start(keys, probs, batch, null, counts)
    return likelihoods.where(likelihoods > 0, 1).log().sum()


def decode(keys: Tensor, probs: Tensor, batch: Batch, null: bool) -> tuple[Tensor, Tensor]:
    """Each target word's probability [B, M], and its best source position or -1 for none."""
    if not _trusted(probs):
        return reference.decode(keys, probs, batch, null)
    return _start(keys, probs, batch, null, None)


def _trusted(probs: Tensor) -> bool:
    return trusted(trials.Trial(trials.model1, probs.dtype), probs.device)


def _start(
    keys: Tensor, probs: Tensor, batch: Batch, null: bool, counts: Tensor | None
) -> tuple[Tensor, Tensor]:
    if probs.shape != keys.shape:
        raise ValueError("a table needs one value for each key")
    count, height, width = batch.shape()
    likelihoods = probs.new_empty(count, width)
    links = probs.new_empty(count, width, dtype=torch.int32)
    inputs: dict[str, Any] = {"keys": keys, "probs": probs, **batch._asdict()}
    del inputs["indices"]
    launch.start(
        _posteriors,
        math.ceil(count * width / TOKENS.value),
        4,
        keys.device,
        **{name: x.contiguous() for name, x in inputs.items()},
        counts=likelihoods if counts is None else counts,
        slots=keys.new_empty(0 if counts is None else (height + null) * count * width),
        likelihoods=likelihoods,
        links=links,
        size=len(keys),
        tokens=count * width,
        height=height,
        width=width,
        null=int(null),
        counting=int(counts is not None),
    )
    return likelihoods, links


@kernel
def _posteriors(
    keys: tl.tensor,
    probs: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    source_lengths: tl.tensor,
    target_lengths: tl.tensor,
    counts: tl.tensor,
    slots: tl.tensor,
    likelihoods: tl.tensor,
    links: tl.tensor,
    size: tl.int64,
    tokens: tl.int64,
    height: tl.int32,
    width: tl.int32,
    null: tl.int32,
    counting: tl.int32,
) -> None:
    token = tl.program_id(0).to(tl.int64) * TOKENS + tl.arange(0, TOKENS)
    pair, j = token // width, token % width
    m = tl.minimum(tl.load(target_lengths + pair, token < tokens, 0), width)
    real = j < m
    n = tl.minimum(tl.maximum(tl.load(source_lengths + pair, real, 0), 0), height)
    word = tl.load(target + token, real, 0).to(tl.int64) * WORD
    zero = tl.full([TOKENS], 0, tl.int64)
    first = _search(keys, word, zero, tl.where(real, size, zero))
    stop = _search(keys, word + WORD, first, tl.where(real, size, zero))

    total = tl.full([TOKENS], 0, probs.dtype.element_ty)
    best, link, nearest = total, zero - 1, zero
    longest = tl.max(n, 0).to(tl.int32)
    for i in range(-null, longest):  # NULL is at -1
        present = real & (i < n)
        key = word + tl.load(source + pair * height + i, present & (tl.cast(i, tl.int32) >= 0), 0)
        slot = _search(keys, key, first, tl.where(present, stop, first))
        found = present & (slot < stop)
        found &= tl.load(keys + slot, found, 0) == key
        prob = tl.load(probs + slot, found, 0)
        noted = slots + (null + i).to(tl.int64) * tokens + token
        tl.store(noted, tl.where(found, slot, -1), present & (counting != 0))
        distance = tl.abs((2 * (zero + i) + 1) * m - (2 * j + 1) * n)
        tied = (prob == best) & (prob > 0) & ((link < 0) | (distance < nearest))
        wins = (prob > best) | tied
        link, nearest = tl.where(wins, i, link), tl.where(wins, distance, nearest)
        best, total = tl.maximum(best, prob), total + prob
    tl.store(likelihoods + token, total / tl.maximum(n + null, 1), token < tokens)
    tl.store(links + token, link, token < tokens)

    tl.debug_barrier()
    for row in range(counting * (longest + null)):
        noted = slots + tl.cast(row, tl.int64) * tokens + token
        slot = tl.load(noted, (total > 0) & (row < n + null), -1)
        share = tl.load(probs + slot, slot >= 0, 0) / total
        tl.atomic_add(counts + slot, share, slot >= 0, sem="relaxed")


@triton.jit
def _search(keys: tl.tensor, key: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """The first slot from low to high whose key is not less."""
    span = tl.max(high - low, 0)
    while span > 0:
        middle = (low + high) >> 1
        less = (low < high) & (tl.load(keys + middle, low < high, 0) < key)
        low, high = tl.where(less, middle + 1, low), tl.where(less, high, middle)
        span >>= 1
    return low
