"""IBM Models 3, 4 and 5, after the stages of `Directed`.

No sum over their alignments is tractable. Each pair climbs from the links of the *seed model*,
the last stage without fertilities, whose tables are kept as that stage left them. A stage's first
iteration takes its alignments from the model before it, which so hands over all it has learned.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchalign.data.corpus.encoded import Corpus
from torchalign.data.io.limits import check_cells
from torchalign.errors import option
from torchalign.kernels import load
from torchalign.kernels.specs.fertility import (
    Found,
    Placement,
    Results,
    Search,
    Sentences,
    explainable,
)
from torchalign.kernels.specs.word_align import Cells
from torchalign.models.translation import classes, fertility
from torchalign.models.translation.cooccurrence import Cooccurrences
from torchalign.models.translation.directed import Chooser, Directed
from torchalign.models.translation.method import INPUTS, OPPOSITE, OUTPUTS, SIDES
from torchalign.models.translation.positions import Positions, shape_keys, table_size
from torchalign.models.translation.settings import FERTILE, Settings
from torchalign.training.em import Steps

# Saved files call the seed model "guide", and the displacements "shifts".
_ALL = "guide_probs", "guide_null", "fertilities", "insertion"
_TABLES = {3: (*_ALL, "lengths", "distortions"), 4: (*_ALL, "shifts"), 5: (*_ALL, "shifts")}
"""What each direction of each model has, beside the parameters of `Directed`."""
MOST_CELLS = 4_000_000
"""Of a pair. The time of a climb grows faster than its cells."""


def unexplained(corpus: Corpus, settings: Settings) -> int:
    """How many pairs with two sides are beyond the limit on fertility, in either direction."""
    count, limits = 0, (settings.max_fertility, settings.null > 0)
    for block in corpus.blocks() if settings.model in FERTILE else ():
        n, m = corpus.source.lengths(*block), corpus.target.lengths(*block)
        sides = [(m, n) if x == "reverse" else (n, m) for x in settings.directions]
        fits = np.all([explainable(*x, *limits) for x in sides], 0)
        count += int(np.count_nonzero(~fits & (n * m > 0)))
    return count


class Cascade(Directed):
    """Models 4 and 5 also have each side's ``_classes``, which `begin` induces if need be."""

    @property
    def entry_bytes(self) -> int:
        return super().entry_bytes + 8 * len(self.settings.directions)

    def begin(self, corpus: Corpus, table: Cooccurrences) -> None:
        super().begin(corpus, table)
        self._model = 0
        self._positions: dict[str, Positions] = {}
        for side in SIDES if self.settings.has_classes else ():
            if f"{side}_classes" not in self.parameters:
                found = classes.induced(corpus, side, self.settings.classes)
                self.parameters[f"{side}_classes"] = found.to(self.device)

    def located(self, keys: Tensor, corpus: Corpus) -> Iterable[Cells]:
        advice = (
            "That is the limit of Models 3 to 5. Split it, or leave it out with "
            f"{option('max_cells', MOST_CELLS)} and {option('skip_bad_lines', True)}"
        )
        for block in corpus.blocks():
            n, m = (side.lengths(*block) for side in (corpus.source, corpus.target))
            for k in (n * m > MOST_CELLS).nonzero()[0][:1]:
                check_cells("a pair", n[k], m[k], MOST_CELLS, advice)
        return super().located(keys, corpus)

    def stage(self, name: str) -> Steps:
        before, self._model = self._model, FERTILE.get(name, 0)
        if not self._model:
            return super().stage(name)
        if not self._choosers:
            super().stage("ibm1")
        self._updates = torch.zeros_like(self._updates)
        for direction in self.settings.directions:
            for table in () if before else ("probs", "null"):
                kept = self.parameters[f"{direction}_{table}"].clone()
                self.parameters[f"{direction}_guide_{table}"] = kept
            self._first_tables(direction)
        expect = partial(self._expect_fertile, before)
        return Steps(self._zeros, expect, self._estimate, self._state, entries=self._entries)

    def end(self) -> None:
        for direction in self.settings.directions:
            for name in {*_TABLES[3], *_TABLES[4]} - {*_TABLES.get(self._model, ())}:
                self.parameters.pop(f"{direction}_{name}", None)
        for side in SIDES if self._model < 4 else ():
            self.parameters.pop(f"{side}_classes", None)
        super().end()

    def shapes(self) -> dict[str, tuple[int, ...]]:
        shapes, model = super().shapes(), FERTILE.get(self.settings.model, 0)
        for direction in self.settings.directions if model else ():
            own = {x: shapes[f"{direction}_{x.removeprefix('guide_')}"] for x in _ALL[:2]}
            own |= {"fertilities": self._fertilities_shape(direction), "insertion": ()}
            if model == 3:
                own["distortions"] = (table_size(self.parameters[f"{direction}_lengths"]),)
            else:
                own["shifts"] = self._displacements_shape(direction)
            shapes |= {f"{direction}_{name}": shape for name, shape in own.items()}
        sides = SIDES if model > 3 else ()
        return shapes | {f"{x}_classes": (len(self.vocabularies[x]),) for x in sides}

    def search(
        self, direction: str, cells: Cells, how: Search, start: Tensor, results: Results
    ) -> tuple[Sentences, Found]:
        """Run the kernel, on the CPU, from the cells that ``start`` marks."""
        sentences = self._sentences(direction, cells, start)
        placement = self._placement(direction, sentences, how)
        return sentences, load("hill_climbing", "cpu").search(sentences, placement, how, results)

    def _decoded(self, direction: str, chooser: Chooser, cells: Cells) -> tuple[Tensor, Tensor]:
        if not (model := FERTILE.get(self.settings.model, 0)):
            return super()._decoded(direction, chooser, cells)
        results = self._climb(direction, chooser, cells, Search(model))[0]
        return results.posteriors, results.logs

    def _climb(
        self, direction: str, chooser: Chooser, cells: Cells, how: Search
    ) -> tuple[Results, Sentences, Found]:
        seed = self._infer(direction, chooser, cells, None, "guide_")
        start = self.tables.best(seed[0], cells, direction == "reverse")
        results = Results(*(x.cpu().double().contiguous() for x in seed))
        sentences, found = self.search(direction, cells, how, start, results)
        return Results(*(x.to(self.device, self.dtype) for x in results)), sentences, found

    def _sentences(self, direction: str, cells: Cells, start: Tensor) -> Sentences:
        inputs, outputs, n, m = cells.sides(direction == "reverse")
        probs, null, reverse = self._translations(direction)
        if not len(probs):
            probs = probs.new_zeros(1)
        weights = probs.index_select(0, cells.entries.clamp(min=0)).masked_fill_(
            cells.entries < 0, 0
        )
        values = weights, null[outputs], self.parameters[f"{direction}_fertilities"][inputs]
        kinds = self._classes(INPUTS[direction])[inputs], self._classes(OUTPUTS[direction])[outputs]
        rest = *(x.cpu().double() for x in values), *(x.cpu() for x in kinds), start.cpu()
        return Sentences(n.cpu(), m.cpu(), reverse, *rest)

    def _placement(self, direction: str, sentences: Sentences, how: Search) -> Placement:
        distortions, starts = sentences.null.new_zeros(0), sentences.n[:0]
        if how.model == 3:
            n, m = sentences.n.to(self.device), sentences.m.to(self.device)
            distortions = self.parameters[f"{direction}_distortions"]
            if how.counted:
                positions = self._positions[direction]
            else:
                positions = Positions(shape_keys(m, n).unique(), self.dtype)
                learned = self.parameters[f"{direction}_lengths"], distortions
                distortions = positions.borrowed(*learned, fertility.distortions(positions, 0))
            starts = positions.find(m, n)
        displacements = self.parameters.get(f"{direction}_shifts")
        if displacements is None:
            displacements = distortions.new_zeros(self._displacements_shape(direction))
        insertion = float(self.parameters[f"{direction}_insertion"])
        return Placement(
            insertion, distortions.cpu().double(), starts.cpu(), displacements.cpu().double()
        )

    def _classes(self, side: str) -> Tensor:
        """By word, and last for any unseen one."""
        known = self.parameters.get(f"{side}_classes")
        if known is None:
            known = torch.zeros(len(self.vocabularies[side]), dtype=torch.int32, device=self.device)
        return torch.nn.functional.pad(known, (0, 1))

    def _fertilities_shape(self, direction: str) -> tuple[int, int]:
        return len(self.vocabularies[INPUTS[direction]]) + 1, self.settings.max_fertility + 1

    def _displacements_shape(self, direction: str) -> tuple[int, int, int]:
        sides = INPUTS[direction], OUTPUTS[direction]
        return fertility.displacements_shape(*(int(self._classes(x).max()) + 1 for x in sides))

    def _first_tables(self, direction: str) -> None:
        """First values for the tables that no earlier stage has trained."""
        zeros = self.parameters[f"{direction}_probs"].new_zeros
        first = {
            "fertilities": fertility.fertilities(zeros(self._fertilities_shape(direction))),
            "insertion": fertility.insertion(zeros(2), self.settings.null, self._model),
        }
        if self._model == 3:
            first["lengths"] = self._shapes[OPPOSITE[direction]]
            positions = self._positions[direction] = Positions(first["lengths"], self.dtype)
            first["distortions"] = fertility.distortions(positions, 0)
        else:
            first["shifts"] = fertility.displacements(zeros(self._displacements_shape(direction)))
        for name, table in first.items():
            self.parameters.setdefault(f"{direction}_{name}", table)

    def _zeros(self) -> list[Tensor]:
        """For each direction: of translations, NULL, fertilities, insertions and placements."""
        shapes = []
        for direction in self.settings.directions:
            names = "probs", "null", "fertilities", "distortions" if self._model == 3 else "shifts"
            *words, places = (self.parameters[f"{direction}_{x}"].shape for x in names)
            shapes += [*words, (2,), places if self._model == 3 else (2, *places)]
        return [self.tables.zeros(x, self.dtype, self.device) for x in shapes]

    def _expect_fertile(self, before: int, cells: Cells, counts: list[Tensor]) -> Tensor:
        how = Search(self._model if self._updates else before, self._model)
        total = counts[0].new_zeros(())
        for k, (direction, chooser) in enumerate(self._choosers.items()):
            links, nulls, sizes, insertions, places = counts[5 * k : 5 * k + 5]
            results, sentences, found = self._climb(direction, chooser, cells, how)
            self._count_words(direction, cells, *results[:2], links, nulls)
            inputs, _, n, m = cells.sides(sentences.reverse)
            sizes.index_add_(0, inputs.flatten(), found.fertilities.flatten(0, 1).to(sizes))
            inserted, outputs = found.inserted.sum(), sentences.m[found.explained].sum()
            insertions += torch.stack([inserted, outputs - inserted]).to(insertions)
            if self._model == 3:
                starts, on_cpu = self._positions[direction].find(m, n).cpu(), places.cpu()
                count = load("hill_climbing", "cpu").count_distortions
                count(sentences, starts, results.posteriors.cpu(), on_cpu)
                places.copy_(on_cpu)
            else:
                places += found.displacements.to(places)
            total += results.logs.sum()
        return total

    def _estimate(self, counts: list[Tensor]) -> None:
        for k, direction in enumerate(self.settings.directions):
            links, nulls, sizes, insertions, places = counts[5 * k : 5 * k + 5]
            self._estimate_words(direction, links, nulls)
            new = {
                "fertilities": fertility.fertilities(sizes),
                "insertion": fertility.insertion(insertions, self.settings.null, self._model),
            }
            if self._model == 3:
                new["distortions"] = fertility.distortions(self._positions[direction], places)
            else:
                new["shifts"] = fertility.displacements(
                    places[0], places[1] if self._model == 5 else None
                )
            for name, table in new.items():
                self.parameters[f"{direction}_{name}"].copy_(table)
        self._updates += 1
