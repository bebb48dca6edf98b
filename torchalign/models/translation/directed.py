"""Models 1 and 2, fast_align and the HMM aligner. The two directions share only their keys."""

from collections.abc import Iterable, Iterator
from functools import partial, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchalign.data.corpus.cache import BatchCache
from torchalign.data.corpus.encoded import Corpus
from torchalign.kernels import kernel
from torchalign.kernels.halving import halving
from torchalign.kernels.specs.batch import SOURCE_BITS
from torchalign.kernels.specs.word_align import JUMPS, REACH, Cells, Jumps, Translations
from torchalign.models.translation import jumps
from torchalign.models.translation.choosing import mean_of
from torchalign.models.translation.cooccurrence import Cooccurrences
from torchalign.models.translation.method import INPUTS, OUTPUTS, SIDES, Decoded, Method
from torchalign.models.translation.positions import Positions, shape_keys, table_size
from torchalign.models.translation.table import TranslationTable, estimate
from torchalign.process_group import ProcessGroup
from torchalign.training.em import Steps

Chooser = tuple[Positions, Tensor] | Jumps
"""How outputs choose their places: by a table of positions, or by jumps."""


class Directed(Method):
    """Each direction has ``_probs``, ``_null``, and ``_tension``, ``_priors`` or ``_jumps``."""

    _whole: dict[str, Tensor] | None = None
    """After training: the tables of probabilities, at the entries that ``data`` has."""

    @property
    def entry_bytes(self) -> int:
        return 16 + 16 * len(self.settings.directions)

    def begin(self, corpus: Corpus, table: Cooccurrences) -> None:
        process_group = ProcessGroup(*corpus.shard)
        keys = self.parameters["keys"] = table.keys
        self.data = BatchCache(corpus.store, self.device, self.located(keys, corpus))
        shapes = keys[:0]
        for cells in self.data:
            shapes = torch.cat([shapes, shape_keys(*cells.sides(False)[2:])]).unique()
        shapes = process_group.union(shapes)
        reverse = shape_keys(shapes & (1 << SOURCE_BITS) - 1, shapes >> SOURCE_BITS).sort().values
        self._shapes = {"forward": shapes, "reverse": reverse}
        self._choosers: dict[str, Chooser] = {}
        for direction in self.settings.directions:
            words = len(self.vocabularies[OUTPUTS[direction]])
            probs = self.tables.zeros((len(keys),), self.dtype, self.device).fill_(1 / (words - 1))
            self.parameters[f"{direction}_probs"] = probs
            self.parameters[f"{direction}_null"] = probs.new_full((words,), 1 / (words - 1))
            self.parameters[f"{direction}_tension"] = probs.new_full((), self.settings.tension)

    def stage(self, name: str) -> Steps:
        self._updates = torch.zeros((), dtype=torch.int64, device="cpu")
        for direction in self.settings.directions:
            last = self._choosers.get(direction)
            if name == "hmm":
                first = jumps.initial(2, self.parameters[f"{direction}_probs"])
                self.parameters.setdefault(f"{direction}_jumps", first)
            if name != "ibm2" or last is None or isinstance(last, Jumps):
                self._choosers[direction] = self._chooser(direction, name, self._shapes[direction])
        return Steps(
            self._new_counts,
            partial(self._expect, name),
            partial(self._maximize, name),
            self._state,
            entries=self._entries,
        )

    def end(self) -> None:
        self._whole = {name: x for name, x in self.parameters.items() if name.endswith("_probs")}
        kept = _survivors(self._whole.values())
        self.parameters.update({name: x[kept] for name, x in self._whole.items()})
        self.parameters["keys"] = self.parameters["keys"][kept]
        for direction, chooser in self._choosers.items():
            if self.settings.seed_model != "hmm":
                self.parameters.pop(f"{direction}_jumps", None)
            if self.settings.seed_model == "ibm2" and not isinstance(chooser, Jumps):
                self.parameters[f"{direction}_shapes"] = chooser[0].shapes
                self.parameters[f"{direction}_priors"] = chooser[1]

    def decode(self, corpus: Corpus | None) -> Iterator[Decoded]:
        data: Iterable[Cells] = self.data
        if corpus is not None:
            known = corpus.in_vocabularies(*(self.vocabularies[side] for side in SIDES))
            data = self.located(self.parameters["keys"], known)
        return halving(self._decode, data)

    def weights(self, direction: str) -> Tensor:
        if direction in self.settings.directions:
            return self.parameters[f"{direction}_probs"]
        (other,) = self.settings.directions  # by Bayes's rule
        table = TranslationTable(self.parameters["keys"], self.parameters[f"{other}_probs"])
        return table.probs * self.frequencies(OUTPUTS[direction])[table.inputs(other == "reverse")]

    def carried(self, earlier: Method, direction: str, ids: Tensor) -> dict[str, Tensor]:
        if not isinstance(earlier, Directed) or direction not in earlier.settings.directions:
            return {}
        names = f"{direction}_jumps", f"{direction}_tension"
        found = {x: earlier.parameters[x] for x in names if x in earlier.parameters}
        null = pad(earlier.parameters[f"{direction}_null"].cpu(), (0, 1))[ids]
        return found | {f"{direction}_null": null}

    def links(self) -> Tensor:
        """The tables keep no counts, so each input word is taken to have given one output."""
        counts, words = {}, max(map(len, self.vocabularies.values()))
        for direction in self.settings.directions:
            weights, reverse = self.weights(direction), direction == "reverse"
            table = TranslationTable(self.parameters["keys"], torch.empty_like(weights))
            table.normalise(weights, words, reverse)
            seen = self.frequencies(INPUTS[direction])
            counts[direction] = table.probs * seen[table.inputs(reverse)]
        return mean_of(counts)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = {}
        for direction in self.settings.directions:
            shapes[f"{direction}_probs"] = (len(self.parameters["keys"]),)
            shapes[f"{direction}_null"] = (len(self.vocabularies[OUTPUTS[direction]]),)
            shapes[f"{direction}_tension"] = ()
            if self.settings.seed_model == "hmm":
                shapes[f"{direction}_jumps"] = 2, 2, JUMPS
            if self.settings.seed_model == "ibm2":
                size = table_size(self.parameters[f"{direction}_shapes"])
                shapes[f"{direction}_priors"] = (size,)
        return shapes

    def _chooser(self, direction: str, name: str, shapes: Tensor) -> Chooser:
        parameters, null = self.parameters, self.settings.null
        if name == "hmm":
            weights = jumps.weights(parameters[f"{direction}_jumps"])
            classes = jumps.word_classes(self.frequencies(OUTPUTS[direction]), 0)
            return Jumps(weights, classes, weights.new_ones(REACH + 1), null)
        positions = Positions(shapes, self.dtype)
        if name != "fast_align" and f"{direction}_priors" not in parameters:
            return positions, positions.uniform(null > 0)
        priors = positions.diagonal(parameters[f"{direction}_tension"], null)
        if name == "ibm2":
            learned = parameters[f"{direction}_shapes"], parameters[f"{direction}_priors"]
            priors = positions.borrowed(*learned, priors)
        return positions, priors

    def _decode(self, cells: Cells) -> Decoded:
        decoded = Decoded(cells, {}, {}, {})
        for direction in self.settings.directions:
            _, outputs, n, m = cells.sides(direction == "reverse")
            chooser = self._chooser(direction, self.settings.seed_model, shape_keys(n, m).unique())
            decoded.posteriors[direction], logs = self._decoded(direction, chooser, cells)
            decoded.logs[direction] = logs
            decoded.gains[direction] = logs - self.alone(direction, outputs)
        return decoded

    def _decoded(self, direction: str, chooser: Chooser, cells: Cells) -> tuple[Tensor, Tensor]:
        """The posterior of each cell, and the log-likelihood of each pair."""
        posteriors, _, logs = self._infer(direction, chooser, cells, None)
        return posteriors, logs

    def _translations(self, direction: str, prefix: str = "") -> Translations:
        null = pad(self.parameters[f"{direction}_{prefix}null"], (0, 1))
        probs = (self._whole or self.parameters)[f"{direction}_{prefix}probs"]
        return Translations(probs, null, direction == "reverse")

    def _infer(
        self,
        direction: str,
        chooser: Chooser,
        cells: Cells,
        counts: Tensor | None,
        prefix: str = "",
    ) -> tuple[Tensor, Tensor, Tensor]:
        table = self._translations(direction, prefix)
        kernels = kernel("directed", self.device)
        if isinstance(chooser, Jumps):
            return kernels.hmm(table, cells, chooser, counts)
        starts = chooser[0].find(*cells.sides(table.reverse)[2:])
        return kernels.mixture(table, cells, chooser[1], starts, counts)

    def _state(self) -> dict[str, Tensor]:
        state = {name: x for name, x in self.parameters.items() if name.startswith(tuple(OUTPUTS))}
        for direction, x in self._choosers.items():
            state[f"{direction}_places"] = x.weights if isinstance(x, Jumps) else x[1]
        return state | {"updates": self._updates}

    def _new_counts(self) -> list[Tensor]:
        """For each direction: of translations, of NULL, and of jumps or positions."""
        return [
            self.tables.zeros(x.shape, x.dtype, x.device)
            for direction, chooser in self._choosers.items()
            for x in (
                self.parameters[f"{direction}_probs"],
                self.parameters[f"{direction}_null"],
                chooser.weights if isinstance(chooser, Jumps) else chooser[1],
            )
        ]

    def _expect(self, name: str, cells: Cells, counts: list[Tensor]) -> Tensor:
        totals = []
        for k, (direction, chooser) in enumerate(self._choosers.items()):
            links, nulls, places = counts[3 * k : 3 * k + 3]
            wanted = None if name == "ibm1" else places
            posteriors, unlinked, logs = self._infer(direction, chooser, cells, wanted)
            self._count_words(direction, cells, posteriors, unlinked, links, nulls)
            totals.append(logs.sum(dtype=self.dtype))
        return reduce(torch.add, totals)

    def _count_words(
        self,
        direction: str,
        cells: Cells,
        posteriors: Tensor,
        unlinked: Tensor,
        links: Tensor,
        nulls: Tensor,
    ) -> None:
        self.tables.add(links, cells.entries, posteriors)
        self.tables.add(nulls, cells.sides(direction == "reverse")[1].flatten(), unlinked.flatten())

    def _maximize(self, name: str, counts: list[Tensor]) -> None:
        settings, parameters = self.settings, self.parameters
        for k, (direction, chooser) in enumerate(self._choosers.items()):
            links, nulls, places = counts[3 * k : 3 * k + 3]
            self._estimate_words(direction, links, nulls)
            if isinstance(chooser, Jumps):
                factors = self.blended(f"{direction}_jumps", jumps.estimate(places))
                parameters[f"{direction}_jumps"].copy_(factors)
                chooser.weights.copy_(jumps.weights(factors))
            elif name == "ibm2":
                chooser[1].copy_(chooser[0].normalised(places))
            # The first posteriors only repeat the prior, and so say nothing of the tension.
            elif name == "fast_align" and settings.learn_tension and self._updates:
                tension = parameters[f"{direction}_tension"]
                found = chooser[0].tension(places, tension)
                tension.copy_(self.blended(f"{direction}_tension", found))
                chooser[1].copy_(chooser[0].diagonal(tension, settings.null))
        self._updates += 1

    def _estimate_words(self, direction: str, links: Tensor, nulls: Tensor) -> None:
        settings, parameters = self.settings, self.parameters
        table = TranslationTable(parameters["keys"], parameters[f"{direction}_probs"])
        words = max(map(len, self.vocabularies.values()))
        table.normalise(
            self.with_prior(links), words, direction == "reverse", settings.concentration
        )
        table.probs.masked_fill_(table.probs < settings.prune, 0)
        terms = estimate(nulls[1:], torch.sum, settings.concentration)
        null = parameters[f"{direction}_null"]
        torch.div(*terms, out=null[1:])
        if self._earlier:
            null.copy_(self.blended(f"{direction}_null", null))

    def _entries(self) -> int:
        return int(_survivors(map(self.weights, self.settings.directions)).count_nonzero())


def _survivors(tables: Iterable[Tensor]) -> Tensor:
    return reduce(torch.logical_or, tables).bool()
