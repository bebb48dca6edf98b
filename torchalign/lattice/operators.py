"""The engine as operators in ``torch.ops.torchalign``, with their derivatives.

The operators are for compilers, and for marginals. Eager losses go straight to their back end.
Differentiating the marginals calls ``hessian_product``.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor
from torch.nn import Parameter

from torchalign.kernels import kernel
from torchalign.kernels.specs.recurrence import Problem, Trace, constant, on_device
from torchalign.lattice.recurrences import recurrence

_TRACING = torch._C._TorchDispatchModeKey.PROXY


class Settings(NamedTuple):
    """The arguments that follow the scores in every operator."""

    source_lengths: Tensor | None
    target_lengths: Tensor | None
    recurrence: str
    height: int
    width: int
    temperature: float
    band: int | None
    costs: bool


def value(scores: list[Tensor], settings: Settings) -> Tensor:
    """The soft best value of each pair, [B]. Numbers among the scores may be on the CPU."""
    if not needs_gradient(scores):
        return torch.ops.torchalign.total(scores, *settings)
    if is_plain(scores[0]):
        return _Value.apply(settings, *scores)
    return marginals(on_device(scores), settings, [False] * len(scores))[0]


def marginals(
    scores: list[Tensor], settings: Settings, wanted: list[bool]
) -> tuple[Tensor, list[Tensor]]:
    """The values, and their gradients for the scores that are wanted or require one."""
    if torch.is_grad_enabled():
        wanted = [want or x.requires_grad for want, x in zip(wanted, scores, strict=True)]
    return torch.ops.torchalign.marginals(scores, *settings, wanted)


def trace(scores: list[Tensor], settings: Settings, noise: Tensor | None) -> list[Tensor]:
    """The values [B], and the steps and start of the best path or of a sample for each noise."""
    return torch.ops.torchalign.trace([x.detach() for x in scores], *settings, noise)


def topk(scores: list[Tensor], settings: Settings, k: int) -> list[Tensor]:
    """The values [B, K] of the best paths, their steps and their start."""
    return torch.ops.torchalign.topk([x.detach() for x in scores], *settings, k)


def is_plain(tensor: Tensor) -> bool:
    """Whether this is eager code on real data, where a short cut is seen by nobody."""
    if torch.compiler.is_compiling() or torch._C._get_dispatch_mode(_TRACING) is not None:
        return False
    if type(tensor) in (Tensor, Parameter):
        return not tensor.is_meta
    # Triton needs no more of a subclass than that it owns its memory.
    traced = isinstance(tensor, FakeTensor | FunctionalTensor)
    return tensor.is_cuda and not traced and tensor.data_ptr() != 0


def has_storage(gradient: Tensor) -> bool:
    """A batch of gradients, as from a vectorised Jacobian, has none."""
    return torch._C._has_storage(gradient)


def needs_gradient(tensors: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any([x.requires_grad for x in tensors])  # noqa: C419


def placed(gradients: list[Tensor], wanted: Sequence[bool]) -> Sequence[Tensor | None]:
    """With None for each input whose gradient is not wanted."""
    if len(gradients) == len(wanted):
        return gradients
    found = iter(gradients)
    return [next(found) if want else None for want in wanted]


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


def problem(scores: Sequence[Tensor], settings: Sequence[Any]) -> Problem:
    n, m, name, height, width, temperature, band, costs = settings
    if n is not None or m is not None:
        check_lengths("source_lengths", n, height)
        check_lengths("target_lengths", m, width)
    return Problem(recurrence(name), scores, n, m, (height, width), temperature, band, costs)


def _unwind(problem: Problem, trace: Trace) -> tuple[Tensor, Tensor]:
    """The steps of traced paths from first to last, and where they start."""
    table = constant([*(move.step for move in problem.recurrence.moves), (0, 0)], trace.moves)
    count = trace.moves.shape[-1]
    last = (trace.moves >= 0).sum(-1, keepdim=True) - 1
    order = (last - torch.arange(count, device=last.device)) % max(count, 1)
    steps = table[trace.moves.gather(-1, order)]
    return steps, trace.end - steps.sum(-2)


def _define(name: str, extra: str, returns: str, module: str, fake: Callable[..., Any]) -> None:
    """Register a back end's function ``name(problem, *extra)`` as an operator."""
    count = len(Settings._fields)

    def run(scores: list[Tensor], *arguments: Any) -> Any:
        function = getattr(kernel(module, scores[0].device), name)
        given = problem(scores, arguments[:count])
        result = function(given, *arguments[count:])
        return (result[0], *_unwind(given, result[1])) if name in ("trace", "topk") else result

    def describe(scores: list[Tensor], *arguments: Any) -> Any:
        return fake(scores, Settings(*arguments[:count]), *arguments[count:])

    schema = (
        "(Tensor[] scores, Tensor? source_lengths, Tensor? target_lengths, str recurrence, "
        f"SymInt height, SymInt width, float temperature, int? band, bool costs{extra})"
    )
    torch.library.define(
        f"torchalign::{name}", f"{schema} -> {returns}", tags=(torch.Tag.pt2_compliant_tag,)
    )
    torch.library.impl(f"torchalign::{name}", "default", run)
    torch.library.register_fake(f"torchalign::{name}", describe)


def _fake_total(scores: list[Tensor], settings: Settings) -> Tensor:
    return scores[0].new_empty(scores[0].shape[0])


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
    steps = best.new_empty(*best.shape, settings.height + settings.width, 2, dtype=torch.int64)
    return best, steps, steps.new_empty(*best.shape, 2)


_define("total", "", "Tensor", "lattice", _fake_total)
_define("marginals", ", bool[] wanted", "(Tensor, Tensor[])", "lattice", _fake_marginals)
_define("hessian_product", ", Tensor[] tangents", "Tensor[]", "lattice", _fake_hessian_product)
_define("trace", ", Tensor? noise", "(Tensor, Tensor, Tensor)", "lattice", _fake_trace)
_define("topk", ", SymInt k", "(Tensor, Tensor, Tensor)", "topk", _fake_topk)


def _save(ctx: Any, inputs: Sequence[Any], output: tuple[Tensor, list[Tensor]]) -> None:
    scores, source_lengths, target_lengths, *ctx.rest, ctx.wanted = inputs
    ctx.save_for_backward(source_lengths, target_lengths, *scores, *output[1])
    ctx.set_materialize_grads(False)


def _marginals_backward(ctx: Any, of_value: Tensor | None, of_marginals: list[Any]) -> Any:
    source_lengths, target_lengths, *saved = ctx.saved_tensors
    settings = Settings(source_lengths, target_lengths, *ctx.rest)
    scores, held = saved[: len(ctx.wanted)], saved[len(ctx.wanted) :]
    indices = [k for k, want in enumerate(ctx.wanted) if want]
    results: list[Any] = [None] * len(scores)
    if of_value is not None:
        weights = of_value.view(-1, 1, 1)
        for k, marginal in zip(indices, held, strict=True):
            results[k] = weights * marginal if scores[k].requires_grad else None
    given = {k: x for k, x in zip(indices, of_marginals, strict=True) if x is not None}
    if given:
        zero = scores[0].new_zeros(scores[0].shape[0], 1, 1)
        tangents = [given.get(k, zero) for k in range(len(scores))]
        if settings.temperature > 0:
            terms = torch.ops.torchalign.hessian_product(scores, *settings, tangents)
        else:
            terms = [torch.zeros_like(x) for x in scores]
        results = [x if y is None else x + y for x, y in zip(terms, results, strict=True)]
    return results, *[None] * (len(settings) + 1)


def _save_scores(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
    scores, source_lengths, target_lengths, *ctx.rest = inputs
    ctx.save_for_backward(source_lengths, target_lengths, *scores)


def _total_backward(ctx: Any, of_value: Tensor) -> Any:
    """For a graph that was exported with inputs that needed no gradient."""
    source_lengths, target_lengths, *scores = ctx.saved_tensors
    settings = Settings(source_lengths, target_lengths, *ctx.rest)
    found = marginals(scores, settings, [True] * len(scores))[1]
    return [of_value.view(-1, 1, 1) * x for x in found], *[None] * len(settings)


def _hessian_product_backward(ctx: Any, of_terms: list[Tensor]) -> Any:
    raise NotImplementedError("torchalign has first and second derivatives, but no third")


torch.library.register_autograd("torchalign::total", _total_backward, setup_context=_save_scores)
torch.library.register_autograd("torchalign::marginals", _marginals_backward, setup_context=_save)
torch.library.register_autograd("torchalign::hessian_product", _hessian_product_backward)


class _Value(torch.autograd.Function):
    """`value` in eager code. It saves the dispatcher's time, and a tensor of the input's size.

    A second backward pass, or one that is itself differentiated, sweeps again.
    """

    @staticmethod
    def forward(ctx: Any, settings: Settings, *scores: Tensor) -> Tensor:
        lattice, wanted = kernel("lattice", scores[0].device), ctx.needs_input_grad[1:]
        total, pullback = lattice.vjp(problem(scores, settings), wanted)
        ctx.held = pullback, wanted, settings[2:]
        ctx.save_for_backward(*settings[:2], *scores)
        return total

    @staticmethod
    def backward(ctx: Any, of_value: Tensor) -> Any:
        pullback, wanted, rest = ctx.held
        ctx.held = None, wanted, rest
        direct = not torch.is_grad_enabled() and has_storage(of_value)
        if not (direct and pullback):
            source_lengths, target_lengths, *scores = ctx.saved_tensors
            settings = Settings(source_lengths, target_lengths, *rest)
        if not direct:
            found = marginals(on_device(scores), settings, list(wanted))[1]
            found = [of_value.view(-1, 1, 1) * x for x in found]
        elif pullback:
            found = pullback(of_value)
        else:  # as the first time, so that the result is the same to the last bit
            lattice = kernel("lattice", of_value.device)
            found = lattice.vjp(problem(scores, settings), wanted)[1](of_value)
        return None, *placed(found, wanted)
