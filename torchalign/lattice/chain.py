"""A batch of chains of hidden states, as a distribution over paths."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchalign.kernels.reference.softmax import precision
from torchalign.lattice import arguments, derivatives
from torchalign.lattice.arguments import Lengths
from torchalign.lattice.chain_operators import Steps, check_states, path_scores, spread


class States(NamedTuple):
    score: Tensor
    """[B] for the best path, and [B, n] for several."""
    states: Tensor
    """int64 [..., T], with -1 in the padding and where there is no path."""


class Chain:
    """All state sequences of each item in a batch, with probabilities ∝ ``exp(path score)``.

    Given log-probabilities it is a hidden Markov model, and given any scores a linear-chain CRF.
    ``-inf`` forbids a state or a transition. Each method takes O(T K²) time for each sequence.
    Results are in float64 if the emissions are, and otherwise in float32. A GPU computes in that
    dtype too, and the CPU always in float64.

    Args:
        start: [K] or [B, K], the score of the first state.
        transition: [K, K] or [B, K, K], from the row's state to the column's. With four axes,
            [1 or B, T - 1, K, K], each step has its own.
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
        self._dtype = precision(emission)
        end = emission.new_zeros(states) if end is None else end
        stepwise = isinstance(transition, Tensor) and transition.dim() == 4
        square = [max(size - 1, 0)] * stepwise + [states, states]
        tables = [
            _batched("start", start, [states], emission),
            _batched("transition", transition, square, emission),
            _batched("end", end, [states], emission),
        ]
        emission = arguments.grid("emission", emission, tables)
        self._scores = [*[x.to(emission.dtype) for x in tables], emission]
        if not derivatives.is_plain(emission):
            self._scores = spread(self._scores)
        elif stepwise:
            self._scores[1] = spread(self._scores)[1]
        given = arguments.lengths("lengths", lengths, emission, size)
        self._steps = Steps(
            torch.full((batch,), size, device=emission.device) if given is None else given
        )

    def log_partition(self) -> Tensor:
        """[B]: ``log sum(exp(path score))``, which for an HMM is the log-likelihood.

        With no path it is ``-inf``, and its gradient is zero.
        """
        return derivatives.value(self._scores, self._steps).to(self._dtype)

    def marginals(self) -> Tensor:
        """[B, T, K]: the posterior probability of each state. Padding holds zeros.

        They are the gradient of `log_partition`, and are differentiable in turn.
        """
        wanted = [False, False, False, True]
        return derivatives.marginals(self._scores, self._steps, wanted)[1][0].to(self._dtype)

    def entropy(self) -> Tensor:
        """[B]: the entropy of the distribution over paths, in nats; 0 if there is no path."""
        scores = [arguments.precise(x) for x in self._scores]
        value, found = derivatives.marginals(scores, self._steps, [True] * 4)
        return derivatives.surprise(value, found, scores).to(self._dtype)

    def forward(self) -> Tensor:
        """[B, T, K]: the log-sum over the paths up to and with a state. Padding is ``-inf``."""
        return self._call("tables")[0].to(self._dtype)

    def backward(self) -> Tensor:
        """[B, T, K]: the log-sum over the ways to go on from a state. Padding is ``-inf``."""
        return self._call("tables")[1].to(self._dtype)

    def best(self) -> States:
        """The Viterbi ``score`` and ``states``. Walking back, ties go to the lower state."""
        score, states = self._call("best")
        return States(score.to(self._dtype), states)

    def topk(self, k: int) -> States:
        """The k best paths, [B, k], best first. Once they run out, the score is ``-inf``."""
        return self._scored(*self._call("topk", arguments.count("k", k, 1)))

    def sample(self, n: int, generator: torch.Generator | None = None) -> States:
        """n independent paths for each sequence, [B, n]."""
        noise = arguments.noise(self._scores[3], n, self._scores[3].shape[1], generator)
        return self._scored(*self._call("sample", noise))

    def log_prob(self, states: Tensor | States) -> Tensor:
        """The log-probability of states [B, T] or [B, n, T]. Minus this is the loss of a CRF."""
        batch, size, _ = self._scores[3].shape
        given = states.states if isinstance(states, States) else states
        fits = isinstance(given, Tensor) and given.dim() in (2, 3)
        if not fits or (given.shape[0], given.shape[-1]) != (batch, size):
            raise ValueError(f"states must be a tensor [{batch}, {size}], got {_shape(given)}")
        given = arguments.moved(given, self._scores[3].device)
        if given.dim() == 2:
            result = 0.0 - self._loss(given.long())
        else:
            if derivatives.is_plain(given):
                check_states(given, self._steps.lengths, self._scores[3].shape[2])
            scores = [arguments.precise(x) for x in self._scores]
            score = path_scores(scores, self._steps.lengths, given.long())
            result = score - derivatives.value(scores, self._steps)[:, None]
            result = result.where(score != -torch.inf, -torch.inf)
        if isinstance(states, States):  # only its score tells a missing path from the empty one
            result = result.masked_fill(
                arguments.moved(states.score, given.device) == -torch.inf, -torch.inf
            )
        return result.to(self._dtype)

    def _loss(self, states: Tensor) -> Tensor:
        """Minus the log-probability of int64 states [B, T]."""
        return derivatives.value(self._scores, self._steps._replace(states=states)).to(self._dtype)

    def _scored(self, found: Tensor, states: Tensor) -> States:
        """With scores that can be differentiated, where ``found`` says that there is a path."""
        score = path_scores(self._scores, self._steps.lengths, states)
        return States(score.where(found.abs() < torch.inf, found).to(self._dtype), states)

    def _call(self, name: str, *rest: Any) -> Any:
        return self._steps.call(name, [x.detach() for x in self._scores], *rest)


def _shape(value: Any) -> Any:
    return list(value.shape) if isinstance(value, Tensor) else type(value).__name__


def _batched(name: str, scores: Any, shape: list[int], emission: Tensor) -> Tensor:
    if _shape(scores) not in (shape, [1, *shape], [emission.shape[0], *shape]):
        batched = [emission.shape[0], *shape]
        steps = [emission.shape[0], max(emission.shape[1] - 1, 0), *shape]
        forms = f"{shape} or {batched}" + f", or {steps} for each step" * (len(shape) == 2)
        raise ValueError(f"{name} must be a tensor {forms}, got {_shape(scores)}")
    if scores.device != emission.device:
        raise ValueError(f"{name} is on {scores.device}, but emission is on {emission.device}")
    return scores if scores.dim() > len(shape) else scores[None]
