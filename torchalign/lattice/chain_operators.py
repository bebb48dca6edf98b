"""The chain engine as operators in ``torch.ops.torchalign``.

The scores are those of `Chains`, with emissions [B, T, K] for the table. They are all float32 or
all float64. Each back end chooses its precision, and results have the scores' dtype.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.reference.chain.engine import scores_of
from torchalign.kernels.specs.chains import Chains, Counts
from torchalign.kernels.specs.pullback import Pullback
from torchalign.lattice import derivatives
from torchalign.lattice.arguments import precise
from torchalign.lattice.operators import check_lengths


class Steps(NamedTuple):
    """The arguments that follow the scores in every operator."""

    lengths: Tensor
    states: Tensor | None = None
    """int64 [B, T]. The value is then less their score: minus their log-probability."""

    def tensors(self) -> Sequence[Any]:
        return self

    def total(self, scores: list[Tensor]) -> Tensor:
        return self.call("total", scores)

    def marginals(self, scores: list[Tensor], wanted: list[bool]) -> tuple[Tensor, list[Tensor]]:
        return torch.ops.torchalign.chain_marginals(spread(scores), *self, wanted)

    def hessian_product(self, scores: list[Tensor], tangents: list[Any]) -> list[Tensor]:
        pairs = zip(tangents, scores, strict=True)
        given = spread([torch.zeros_like(y) if x is None else x for x, y in pairs])
        operator = torch.ops.torchalign.chain_hessian_product
        return derivatives.second(operator, spread(scores), self, given)

    def vjp(self, scores: Sequence[Tensor], wanted: Sequence[bool]) -> tuple[Tensor, Pullback]:
        if self.rereads(scores):
            return _Call(scores, *self, merge=False).vjp(wanted)
        total, found = _Call(scores, *self).marginals(wanted)
        return total, lambda weights: [x.mul_(derivatives.along(weights, x)) for x in found]

    def rereads(self, scores: Sequence[Tensor]) -> bool:
        """Whether counts are left to the backward pass: on a GPU, or if they would be large."""
        many = scores[1].dim() == 3 and scores[3].shape[2] > max(2 * scores[3].shape[1], 32)
        return many or scores[3].is_cuda

    def call(self, name: str, scores: list[Tensor], *rest: Any) -> Any:
        if derivatives.is_plain(scores[3]):
            return _run(name, scores, *self, *rest)
        return getattr(torch.ops.torchalign, f"chain_{name}")(spread(scores), *self, *rest)


def spread(scores: Sequence[Tensor]) -> list[Tensor]:
    """With the scores that the batch shares given to each sequence, as operators take them."""
    return [x.expand(scores[3].shape[0], *x.shape[1:]) for x in scores]


def path_scores(scores: list[Tensor], lengths: Tensor, states: Tensor) -> Tensor:
    """[B, n] in float64: the scores of states [B, n, T], which can be differentiated."""
    if scores[3].is_cuda and derivatives.is_plain(scores[3]):
        return _PathScores.apply(lengths, states, *scores)
    return _by_torch(lengths, states, *scores)


def check_states(states: Tensor, lengths: Tensor, count: int) -> None:
    """Of [B, n, T]. On a GPU this would wait, so there a wrong state gives NaN."""
    if states.is_cpu:
        own, real = states.numpy(), np.arange(states.shape[2]) < lengths.numpy()[:, None, None]
        for b, k, t in zip(*(((own < -1) | (own >= count)) & real).nonzero(), strict=True):
            raise ValueError(
                f"states must be from 0 to {count - 1} within the lengths, but sequence {b} has "
                f"{own[b, k, t]}"
            )


class _Call:
    """The arguments of an operator, ready for their back end."""

    def __init__(
        self, scores: Sequence[Tensor], lengths: Tensor, states: Tensor | None, merge: bool = True
    ) -> None:
        """``merge`` takes scores that were expanded over the batch for shared ones."""
        self.dtype, self.shape, self.states = scores[3].dtype, scores[3].shape, states
        batch, size, count = self.shape
        check_lengths("lengths", lengths, size)
        shared = (x[:1] if merge and x.stride(0) == 0 and x.dim() < 4 else x for x in scores[:3])
        self.engine = kernel("chain", scores[3].device)
        self.precision = self.engine.precision(scores[3])
        start, transition, end = (x.detach().to(self.precision) for x in shared)
        table = scores[3].detach().to(self.precision).flatten(0, 1)
        rows = torch.arange(batch * size, device=lengths.device).view(batch, size)
        self.chains = Chains(start, transition, end, table, rows, lengths.clamp(0, size), False)
        if states is not None:
            check_states(states[:, None], lengths, count)
            self.score = self.engine.path(self.chains, states)
            self.possible = self.score != -math.inf

    def total(self) -> Tensor:
        return self._less_path(self.engine.total(self.chains))

    def marginals(self, wanted: Sequence[bool]) -> tuple[Tensor, list[Tensor]]:
        """For each sequence, even of the scores that all share."""
        ones = self.states is None
        weights = (
            self.chains.table.new_ones(self.shape[0]) if ones else self.possible.to(self.precision)
        )
        total, counts = self.engine.expect(self.chains, weights, True)
        return self._less_path(total), self._gradients(counts, weights, wanted)

    def vjp(self, wanted: Sequence[bool]) -> tuple[Tensor, Pullback]:
        total, count = self.engine.vjp(self.chains)

        def pullback(upstream: Tensor) -> list[Tensor]:
            weights = upstream if self.states is None else upstream * self.possible
            weights = weights.to(self.precision)
            return self._gradients(count(weights), weights, wanted)

        return self._less_path(total), pullback

    def _gradients(self, counts: Counts, weights: Tensor, wanted: Sequence[bool]) -> list[Tensor]:
        if self.states is not None:
            self.engine.count_path(self.chains, self.states, -weights, counts)
        return self._shaped(counts, wanted)

    def hessian_product(self, tangents: list[Tensor]) -> list[Tensor]:
        counts = self.engine.hessian_product(self.chains, [x.to(self.precision) for x in tangents])
        found = self._shaped(counts, [True] * 4)
        return (
            found
            if self.states is None
            else [x * derivatives.along(self.possible, x) for x in found]
        )

    def _less_path(self, total: Tensor) -> Tensor:
        if self.states is not None:
            total = (total - self.score).where(self.possible, math.inf)
        return total.to(self.dtype)

    def _shaped(self, counts: Any, wanted: Sequence[bool]) -> list[Tensor]:
        found = *counts[:3], counts[3].view(self.shape)
        return [
            x.to(self.dtype).contiguous() for x, want in zip(found, wanted, strict=True) if want
        ]


class _PathScores(torch.autograd.Function):
    """A launch in each direction, where torch's own operations take dozens."""

    @staticmethod
    def forward(ctx: Any, lengths: Tensor, states: Tensor, *scores: Tensor) -> Tensor:
        call = ctx.call = _Call(scores, lengths, None)
        derivatives.save(ctx, [lengths, states, *scores])
        return call.engine.path(call.chains, states)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        (lengths, states, *scores), call = ctx.saved_tensors, ctx.call
        if not derivatives.is_direct(upstream):
            pullback = torch.func.vjp(partial(_by_torch, lengths, states), *scores)[1]
            return None, None, *pullback(upstream)
        counts = Counts(*[x.new_zeros(x.shape) for x in (*scores[:3], scores[3].flatten(0, 1))])
        call.engine.count_path(call.chains, states, upstream.to(call.dtype), counts)
        return None, None, *counts[:3], counts.table.view(call.shape)


def _by_torch(lengths: Tensor, states: Tensor, *scores: Tensor) -> Tensor:
    start, transition, end, emission = [precise(x) for x in scores]
    return scores_of(start, transition, end, emission, lengths, states)


def _run(
    name: str, scores: list[Tensor], lengths: Tensor, states: Tensor | None, *rest: Any
) -> Any:
    call = _Call(scores, lengths, states)
    if hasattr(call, name):
        return getattr(call, name)(*rest)
    found = getattr(call.engine, name)(call.chains, *rest)
    return (*(x.to(call.dtype) if x.is_floating_point() else x for x in found),)


def _like(x: Tensor) -> Tensor:
    return x.new_empty(x.shape)


def _paths(scores: list[Tensor], lengths: Tensor, *draws: int) -> tuple[Tensor, Tensor]:
    shape = lengths.shape[0], *draws
    return scores[3].new_empty(shape), lengths.new_empty(*shape, scores[3].shape[1])


def _define(name: str, extra: str, returns: str, fake: Any) -> None:
    schema = f"(Tensor[] scores, Tensor lengths, Tensor? states{extra}) -> {returns}"
    derivatives.define(f"chain_{name}", schema, lambda *x: _run(name, *x), fake)


def _fake_marginals(scores: list[Tensor], lengths: Tensor, _: Any, wanted: list[bool]) -> Any:
    return _paths(scores, lengths)[0], [_like(x) for k, x in enumerate(scores) if wanted[k]]


_TWO = "(Tensor, Tensor)"
_define("total", "", "Tensor", lambda x, n, _: _paths(x, n)[0])
_define("marginals", ", bool[] wanted", "(Tensor, Tensor[])", _fake_marginals)
_define("hessian_product", ", Tensor[] tangents", "Tensor[]", lambda x, *_: [*map(_like, x)])
_define("tables", "", _TWO, lambda x, *_: (_like(x[3]), _like(x[3])))
_define("best", "", _TWO, lambda x, n, _: _paths(x, n))
_define("topk", ", SymInt k", _TWO, lambda x, n, _, k: _paths(x, n, k))
_define("sample", ", Tensor noise", _TWO, lambda x, n, _, noise: _paths(x, n, noise.shape[1]))
derivatives.differentiate("chain_", Steps)
