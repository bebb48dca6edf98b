"""Training by agreement (Liang, Taskar and Klein, 2006), with back-off and leave-one-out counts.

Both directions share one table of counts. In each view of the words, the input e gives the output
f the weight::

    t(f | e) / u(f) = (x / u(f) + 1) / (how often e occurs + 1)

where u is a word's share of its side's tokens, and x comes from the count of e and f together.
While training, every count leaves out the token or cell in hand, so that a rare word is not linked
only because of its own count. Decoding leaves nothing out, so it treats old and new text alike.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchalign.data.corpus.batches import batches
from torchalign.data.corpus.cache import BatchCache
from torchalign.data.corpus.encoded import Corpus
from torchalign.data.corpus.vocabulary import Vocabulary
from torchalign.data.io.blocks import in_blocks
from torchalign.kernels import kernel
from torchalign.kernels.allocation import trim_heap
from torchalign.kernels.halving import halving
from torchalign.kernels.specs.word_align import (
    JUMPS,
    REACH,
    VIEWS,
    WHOLE,
    Cells,
    Classes,
    Evidence,
    Jumps,
    Side,
    Spellings,
)
from torchalign.models.translation import jumps, spelling
from torchalign.models.translation.cooccurrence import Cooccurrences, expected_entries, most_entries
from torchalign.models.translation.method import OUTPUTS, SIDES, Decoded, Method
from torchalign.models.translation.table import TranslationTable
from torchalign.training.em import Steps

JUMPING_WORDS = 50
"""How many of each side's commonest words have jumps of their own."""
_EXPLAINED_BY = {side: direction for direction, side in OUTPUTS.items()}
_Pool = Callable[[Tensor, Tensor], None]


class _Words(NamedTuple):
    """One side of a text, whose vocabulary may differ from the model's."""

    ids: Tensor
    """Each of its words' id in the model."""
    theirs: list[Tensor]
    """For each view, the class of each of its words."""
    ours: list[Tensor]
    """Likewise for the model's words."""
    classes: tuple[Tensor, Tensor]
    """Those of the model's words and of its own, [words, VIEWS], numbered through all views."""
    tokens: Tensor
    """0-d: how many training saw."""
    seen: Tensor
    """[words, VIEWS]: how many of those were of each word's class."""
    jumps: Jumps
    """Without their weights."""
    spellings: Spellings


class _Text(NamedTuple):
    keys: Tensor
    words: dict[str, _Words]
    records: Tensor
    pools: list[_Pool]
    """For each view, what sums the counts of its own keys."""


class Agreement(Method):
    """The parameters are ``counts``, by entry, and each direction's ``_jumps``."""

    stateful = True

    @property
    def entry_bytes(self) -> int:
        return 8 + 4 * (VIEWS + 1) + 8 + (0 if self.device.type == "cpu" else 4 * VIEWS + 8)

    def begin(self, corpus: Corpus, table: Cooccurrences) -> None:
        self._text = self._read(table.keys, self._sides(corpus))
        self._corpus, self._pruned = corpus, table.pruned
        located = self.located(table.keys, corpus)
        if table.pruned:
            located = (x._replace(entries=x.entries.clamp_(min=0)) for x in located)
        fresh = (x._replace(own=torch.zeros_like(x.entries, dtype=torch.int16)) for x in located)
        self.data = BatchCache(corpus.store, self.device, fresh)
        counts = self._text.keys.new_zeros(0, dtype=self.dtype)
        self.parameters.update(keys=self._text.keys[:0], counts=counts)
        for direction in OUTPUTS:
            self.parameters[f"{direction}_jumps"] = jumps.initial(JUMPING_WORDS + 2, counts)
        self._pooling(self._text, self._text.keys)  # before the iterations, as it waits for a GPU
        self._evidence = self._weigh(self._text, training=True)
        # The kernels give log-likelihoods relative to that of the words alone. Pairs share it.
        self._alone = 0.0
        for side, occurs in zip(SIDES, corpus.whole.counts, strict=True):
            known = self.frequencies(side)[:-1].cpu().double()
            self._alone += float(torch.from_numpy(occurs).xlogy(known / known.sum()).sum())
        self._alone /= corpus.whole.pairs

    def stage(self, name: str) -> Steps:
        names = "keys", "counts", "forward_jumps", "reverse_jumps"
        return Steps(
            self._new_counts,
            partial(self._expect, name),
            partial(self._maximize, name),
            lambda: {name: self.parameters[name] for name in names},
            self._restore,
            self._entries,
        )

    def end(self) -> None:
        kept = self.parameters["counts"].nonzero()[:, 0]
        self.parameters.update({x: self.parameters[x].take(kept) for x in ("keys", "counts")})

    def decode(self, corpus: Corpus | None) -> Iterator[Decoded]:
        if corpus is None:
            text, data = self._text, self.data
            del self._text, self._evidence, self.data
            if not self._pruned:
                return self._decoded(text, data, fresh=True)
            corpus = self._corpus
        return self._in_pieces(corpus)

    def _in_pieces(self, corpus: Corpus) -> Iterator[Decoded]:
        """With a table of all its pairs of words or, if that is too large, one for each piece."""
        model1, sides = kernel("model1", self.device), self._sides(corpus)
        most = most_entries(corpus, self.entry_bytes)
        if expected_entries(corpus).sum() <= most:
            keys = model1.cooccurrences(batches(corpus, model1.BATCH_CELLS, self.device), False)
            keys = keys.to(self.device)
            yield from self._decoded(self._read(keys, sides), self.located(keys, corpus))
            return
        size = min(self.tables.BATCH_CELLS, most)
        data = batches(corpus, size, self.device, self.tables.BATCH_JUMPS)
        for piece in in_blocks(data, 2 * most // size):  # most cells repeat the words of another
            keys = model1.cooccurrences(piece, False).to(self.device)
            trim_heap()
            cells = halving(partial(self.tables.locate, keys), piece)
            yield from self._decoded(self._read(keys, sides), cells)

    def _decoded(
        self, text: _Text, data: Iterable[Cells], fresh: bool = False
    ) -> Iterator[Decoded]:
        evidence, words = self._weigh(text, False, fresh)._replace(hmm=True), text.words

        def decode(cells: Cells) -> Decoded:
            *posteriors, gains = kernel("agreement", self.device).decode(evidence, cells)
            by_direction = (dict(zip(OUTPUTS, x, strict=True)) for x in (posteriors, gains.T))
            decoded = Decoded(cells, next(by_direction), next(by_direction), {})
            for direction, side in OUTPUTS.items():
                alone = self.alone(direction, words[side].ids[getattr(cells.batch, side)])
                decoded.logs[direction] = decoded.gains[direction] + alone
            return decoded

        return halving(decode, data)

    def weights(self, direction: str) -> Tensor:
        return self.parameters["counts"]

    def carried(self, earlier: Method, direction: str, ids: Tensor) -> dict[str, Tensor]:
        """The commonest words, which have jumps of their own, may be others now."""
        if not isinstance(earlier, Agreement):
            return {}
        ours, theirs = (
            jumps.word_classes(x.frequencies(OUTPUTS[direction]).cpu(), JUMPING_WORDS).long()
            for x in (self, earlier)
        )
        classes, name = (
            torch.arange(JUMPING_WORDS + 2, device="cpu").clamp(max=1),
            f"{direction}_jumps",
        )
        common = (ours[:-1] > 1).nonzero()[:, 0]
        classes[ours[common]] = theirs[ids[common]]
        return {name: earlier.parameters[name].cpu()[:, classes]}

    def links(self) -> Tensor:
        return self.parameters["counts"]

    def shapes(self) -> dict[str, tuple[int, ...]]:
        shape = 2, JUMPING_WORDS + 2, JUMPS
        return {"counts": (len(self.parameters["keys"]),)} | {f"{x}_jumps": shape for x in OUTPUTS}

    def _read(self, keys: Tensor, words: dict[str, _Words]) -> _Text:
        records = self.tables.zeros((max(len(keys), 1), VIEWS + 1), torch.float32, self.device)
        source, target = (x.spellings for x in words.values())
        spelling.bonuses(keys, source, target, records[: len(keys), VIEWS])
        return _Text(keys, words, records, [])

    def _sides(self, corpus: Corpus) -> dict[str, _Words]:
        return {x: self._words(x, getattr(corpus, x).vocabulary) for x in SIDES}

    def _words(self, side: str, vocabulary: Vocabulary) -> _Words:
        own = self.vocabularies[side]
        others = () if vocabulary is own else vocabulary.symbols
        views = [x.to(self.device) for x in spelling.views(own.symbols + others)]
        ids = own.lookup(vocabulary.symbols).to(self.device)
        theirs, ours = [x[-len(vocabulary) :] for x in views], [x[: len(own)] for x in views]
        firsts = torch.arange(VIEWS, device=self.device) * (len(own) + len(vocabulary))
        both = torch.stack(ours, 1) + firsts, torch.stack(theirs, 1) + firsts
        frequencies = self.frequencies(side)
        occurs = frequencies[:-1].to(self.dtype)
        classes = jumps.word_classes(frequencies, JUMPING_WORDS)[ids]
        ending = torch.arange(1, REACH + 2, device=self.device).float() ** -1.5
        moves = Jumps(ending[:0], classes, ending, self.settings.null)
        seen, spelt = _pooled(occurs, *both), spelling.spellings(vocabulary.symbols, self.device)
        return _Words(ids, theirs, ours, both, occurs.sum(), seen, moves, spelt)

    def _weigh(self, text: _Text, training: bool, fresh: bool = False) -> Evidence:
        """Bring the text's records up to date, unless they are ``fresh``."""
        table = TranslationTable(self.parameters["keys"], self.parameters["counts"])
        for v, pool in enumerate(
            () if fresh or not len(table.keys) else self._pooling(text, table.keys)
        ):
            pool(table.probs, text.records[: len(text.keys), v])
        sides = [self._side(side, text.words[side], table, training) for side in SIDES]
        return Evidence(text.records, sides[0], sides[1], False)

    def _pooling(self, text: _Text, keys: Tensor) -> list[_Pool]:
        source, target = text.words.values()
        pools = text.pools if keys is text.keys else []
        for v in range(len(pools), VIEWS):
            ours = Classes(keys, source.ours[v], target.ours[v])
            theirs = Classes(text.keys, source.theirs[v], target.theirs[v])
            pools.append(self.tables.back_off(ours, theirs))
        return pools

    def _side(self, side: str, words: _Words, table: TranslationTable, training: bool) -> Side:
        linked = self.tables.totals(table.keys, side == "target", table.probs, len(words.ours[0]))
        unlinked = (1 - linked.sum() / words.tokens).clamp(min=0) + 1e-3
        # Before the first M step there are no links, so the frequencies of words are ignored.
        others = (words.seen - int(training)).clamp(min=0) * bool(len(table.keys))
        shares = (VIEWS * (others + 1)).reciprocal_()
        null = ((others - _pooled(linked, *words.classes)) / unlinked + 1) * shares
        columns = (
            words.tokens / words.seen.clamp(min=1),
            shares,
            null.sum(1, True),
            shares.sum(1, True) / unlinked,
        )
        weights = jumps.weights(self.parameters[f"{_EXPLAINED_BY[side]}_jumps"]).float()
        return Side(torch.cat(columns, 1).float(), words.jumps._replace(weights=weights))

    def _entries(self) -> int:
        return int(self.parameters["counts"].count_nonzero())

    def _restore(self, state: dict[str, Tensor]) -> None:
        self.parameters.update(state)
        self._evidence = self._weigh(self._text, training=True)

    def _new_counts(self) -> list[Tensor]:
        like = self._evidence.source.jumps.weights
        for name in "keys", "counts":  # the evidence has all that the E step needs of them
            self.parameters[name] = self.parameters[name].new_zeros(0)
        trim_heap()
        return [
            self.tables.zeros((len(self._text.keys),), self.dtype, self.device),
            like.new_zeros(2, *like.shape, dtype=self.dtype),
        ]

    def _expect(self, name: str, cells: Cells, counts: list[Tensor]) -> Tensor:
        """If a GPU runs out of memory in here, nothing has changed."""
        assert cells.own is not None
        own, made = (
            cells.own if cells.own.is_cpu else cells.own.clone(),
            torch.zeros_like(counts[1]),
        )
        evidence = self._evidence._replace(hmm=name == "hmm")
        logs = kernel("agreement", self.device).expect(evidence, cells, own, made)
        total = logs.sum(dtype=self.dtype) + self._alone * len(cells.indices)
        self.tables.add(counts[0], cells.entries, own)
        counts[1] += made
        cells.own.copy_(own)
        return total

    def _maximize(self, name: str, counts: list[Tensor]) -> None:
        counts[0][: int(self._pruned)] = 0
        links = torch.threshold_(self.with_prior(counts[0].div_(WHOLE)), self.settings.prune, 0)
        self.parameters.update(keys=self._text.keys, counts=links)
        # Dropping zeros saves the CPU time, unless they are few. A GPU would wait, and sort anew.
        if links.is_cpu and 2 * self._entries() < len(links):
            self.end()
        if name == "hmm":
            for direction, factors in zip(OUTPUTS, jumps.estimate(counts[1]), strict=True):
                name = f"{direction}_jumps"
                self.parameters[name] = self.blended(name, factors.clone())
        self._evidence = self._weigh(self._text, training=True)


def _pooled(values: Tensor, ours: Tensor, theirs: Tensor) -> Tensor:
    """[words, VIEWS]: the sum of a value over the model's words of the same class."""
    sums = values.new_zeros(ours.numel() + theirs.numel())
    return sums.index_add_(0, ours.flatten(), values[:, None].expand_as(ours).flatten())[theirs]
