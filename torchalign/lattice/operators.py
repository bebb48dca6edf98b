"""The lattice engine as operators in ``torch.ops.torchalign``."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.reference import softmax
from torchalign.kernels.reference.lattice import readers
from torchalign.kernels.specs.pullback import Pullback
from torchalign.kernels.specs.readers import Distance, Joint, Lookup, Reader, check_inputs
from torchalign.kernels.specs.recurrence import Problem, Recurrence, on_device
from torchalign.lattice import derivatives
from torchalign.lattice.recurrences import build, recurrence
from torchalign.lattice.softmax import log_softmax_at


class Settings(NamedTuple):
    """The arguments that follow the scores in every operator. Most are those of `Problem`."""

    source_lengths: Tensor | None
    target_lengths: Tensor | None
    labels: Tensor | None
    bands: Tensor | None
    factor: Tensor | None
    """0-d, on the CPU. It multiplies the temperature, which may so change in a compiled graph."""
    recurrence: str
    height: int
    width: int
    temperature: float
    band: int | None
    costs: bool
    reader: str = ""
    """``lookup`` or ``joint`` and the blank, or a metric and its weights."""

    def tensors(self) -> Sequence[Any]:
        return self[:5]

    def total(self, scores: list[Tensor]) -> Tensor:
        if derivatives.is_plain(scores[0]):
            return kernel("lattice", scores[0].device).total(self.checked(scores))
        return torch.ops.torchalign.total(scores, *self)

    def marginals(self, scores: list[Tensor], wanted: list[bool]) -> tuple[Tensor, list[Tensor]]:
        return torch.ops.torchalign.marginals(on_device(scores), *self, wanted)

    def vjp(self, scores: Sequence[Tensor], wanted: Sequence[bool]) -> tuple[Tensor, Pullback]:
        return kernel("lattice", scores[0].device).vjp(self.checked(scores), wanted)

    def rereads(self, scores: Sequence[Tensor]) -> bool:
        return self.labels is not None

    def hessian_product(self, scores: list[Tensor], tangents: list[Any]) -> list[Tensor]:
        scores, pairs = on_device(scores), zip(tangents, scores, strict=True)
        if self.reader:  # torch differentiates the whole tensors of the reader's scores

            def total(inputs: list[Tensor]) -> Tensor:
                return derivatives.value(*self.dense(inputs)).sum()

            tangents = [torch.zeros_like(y) if x is None else x for x, y in pairs]
            return torch.func.vjp(torch.func.grad(total), scores)[1](tangents)[0]
        if self.temperature == 0:
            return [torch.zeros_like(x) for x in scores]
        zero = scores[0].new_zeros(scores[0].shape[0], 1, 1)
        tangents = [zero if x is None else x for x in tangents]
        return derivatives.second(torch.ops.torchalign.hessian_product, scores, self, tangents)

    def trace(self, scores: list[Tensor], noise: Tensor | None) -> list[Tensor]:
        """The values [B], and the steps, start and moves of the best path or of each sample."""
        return torch.ops.torchalign.trace([x.detach() for x in scores], *self, noise)

    def topk(self, scores: list[Tensor], k: int) -> list[Tensor]:
        """The values [B, K] of the best paths, and their steps, start and moves."""
        scores, settings = self.dense([x.detach() for x in scores])
        return torch.ops.torchalign.topk(scores, *settings, k)

    def dense(self, scores: list[Tensor]) -> tuple[list[Tensor], "Settings"]:
        """The same lattices with no reader, by operations that torch can differentiate."""
        if not self.reader:
            return scores, self
        problem = self.problem(build(self.recurrence), on_device(scores), self.temperature)
        found = readers.dense(problem, log_softmax_at).scores
        return [*found], self._replace(reader="", labels=None)

    def reading(self) -> Reader | None:
        if not self.reader:
            return None
        name, *numbers = self.reader.split()
        if self.labels is None:
            return Distance(name, (*[float(x) for x in numbers],))
        return (Lookup if name == "lookup" else Joint)(self.labels, int(numbers[0]))

    def checked(self, scores: Sequence[Tensor]) -> Problem:
        """For a back end."""
        if self.source_lengths is not None or self.target_lengths is not None:
            check_lengths("source_lengths", self.source_lengths, self.height)
            check_lengths("target_lengths", self.target_lengths, self.width)
        factor = 1 if self.factor is None else self.factor.item()
        problem = self.problem(recurrence(self.recurrence), scores, self.temperature * factor)
        if problem.reader:
            check_inputs(problem.reader, [*scores], problem.size)
            if not isinstance(problem.reader, Distance):
                classes, blank = scores[0].shape[-1], problem.reader.blank
                check_labels(problem.reader.labels, self.target_lengths, classes, blank)
        return problem

    def problem(self, rules: Recurrence, scores: Sequence[Tensor], temperature: float) -> Problem:
        n, m, _, bands, _, _, height, width, _, band, costs, _ = self
        size = height, width
        return Problem(rules, scores, n, m, size, temperature, band, costs, bands, self.reading())


def check_lengths(name: str, lengths: Tensor | None, size: int) -> None:
    """On a GPU this would wait for the device, so there the kernels clamp lengths instead."""
    if lengths is not None and lengths.is_cpu and len(lengths):
        array = lengths.numpy()
        if array.view(f"u{array.itemsize}").max() > size:  # negative ones wrap around
            index = ((array < 0) | (array > size)).argmax()
            raise ValueError(
                f"{name}[{index}] is {array[index]}, but must lie between 0 and the padded "
                f"length, {size}"
            )


def check_labels(labels: Tensor, lengths: Tensor | None, classes: int, blank: int | None) -> None:
    """Likewise only on the CPU. On a GPU a wrong label makes its pair's value NaN."""
    if not labels.is_cpu or not (lengths is None or lengths.is_cpu):
        return
    ids = labels.numpy()
    wrong = (ids < 0) | (ids >= classes) | (ids == blank)
    if lengths is not None:
        wrong &= np.arange(ids.shape[1]) < lengths.numpy()[:, None]
    for b, j in zip(*wrong.nonzero(), strict=True):
        cause = "the blank" if ids[b, j] == blank else f"but ids lie between 0 and {classes - 1}"
        raise ValueError(
            f"targets[{b}, {j}] is {ids[b, j]}, {cause}. If it is padding, pass target_lengths"
        )


def _define(name: str, extra: str, returns: str, module: str, fake: Callable[..., Any]) -> None:
    """Register a back end's function ``name(problem, *extra)`` as an operator."""
    count = len(Settings._fields)

    def run(scores: list[Tensor], *arguments: Any) -> Any:
        function = getattr(kernel(module, scores[0].device), name)
        given = Settings(*arguments[:count]).checked(scores)
        result = function(given, *arguments[count:])
        if name not in ("trace", "topk"):
            return result
        return result[0], *kernel("paths", scores[0].device).unwind(given, result[1])

    def describe(scores: list[Tensor], *arguments: Any) -> Any:
        return fake(scores, Settings(*arguments[:count]), *arguments[count:])

    schema = (
        "(Tensor[] scores, Tensor? source_lengths, Tensor? target_lengths, Tensor? labels, "
        "Tensor? bands, Tensor? factor, str recurrence, SymInt height, SymInt width, "
        f"float temperature, int? band, bool costs, str reader{extra}) -> {returns}"
    )
    derivatives.define(name, schema, run, describe)


def _fake_total(scores: list[Tensor], settings: Any) -> Tensor:
    return scores[0].new_empty(scores[0].shape[0], dtype=softmax.precision(scores[0]))


def _fake_marginals(scores: list[Tensor], settings: Settings, wanted: list[bool]) -> Any:
    gradients = [x.new_empty(x.shape) for x, want in zip(scores, wanted, strict=True) if want]
    return _fake_total(scores, settings), gradients


def _fake_hessian_product(scores: list[Tensor], settings: Settings, tangents: list[Tensor]) -> Any:
    return [x.new_empty(x.shape) for x in scores]


def _fake_trace(scores: list[Tensor], settings: Settings, noise: Tensor | None) -> Any:
    paths = _fake_topk(scores, settings, 1 if noise is None else noise.shape[1])[1:]
    return _fake_total(scores, settings), *paths


def _fake_topk(scores: list[Tensor], settings: Settings, k: int) -> Any:
    best = scores[0].new_empty(scores[0].shape[0], k)
    moves = best.new_empty(*best.shape, settings.height + settings.width, dtype=torch.int64)
    return best, moves.new_empty(*moves.shape, 2), moves.new_empty(*best.shape, 2), moves


_PATHS = "(Tensor, Tensor, Tensor, Tensor)"
_define("total", "", "Tensor", "lattice", _fake_total)
_define("marginals", ", bool[] wanted", "(Tensor, Tensor[])", "lattice", _fake_marginals)
_define("hessian_product", ", Tensor[] tangents", "Tensor[]", "lattice", _fake_hessian_product)
_define("trace", ", Tensor? noise", _PATHS, "lattice", _fake_trace)
_define("topk", ", SymInt k", _PATHS, "topk", _fake_topk)
derivatives.differentiate("", Settings)
