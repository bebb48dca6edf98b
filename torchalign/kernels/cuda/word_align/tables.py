"""Sparse tables of word pairs. The reference back end says what each function gives.

A thread takes a token, a cell or a key. No launch reads what it writes, so there is no barrier.
"""

import math
from functools import cache
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchalign.kernels.cuda.runtime import elements, launch
from torchalign.kernels.cuda.runtime.elements import stretch
from torchalign.kernels.cuda.runtime.first_use import verified
from torchalign.kernels.cuda.runtime.source import Source
from torchalign.kernels.reference.word_align import tables as reference
from torchalign.kernels.self_checks import SelfCheck
from torchalign.kernels.self_checks import word_align as checks
from torchalign.kernels.specs.batch import SOURCE_BITS, Batch
from torchalign.kernels.specs.lane_assignment import assign_lanes
from torchalign.kernels.specs.word_align import SPELLING, TIE, Cells, Spellings, cell_offsets

BATCH_CELLS = 1 << 26
BATCH_JUMPS = 1 << 28
"""Only the reference needs this, for a sentence that is too long for a program's lanes."""
BLOCK = tl.constexpr(128)
WORD = tl.constexpr(1 << SOURCE_BITS)
"""The keys of one target word begin at a multiple of this."""

zeros, back_off = reference.zeros, reference.back_off


def locate(keys: Tensor, batch: Batch) -> Cells:
    if not _verified(checks.locating, keys):
        return reference.locate(keys, batch)._replace(assignment=assign_lanes(batch))
    offsets = cell_offsets(batch)
    cells = Cells(batch, offsets, keys.new_empty(int(offsets[-1]), dtype=torch.int32))
    _by_token(_locate, cells, False, keys=keys.contiguous(), size=len(keys), entries=cells.entries)
    return cells._replace(assignment=assign_lanes(batch))


def add(counts: Tensor, entries: Tensor, values: Tensor) -> None:
    """Values may be rows, if the counts are.

    The order of atomic sums varies, so with deterministic algorithms torch adds them.
    """
    if (
        torch.are_deterministic_algorithms_enabled()
        or not counts.is_contiguous()
        or not _verified(checks.adding, counts, entries.dtype, values.dtype)
    ):
        reference.add(counts, entries, values)
        return
    if values.shape != entries.shape + counts.shape[1:]:
        raise ValueError("each value needs an entry")
    own: dict[str, Any] = {
        "counts": counts,
        "entries": entries.contiguous(),
        "values": values.contiguous(),
    }
    own |= {"rows": len(counts), "width": counts.shape[1:].numel()}
    elements.start(_add, values.numel(), counts.device, **own)


def totals(keys: Tensor, reverse: bool, counts: Tensor, words: int) -> Tensor:
    if torch.are_deterministic_algorithms_enabled() or not _verified(checks.normalising, counts):
        return reference.totals(keys, reverse, counts, words)
    found = counts.new_zeros(words)
    _by_key(_total, keys, reverse, counts, found)
    return found


def divide(keys: Tensor, reverse: bool, counts: Tensor, totals: Tensor, out: Tensor) -> None:
    if out.shape == keys.shape and out.is_contiguous() and _verified(checks.normalising, counts):
        _by_key(_divide, keys, reverse, counts, totals, out=out)
    else:
        reference.divide(keys, reverse, counts, totals, out)


def best(posteriors: Tensor, cells: Cells, reverse: bool) -> Tensor:
    if not _verified(checks.choosing, posteriors):
        return reference.best(posteriors, cells, reverse)
    chosen = torch.zeros_like(posteriors, dtype=torch.uint8)
    _by_token(_best, cells, reverse, posteriors=posteriors.contiguous(), chosen=chosen, tie=TIE)
    return chosen.view(torch.bool)


def common_letters(keys: Tensor, source: Spellings, target: Spellings) -> Tensor:
    if not _verified(checks.spelling, keys):
        return reference.common_letters(keys, source, target)
    found = torch.empty_like(keys, dtype=torch.uint8)
    names = "keys", "letters0", "lengths0", "letters1", "lengths1"
    own = {x: y.contiguous() for x, y in zip(names, (keys, *source, *target), strict=True)}
    programs = math.ceil(len(keys) / BLOCK.value)
    launch.start(
        _common(), programs, BLOCK.value // 32, keys.device, **own, found=found, size=len(keys)
    )
    return found


def _verified(check: Any, like: Tensor, *options: Any) -> bool:
    return verified(SelfCheck(check, like.dtype, options), like.device)


def _by_key(
    kernel: Any, keys: Tensor, reverse: bool, counts: Tensor, totals: Tensor, **own: Any
) -> None:
    if counts.shape != keys.shape:
        raise ValueError("a table needs one value for each key")
    own |= {"keys": keys.contiguous(), "counts": counts.contiguous(), "totals": totals}
    own |= {"words": len(totals), "shift": SOURCE_BITS * reverse}
    elements.start(kernel, len(keys), keys.device, **own)


def _by_token(kernel: Any, cells: Cells, reverse: bool, **own: Any) -> None:
    inputs, outputs, n, m = (x.contiguous() for x in cells.sides(reverse))
    own |= {"inputs": inputs, "outputs": outputs, "input_lengths": n, "output_lengths": m}
    own |= {"tokens": outputs.numel(), "height": inputs.shape[1], "width": outputs.shape[1]}
    own |= {"offsets": cells.offsets, "reverse": int(reverse)}
    launch.start(kernel, math.ceil(outputs.numel() / BLOCK.value), 4, n.device, **own)


@triton.jit
def token_of(
    input_lengths: tl.tensor,
    output_lengths: tl.tensor,
    tokens: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """A thread's place in [B, outputs], its pair, its output, and the lengths: 0 in the padding."""
    token = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    pair, j = token // width, token % width
    m = tl.minimum(tl.load(output_lengths + pair, token < tokens, 0), width)
    n = tl.minimum(tl.maximum(tl.load(input_lengths + pair, j < m, 0), 0), height)
    return token, pair, j, n, m


@triton.jit
def run_of(
    keys: tl.tensor, size: tl.tensor, word: tl.tensor, real: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The first of a target word's entries, and the one after its last."""
    zero = tl.full([BLOCK], 0, tl.int64)
    first = _search(keys, word * WORD, zero, tl.where(real, size, zero))
    return first, _search(keys, (word + 1) * WORD, first, tl.where(real, size, zero))


@triton.jit
def entry_of(
    keys: tl.tensor, key: tl.tensor, first: tl.tensor, stop: tl.tensor, present: tl.tensor
) -> tl.tensor:
    """Within a run, or -1."""
    entry = _search(keys, key, first, tl.where(present, stop, first))
    found = present & (entry < stop)
    return tl.where(found & (tl.load(keys + entry, found, 0) == key), entry, -1)


@triton.jit
def _search(keys: tl.tensor, key: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """The first entry from low to high whose key is not less."""
    span = tl.max(high - low, 0)
    while span > 0:
        middle = (low + high) >> 1
        less = (low < high) & (tl.load(keys + middle, low < high, 0) < key)
        low, high = tl.where(less, middle + 1, low), tl.where(less, high, middle)
        span >>= 1
    return low


@launch.kernel
def _locate(
    keys: tl.tensor,
    inputs: tl.tensor,
    outputs: tl.tensor,
    input_lengths: tl.tensor,
    output_lengths: tl.tensor,
    offsets: tl.tensor,
    entries: tl.tensor,
    size: tl.int64,
    tokens: tl.int64,
    height: tl.int32,
    width: tl.int32,
) -> None:
    token, pair, j, n, _ = token_of(input_lengths, output_lengths, tokens, height, width)
    word = tl.load(outputs + token, n > 0, 0).to(tl.int64)
    first, stop = run_of(keys, size, word, n > 0)
    row = entries + tl.load(offsets + pair, n > 0, 0) + j * n
    for i in range(tl.max(n, 0).to(tl.int32)):
        key = word * WORD + tl.load(inputs + pair * height + i, n > i, 0)
        tl.store(row + i, entry_of(keys, key, first, stop, n > i), n > i)


@launch.kernel
def _add(
    counts: tl.tensor,
    entries: tl.tensor,
    values: tl.tensor,
    size: tl.int64,
    rows: tl.int32,
    width: tl.int32,
) -> None:
    first, k, real = stretch(size)
    value = tl.load(values + first + k, real, 0)
    if width == 1:
        entry = tl.load(entries + first + k, value != 0, -1)
        at, known = counts + entry, (entry >= 0) & (entry < rows)
    else:
        place = k + (first % width).to(tl.int32)
        entry = tl.load(entries + first // width + place // width, value != 0, -1)
        at, known = (
            counts + entry.to(tl.int64) * width + place % width,
            (entry >= 0) & (entry < rows),
        )
    tl.atomic_add(at, value.to(counts.dtype.element_ty), known, sem="relaxed")


@triton.jit
def _counted(
    keys: tl.tensor, counts: tl.tensor, size: tl.tensor, words: tl.tensor, shift: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """A stretch's counts and, unless they are 0, their input words."""
    first, k, real = stretch(size)
    count = tl.load(counts + first + k, real, 0)
    word = (tl.load(keys + first + k, count != 0, 0) >> shift).to(tl.uint32)
    return count, tl.minimum(word, (words - 1).to(tl.uint32))


@launch.kernel
def _total(
    keys: tl.tensor,
    counts: tl.tensor,
    totals: tl.tensor,
    size: tl.int64,
    words: tl.int64,
    shift: tl.int32,
) -> None:
    count, word = _counted(keys, counts, size, words, shift)
    tl.atomic_add(totals + word, count, count != 0, sem="relaxed")


@launch.kernel
def _divide(
    keys: tl.tensor,
    counts: tl.tensor,
    totals: tl.tensor,
    out: tl.tensor,
    size: tl.int64,
    words: tl.int64,
    shift: tl.int32,
) -> None:
    first, k, real = stretch(size)
    count, word = _counted(keys, counts, size, words, shift)
    tl.store(out + first + k, count / tl.load(totals + word, count != 0, 1), real)


@launch.kernel
def _best(
    posteriors: tl.tensor,
    input_lengths: tl.tensor,
    output_lengths: tl.tensor,
    offsets: tl.tensor,
    chosen: tl.tensor,
    tokens: tl.int64,
    height: tl.int32,
    width: tl.int32,
    reverse: tl.int32,
    tie: tl.float32,
) -> None:
    _, pair, j, n, m = token_of(input_lengths, output_lengths, tokens, height, width)
    row = tl.load(offsets + pair, n > 0, 0) + j * (reverse + (1 - reverse) * n)
    along = reverse * m + (1 - reverse)
    total = tl.full([BLOCK], 0, posteriors.dtype.element_ty)
    top = tl.full([BLOCK], 0, posteriors.dtype.element_ty)
    link, nearest = n * 0, m * 0
    for i in range(tl.max(n, 0).to(tl.int32)):
        value = tl.load(posteriors + row + i * along, n > i, 0)
        distance = tl.abs((2 * i + 1) * m - (2 * j + 1) * n)
        wins = (value > top) | ((value == top) & (distance < nearest))
        link, nearest = tl.where(wins, i, link), tl.where(wins, distance, nearest)
        top, total = tl.maximum(top, value), total + value
    tl.store(chosen + row + link * along, 1, (top + tie >= 1 - total) & (top > 0))


@cache
def _common() -> Any:
    """Bit-parallel (Hyyrö, 2004): each source letter that adds to the length clears its bit."""
    source = Source("common_letters", torch.float32, BLOCK.value // 32)
    entry = source.thread()
    real = entry < source.integer("size", "int64")
    key = source.read(source.pointer("keys") + entry, real)
    words = key & WORD.value - 1, key >> SOURCE_BITS
    x, y = (source.pointer(f"letters{k}") + word * SPELLING for k, word in enumerate(words))
    n, m = (
        source.read(source.pointer(f"lengths{k}") + word, real).minimum(SPELLING).to("int32")
        for k, word in enumerate(words)
    )
    letters = [source.read(x + i, n > i, -1) for i in range(SPELLING)]
    bits = source.variable(source.full(-1, "int32"))
    with source.loop(0, source.most(m), 1) as j:
        letter = source.read(y + j, m > j, -2)
        matches = source.matches(letters, letter) & bits
        source.assign([bits], [(bits + matches) | (bits - matches)])
    source.write(source.pointer("found") + entry, real, source.count_bits(~bits))
    return source.compile()
