"""Small calls that between them compile the CPU kernels of the library's functions."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

import torchalign as ta
from torchalign.kernels.cpu.lattice import stripes
from torchalign.kernels.specs.exact import MODES

Call = Callable[[], object]


def exact() -> Iterator[Call]:
    """Each method, and the whole table in each type of lane."""
    words, long = ["kitten", "sitting", "mitten"] * 20, ("acgt" * 300, "ttacgt" + "acgt" * 300)
    yield partial(ta.edit_distance, words, words[::-1], all_pairs=True)
    yield partial(ta.nearest, ["kitten"], words * 100)
    yield partial(ta.find, "kitten", "a mitten")
    for cost in 1, 2, 10**6, 2**0.5:
        yield partial(ta.edit_distance, words, words[::-1], delete=cost)
        yield partial(ta.align, *long, delete=cost)
        yield partial(ta.EditTable, "kitten", "sitting", delete=cost)
    yield partial(ta.align, *long, transpose=1)
    yield partial(ta.pairwise_scores, words, words, matrix=(1, -1), all_pairs=True)
    yield partial(ta.error_rate, ["a { b / c } d " * 200], ["a c d " * 200], sclite=True)


def models() -> Iterator[Call]:
    """What no command reaches."""
    yield lambda: ta.NGramModel().fit(["a b", "b a"]).prob("a")


def lattices(dtype: torch.dtype) -> Iterator[Call]:
    """The losses, and the verbs of the built-in lattices and of chains."""
    scores, labels = _random(dtype, 2, 6, 5), torch.tensor([[1, 2], [3, 3]])
    for mode, gap_start in product(MODES, (None, -1)):
        yield partial(_verbs, partial(ta.Lattice, scores, -1, -1, mode=mode, gap_start=gap_start))
    yield partial(_verbs, partial(ta.Lattice.ctc, scores, labels))
    yield partial(_verbs, partial(ta.Lattice.rnnt, _random(dtype, 2, 6, 3, 5), labels))
    yield partial(_verbs, partial(ta.Lattice.monotonic, scores))
    yield partial(_verbs, partial(ta.Lattice.dtw, scores, scores))
    start, transition = _random(dtype, 5), _random(dtype, 5, 5)
    yield partial(_verbs, partial(ta.Chain, start, transition, scores))
    yield partial(_trained, partial(_far_apart, dtype))
    for temperature, band in product((0, 1), (None, 2)):
        for loss in ta.soft_edit_distance, ta.soft_dtw:
            yield partial(_trained, partial(loss, scores, temperature=temperature, band=band))
    for metric in "sqeuclidean", "euclidean", "manhattan":
        yield partial(_trained, partial(ta.dtw, scores, scores, metric=metric, temperature=1))
    yield partial(_trained, partial(ta.dtw, scores, scores))
    yield partial(_trained, partial(ta.nn.CRF(5).to(dtype), scores, labels.repeat(1, 3)))
    for frames in 6, 100_000:  # long lattices have a kernel of their own
        yield partial(ta.forced_align, _random(dtype, 2, frames, 5).detach(), labels)
    yield partial(stripes.compiled, dtype.itemsize)


def _far_apart(dtype: torch.dtype) -> Tensor:
    """A chain with scores that plain probabilities cannot hold."""
    scores = (1e5 * _random(dtype, *shape) for shape in ((5,), (5, 5), (2, 6, 5)))
    return ta.Chain(*scores).log_partition()


def _random(dtype: torch.dtype, *shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.rand(shape, dtype=dtype, generator=generator).requires_grad_()


def _trained(loss: Callable[[], Tensor]) -> None:
    with torch.no_grad():
        loss()
    loss().sum().backward()


def _verbs(make: Callable[[], Any]) -> None:
    _trained(lambda: make().log_partition())
    with torch.no_grad():
        made = make()
        made.log_prob(made.best())
        made.topk(2)
        made.sample(2, generator=torch.Generator().manual_seed(0))
