"""Training by agreement (Liang, Taskar and Klein, 2006), with back-off and leave-one-out counts.

Both directions share one table of counts. In each view of the words, the input e gives the output
f the weight::

    t(f | e) / u(f) = (x / u(f) + 1) / (how often e occurs + 1)

where u is a word's share of its side's tokens, and x comes from the count of e and f together.
While training, every count leaves out the token or cell in hand, so that a rare word cannot win a
link on its own testimony. Decoding leaves nothing out, so it treats old and new text alike.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchalign.data.corpus.encoded import Corpus
from torchalign.data.corpus.store import BatchCache
from torchalign.data.corpus.vocabulary import Vocabulary
from torchalign.kernels import kernel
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
)
from torchalign.models.translation import jumps, spelling
from torchalign.models.translation.method import OUTPUTS, SIDES, Decoded, Method
from torchalign.models.translation.table import TranslationTable
from torchalign.training.em import Steps
from torchalign.training.process_group import ProcessGroup

JUMPING_WORDS = 50
"""How many of each side's commonest words have jumps of their own."""
_EXPLAINED_BY = {side: direction for direction, side in OUTPUTS.items()}


class _Words(NamedTuple):
    """One side of a text, whose vocabulary may differ from the model's."""

    ids: Tensor
    """Each of its words' id in the model."""
    theirs: list[Tensor]
    """For each view, the class of each of its words."""
    ours: list[Tensor]
    """Likewise for the model's words."""


class _Text(NamedTuple):
    keys: Tensor
    words: dict[str, _Words]
    records: Tensor


class Agreement(Method):
    """The parameters are ``counts``, by entry, and each direction's ``_jumps``."""

    stateful = True

    def begin(self, corpus: Corpus) -> None:
        self._text = self._read(corpus, ProcessGroup(*corpus.shard))
        located = self.located(self._text.keys, corpus)
        fresh = (x._replace(own=torch.zeros_like(x.entries, dtype=torch.int16)) for x in located)
        self.data = BatchCache(corpus.store, self.device, fresh)
        counts = self._text.keys.new_zeros(0, dtype=self.dtype)
        self.parameters.update(keys=self._text.keys[:0], counts=counts)
        for direction in OUTPUTS:
            self.parameters[f"{direction}_jumps"] = jumps.initial(JUMPING_WORDS + 2, counts)
        self._evidence = self._weigh(self._text, training=True)
        # The kernels give log-likelihoods relative to this.
        occurs = [self.frequencies(side).to(self.dtype) for side in SIDES]
        self._alone = [(x / x.sum()).where(x > 0, 1).log() for x in occurs]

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
        text = self._text if corpus is None else self._read(corpus, ProcessGroup())
        evidence = self._weigh(text, training=False, fresh=corpus is None)
        evidence = evidence._replace(hmm=True)
        for cells in self.data if corpus is None else self.located(text.keys, corpus):
            *posteriors, gains = kernel("agreement", self.device).decode(evidence, cells)
            by_direction = (dict(zip(OUTPUTS, x, strict=True)) for x in (posteriors, gains.T))
            decoded = Decoded(cells, next(by_direction), next(by_direction), {})
            for direction, side in OUTPUTS.items():
                alone = self.alone(direction, text.words[side].ids[getattr(cells.batch, side)])
                decoded.logs[direction] = decoded.gains[direction] + alone
            yield decoded

    def weights(self, direction: str) -> Tensor:
        return self.parameters["counts"]

    def shapes(self) -> dict[str, tuple[int, ...]]:
        shape = 2, JUMPING_WORDS + 2, JUMPS
        return {"counts": (len(self.parameters["keys"]),)} | {f"{x}_jumps": shape for x in OUTPUTS}

    def _read(self, corpus: Corpus, process_group: ProcessGroup) -> _Text:
        keys = self.meetings(corpus, process_group)
        vocabularies = {side: getattr(corpus, side).vocabulary for side in SIDES}
        records = self.tables.zeros((max(len(keys), 1), VIEWS + 1), torch.float32, self.device)
        records[: len(keys), VIEWS] = spelling.bonuses(
            keys, *(x.symbols for x in vocabularies.values())
        )
        return _Text(keys, {x: self._words(x, y) for x, y in vocabularies.items()}, records)

    def _words(self, side: str, vocabulary: Vocabulary) -> _Words:
        own = self.vocabularies[side]
        others = () if vocabulary is own else vocabulary.symbols
        views = [x.to(self.device) for x in spelling.views(own.symbols + others)]
        ids = own.lookup(vocabulary.symbols).to(self.device)
        return _Words(ids, [x[-len(vocabulary) :] for x in views], [x[: len(own)] for x in views])

    def _weigh(self, text: _Text, training: bool, fresh: bool = False) -> Evidence:
        """Bring the text's records up to date, unless they are ``fresh``."""
        table = TranslationTable(self.parameters["keys"], self.parameters["counts"])
        source, target = text.words.values()
        for v in range(0 if fresh or not len(table.keys) else VIEWS):
            ours = Classes(table.keys, source.ours[v], target.ours[v])
            theirs = Classes(text.keys, source.theirs[v], target.theirs[v])
            self.tables.back_off(ours, table.probs, theirs, text.records[: len(text.keys), v])
        sides = [self._side(side, text.words[side], table, training) for side in SIDES]
        return Evidence(text.records, sides[0], sides[1], False)

    def _side(self, side: str, words: _Words, table: TranslationTable, training: bool) -> Side:
        frequencies = self.frequencies(side)
        occurs = frequencies[:-1].to(self.dtype)
        linked = self.tables.totals(table.keys, side == "target", table.probs, len(occurs))
        unlinked = (1 - linked.sum() / occurs.sum()).clamp(min=0) + 1e-3

        def pooled(values: Tensor) -> Tensor:
            """[words, VIEWS]: the sum over the model's words of the same class."""
            size = len(values) + len(words.ids)
            views = zip(words.ours, words.theirs, strict=True)
            return torch.stack(
                [values.new_zeros(size).index_add_(0, x, values)[y] for x, y in views], 1
            )

        seen = pooled(occurs)
        # With no counts yet, how often a word occurs says nothing of what it does not give.
        others = (seen - int(training)).clamp(min=0) * bool(len(table.keys))
        shares = 1 / (VIEWS * (others + 1))
        null = ((others - pooled(linked)) / unlinked + 1) * shares
        columns = (
            occurs.sum() / seen.clamp(min=1),
            shares,
            null.sum(1, True),
            shares.sum(1, True) / unlinked,
        )
        weights = jumps.weights(self.parameters[f"{_EXPLAINED_BY[side]}_jumps"]).float()
        classes = jumps.word_classes(frequencies, JUMPING_WORDS)[words.ids]
        ending = torch.arange(1, REACH + 2, device=self.device).float() ** -1.5
        return Side(
            torch.cat(columns, 1).float(), Jumps(weights, classes, ending, self.settings.null)
        )

    def _entries(self) -> int:
        return int(self.parameters["counts"].count_nonzero())

    def _restore(self, state: dict[str, Tensor]) -> None:
        self.parameters.update(state)
        self._evidence = self._weigh(self._text, training=True)

    def _new_counts(self) -> list[Tensor]:
        like = self._evidence.source.jumps.weights
        return [
            self.tables.zeros((len(self._text.keys),), self.dtype, self.device),
            like.new_zeros(2, *like.shape, dtype=self.dtype),
        ]

    def _expect(self, name: str, cells: Cells, counts: list[Tensor]) -> Tensor:
        own, evidence = cells.own, self._evidence._replace(hmm=name == "hmm")
        logs = kernel("agreement", self.device).expect(evidence, cells, own, counts[1])
        self.tables.add(counts[0], cells.entries, own)
        sides = zip(self._alone, (cells.batch.source, cells.batch.target), strict=True)
        return logs.sum() + sum(x.index_select(0, ids.flatten()).sum() for x, ids in sides)

    def _maximize(self, name: str, counts: list[Tensor]) -> None:
        links = torch.threshold_(counts[0].div_(WHOLE), self.settings.prune, 0)
        self.parameters.update(keys=self._text.keys, counts=links)
        if 2 * self._entries() < len(links):  # or else the copies would only take room
            self.end()
        for direction, tally in zip(OUTPUTS, counts[1], strict=True):
            if name == "hmm":
                self.parameters[f"{direction}_jumps"] = jumps.estimate(tally)
        self._evidence = self._weigh(self._text, training=True)
