"""Tagging and segmentation by a trigram HMM, after TnT (Brants, 2000)."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice, pairwise
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from torchalign.data.corpus.sequences import Sequences, encode_sequences
from torchalign.data.corpus.vocabulary import Vocabulary
from torchalign.data.formats.tables import read_texts
from torchalign.data.io.blocks import in_blocks
from torchalign.data.io.limits import check_length
from torchalign.errors import DataError, on_command_line, option, warn
from torchalign.kernels import load
from torchalign.kernels.specs.viterbi import Beam, Options
from torchalign.models import display
from torchalign.models.base import Model
from torchalign.models.markov.guesser import Guesser, smoothed
from torchalign.models.markov.tag_counts import Sparse, Transitions
from torchalign.progress import progress
from torchalign.terminal import visible

LIKELY = 1e-3
"""A word's tags that are less probable than this, beside its first, are not tried."""
MOST_TRIED = 256
BEAM = Beam(paths=1, states=128, margin=math.log(1e3))
BLOCK_SENTENCES = 4096
LONGEST_SENTENCE = 5_000_000
BLOCK_ENTRIES = 1 << 20
"""Of the table of P(tag | word), at a time."""
MANY_TAGS = 30
"""With more tags than this, and than words, the columns are likely to be swapped."""
NEIGHBOUR_WEIGHT = 2.0


class Tagger(Model):
    """Gives each word a tag, or splits text that has no spaces into words. It runs on the CPU.

    Args:
        segment: learn from text with spaces between its words, and tag characters as the beginning
            or the inside of a word.

    >>> import torchalign as ta
    >>> sentences = [[("dogs", "N"), ("barked", "V")], [("cats", "N"), ("purred", "V")]]
    >>> ta.Tagger().fit(sentences).decode(["birds chirped"])
    [['N', 'V']]
    >>> ta.Tagger(segment=True).fit(["我 喜欢 北京", "他 喜欢 我"]).decode(["他喜欢北京"])
    [['他', '喜欢', '北京']]
    """

    kind = "tagger"
    _flags = ("text",)
    _portable = False

    def __init__(self, *, segment: bool = False) -> None:
        super().__init__()
        self.segment = bool(segment)

    @property
    def settings(self) -> dict[str, Any]:
        return {"segment": self.segment}

    @property
    def tags(self) -> tuple[str, ...]:
        """The tags that training saw."""
        return self._vocabulary("tags").symbols[1:]

    def fit(self, sentences: Iterable[Any]) -> Self:
        """Learn from tagged sentences, in place of anything learned before.

        Args:
            sentences: lists of (word, tag) pairs or, for a segmenter, strings with spaces between
                their words.

        Returns:
            The tagger itself.

        >>> import torchalign as ta
        >>> ta.Tagger().fit([[("dogs", "N"), ("barked", "V")]]).decode(["dogs"])
        [['N']]
        """
        if isinstance(sentences, str):
            raise TypeError("expected a list of sentences, but got one string")
        sides = [*map(_characters if self.segment else _columns, sentences)]
        words = encode_sequences([x for x, _ in sides], "char" if self.segment else "word")
        tags = encode_sequences([x for _, x in sides], "word")
        if not len(words.ids):
            raise DataError("there is nothing to train on: no sentence has a word")
        if len(tags.vocabulary) - 1 > max(len(words.vocabulary) - 1, MANY_TAGS):
            advice = f"pass {option('columns', [2, 1])}" if on_command_line.get() else "swap them"
            warn(
                f"there are {len(tags.vocabulary) - 1:,} distinct tags, but only "
                f"{len(words.vocabulary) - 1:,} words. If each tag comes before its word, {advice}"
            )
        views = [words, *_neighbours(words)] if self.segment else [words]
        symbols = Vocabulary(dict.fromkeys(x for view in views for x in view.vocabulary.symbols))
        ids = np.concatenate([x.in_vocabulary(symbols).ids for x in views])
        # Two empty tags stand between sentences.
        stream = np.insert(tags.ids, np.unique(tags.offsets).repeat(2), 0)
        triples = np.lib.stride_tricks.sliding_window_view(stream, 3)
        self._vocabularies = {"words": symbols, "tags": tags.vocabulary}
        self._parameters = {
            "counts": _counted(np.stack([ids, np.tile(tags.ids, len(views))], 1)),
            "trigrams": _counted(triples[triples[:, 1:].any(1)]),
        }
        self._clear_caches()
        return self

    def decode(self, sentences: Iterable[Any]) -> list[list[str]]:
        """Tag sentences or, for a segmenter, split them into words.

        Args:
            sentences: lists of words, or strings with spaces. To a segmenter, white space always
                ends a word.

        Returns:
            For each sentence, its tags or its words.

        >>> import torchalign as ta
        >>> tagger = ta.Tagger().fit([[("dogs", "N"), ("barked", "V")]])
        >>> tagger.decode([["dogs", "barked"]])
        [['N', 'V']]
        """
        self._require_fit()
        if isinstance(sentences, str):
            raise TypeError("expected a list of sentences, but got one string")
        found = []
        with progress("tagging", None, "sentences") as bar:
            for block in in_blocks(sentences, BLOCK_SENTENCES):
                found += self._words(block) if self.segment else self._tags(block)
                bar.update(len(block))
        return found

    def top(self, given: str, k: int = 10) -> list[tuple[str, float]]:
        """The likeliest tags of a word, without any context.

        Args:
            given: the word. It may be one that training never saw.
            k: the most entries to return.

        Returns:
            Each tag with its probability, best first.

        >>> import torchalign as ta
        >>> tagger = ta.Tagger().fit([[("dogs", "N"), ("barked", "V")]])
        >>> tagger.top("walked", 1)[0][0]
        'V'
        """
        probs = self._guesser([given or " "])[0]
        return [
            (self.tags[x], float(probs[x])) for x in np.argsort(-probs, kind="stable")[: max(k, 0)]
        ]

    def _overview(self) -> Iterator[str]:
        yield from super()._overview()
        yield "tags: " + " ".join(self.tags)

    def _table_lines(self, symbols: Sequence[str], top: int) -> Iterable[str]:
        return [display.row(visible(x), self.top(x, top)) for x in symbols]

    def _decoded_lines(self, path: str, text: bool = False, **given: Any) -> Iterator[str]:
        if not self.segment:
            return display.tagged_lines(path, text, self.decode)
        return (" ".join(x) for lines in in_blocks(read_texts(path)) for x in self.decode(lines))

    def _tags(self, block: list[Any]) -> list[list[str]]:
        words = encode_sequences(block, "word")
        _check_lengths(np.diff(words.offsets).tolist())
        distinct, step = words.vocabulary.symbols[1:], max(BLOCK_ENTRIES // len(self.tags), 1)
        parts = (self._guesser(distinct[k : k + step]) for k in range(0, len(distinct) or 1, step))
        best = self._best(parts, words.ids - 1, words.offsets)
        tags = np.array(self.tags, object)[best].tolist()
        return [tags[a:b] for a, b in pairwise(words.offsets.tolist())]

    def _words(self, block: list[str]) -> list[list[str]]:
        if not all(isinstance(x, str) for x in block):
            raise TypeError("a segmenter takes a list of strings")
        chunks = [x.split() for x in block]
        _check_lengths(len(x) for own in chunks for x in own)
        letters = encode_sequences([[*x] for own in chunks for x in own], "char")
        alone = self._guesser(letters.vocabulary.symbols[1:])[letters.ids - 1]
        left, right = (
            smoothed(
                self._lexical.dense(x.in_vocabulary(self._vocabulary("words")).ids),
                alone,
                NEIGHBOUR_WEIGHT,
            )
            for x in _neighbours(letters)
        )
        best = self._best([left * right / alone], np.arange(len(alone)), letters.offsets)
        begins, found = iter(np.array([x[0] == "B" for x in self.tags])[best].tolist()), []
        for own in chunks:
            words: list[str] = []
            for chunk in own:
                cuts = [k for k, new in enumerate(islice(begins, len(chunk))) if new or not k]
                words += [chunk[a:b] for a, b in pairwise([*cuts, len(chunk)])]
            found.append(words)
        return found

    def _best(self, parts: Iterable[NDArray], rows: NDArray, offsets: NDArray) -> NDArray:
        """From P(tag | word), which differs from P(word | tag) by P(tag) and a constant.

        ``parts`` are that table's rows, some at a time.
        """
        model, start, shares = self._transitions
        sizes, tags, logs = map(
            np.concatenate, zip(*(_likely(x, shares) for x in parts), strict=True)
        )
        options = Options(
            np.append(0, sizes.cumsum()), tags + 1, logs, rows.astype(np.int64), offsets
        )
        return tags[load("viterbi", "cpu").best(options, model, start, BEAM).options[0]]

    @cached_property
    def _lexical(self) -> Sparse:
        """[words + 1, tags], with nothing for the empty and the unknown word."""
        words, tags, counts = self._parameters["counts"].numpy().T
        size = len(self._vocabulary("words")) + 1
        return Sparse.summed(words, tags - 1, counts, size, len(self.tags))

    @cached_property
    def _guesser(self) -> Guesser:
        words = self._vocabulary("words").symbols
        own = [k for k, x in enumerate(words) if x and (len(x) == 1 or not self.segment)]
        return Guesser([words[k] for k in own], self._lexical, np.array(own, np.int64))

    @cached_property
    def _transitions(self) -> Transitions:
        return Transitions.of(self._parameters["trigrams"].numpy(), len(self.tags) + 1)

    def _check(self) -> None:
        words, tags = len(self._vocabulary("words")), len(self._vocabulary("tags"))
        for name, sizes in ("counts", [words, tags]), ("trigrams", [tags] * 3):
            table = self._parameters[name]
            fits = (
                table.dtype == torch.int64 and table.dim() == 2 and table.shape[1] == len(sizes) + 1
            )
            if not (fits and len(table) and (table >= 0).all() and table[:, -1].all()):
                raise ValueError(f"its {name} are negative, or not counts")
            if (table[:, :-1].amax(0) >= torch.tensor(sizes, device="cpu")).any():
                raise ValueError(f"its {name} do not match its vocabularies")


def _check_lengths(lengths: Iterable[int]) -> None:
    check_length("a sentence", max(lengths, default=0), LONGEST_SENTENCE, "Split it")


def _likely(probs: NDArray, shares: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """How many tags each word tries, and those tags with their scores."""
    tried = probs >= LIKELY * probs.max(1, keepdims=True)
    crowded = np.flatnonzero(tried.sum(1) > MOST_TRIED)
    tried[crowded[:, None], np.argsort(-probs[crowded], kind="stable")[:, MOST_TRIED:]] = False
    words, tags = np.nonzero(tried)
    return tried.sum(1), tags, np.log(probs[words, tags] / shares[tags])


def _columns(sentence: Any) -> tuple[Sequence[str], Sequence[str]]:
    pairs = [*sentence]
    if any(isinstance(x, str) or len(x) != 2 for x in pairs):
        raise TypeError(f"a sentence is a list of (word, tag) pairs, but got {sentence!r:.60}")
    return [x for x, _ in pairs], [x for _, x in pairs]


def _characters(sentence: Any) -> tuple[Sequence[str], Sequence[str]]:
    """A tag also tells whether its character is the last of the word."""
    words = sentence.split() if isinstance(sentence, str) else [*sentence]
    if not all(isinstance(x, str) for x in words):
        raise TypeError(f"a segmenter learns from strings with spaces, but got {sentence!r:.60}")
    tags = ["BI"[k > 0] + "-last" * (k == len(x) - 1) for x in words for k in range(len(x))]
    return [*"".join(words)], tags


def _neighbours(letters: Sequences) -> list[Sequences]:
    """Each character with the one before it, and with the one after it."""
    symbols, found = [" ", *letters.vocabulary.symbols[1:]], []
    for shift, edges in (1, letters.offsets[:-1]), (-1, letters.offsets[1:] - 1):
        others = np.roll(letters.ids, shift).astype(np.int64)
        others[edges[np.diff(letters.offsets) > 0]] = 0
        keys, ids = np.unique(others << 32 | letters.ids, return_inverse=True)
        names = (f"{symbols[k & 0xFFFFFFFF]}{shift:+}{symbols[k >> 32]}" for k in keys.tolist())
        found.append(Sequences(Vocabulary(["", *names]), ids + 1, letters.offsets))
    return found


def _counted(rows: NDArray) -> torch.Tensor:
    """The distinct rows, each followed by its count."""
    sizes = rows.max(0).astype(np.int64) + 1
    keys, counts = np.unique(np.ravel_multi_index(tuple(rows.T), sizes), return_counts=True)
    return torch.from_numpy(np.stack([*np.unravel_index(keys, sizes), counts], 1))
