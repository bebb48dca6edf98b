"""The one EM loop. A model brings an E step and an M step."""

import logging
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchalign.errors import InputError
from torchalign.kernels.batch import Batch
from torchalign.kernels.words import Cells
from torchalign.progress import progress

logger = logging.getLogger("torchalign")


class Steps(NamedTuple):
    """What the loop needs of a model."""

    new_counts: Callable[[], list[Tensor]]
    """Zeros. Counts from different batches must combine by addition."""
    expect: Callable[[Any, list[Tensor]], Tensor]
    """Adds a batch's expected counts, and returns its log-likelihood as a 0-d tensor."""
    maximize: Callable[[list[Tensor]], None]
    """Sets the parameters from the counts of all batches."""
    name: str = ""
    """Of the stage, if a model has several."""
    describe: Callable[[], str] = str
    """Called after each iteration, for more to report."""


class Schedule(NamedTuple):
    iterations: int
    """The most iterations to run."""
    tolerance: float
    """Stop once the log-likelihood changes by less than this fraction of itself."""

    def check(self) -> None:
        if not isinstance(self.iterations, numbers.Integral) or self.iterations < 0:
            raise InputError(f"iterations must be a whole number from 0, got {self.iterations!r}")
        if not self.tolerance >= 0:
            raise InputError(f"tolerance must not be negative, got {self.tolerance}")


def run(
    steps: Steps, batches: Sequence[Batch | Cells], schedule: Schedule, events: int
) -> list[float]:
    """Train, and return the log-likelihood at each E step. Perplexity is per event."""
    history: list[float] = []
    pairs = sum(len(batch.indices) for batch in batches)
    with progress("training", schedule.iterations * pairs, "pairs") as bar:
        for iteration in range(1, schedule.iterations + 1):
            counts, likelihoods = steps.new_counts(), []
            for batch in batches:
                likelihoods.append(steps.expect(batch, counts))
                bar.update(len(batch.indices))
            history.append(float(sum(likelihoods)))  # the iteration's only wait for the device
            steps.maximize(counts)
            del counts  # before the next ones are made
            report = f"perplexity {perplexity(history[-1], events):.6g}"
            report = ", ".join(filter(None, [report, steps.describe()]))
            label = f"{steps.name} iteration {iteration}".lstrip()
            bar.set_postfix_str(f"{label}, {report}", refresh=False)
            logger.info("%s: log-likelihood %.2f, %s", label, history[-1], report)
            change = abs(history[-1] - history[-2]) if iteration > 1 else math.inf
            if change < schedule.tolerance * abs(history[-1]):
                logger.info("converged")
                break
    return history


def perplexity(log_likelihood: float, events: int) -> float:
    exponent = -log_likelihood / max(events, 1)
    return math.exp(exponent) if exponent < 700 else math.inf
