"""The chain engine as operators in ``torch.ops.torchalign``.

The scores are those of `Chains`, in float64, with emissions [B, T, K] for the table.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.specs.chains import Chains
from torchalign.kernels.specs.pullback import Pullback
from torchalign.lattice import derivatives
from torchalign.lattice.operators import check_lengths


class Steps(NamedTuple):
    """The argument that follows the scores in every operator."""

    lengths: Tensor

    def total(self, scores: list[Tensor]) -> Tensor:
        return self.call("total", scores)

    def marginals(self, scores: list[Tensor], wanted: list[bool]) -> tuple[Tensor, list[Tensor]]:
        return torch.ops.torchalign.chain_marginals(spread(scores), self.lengths, wanted)

    def hessian_product(self, scores: list[Tensor], tangents: list[Any]) -> list[Tensor]:
        given = [
            torch.zeros_like(y) if x is None else x for x, y in zip(tangents, scores, strict=True)
        ]
        operator = torch.ops.torchalign.chain_hessian_product
        return derivatives.second(operator, spread(scores), self, spread(given))

    def vjp(self, scores: Sequence[Tensor], wanted: Sequence[bool]) -> tuple[Tensor, Pullback]:
        if self.rereads(scores):

            def again(weights: Tensor) -> list[Tensor]:
                return _shaped(_run("expect", scores, self.lengths, weights)[1], scores, wanted)

            return _run("total", scores, self.lengths), again
        total, found = _marginals(scores, self.lengths, wanted)
        return total, lambda weights: [x.mul_(derivatives.along(weights, x)) for x in found]

    def rereads(self, scores: Sequence[Tensor]) -> bool:
        """With many states it sweeps again, since each sequence's own counts would be large."""
        return scores[1].dim() == 3 and scores[3].shape[2] > max(2 * scores[3].shape[1], 32)

    def call(self, name: str, scores: list[Tensor], *rest: Any) -> Any:
        if derivatives.is_plain(scores[3]):
            return _run(name, scores, self.lengths, *rest)
        return getattr(torch.ops.torchalign, f"chain_{name}")(spread(scores), self.lengths, *rest)


def spread(scores: Sequence[Tensor]) -> list[Tensor]:
    """With the scores that the batch shares given to each sequence, as operators take them."""
    return [x.expand(scores[3].shape[0], *x.shape[1:]) for x in scores]


def _run(name: str, scores: Sequence[Tensor], lengths: Tensor, *rest: Any) -> Any:
    *tables, emission = (x.detach() for x in scores)
    batch, size, _ = emission.shape
    check_lengths("lengths", lengths, size)
    rows = torch.arange(batch * size, device=lengths.device).view(batch, size)
    start, transition, end = (x[:1] if x.stride(0) == 0 and x.dim() < 4 else x for x in tables)
    chains = Chains(
        start, transition, end, emission.flatten(0, 1), rows, lengths.clamp(0, size), False
    )
    return getattr(kernel("chain", emission.device), name)(chains, *rest)


def _marginals(scores: Sequence[Tensor], lengths: Tensor, wanted: Sequence[bool]) -> Any:
    weights = scores[3].new_ones(lengths.shape)
    total, counts = _run("expect", scores, lengths, weights, True)
    return total, _shaped(counts, scores, wanted)


def _hessian_product(scores: list[Tensor], lengths: Tensor, tangents: list[Tensor]) -> Any:
    return _shaped(_run("hessian_product", scores, lengths, tangents), scores, [True] * 4)


def _shaped(counts: Any, scores: Sequence[Tensor], wanted: Sequence[bool]) -> list[Tensor]:
    found = *counts[:3], counts[3].view(scores[3].shape)
    return [x.contiguous() for x, want in zip(found, wanted, strict=True) if want]


def checked_states(states: Tensor, real: Tensor, count: int) -> Tensor:
    """Clamped. On a GPU a check would wait, so there a wrong state only has no probability."""
    if states.is_cpu and (real & ((states < -1) | (states >= count))).any():
        raise ValueError(f"states must be from 0 to {count - 1} within the lengths")
    return states.clamp(0, count - 1)


def _like(x: Tensor) -> Tensor:
    return x.new_empty(x.shape)


def _paths(scores: list[Tensor], lengths: Tensor, *draws: int) -> tuple[Tensor, Tensor]:
    shape = lengths.shape[0], *draws
    return scores[3].new_empty(shape), lengths.new_empty(*shape, scores[3].shape[1])


def _define(name: str, extra: str, returns: str, fake: Any, run: Any = None) -> None:
    schema = f"(Tensor[] scores, Tensor lengths{extra}) -> {returns}"
    derivatives.define(f"chain_{name}", schema, run or (lambda *x: _run(name, *x)), fake)


_TWO = "(Tensor, Tensor)"
_define("total", "", "Tensor", lambda x, n: _paths(x, n)[0])
_define("tables", "", _TWO, lambda x, n: (_like(x[3]), _like(x[3])))
_define("best", "", _TWO, _paths)
_define("topk", ", SymInt k", _TWO, _paths)
_define("sample", ", Tensor noise", _TWO, lambda x, n, noise: _paths(x, n, noise.shape[1]))
_define(
    "marginals",
    ", bool[] wanted",
    "(Tensor, Tensor[])",
    lambda x, n, wanted: (_paths(x, n)[0], [_like(y) for k, y in enumerate(x) if wanted[k]]),
    _marginals,
)
_define(
    "hessian_product",
    ", Tensor[] tangents",
    "Tensor[]",
    lambda x, n, tangents: [*map(_like, x)],
    _hessian_product,
)
derivatives.differentiate("chain_", Steps)
derivatives.define(
    "chain_states",
    "(Tensor states, Tensor real, SymInt count) -> Tensor",
    checked_states,
    lambda states, real, count: torch.empty_like(states),
)
