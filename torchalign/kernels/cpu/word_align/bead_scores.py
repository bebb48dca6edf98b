"""How well groups of sentences explain single sentences, by Model 1. It has only this CPU form.

    gain(group, sentence) = sum over the sentence's words f of
                            log mean over the group's words e of (ratio(e, f) + rest(e))

where ``ratio`` is t(f | e) / u(f), and ``rest`` the share of e that goes to words at large.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import kernel, leaf
from torchalign.kernels.cpu.runtime.threads import share


class Bags(NamedTuple):
    """Sentence k has the words ``ids[offsets[k] : offsets[k + 1]]``."""

    ids: NDArray
    offsets: NDArray


class Ratios(NamedTuple):
    """Word e has the entries from ``firsts[e]`` to ``firsts[e + 1]``."""

    firsts: NDArray
    outputs: NDArray
    ratios: NDArray
    rests: NDArray


def gains(table: Ratios, inputs: Bags, outputs: Bags, windows: NDArray, longest: int) -> NDArray:
    """float32 [B, longest, H, W] for windows (i, j, stop, end): by a group's size and start."""
    height, width = (windows[:, 2:] - windows[:, :2]).max(0)
    found = np.zeros((len(windows), longest, height, width), np.float32)
    words = int(max(table.outputs.max(initial=0), outputs.ids.max(initial=0))) + 1
    share(
        lambda *part: _gains(table, inputs, outputs, windows, np.zeros(words), found, *part),
        found.size,
    )
    return found


@kernel
def _gains(
    table: Ratios,
    inputs: Bags,
    outputs: Bags,
    windows: NDArray,
    sums: NDArray,
    found: NDArray,
    thread: int,
    threads: int,
) -> None:
    for b in range(len(windows)):
        top, left, stop, end = windows[b, 0], windows[b, 1], windows[b, 2], windows[b, 3]
        for i in range(top + thread, stop, threads):
            rest, last = 0.0, min(i + found.shape[1], stop)
            for k in range(i, last):
                for e in inputs.ids[inputs.offsets[k] : inputs.offsets[k + 1]]:
                    rest += table.rests[e]
                    for at in range(table.firsts[e], table.firsts[e + 1]):
                        sums[unsigned(table.outputs[unsigned(at)])] += table.ratios[unsigned(at)]
                count = inputs.offsets[k + 1] - inputs.offsets[i]
                for j in range(left, end if count else 0):
                    found[b, k - i, i - top, j - left] = _gain(outputs, j, sums, rest, 1 / count)
            for e in inputs.ids[inputs.offsets[i] : inputs.offsets[last]]:
                for at in range(table.firsts[e], table.firsts[e + 1]):
                    sums[unsigned(table.outputs[unsigned(at)])] = 0


@leaf
def _gain(outputs: Bags, j: int, sums: NDArray, rest: float, share: float) -> float:
    """One logarithm for as many factors as cannot overflow."""
    total, stop = 0.0, outputs.offsets[j + 1]
    for start in range(outputs.offsets[j], stop, 32):
        product = 1.0
        for at in range(start, min(start + 32, stop)):
            product *= (sums[unsigned(outputs.ids[unsigned(at)])] + rest) * share
        total += math.log(product)
    return total
