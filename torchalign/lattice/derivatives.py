"""How lattices and chains are differentiated, in every mode that torch has.

A structure has a value for each item of a batch. Its gradient is the marginals, and their
derivative is a Hessian-vector product. There are three ways to reach those:

* Plain eager code goes straight to the back end, which saves the dispatcher's time.
* Compilers get operators in ``torch.ops.torchalign``.
* Forward mode and ``torch.func`` cannot differentiate an operator, and get autograd functions.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, Protocol

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor
from torch.autograd import forward_ad
from torch.nn import Parameter
from torch.utils._pytree import tree_map

from torchalign.kernels.specs.pullback import Pullback

_TRACING = torch._C._TorchDispatchModeKey.PROXY
_NO_THIRD = "torchalign has first and second derivatives, but no third"


class Structure(Protocol):
    """A named tuple of the arguments that follow the scores in a structure's operators.

    Every tensor, there and among the scores, has the batch first or is 0-d.
    """

    def __iter__(self) -> Iterator[Any]: ...

    def tensors(self) -> Sequence[Any]:
        """The fields that may hold a tensor. They come first."""

    def total(self, scores: list[Tensor]) -> Tensor: ...

    def marginals(
        self, scores: list[Tensor], wanted: list[bool]
    ) -> tuple[Tensor, list[Tensor]]: ...

    def hessian_product(self, scores: list[Tensor], tangents: list[Any]) -> list[Tensor]:
        """A tangent of None is zero. It must go through `second`."""

    def vjp(self, scores: Sequence[Tensor], wanted: Sequence[bool]) -> tuple[Tensor, Pullback]:
        """Straight from the back end."""

    def rereads(self, scores: Sequence[Tensor]) -> bool:
        """Whether the pullback reads the caller's tensors, which must then stay as they are."""


def value(scores: list[Tensor], structure: Structure) -> Tensor:
    """[B]."""
    if transformed():
        return _Total.apply(type(structure), *structure, *scores)
    if not needs_gradient(scores):
        return structure.total(scores)
    if is_plain(scores[0]):
        return _Eager.apply(structure, *scores)
    return marginals(scores, structure, [False] * len(scores))[0]


def marginals(
    scores: list[Tensor], structure: Structure, wanted: list[bool]
) -> tuple[Tensor, list[Tensor]]:
    """The values, and their gradients for the scores that are wanted."""
    if transformed():
        total, *found = _Marginals.apply(_Request(type(structure), wanted), *structure, *scores)
        return total, found
    held = wanted
    if torch.is_grad_enabled():
        held = [want or x.requires_grad for want, x in zip(wanted, scores, strict=True)]
    total, found = structure.marginals(scores, held)
    return total, [x for x, want in zip(placed(found, held), wanted, strict=True) if want]


def second(
    operator: Any, scores: list[Tensor], structure: Structure, tangents: list[Tensor]
) -> list[Tensor]:
    """Call an operator for Hessian-vector products. Differentiating it is an error, and never 0."""
    return [*_Second.apply(operator, type(structure), *structure, *scores, *tangents)]


def entropy(value: Tensor, found: list[Tensor], scores: list[Tensor]) -> Tensor:
    """[B]: the value less the expected score, which at a temperature of 1 is the entropy."""
    own = torch.cat([x.expand_as(y).flatten(1) for x, y in zip(scores, found, strict=True)], 1)
    expected = (torch.cat([x.flatten(1) for x in found], 1) * own.nan_to_num(0, 0, 0)).sum(1)
    total = value.nan_to_num(math.nan, math.inf, 0) - expected
    return total - total.detach().clamp(max=0)


def transformed() -> bool:
    """Whether forward mode, or a transform of ``torch.func``, is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_plain(tensor: Tensor) -> bool:
    """Whether this is eager code on real data, so that a back end may be called directly."""
    if torch.compiler.is_compiling() or torch._C._get_dispatch_mode(_TRACING) is not None:
        return False
    if transformed():
        return False
    if type(tensor) in (Tensor, Parameter):
        return not tensor.is_meta
    # Triton needs no more of a subclass than that it owns its memory.
    traced = isinstance(tensor, FakeTensor | FunctionalTensor)
    return tensor.is_cuda and not traced and tensor.data_ptr() != 0


def is_direct(upstream: Tensor) -> bool:
    """In a backward pass: whether it is not differentiated in turn, nor one of a batch."""
    return not torch.is_grad_enabled() and torch._C._has_storage(upstream) and not transformed()


def save(ctx: Any, tensors: Sequence[Tensor | None]) -> None:
    """A frozen network's output may come from inference mode, and cannot be saved as it is."""
    ctx.save_for_backward(*[x if x is None or not x.is_inference() else x.clone() for x in tensors])


def needs_gradient(tensors: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any([x.requires_grad for x in tensors])  # noqa: C419


def along(weights: Tensor, like: Tensor) -> Tensor:
    """Weights [B], to multiply another tensor by."""
    return weights.reshape(-1, *[1] * (like.dim() - 1))


def placed(gradients: Sequence[Any], wanted: Sequence[bool]) -> list[Any]:
    """With None for each input whose gradient is not wanted."""
    found = iter(gradients)
    return [next(found) if want else None for want in wanted]


def define(name: str, schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> None:
    """Register an operator. Under ``vmap`` it takes the mapped axis as a part of its batch."""
    qualified = f"torchalign::{name}"

    def mapped(info: Any, axes: Any, *arguments: Any) -> Any:
        def folded(x: Any, axis: Any) -> Any:
            if isinstance(x, list) and x and isinstance(x[0], Tensor):
                return [*map(folded, x, axis)]
            if not isinstance(x, Tensor) or not x.dim():
                return x
            x = x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)
            return x.flatten(0, 1)

        found = getattr(torch.ops.torchalign, name)(*map(folded, arguments, axes))
        found = tree_map(lambda x: x.unflatten(0, (info.batch_size, -1)), found)
        return found, tree_map(lambda _: 0, found)

    torch.library.define(qualified, schema, tags=(torch.Tag.pt2_compliant_tag,))
    torch.library.impl(qualified, "default", run)
    torch.library.register_fake(qualified, fake)
    torch.library.register_vmap(qualified, mapped)


def differentiate(prefix: str, kind: Any) -> None:
    """Give derivatives to a structure's operators ``total`` and ``marginals``."""

    def keep_total(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        _keep(ctx, kind(*inputs[1:]), inputs[0], [], [False] * len(inputs[0]))

    def keep_marginals(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        _keep(ctx, kind(*inputs[1:-1]), inputs[0], output[1], inputs[-1])

    def backward(ctx: Any, of_value: Any, of_marginals: Sequence[Any] = ()) -> Any:
        found = _pulled(ctx, ctx.needs_input_grad[0], of_value, of_marginals)
        return found, *[None] * len(ctx.needs_input_grad[1:])

    for name, keep in ("total", keep_total), ("marginals", keep_marginals):
        torch.library.register_autograd(f"torchalign::{prefix}{name}", backward, setup_context=keep)


class _Request:
    """Not a tuple, which ``vmap`` would take apart."""

    def __init__(self, kind: Any, wanted: list[bool]) -> None:
        self.kind, self.wanted = kind, wanted


def _split(kind: Any, arguments: Sequence[Any]) -> tuple[Structure, list[Tensor]]:
    return kind(*arguments[: len(kind._fields)]), [*arguments[len(kind._fields) :]]


def _keep(
    ctx: Any, structure: Any, scores: Sequence[Tensor], held: Sequence[Tensor], wanted: Any
) -> None:
    tensors = [*structure.tensors(), *scores, *held]
    ctx.structure, ctx.wanted = structure, wanted
    if not transformed():
        save(ctx, tensors)
    else:
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
    ctx.set_materialize_grads(False)


def _kept(ctx: Any) -> tuple[Structure, list[Tensor], list[Any]]:
    """The structure, its scores, and for each of those its marginals or None."""
    saved, count = ctx.saved_tensors, len(ctx.structure.tensors())
    own = *saved[:count], *ctx.structure[count:]
    held = placed(saved[count + len(ctx.wanted) :], ctx.wanted)
    return type(ctx.structure)(*own), [*saved[count : count + len(ctx.wanted)]], held


def _with(structure: Structure, scores: list[Tensor], held: list[Any], needed: Any) -> list[Any]:
    """The marginals that are needed. If some are not held, there is another sweep."""
    if any(want and x is None for want, x in zip(needed, held, strict=True)):
        return placed(marginals(scores, structure, [*needed])[1], needed)
    return [x if want else None for want, x in zip(needed, held, strict=True)]


def _pulled(ctx: Any, needed: Sequence[bool], of_value: Any, of_marginals: Any) -> list[Any]:
    structure, scores, held = _kept(ctx)
    results: list[Any] = [None] * len(scores)
    if of_value is not None:
        for k, x in enumerate(_with(structure, scores, held, needed)):
            results[k] = x if x is None else along(of_value, x) * x
    if any(x is not None for x in of_marginals):
        terms = structure.hessian_product(scores, placed(of_marginals, ctx.wanted))
        results = [x if y is None else x + y for x, y in zip(terms, results, strict=True)]
    return results


def _pushed(ctx: Any, arguments: Sequence[Any]) -> list[Tensor]:
    """The tangents of the values and of the marginals. Where a score is unused, so is its own."""
    # Torch turns forward mode off in here, which would make the tangent of a tangent zero.
    nested = torch._C._are_functorch_transforms_active()
    with forward_ad._set_fwd_grad_enabled(True) if nested else nullcontext():
        structure, scores, held = _kept(ctx)
        if nested:
            scores = [forward_ad.unpack_dual(x).primal for x in scores]
            held = [x if x is None else forward_ad.unpack_dual(x).primal for x in held]
        given = arguments[len(arguments) - len(scores) :]
        found = _with(structure, scores, held, [x is not None for x in given])
        tangents = [
            x if x is None else x.where((y != 0) | x.isfinite(), 0)
            for x, y in zip(given, found, strict=True)
        ]
        terms = [x * y for x, y in zip(tangents, found, strict=True) if x is not None]
        total = torch.stack([x.flatten(1).sum(1) for x in terms]).sum(0)
        changes = structure.hessian_product(scores, tangents) if any(ctx.wanted) else []
        return [total, *(x for x, want in zip(changes, ctx.wanted, strict=False) if want)]


class _Eager(torch.autograd.Function):
    """`value` in plain eager code. It holds no tensor of the input's size but the gradient.

    A second backward pass, or one that is itself differentiated, sweeps again.
    """

    @staticmethod
    def forward(ctx: Any, structure: Any, *scores: Tensor) -> Tensor:
        total, ctx.pullback = structure.vjp(scores, ctx.needs_input_grad[1:])
        ctx.structure, ctx.wanted = structure, (False,) * len(scores)
        ctx.rereads = structure.rereads(scores)
        save(ctx, [*structure.tensors(), *scores])
        return total

    @staticmethod
    def backward(ctx: Any, of_value: Tensor) -> Any:
        pullback, needed, ctx.pullback = ctx.pullback, ctx.needs_input_grad[1:], None
        if not is_direct(of_value):
            return None, *_pulled(ctx, needed, of_value, ())
        if not pullback or ctx.rereads:
            structure, scores, _ = _kept(ctx)
            # As the first time, so that the result is the same to the last bit.
            pullback = pullback or structure.vjp(scores, needed)[1]
        return None, *placed(pullback(of_value), needed)


class _Total(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(kind: Any, *arguments: Any) -> Tensor:
        structure, scores = _split(kind, arguments)
        return structure.total(scores)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        structure, scores = _split(inputs[0], inputs[1:])
        _keep(ctx, structure, scores, [], [False] * len(scores))

    @staticmethod
    def backward(ctx: Any, of_value: Any, *of_marginals: Any) -> Any:
        first = 1 + len(ctx.structure)
        return *[None] * first, *_pulled(ctx, ctx.needs_input_grad[first:], of_value, of_marginals)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return _pushed(ctx, tangents)[0]


class _Marginals(_Total):
    @staticmethod
    def forward(request: Any, *arguments: Any) -> Any:
        structure, scores = _split(request.kind, arguments)
        total, found = structure.marginals(scores, request.wanted)
        return total, *found

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        _keep(ctx, *_split(inputs[0].kind, inputs[1:]), output[1:], inputs[0].wanted)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return (*_pushed(ctx, tangents),)


class _Second(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(operator: Any, kind: Any, *arguments: Any) -> Any:
        structure, both = _split(kind, arguments)
        return (*operator(both[: len(both) // 2], *structure, both[len(both) // 2 :]),)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> Any:
        raise NotImplementedError(_NO_THIRD)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise NotImplementedError(_NO_THIRD)
