"""The check that a `Sweep`'s kernels pass before their first use."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchalign.kernels import self_checks
from torchalign.kernels.cuda.lattice import readers
from torchalign.kernels.cuda.lattice.plan import Kind, Plan
from torchalign.kernels.reference.lattice import engine as reference
from torchalign.kernels.specs.readers import Joint, Lookup
from torchalign.kernels.specs.recurrence import Problem


class Check(NamedTuple):
    """Compares the binaries of one plan with the reference."""

    plan: Plan
    wanted: tuple[bool, ...]
    reader: Any = None
    """A `Distance`, or the class of another reader and the dtype of its input."""

    def compare(self, name: str, device: torch.device) -> None:
        """On short ragged pairs, on a pair in a band, and on many strips that overlap in time."""
        for lanes, batch, size, band, copies in (
            (8 // self.plan.rows, 7, (17, 19), None, 1),
            (32, 1, (33 * self.plan.rows, 21), 4, 1),
            (16 // self.plan.rows, 1, (40, 70), None, 32),
        ):
            shapes = [(kind.rows, kind.columns) for kind in self.plan.kinds]
            problem = self_checks.lattices.problem(
                self.plan.recurrence, self.plan.dtype, shapes, batch, size
            )
            problem = problem._replace(temperature=0.7 * self.plan.soft, band=band)
            if self.reader:
                problem = self_checks.lattices.with_reader(problem, self.reader)
            found = self._found(self._copies(problem, copies, device), lanes)
            expected = [x.expand(copies, *x.shape) for x in self._expected(problem)]
            found = [x.view(copies, batch, *x.shape[1:]) for x in found]
            self_checks.assert_agree(found, expected)

    def _copies(self, problem: Problem, copies: int, device: torch.device) -> Problem:
        reader, kinds = problem.reader, [*self.plan.kinds]
        if reader:
            kinds[: reader.outputs] = [Kind.CELL] * reader.inputs
        if isinstance(reader, Lookup | Joint):
            reader = reader._replace(labels=reader.labels.repeat(copies, 1).to(device))
        scores = [
            torch.cat([x] * copies).to("cpu" if kind is Kind.NUMBER else device)
            for x, kind in zip(problem.scores, kinds, strict=True)
        ]
        n, m = (x.repeat(copies).to(device) for x in problem.lengths())
        return problem._replace(scores=scores, source_lengths=n, target_lengths=m, reader=reader)

    def _found(self, problem: Problem, lanes: int) -> list[Tensor]:
        sweep = readers.SWEEPS[type(problem.reader)](problem, self.plan, lanes)
        values = sweep.values(problem, keep=bool(self.wanted))
        if self.plan.paths:
            return [values, *sweep.walk(values, None)[self.plan.soft :]]
        return [values, *(self.wanted and sweep.gradients(self.wanted, torch.ones_like(values)))]

    def _expected(self, problem: Problem) -> list[Tensor]:
        if self.plan.paths:  # rounding may change a sample, so only its end is compared
            values, paths = reference.trace(problem, None)
            return [values, *paths[self.plan.soft :]]
        values, gradients = reference.marginals(problem, self.wanted)
        return [values, *gradients]
