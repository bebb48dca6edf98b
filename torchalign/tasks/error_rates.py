"""Word and character error rates, with their counts."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torchalign.data.io.text import WORD
from torchalign.errors import InputError, choose
from torchalign.kernels import startup
from torchalign.kernels.specs.exact import (
    DELETE,
    INSERT,
    MATCH,
    SUBSTITUTE,
    Costs,
    Pairs,
    Side,
    Traces,
    on_host,
)
from torchalign.lattice.alignment import Alignment, Operation
from torchalign.lattice.exact import solve
from torchalign.lattice.exact.costs import with_costs
from torchalign.lattice.exact.paths import alignment, operations
from torchalign.lattice.exact.symbols import Batch, Device, Encoded, encode, is_padded
from torchalign.tasks import sclite as nist
from torchalign.tasks.normalization import normalized

if TYPE_CHECKING:
    from torch import Tensor

    from torchalign.lattice.arguments import Lengths

LETTER_SECONDS = 4e-8
"""About what Python takes to split text into words and number them."""


@dataclass(frozen=True, eq=False, repr=False)
class ErrorRate:
    """The errors of a corpus. ``float()`` gives its rate.

    A rate is the errors over the reference's length, or over 1 if that is 0.

    >>> import torchalign as ta
    >>> found = ta.error_rate("he saw the pie", "he saw a pie")
    >>> float(found), found.substitutions
    (0.25, 1)
    """

    _counts: NDArray
    _found: tuple[Encoded, Traces, Costs]

    @cached_property
    def counts(self) -> "Tensor":
        """int64 [B, 4]: each utterance's hits, substitutions, deletions and insertions."""
        return solve.as_tensor(self._counts, self._found[0].device)

    @property
    def hits(self) -> int:
        """The symbols of the references that were recognised."""
        return int(self._counts[:, 0].sum())

    @property
    def substitutions(self) -> int:
        """The symbols that were recognised as others."""
        return int(self._counts[:, 1].sum())

    @property
    def deletions(self) -> int:
        """The symbols of the references that the hypotheses lack."""
        return int(self._counts[:, 2].sum())

    @property
    def insertions(self) -> int:
        """The symbols that only the hypotheses have."""
        return int(self._counts[:, 3].sum())

    @property
    def errors(self) -> int:
        """Substitutions, deletions and insertions together."""
        return int(self._counts[:, 1:].sum())

    @property
    def length(self) -> int:
        """The symbols in all references."""
        return int(self._counts[:, :3].sum())

    @property
    def rate(self) -> float:
        """The errors as a fraction of `length`."""
        return self.errors / max(self.length, 1)

    @property
    def rates(self) -> "Tensor":
        """[B], the rate of each utterance."""
        return self.counts[:, 1:].sum(1) / self.counts[:, :3].sum(1).clamp(min=1)

    def alignment(self, index: int) -> Alignment:
        """The alignment of one utterance.

        Args:
            index: its place in the batch.

        Returns:
            An `Alignment`, with the reference as the source.

        >>> import torchalign as ta
        >>> ta.error_rate("he saw the pie", "he saw a pie").alignment(0).cigar
        '2=1X1='
        """
        return alignment(*self._found, range(len(self._counts))[index])

    def confusions(self, k: int | None = 10) -> list[tuple[Operation, int]]:
        """The most frequent errors.

        Args:
            k: how many to return, or None for all.

        Returns:
            Each error as an `Operation`, with its count, commonest first.

        >>> import torchalign as ta
        >>> ta.error_rate("he saw the pie", "he saw a pie").confusions()
        [(Operation(kind='substitute', source='the', target='a'), 1)]
        """
        encoded, traces, _ = self._found
        moves = traces.moves[traces.moves > 0]
        source, target = (
            on_host(side.ids)[moves[moves != gap] != MATCH]
            for side, gap in ((encoded.source, INSERT), (encoded.target, DELETE))
        )
        errors = operations(moves[moves != MATCH], source, target, encoded.symbol)
        return Counter(errors).most_common(k)

    def __float__(self) -> float:
        return self.rate

    def __format__(self, style: str) -> str:
        return format(self.rate, style) if style else str(self)

    def __repr__(self) -> str:
        return (
            f"ErrorRate(rate={self.rate:.4f}, substitutions={self.substitutions}, "
            f"deletions={self.deletions}, insertions={self.insertions}, length={self.length})"
        )


def error_rate(
    references: Batch,
    hypotheses: Batch,
    *,
    units: str = "word",
    sclite: bool = False,
    normalize: bool = False,
    reference_lengths: "Lengths" = None,
    hypothesis_lengths: "Lengths" = None,
    device: Device = None,
) -> ErrorRate:
    """The word or character error rate of a corpus, with the counts and alignments behind it.

    Args:
        references: strings, lists of tokens, or integers [B, N]. One string is one utterance.
        hypotheses: what was recognised, in the same form.
        units: ``"word"`` splits strings at any white space. ``"char"`` takes their characters,
            with one space between words. Strings are put in NFC; tokens are taken as they are.
        sclite: count as NIST's sclite does: with its weights and ties, ASCII letters in either
            case, and alternations such as ``{ a / b / @ }``, where ``@`` is nothing.
        normalize: first put strings in NFKC, and drop their case and punctuation.
        reference_lengths: [B], if the references are a padded tensor.
        hypothesis_lengths: [B], if the hypotheses are a padded tensor.
        device: where to compute. By default that is the tensors' device, or the CPU.

    Returns:
        An `ErrorRate`, which ``float()`` turns into the rate.

    >>> import torchalign as ta
    >>> ta.error_rate(["he saw the pie", "hello"], ["he saw a pie", "hello there"])
    ErrorRate(rate=0.4000, substitutions=1, deletions=0, insertions=1, length=5)
    """
    choose("units", units, ("word", "char"))
    given: tuple[Any, ...] = _listed(references), _listed(hypotheses)
    if len(given[0]) != len(given[1]):
        raise InputError(f"there are {len(given[0]):,} references but {len(given[1]):,} hypotheses")
    chosen = {}
    if all(type(side) is list and all(isinstance(x, str) for x in side) for side in given):
        if normalize:
            keep = "{/}@" * sclite
            given = tuple([normalized(x, keep) for x in side] for side in given)
        source: Any
        target: Any
        source, target = ([*map(nist.plain if sclite else _spaced, side)] for side in given)
        if units == "char":
            source, target = (
                [*map(nist.letters if sclite else _letters, x)] for x in (source, target)
            )
        for k, pair in enumerate(zip(*given, strict=True) if sclite else ()):
            if any(map(nist.has_choices, pair)):
                source[k], target[k], chosen[k] = nist.resolved(pair[0], pair[1], units, k + 1)
        encoded = _texts(source, target, units, device)
    elif any(type(side) is list and any(isinstance(x, str) for x in side) for side in given):
        raise TypeError("give all references and hypotheses as strings, or all as tokens")
    elif normalize:
        raise TypeError("normalize is for strings, but these are tokens")
    else:
        encoded = encode(given[0], given[1], reference_lengths, hypothesis_lengths, device)
    encoded, costs = with_costs(encoded, **(nist.COSTS if sclite else {}))
    pairs = encoded.pairs()
    traces = _as_sclite(pairs, costs, chosen) if sclite else solve.trace(pairs, costs)
    return ErrorRate(traces.counts()[:, :4].copy(), (encoded, traces, costs))


def _listed(batch: Any) -> Any:
    if is_padded(batch):
        return batch
    if not isinstance(batch, Iterable) or isinstance(batch, Mapping | Set):
        raise TypeError(f"expected a list of utterances or a tensor, but got {batch!r:.40}")
    return [batch] if isinstance(batch, str) else [*batch]


def _spaced(text: str) -> str:
    return text if text.isascii() else " ".join(text.split())


def _letters(text: str) -> str:
    return " ".join(text.split())


def _texts(source: list[Any], target: list[Any], units: str, device: Device) -> Encoded:
    """Each is a string, or the tokens that an alternation was resolved to."""
    texts = [*source, *target]
    if units == "char" or startup.in_python(LETTER_SECONDS * sum(map(len, texts))):
        split: Any = str if units == "char" else WORD.findall
        texts = [split(unicodedata.normalize("NFC", x)) if isinstance(x, str) else x for x in texts]
        return encode(texts[: len(source)], texts[len(source) :], device=device)
    from torchalign.data.corpus.sequences import encode_sequences

    vocabulary, ids, offsets = encode_sequences(texts, units)
    parts = np.split(ids, [offsets[len(source)]])
    first, second = map(Side.of, parts, np.split(np.diff(offsets), [len(source)]))
    return Encoded(first, second, vocabulary.symbols.__getitem__).to(device)


def _as_sclite(pairs: Pairs, costs: Costs, chosen: dict[int, list[int]]) -> Traces:
    """Its ties prefer an insertion to a deletion, as ours do with the sides exchanged."""
    traces = solve.trace(Pairs(pairs.target, pairs.source, pairs.spans[[2, 3, 0, 1]]), costs)
    moves = np.array([0, MATCH, SUBSTITUTE, INSERT, DELETE], np.uint8)[traces.moves]
    for k, path in chosen.items():
        own = moves[traces.offsets[k] : traces.offsets[k + 1]]
        own[: len(path)], own[len(path) :] = path, 0
    return traces._replace(moves=moves)
