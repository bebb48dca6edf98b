"""A sparse table of t(target word | source word)."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.specs.batch import SOURCE_BITS


class TranslationTable(NamedTuple):
    """One entry for each pair of words that met in training, sorted by target and then source."""

    keys: Tensor
    """int64."""
    probs: Tensor

    @property
    def sources(self) -> Tensor:
        return self.keys & (1 << SOURCE_BITS) - 1

    @property
    def targets(self) -> Tensor:
        return self.keys >> SOURCE_BITS

    def inputs(self, reverse: bool) -> Tensor:
        """Each key's source word or, in reverse, its target word."""
        return self.targets if reverse else self.sources

    def sparse(self, source_words: int, target_words: int) -> Tensor:
        indices, size = torch.stack([self.sources, self.targets]), (source_words, target_words)
        return torch.sparse_coo_tensor(indices, self.probs, size, check_invariants=False).coalesce()

    def row(self, source: int, target_words: int) -> tuple[Tensor, Tensor]:
        """The target words that a source word met, and their probabilities."""
        targets = torch.arange(target_words, device=self.keys.device)
        wanted = targets << SOURCE_BITS | source
        entries = torch.searchsorted(self.keys, wanted)
        found = entries < torch.searchsorted(self.keys, wanted, right=True)
        return targets[found], self.probs[entries[found]]

    def entries(
        self, least: float, sources: Sequence[str], targets: Sequence[str], more: list[Tensor]
    ) -> Iterator[tuple[Any, ...]]:
        """The likely pairs of words, with their probability and more: by source, best first."""
        entries = (self.probs >= least).nonzero()[:, 0]
        entries = entries[self.probs[entries].argsort(descending=True, stable=True)]
        entries = entries[self.sources[entries].argsort(stable=True)]
        columns = (x[entries].tolist() for x in (self.sources, self.targets, self.probs, *more))
        return ((sources[e], targets[f], *rest) for e, f, *rest in zip(*columns, strict=True))

    def normalise(
        self, counts: Tensor, words: int, reverse: bool = False, concentration: float = 0.0
    ) -> None:
        """Set each input word's probabilities in proportion to its counts, as `estimate` does."""
        tables = kernel("tables", self.keys.device)
        terms = estimate(
            counts, lambda x: tables.totals(self.keys, reverse, x, words), concentration
        )
        tables.divide(self.keys, reverse, *terms, self.probs)

    def check(self, source_words: int, target_words: int) -> None:
        """Raise a ValueError unless this is a table for vocabularies of these sizes."""
        keys, probs = self
        if (
            keys.dtype != torch.int64
            or keys.dim() != 1
            or keys.shape != probs.shape
            or not len(keys)
        ):
            raise ValueError("its table needs one probability for each key")
        inside = keys[0] >= 0 and keys[-1] >> SOURCE_BITS < target_words
        if not inside or self.sources.max() >= source_words or (keys[1:] <= keys[:-1]).any():
            raise ValueError("its table's keys are out of order or outside its vocabularies")
        if not probs.is_floating_point() or not 0 <= probs.min() <= probs.max() <= 1:
            raise ValueError("its table does not hold probabilities")


def estimate(
    counts: Tensor, summed: Callable[[Tensor], Tensor], concentration: float
) -> tuple[Tensor, Tensor]:
    """The numerators and denominators of probabilities.

    With a concentration this is the update of variational Bayes, which takes about half a count
    from each entry, and leaves the probabilities of a rare word summing to less than one.
    """
    counts = counts + concentration if concentration else counts
    totals = summed(counts)
    if concentration:
        counts, totals = counts.digamma_().exp_(), totals.digamma_().exp_()
    return counts, totals.clamp_(min=torch.finfo(totals.dtype).tiny)
