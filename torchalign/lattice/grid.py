"""Scores together with their recurrence: what a `Lattice` holds, and a loss sweeps."""

from typing import Any, NamedTuple, Self

from torch import Tensor

from torchalign.kernels.reference.softmax import precision
from torchalign.kernels.specs.recurrence import Step, on_device
from torchalign.lattice import arguments, derivatives
from torchalign.lattice.operators import Settings
from torchalign.lattice.paths import score_of
from torchalign.lattice.results import Paths


class Counted(NamedTuple):
    """One tensor of the marginals."""

    scores: tuple[int, ...]
    """The score tensors whose gradients it adds up."""
    span: Step
    rows: bool = True
    """Whether it has an axis for the source."""
    columns: bool = True


def counted(index: int, span: Step, given: Any) -> Counted:
    """Gaps are counted per symbol, unless their scores were given per cell."""
    per_cell = isinstance(given, Tensor) and given.dim() == 3
    return Counted((index,), span, per_cell or span[0] > 0, per_cell or span[1] > 0)


class Grid:
    """Each kind of lattice says in a subclass how its paths look to users."""

    def __init__(
        self, scores: list[Tensor], settings: Settings, scale: Tensor | None, counts: dict
    ) -> None:
        """``scale`` is the temperature [B, 1, 1], if it has to stay a tensor."""
        self.scores, self.settings, self.scale = scores, settings, scale
        self.counts: dict[Any, Counted] = counts
        self.dtype = precision(scores[0])

    def value(self) -> Tensor:
        """[B]: the soft best score, or cost."""
        if self.scale is None:
            return derivatives.value(self.scores, self.settings)
        grid = self.tempered()
        value = derivatives.value(grid.scores, grid.settings)
        return arguments.multiplied(value, self.scale, self.dtype)

    def on_device(self) -> Self:
        """With the numbers that stayed on the CPU filled in."""
        return self.replaced(on_device(self.scores), self.settings)

    def with_tables(self) -> Self:
        """The grid for `topk`: `dense`, unless paths can be scored straight from the inputs."""
        return self.dense()

    def dense(self) -> Self:
        """With whole tensors in place of a reader's inputs, and all on one device."""
        return self.replaced(*self.settings.dense(on_device(self.scores)))

    def precise(self) -> Self:
        """In float64, for a small difference of two large sums."""
        grid = self.dense()
        return grid.replaced([arguments.precise(x) for x in grid.scores], grid.settings)

    def tempered(self) -> Self:
        """With the scores divided by a tensor temperature."""
        if self.scale is None:
            return self.on_device()
        grid = self.dense()
        return grid.replaced(arguments.divided(grid.scores, self.scale), grid.settings)

    def replaced(self, scores: list[Tensor], settings: Settings) -> Self:
        grid = object.__new__(type(self))
        grid.__dict__.update(self.__dict__)
        grid.scores, grid.settings = scores, settings
        return grid

    def paths(self, score: Tensor, steps: Tensor, start: Tensor, moves: Tensor) -> Any:
        """Traced paths [B, K], as users get them."""
        return Paths(score, steps, start)

    def score_of(self, paths: Any, moves: Tensor | None = None) -> Tensor:
        """[B, K], of paths as users have them. If they were traced here, their moves are known."""
        grid = self.dense()
        return score_of(paths, grid.scores, grid.settings)
