"""A linear-chain conditional random field."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchalign.errors import choose
from torchalign.lattice import arguments
from torchalign.lattice.arguments import IGNORED, Lengths, check_shape, within
from torchalign.lattice.chain import Chain
from torchalign.lattice.derivatives import is_plain
from torchalign.lattice.operators import check_lengths
from torchalign.nn.loss import Loss

SCHEMES = {"BIO": "BI", "BIOES": "BIES", "BILOU": "BILU"}
"""The prefixes of each: to begin a span, to go on with it, to end it, and for a single word."""


class CRF(Loss):
    """The loss of a linear-chain conditional random field (Lafferty and others, 2001)::

        score(y) = start[y[0]] + Σ emissions[t, y[t]] + Σ transition[y[t - 1], y[t]] + end[y[-1]]
        loss = log Σ exp(score(y)) - score(labels)

    The three tables are its parameters, and begin as zeros. A position is left out if it lies
    beyond its length, is false in the mask or has the label -100. Its neighbours then follow each
    other, as the first pieces of two words do.

    Args:
        tags: how many there are, K, or their names.
        scheme: ``"BIO"``, ``"BIOES"`` or ``"BILOU"`` forbids what that scheme does, such as
            ``I-LOC`` after ``O``. It needs the names.
        forbidden: bool [K, K], true where the column's tag may not follow the row's.
        reduction: the ``"mean"`` or ``"sum"`` over the sequences, or ``"none"``.
        zero_infinity: count a sequence whose labels are forbidden as 0.

    >>> import torch, torchalign as ta
    >>> crf = ta.nn.CRF(["O", "B-LOC", "I-LOC"], scheme="BIO")
    >>> emissions = torch.tensor([[[0.0, 1, 2], [0, 0, 2]]])
    >>> crf.decode(emissions)
    tensor([[1, 2]])
    >>> crf(emissions, torch.tensor([[1, 2]])).backward()
    """

    _forbidden: Tensor | None

    def __init__(
        self,
        tags: int | Sequence[str],
        *,
        scheme: str | None = None,
        forbidden: Tensor | None = None,
        reduction: str = "mean",
        zero_infinity: bool = False,
    ) -> None:
        super().__init__(reduction, zero_infinity)
        named = isinstance(tags, Sequence) and not isinstance(tags, str)
        count = arguments.count("tags", len(tags) if named else tags, 1)  # type: ignore[arg-type]
        self.tags, self.scheme = tags, scheme
        self.start = torch.nn.Parameter(torch.zeros(count))
        self.transition = torch.nn.Parameter(torch.zeros(count, count))
        self.end = torch.nn.Parameter(torch.zeros(count))

        # The last row is for the start, and the last column for the end.
        barred = torch.zeros(count + 1, count + 1, dtype=torch.bool)
        if scheme is not None:
            if not isinstance(tags, Sequence):
                raise ValueError("a scheme needs the names of the tags, not their number")
            barred |= _against(SCHEMES[choose("scheme", scheme, SCHEMES)], [*tags, "O"])
        if forbidden is not None:
            if forbidden.dtype != torch.bool or forbidden.shape != (count, count):
                raise ValueError(f"forbidden must be a bool tensor [{count}, {count}]")
            barred[:-1, :-1] |= forbidden.to(barred.device)
        constrained = scheme is not None or forbidden is not None
        self.register_buffer("_forbidden", barred if constrained else None, persistent=False)

    def forward(
        self, emissions: Tensor, labels: Tensor, lengths: Lengths = None, mask: Tensor | None = None
    ) -> Tensor:
        """Compute the loss.

        Args:
            emissions: [B, T, K], the network's score for each tag at each position.
            labels: int64 [B, T], the right tags, or -100 where a position is left out.
            lengths: [B], the real length of each sequence.
            mask: bool [B, T], false where a position is left out.

        Returns:
            A 0-d tensor, or [B] with ``reduction="none"``.

        >>> import torch, torchalign as ta
        >>> ta.nn.CRF(2)(torch.zeros(1, 2, 2), torch.tensor([[0, 1]])).exp().item()  # one of four
        4.0
        """
        real = self._real(emissions, lengths, mask)
        if (
            not isinstance(labels, Tensor)
            or labels.shape != real.shape
            or labels.is_floating_point()
        ):
            raise ValueError(f"labels must be a tensor of integers {list(real.shape)}")
        labels = arguments.moved(labels, real.device).long()
        real = real & (labels != IGNORED)
        if labels.is_cpu and is_plain(labels):
            _check_labels(labels, real, len(self.start))
        chain, order = self._chain(emissions, real)
        # To a chain, -1 is the state of a missing path. Here it is a mistake.
        labels = torch.threshold(labels, -1, IGNORED)
        losses = chain._loss(labels if order is None else labels.gather(1, order))
        checked = self._forbidden is not None and not self.zero_infinity
        if checked and losses.is_cpu and is_plain(losses) and (losses == math.inf).any():
            raise ValueError(
                f"labels[{(losses == math.inf).nonzero()[0, 0]}] have a forbidden transition, "
                "start or end, or an emission of -inf. To count such a sequence as 0, pass "
                "zero_infinity=True"
            )
        return self._reduce(losses)

    def decode(
        self, emissions: Tensor, lengths: Lengths = None, mask: Tensor | None = None
    ) -> Tensor:
        """Find the best tags.

        Args:
            emissions: [B, T, K], the network's score for each tag at each position.
            lengths: [B], the real length of each sequence.
            mask: bool [B, T], false where a position is left out.

        Returns:
            int64 [B, T], with -1 where a position is left out.

        >>> import torch, torchalign as ta
        >>> ta.nn.CRF(2).decode(torch.eye(2)[None])
        tensor([[0, 1]])
        """
        chain, order = self._chain(emissions, self._real(emissions, lengths, mask))
        tags = chain.best().states
        return tags if order is None else tags.scatter(1, order, tags)

    def chain(
        self, emissions: Tensor, lengths: Lengths = None, mask: Tensor | None = None
    ) -> Chain:
        """The distribution over tags, for marginals, entropy, samples and the k best.

        Args:
            emissions: [B, T, K], the network's score for each tag at each position.
            lengths: [B], the real length of each sequence.
            mask: bool [B, T], false where a position is left out.

        Returns:
            A `.Chain`, whose steps are the positions that are not left out.

        >>> import torch, torchalign as ta
        >>> ta.nn.CRF(2).chain(torch.zeros(1, 1, 2)).marginals().tolist()
        [[[0.5, 0.5]]]
        """
        return self._chain(emissions, self._real(emissions, lengths, mask))[0]

    def _real(self, emissions: Tensor, lengths: Lengths, mask: Tensor | None) -> Tensor:
        check_shape("emissions", emissions, "B, T, K")
        if emissions.shape[2] != len(self.start):
            raise ValueError(
                f"there are {len(self.start)} tags, but emissions for {emissions.shape[2]}"
            )
        if isinstance(lengths, Tensor) and lengths.dim() == 2:
            raise ValueError("lengths must have the shape [B]; pass a mask as mask=")
        given = arguments.lengths("lengths", lengths, emissions, emissions.shape[1])
        if given is not None and is_plain(given):
            check_lengths("lengths", given, emissions.shape[1])
        real = within("lengths", given, emissions, emissions.shape[1])
        if mask is None:
            return real
        if not isinstance(mask, Tensor) or mask.shape != real.shape:
            raise ValueError(f"mask must be a tensor {list(real.shape)}")
        return real & arguments.moved(mask, real.device).bool()

    def _chain(self, emissions: Tensor, real: Tensor) -> tuple[Chain, Tensor | None]:
        """With the positions in the chain's order, unless that is their own."""
        start: Tensor = self.start
        transition: Tensor = self.transition
        end: Tensor = self.end
        order = None
        if (barred := self._forbidden) is not None:
            start = start.masked_fill(barred[-1, :-1], -math.inf)
            transition = transition.masked_fill(barred[:-1, :-1], -math.inf)
            end = end.masked_fill(barred[:-1, -1], -math.inf)
        if not (real.is_cpu and is_plain(real)) or (real[:, 1:] > real[:, :-1]).any():
            order = real.to(torch.uint8).argsort(dim=1, descending=True, stable=True)
            emissions = emissions.gather(1, order[..., None].expand_as(emissions))
        return Chain(start, transition, emissions, lengths=real.sum(1), end=end), order


def _check_labels(labels: Tensor, real: Tensor, count: int) -> None:
    own = labels.numpy()
    for b, t in zip(*(((own < 0) | (own >= count)) & real.numpy()).nonzero(), strict=True):
        raise ValueError(
            f"labels[{b}, {t}] is {own[b, t]}, but tags go from 0 to {count - 1}. To leave a "
            "position out, label it -100"
        )


def _against(prefixes: str, names: list[str]) -> Tensor:
    """Where the column's tag may not follow the row's."""
    for name in names:
        if name != "O" and (name[:1] not in prefixes or name[1:2] not in ("", "-", "_")):
            offered = " or ".join(f"{x}-" for x in prefixes)
            raise ValueError(f"the tag {name!r} must be O, or begin with {offered}")

    def barred(before: str, after: str) -> bool:
        within_span, goes_on = before[0] in "BI", after[0] in prefixes[1:3]
        if goes_on:
            return not within_span or before[2:] != after[2:]
        return within_span and len(prefixes) > 2

    return torch.tensor([[barred(x, y) for y in names] for x in names])
