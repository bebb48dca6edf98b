"""The lines of a Moses phrase table, as UTF-8. Python would take ten times as long over them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import compact_kernel, helper, leaf

_SPACE, _BAR, _ZERO, _POINT, _MINUS, _E, _NEWLINE = b" |0.-e\n"
_POWERS = np.array([float(10**k) for k in range(309)])
_NUMBERS = 160
"""Bytes enough for a line's bars, scores and counts."""
_LINK = len("10-10 ")


class Spellings(NamedTuple):
    """Word k is ``letters[starts[k] : starts[k + 1]]``, which ends in a space."""

    letters: NDArray
    starts: NDArray

    @classmethod
    def of(cls, words: list[bytes]) -> "Spellings":
        return cls(np.frombuffer(b"".join(words), np.uint8), np.cumsum([0, *map(len, words)]))


def spell(
    source: NDArray,
    target: NDArray,
    masks: NDArray,
    scores: NDArray,
    counts: NDArray,
    spellings: tuple[Spellings, Spellings],
) -> bytes:
    """A line for each row. Phrases are padded with 0, and masks are the target words' links."""
    size = _size(source, target, masks, *spellings)
    text = np.empty(size, np.uint8)
    return text[: _spell(source, target, masks, scores, counts, *spellings, text)].tobytes()


@compact_kernel
def _size(source: NDArray, target: NDArray, masks: NDArray, e: Spellings, f: Spellings) -> int:
    size = _NUMBERS * len(source)
    for row in range(len(source)):
        for k in range(source.shape[1]):
            x, y, mask = source[row, k], target[row, k], masks[row, k]
            size += e.starts[x + 1] - e.starts[x] + f.starts[y + 1] - f.starts[y]
            while mask:
                size, mask = size + _LINK, mask & mask - 1
    return size


@compact_kernel
def _spell(
    source: NDArray,
    target: NDArray,
    masks: NDArray,
    scores: NDArray,
    counts: NDArray,
    sources: Spellings,
    targets: Spellings,
    text: NDArray,
) -> int:
    at = 0
    for row in range(len(source)):
        at = _bars(text, _phrase(text, at, source, row, sources))
        at = _bars(text, _phrase(text, at, target, row, targets))
        for k in range(scores.shape[1]):
            at = _put(text, _probability(text, at, scores[row, k]), _SPACE)
        at = _bars(text, at)
        for j in range(masks.shape[1]):
            mask, i = masks[row, j], 0
            while mask:
                if mask & 1:
                    at = _put(text, _integer(text, at, i, 1), _MINUS)
                    at = _put(text, _integer(text, at, j, 1), _SPACE)
                mask, i = mask >> 1, i + 1
        at = _bars(text, at)
        for k in range(counts.shape[1]):
            at = _put(text, _integer(text, at, counts[row, k], 1), _SPACE)
        at = _put(text, _bars(text, _bars(text, at)) - 1, _NEWLINE)
    return at


@leaf
def _put(text: NDArray, at: int, byte: int) -> int:
    text[unsigned(at)] = byte
    return at + 1


@leaf
def _bars(text: NDArray, at: int) -> int:
    for _ in range(3):
        at = _put(text, at, _BAR)
    return _put(text, at, _SPACE)


@leaf
def _phrase(text: NDArray, at: int, phrases: NDArray, row: int, spellings: Spellings) -> int:
    for k in range(phrases.shape[1]):
        word = phrases[row, k]
        if word:
            for place in range(spellings.starts[word], spellings.starts[word + 1]):
                at = _put(text, at, spellings.letters[unsigned(place)])
    return at


@leaf
def _integer(text: NDArray, at: int, value: int, digits: int) -> int:
    """With zeros before it, if it has fewer digits than these."""
    while value >= _POWERS[digits]:
        digits += 1
    rest = unsigned(value)
    for k in range(digits):
        _put(text, at + digits - 1 - k, unsigned(_ZERO) + rest % unsigned(10))
        rest //= unsigned(10)
    return at + digits


@helper
def _probability(text: NDArray, at: int, value: float) -> int:
    """C's ``%g``, for a value above 1e-303 and at most 1."""
    if value >= 0.9999995:
        return _integer(text, at, 1, 1)
    exponent = -math.floor(math.log10(value))
    digits, places = int(np.rint(value * _POWERS[exponent + 5])), 5
    if digits == 1_000_000:
        digits, exponent = 100_000, exponent - 1
    while digits % 10 == 0:
        digits, places = digits // 10, places - 1
    if exponent <= 4:
        at = _put(text, _put(text, at, _ZERO), _POINT)
        return _integer(text, at, digits, exponent + places)
    stop = _integer(text, at + 1, digits, 1)
    text[at], text[at + 1] = text[at + 1], _POINT
    at = _put(text, _put(text, stop if places else at + 1, _E), _MINUS)
    return _integer(text, at, exponent, 2)
