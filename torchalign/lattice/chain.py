"""A batch of chains of hidden states, as a distribution over paths."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchalign.kernels.reference.softmax import precision
from torchalign.lattice import arguments, derivatives
from torchalign.lattice.arguments import Lengths
from torchalign.lattice.chain_operators import Steps, check_states, path_scores, spread


class States(NamedTuple):
    """Paths through a `Chain`.

    >>> import torch, torchalign as ta
    >>> chain = ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.tensor([[[2.0, 0], [0, 1]]]))
    >>> score, states = chain.best()
    >>> states
    tensor([[0, 1]])
    """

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
        lengths: [B], the real length of each sequence. What lies beyond it is never read. An empty
            sequence scores 0.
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
        """``log sum(exp(path score))``, which for an HMM is the log-likelihood.

        Returns:
            [B]. For a sequence with no path it is ``-inf``, and its gradient is zero.

        >>> import torch, torchalign as ta
        >>> chain = ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.zeros(1, 2, 2))
        >>> chain.log_partition().exp()  # four paths that each score 0
        tensor([4.])
        """
        return derivatives.value(self._scores, self._steps).to(self._dtype)

    def marginals(self) -> Tensor:
        """The posterior probability of each state at each step.

        They are the gradient of `log_partition`, and are differentiable in turn.

        Returns:
            [B, T, K], with zeros in the padding.

        >>> import torch, torchalign as ta
        >>> chain = ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.tensor([[[2.0, 0], [0, 1]]]))
        >>> chain.marginals()[0, 0]
        tensor([0.8808, 0.1192])
        """
        wanted = [False, False, False, True]
        return derivatives.marginals(self._scores, self._steps, wanted)[1][0].to(self._dtype)

    def entropy(self) -> Tensor:
        """The entropy of the distribution over paths.

        Returns:
            [B], in nats. It is 0 for a sequence with no path.

        >>> import torch, torchalign as ta
        >>> chain = ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.zeros(1, 2, 2))
        >>> chain.entropy().exp()  # four paths, all equally likely
        tensor([4.])
        """
        scores = [arguments.precise(x) for x in self._scores]
        value, found = derivatives.marginals(scores, self._steps, [True] * 4)
        return derivatives.entropy(value, found, scores).to(self._dtype)

    def forward(self) -> Tensor:
        """The forward table of the forward-backward algorithm. It has no gradient.

        Returns:
            [B, T, K], the log-sum over the paths that end in each state, with that state's
            emission. Padding is ``-inf``.

        >>> import torch, torchalign as ta
        >>> chain = ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.zeros(1, 2, 2))
        >>> chain.forward().exp()
        tensor([[[1., 1.],
                 [2., 2.]]])
        """
        return self._call("tables")[0].to(self._dtype)

    def backward(self) -> Tensor:
        """The backward table of the forward-backward algorithm. It has no gradient.

        Returns:
            [B, T, K], the log-sum over the ways to go on from each state. Padding is ``-inf``.

        >>> import torch, torchalign as ta
        >>> chain = ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.zeros(1, 2, 2))
        >>> chain.backward().exp()
        tensor([[[2., 2.],
                 [1., 1.]]])
        """
        return self._call("tables")[1].to(self._dtype)

    def best(self) -> States:
        """The best path of each sequence, by Viterbi's algorithm. Ties go to the lower state.

        Returns:
            Its ``score`` [B] and its ``states`` [B, T]. They have no gradient.

        >>> import torch, torchalign as ta
        >>> chain = ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.tensor([[[2.0, 0], [0, 1]]]))
        >>> chain.best()
        States(score=tensor([3.]), states=tensor([[0, 1]]))
        """
        score, states = self._call("best")
        return States(score.to(self._dtype), states)

    def topk(self, k: int) -> States:
        """The best paths of each sequence, best first.

        Args:
            k: how many to find.

        Returns:
            Their ``score`` [B, k] and their ``states`` [B, k, T]. Where there are fewer than k
            paths, the other scores are ``-inf``.

        >>> import torch, torchalign as ta
        >>> chain = ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.tensor([[[2.0, 0], [0, 1]]]))
        >>> chain.topk(2).states.tolist()
        [[[0, 1], [0, 0]]]
        """
        return self._scored(*self._call("topk", arguments.count("k", k, 1)))

    def sample(self, n: int, generator: torch.Generator | None = None) -> States:
        """Draw independent paths from the distribution.

        Args:
            n: how many to draw for each sequence.
            generator: the source of random numbers; by default torch's own.

        Returns:
            Their ``score`` [B, n] and their ``states`` [B, n, T].

        >>> import torch, torchalign as ta
        >>> chain = ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.zeros(1, 2, 2))
        >>> chain.sample(5).states.shape
        torch.Size([1, 5, 2])
        """
        noise = arguments.noise(self._scores[3], n, self._scores[3].shape[1], generator)
        return self._scored(*self._call("sample", noise))

    def log_prob(self, states: Tensor | States) -> Tensor:
        """The log-probability of given paths. Minus this is the loss of a CRF.

        Args:
            states: int64 [B, T], or [B, n, T] for n paths of each sequence.

        Returns:
            [B] or [B, n].

        >>> import torch, torchalign as ta
        >>> chain = ta.Chain(torch.zeros(2), torch.zeros(2, 2), torch.zeros(1, 2, 2))
        >>> chain.log_prob(torch.tensor([[0, 1]])).exp()
        tensor([0.2500])
        """
        batch, size, _ = self._scores[3].shape
        given = states.states if isinstance(states, States) else states
        fits = isinstance(given, Tensor) and given.dim() in (2, 3)
        if not fits or (given.shape[0], given.shape[-1]) != (batch, size):
            raise ValueError(f"states must be a tensor [{batch}, {size}], got {_shape(given)}")
        if given.is_floating_point() and derivatives.is_plain(given) and given.frac().any():
            raise ValueError("states must be whole numbers")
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
