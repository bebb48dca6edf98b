"""A batch of chains of hidden states, as a distribution over paths."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchalign.kernels import kernel
from torchalign.kernels.specs.chains import Chains
from torchalign.lattice import arguments
from torchalign.lattice.arguments import Lengths
from torchalign.lattice.operators import check_lengths


class States(NamedTuple):
    score: Tensor
    """[B]."""
    states: Tensor
    """int64 [B, T], with -1 in the padding and where there is no path."""


class Chain:
    """All state sequences of each item in a batch, with probabilities ∝ ``exp(path score)``.

    Given log-probabilities it is a hidden Markov model, and given any scores a linear-chain CRF.
    ``-inf`` forbids a state or a transition. Each method takes O(T K²) time for each sequence, and
    computes in float64. Results are in float64 if the emissions are, and otherwise in float32.

    Args:
        start: [K] or [B, K], the score of the first state.
        transition: [K, K] or [B, K, K], from the row's state to the column's.
        emission: [B, T, K], the score of each state at each step.
        lengths: [B]. What lies beyond a length is never read. An empty sequence scores 0.
        end: [K] or [B, K], the score of the last state.

    >>> import torch, torchalign as ta
    >>> transition = torch.tensor([[0.9, 0.1], [0.0, 1.0]]).log()
    >>> emission = torch.tensor([[[0.8, 0.1], [0.2, 0.9], [0.2, 0.9]]]).log()
    >>> chain = ta.Chain(torch.tensor([0.5, 0.5]).log(), transition, emission)
    >>> chain.log_partition().exp(), chain.best().states
    (tensor([0.0923]), tensor([[1, 1, 1]]))
    """

    def __init__(
        self,
        start: Tensor,
        transition: Tensor,
        emission: Tensor,
        *,
        lengths: Lengths = None,
        end: Tensor | None = None,
    ) -> None:
        if not isinstance(emission, Tensor) or emission.dim() != 3 or not emission.shape[2]:
            raise ValueError(f"emission must be a tensor [B, T, K], got {_shape(emission)}")
        batch, size, states = emission.shape
        self._dtype = torch.float64 if emission.dtype == torch.float64 else torch.float32
        end = emission.new_zeros(states) if end is None else end
        self._scores = [
            _batched("start", start, [states], emission),
            _batched("transition", transition, [states, states], emission),
            _batched("end", end, [states], emission),
            arguments.precise(emission.to(self._dtype)),
        ]
        given = arguments.lengths("lengths", lengths, emission, size)
        self._lengths = (
            torch.full((batch,), size, device=emission.device) if given is None else given
        )

    def log_partition(self) -> Tensor:
        """[B]: ``log sum(exp(path score))``, which for an HMM is the log-likelihood.

        It can be differentiated once. With no path it is ``-inf``, and its gradient is zero.
        """
        return self._total().to(self._dtype)

    def marginals(self) -> Tensor:
        """[B, T, K]: the posterior probability of each state. Padding holds zeros."""
        weights = torch.ones_like(self._lengths, dtype=self._scores[3].dtype)
        return _counts(self._detached(), self._lengths, weights)[3].to(self._dtype)

    def forward(self) -> Tensor:
        """[B, T, K]: the log-sum over the paths up to and with a state. Padding is ``-inf``."""
        return _tables(self._detached(), self._lengths)[0].to(self._dtype)

    def backward(self) -> Tensor:
        """[B, T, K]: the log-sum over the ways to go on from a state. Padding is ``-inf``."""
        return _tables(self._detached(), self._lengths)[1].to(self._dtype)

    def best(self) -> States:
        """The Viterbi ``score`` and ``states``. Walking back, ties go to the lower state."""
        score, states = _best(self._detached(), self._lengths)
        # A maximum may pass over a NaN, which a sum does not.
        *shared, emission = (x.isnan() for x in self._scores)
        steps = torch.arange(states.shape[1], device=states.device)
        broken = (emission.any(2) & (steps < self._lengths[:, None])).any(1)
        for x in shared:
            broken = broken | x.flatten(1).any(1) & (self._lengths > 0)
        score = score.masked_fill(broken, torch.nan).to(self._dtype)
        return States(score, states.masked_fill(broken[:, None], -1))

    def log_prob(self, states: Tensor) -> Tensor:
        """[B]: the log-probability of states [B, T]. Minus this is the loss of a CRF."""
        start, transition, end, emission = self._scores
        batch, size, count = emission.shape
        if not isinstance(states, Tensor) or states.shape != (batch, size):
            raise ValueError(f"states must be a tensor [{batch}, {size}], got {_shape(states)}")
        steps, lengths = torch.arange(size, device=states.device), self._lengths[:, None]
        real = steps < lengths
        own = _clamped(states.long(), real, count)
        rows = torch.arange(batch, device=own.device)[:, None]
        terms = emission.gather(2, own[..., None])[..., 0]
        terms = terms + start[rows % len(start), own].where(steps == 0, 0)
        terms = terms + transition[rows % len(transition), own.roll(1, 1), own].where(steps > 0, 0)
        terms = terms + end[rows % len(end), own].where(steps == lengths - 1, 0)
        score = terms.where(own == states, -torch.inf).where(real, 0).sum(1)
        difference = score - self._total()
        return difference.where(score != -torch.inf, -torch.inf).to(self._dtype)

    def _total(self) -> Tensor:
        """The operator has no forward mode, so a term of value 0 carries any tangents."""
        duals = [] if torch.compiler.is_compiling() else [*map(unpack_dual, self._scores)]
        if all(x.tangent is None for x in duals):
            return _total(self._scores, self._lengths)
        batch = len(self._lengths)
        scores = [x.primal.expand(batch, *x.primal.shape[1:]) for x in duals]
        total = _total(scores, self._lengths)
        counts = _counts(scores, self._lengths, torch.ones_like(total))
        for dual, primal, count in zip(self._scores, scores, counts, strict=True):
            change = dual.where(count != 0, 0) - primal.where(count != 0, 0)
            total = total + (count * change).flatten(1).sum(1)
        return total

    def _detached(self) -> list[Tensor]:
        return [x.detach() for x in self._scores]


def _shape(value: Any) -> Any:
    return list(value.shape) if isinstance(value, Tensor) else type(value).__name__


def _batched(name: str, scores: Any, shape: list[int], emission: Tensor) -> Tensor:
    if _shape(scores) not in (shape, [1, *shape], [emission.shape[0], *shape]):
        batched = [emission.shape[0], *shape]
        raise ValueError(f"{name} must be a tensor {shape} or {batched}, got {_shape(scores)}")
    if scores.device != emission.device:
        raise ValueError(f"{name} is on {scores.device}, but emission is on {emission.device}")
    return arguments.precise(scores if scores.dim() > len(shape) else scores[None])


def _call(name: str, scores: list[Tensor], lengths: Tensor, *rest: Tensor) -> Any:
    start, transition, end, emission = scores
    batch, size, _ = emission.shape
    check_lengths("lengths", lengths, size)
    rows = torch.arange(batch * size, device=lengths.device).view(batch, size)
    chains = Chains(
        start, transition, end, emission.flatten(0, 1), rows, lengths.clamp(0, size), False
    )
    return getattr(kernel("chain", emission.device), name)(chains, *rest)


@torch.library.custom_op("torchalign::chain_total", mutates_args=())
def _total(scores: list[Tensor], lengths: Tensor) -> Tensor:
    return _call("total", scores, lengths)


@torch.library.custom_op("torchalign::chain_counts", mutates_args=())
def _counts(scores: list[Tensor], lengths: Tensor, weights: Tensor) -> list[Tensor]:
    counts = _call("expect", scores, lengths, weights)[1]
    return [x.reshape(y.shape).contiguous() for x, y in zip(counts, scores, strict=True)]


@torch.library.custom_op("torchalign::chain_tables", mutates_args=())
def _tables(scores: list[Tensor], lengths: Tensor) -> tuple[Tensor, Tensor]:
    return _call("tables", scores, lengths)


@torch.library.custom_op("torchalign::chain_best", mutates_args=())
def _best(scores: list[Tensor], lengths: Tensor) -> tuple[Tensor, Tensor]:
    return _call("best", scores, lengths)


@torch.library.custom_op("torchalign::chain_states", mutates_args=())
def _clamped(states: Tensor, real: Tensor, count: int) -> Tensor:
    """An operator, so that compiled code checks them too."""
    if (real & ((states < -1) | (states >= count))).any():
        raise ValueError(f"states must be from 0 to {count - 1} within the lengths")
    return states.clamp(0, count - 1)


def _save(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.save_for_backward(*inputs[0], inputs[1])


def _gradients(ctx: Any, weights: Tensor) -> tuple[list[Tensor], None]:
    """The sweeps run again, since shared scores need each sequence's weight."""
    *scores, lengths = ctx.saved_tensors
    return _counts(scores, lengths, weights), None


_total.register_autograd(_gradients, setup_context=_save)
_clamped.register_fake(lambda states, real, count: torch.empty_like(states))
_total.register_fake(lambda x, n: x[3].new_empty(n.shape))
_counts.register_fake(lambda x, n, weights: [y.new_empty(y.shape) for y in x])
_tables.register_fake(lambda x, n: (x[3].new_empty(x[3].shape), x[3].new_empty(x[3].shape)))
_best.register_fake(lambda x, n: (x[3].new_empty(n.shape), n.new_empty(x[3].shape[:2])))
