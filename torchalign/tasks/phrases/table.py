"""Phrase pairs with their counts and scores.

The occurrences are sorted by target, which gives each target's count, and then by source.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchalign.data.corpus.encoded import Corpus, Pairs, encode
from torchalign.data.corpus.link_table import LinkTable
from torchalign.data.formats.links import of_pair
from torchalign.errors import InputError, whole_number
from torchalign.kernels import load
from torchalign.progress import progress
from torchalign.tasks.phrases.linked import Piece, pieces
from torchalign.tasks.phrases.sorting import (
    group_bounds,
    group_totals,
    merged,
    sorted_rows,
    whole_groups,
)

LONGEST = 30
"""A word's links are the bits of an int32."""


class PhrasePair(NamedTuple):
    """A line of a phrase table. The four scores are in Moses' order.

    >>> import torchalign as ta
    >>> [pair] = ta.extract_phrases([("not", "ne pas")], [[(0, 0), (0, 1)]])
    >>> pair.target, pair.probability, pair.lexical_weight, pair.links
    ('ne pas', 1.0, 0.25, [(0, 0), (0, 1)])
    """

    source: str
    """The source phrase."""
    target: str
    """The target phrase."""
    inverse_probability: float
    """P(source | target)."""
    inverse_lexical_weight: float
    """How well the target's words explain the source's."""
    probability: float
    """P(target | source)."""
    lexical_weight: float
    """How well the source's words explain the target's."""
    links: list[tuple[int, int]]
    """The commonest links within the pair, counted from its first words."""
    target_count: int
    """How often the target phrase was extracted."""
    source_count: int
    """How often the source phrase was extracted."""
    pair_count: int
    """How often the two were extracted together."""


class Entries(NamedTuple):
    """Some lines of a table."""

    source: NDArray
    """[lines, longest]: ids, padded with 0."""
    target: NDArray
    masks: NDArray
    """For each target word, a bit for each source word that it is linked to."""
    scores: NDArray
    counts: NDArray


def extract_phrases(
    pairs: Pairs, links: Iterable[Iterable[tuple]], *, longest: int = 7
) -> list[PhrasePair]:
    """All pairs of phrases that are consistent with the links, scored as Moses scores them.

    Two phrases are consistent if a link joins them, and no link joins either to a word outside
    the other. So they may begin or end with unlinked words.

    Args:
        pairs: (source, target) sentences, as strings or lists of tokens; or a `Corpus`.
        links: for each pair, its links (i, j). A probability after them is ignored.
        longest: the most words in a phrase, up to 30.

    Returns:
        A `PhrasePair` for each distinct pair, sorted by source and then by target.

    >>> import torchalign as ta
    >>> pairs = [("red wine", "vin rouge"), ("red", "roux")]
    >>> for x in ta.extract_phrases(pairs, [[(0, 1), (1, 0)], [(0, 0)]]):
    ...     print(x.source, "/", x.target, x.pair_count, x.probability)
    red / rouge 1 0.5
    red / roux 1 0.5
    red wine / vin rouge 1 1.0
    wine / vin 1 1.0
    """
    longest = whole_number("longest", longest, 1, LONGEST)
    corpus = pairs if isinstance(pairs, Corpus) else encode(pairs, "word", "word")
    if corpus.shard.ranks > 1:
        raise InputError("phrases are counted over the whole corpus: read it without shard=True")
    table = LinkTable.of([x[:2] for x in of_pair(own)] for own in links)
    words = corpus.source.vocabulary.symbols, corpus.target.vocabulary.symbols
    found: list[PhrasePair] = []
    for part in scored(corpus, pieces(corpus, [table], None), Extractor(words, longest)):
        columns = *map(joined, part[:2], words), *part.scores.T.tolist(), _links(part.masks)
        found += map(PhrasePair, *columns, *part.counts.T.tolist())
    return found


class Extractor:
    """Turns pieces into the extraction kernel's rows: target, source, links and count.

    ``keys`` has, for each side, what each id sorts by. Ids with the same key are the same word.
    That of id 0 stands for the end of a phrase.
    """

    def __init__(self, keys: Iterable[Sequence[Any]], longest: int) -> None:
        self._kernels, self._ranks, self._ids, fields = load("phrases", "cpu"), [], [], []
        for own in keys:
            _, ids, ranks = np.unique(np.array(own, object), return_index=True, return_inverse=True)
            self._ranks.append(ranks)
            self._ids.append(ids.astype(np.int32))
            fields.append(self._kernels.Field(longest, len(ids).bit_length(), int(ranks[0])))
        self.source, self.target = fields
        self.links = self._kernels.Field(longest, longest, 0)

    def rows(self, piece: Piece) -> Iterator[NDArray]:
        sides = []
        for side, ids in enumerate(piece.ids):
            first, last = np.full(len(ids), np.iinfo(np.int64).max), np.full(len(ids), -1)
            np.minimum.at(first, piece.links[side], piece.links[1 - side])
            np.maximum.at(last, piece.links[side], piece.links[1 - side])
            symbols = self._ranks[side][ids]
            sides.append(self._kernels.Words(symbols, piece.sentences[side], first, last))
        return self._kernels.extract(*sides, *piece.links, (self.target, self.source, self.links))

    def phrases(self, columns: NDArray, side: int) -> NDArray:
        """The ids of the phrases of a side, from rows that begin with them."""
        field = (self.source, self.target)[side]
        return self._ids[side][field.unpacked(columns[:, : field.columns])]


def scored(
    corpus: Corpus, parts: Iterable[Piece], extractor: Extractor, least: int = 1
) -> Iterator[Entries]:
    """The table in order. Pairs seen fewer than ``least`` times count, but are not listed."""
    n, m, store = extractor.source.columns, extractor.target.columns, corpus.store
    word_links, total = _WordLinks(corpus), 0

    def occurrences() -> Iterator[NDArray]:
        nonlocal total
        for piece in parts:
            word_links.add(piece)
            for rows in extractor.rows(piece):
                total += len(rows)
                yield rows

    def shown(blocks: Iterable[NDArray], description: str) -> Iterator[NDArray]:
        with ExitStack() as stack:
            bar = None
            for rows in blocks:
                if bar is None:  # only now is the total known
                    bar = stack.enter_context(progress(description, total, "phrases"))
                yield rows
                bar.update(int(rows[:, -1].sum()))

    turned = (
        np.column_stack([x[:, m : m + n], x[:, :m], x[:, m + n : -1], group_totals(x, m), x[:, -1]])
        for x in shown(whole_groups(sorted_rows(occurrences(), store), m), "counting")
    )
    for rows in shown(whole_groups(sorted_rows(turned, store), n), "scoring"):
        bounds, own = group_bounds(rows, n + m), rows[:, -1].astype(np.int64)
        starts = bounds[:-1]
        totals = rows[starts, -2], group_totals(rows, n)[starts], np.add.reduceat(own, starts)
        counts = np.column_stack([x.astype(np.int64) for x in totals])
        kept = counts[:, 2] >= least
        counts, bounds = counts[kept], np.column_stack([starts, bounds[1:]])[kept]
        source, target = extractor.phrases(rows, 0), extractor.phrases(rows[:, n:], 1)
        masks = extractor.links.unpacked(rows[:, n + m : -2])
        kernels = load("phrase_weights", "cpu")
        best, weights = kernels.weigh(source, target, masks, own, bounds, word_links.lexicon)
        scores = np.stack([counts[:, 2:] / counts[:, :2], weights], 2).reshape(-1, 4)
        yield Entries(source[best], target[best], masks[best], scores, counts)


def joined(phrases: NDArray, words: Sequence[str]) -> list[str]:
    return [" ".join([words[k] for k in ids if k]) for ids in phrases.tolist()]


class _WordLinks:
    """Counts the links of each two words. An unlinked word counts as linked to NULL."""

    def __init__(self, corpus: Corpus) -> None:
        self._sizes = len(corpus.source.vocabulary), len(corpus.target.vocabulary)
        self._parts = [np.zeros((0, 2), np.uint64)]

    def add(self, piece: Piece) -> None:
        e, f = piece.ids[0].astype(np.int64) << 32, piece.ids[1]
        i, j = piece.links
        found = np.concatenate([e[i] | f[j], np.delete(e, i), np.delete(f, j)])
        self._parts.append(np.column_stack(np.unique(found, return_counts=True)).view(np.uint64))
        if sum(map(len, self._parts)) > 2 * len(self._parts[0]):
            self._parts = [merged(self._parts)]

    @cached_property
    def lexicon(self) -> Any:
        keys, counts = merged(self._parts).view(np.int64).T.copy()
        e, f = keys >> 32, keys.astype(np.int32)
        offsets = np.searchsorted(e, np.arange(self._sizes[0] + 1))
        totals = np.bincount(e, counts), np.bincount(f, counts)
        return load("phrase_weights", "cpu").Lexicon(offsets, f, counts, *totals)


def _links(masks: NDArray) -> list[list[tuple[int, int]]]:
    rows, i, j = np.nonzero(masks[:, None] >> np.arange(masks.shape[1])[:, None] & 1)
    return LinkTable(len(masks), rows, i, j, rows).lists()
