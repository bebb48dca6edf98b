"""The one EM loop. A model brings an E step and an M step.

The loop owns progress, convergence, the sums over ranks, and checkpoints.
"""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchalign.data.corpus.cache import BatchCache
from torchalign.errors import InputError, whole_number
from torchalign.process_group import ProcessGroup
from torchalign.progress import progress
from torchalign.training.checkpoints import Checkpoint, Iteration, restore

logger = logging.getLogger("torchalign")


class Steps(NamedTuple):
    """What the loop needs of a model."""

    new_counts: Callable[[], list[Tensor]]
    """Zeros. Counts from different batches must combine by addition."""
    expect: Callable[[Any, list[Tensor]], Tensor]
    """Adds a batch's expected counts, and returns its log-likelihood as a 0-d tensor."""
    maximize: Callable[[list[Tensor]], None]
    """Sets the parameters from the counts of all batches."""
    state: Callable[[], dict[str, Tensor]]
    """All that the iterations change."""
    restore: Callable[[dict[str, Tensor]], None] | None = None
    """By default, a saved state is copied into the present one."""
    entries: Callable[[], int] | None = None
    """The size of a table that shrinks."""


class Stage(NamedTuple):
    begin: Callable[[], Steps]
    """Called once the stages before have ended or, in a resumed run, begun."""
    iterations: int
    name: str = ""


class Run(NamedTuple):
    stages: Sequence[Stage]
    tolerance: float
    """A stage ends once the log-likelihood changes by less than this fraction of itself."""
    batches: BatchCache[Any]
    """This rank's, for many passes. Each has ``indices``."""
    pairs: int
    events: float
    """What perplexity divides by, over all ranks."""
    process_group: ProcessGroup
    checkpoint: Checkpoint | None
    stateful: bool = False
    """Whether the E step changes each batch's tensor ``own``. Such a step cannot be repeated, so
    if it runs out of memory it must have changed nothing."""


def check(iterations: int, tolerance: float) -> None:
    whole_number("iterations", iterations, 0)
    if not tolerance >= 0:
        raise InputError(f"tolerance must not be negative, got {tolerance}")


def train(run: Run) -> list[Iteration]:
    cells = run.batches if run.stateful else None
    record, saved = run.checkpoint.load(cells) if run.checkpoint else ([], {})
    resumed = record[-1].stage if record else -1
    for number, stage in enumerate(run.stages):
        steps, history = stage.begin(), [x.log_likelihood for x in record if x.stage == number]
        if number < resumed:
            continue
        if number == resumed:
            restore(steps.state(), saved, steps.restore)
            saved.clear()
            logger.info("resumed after %s", _label(stage, len(history)))
        left = (stage.iterations - len(history)) * run.pairs
        with progress("training", left, "pairs") as bar:
            while len(history) < stage.iterations and not _converged(history, run.tolerance):
                history.append(_iterate(steps, run, bar))
                record.append(
                    Iteration(number, history[-1], steps.entries() if steps.entries else 0)
                )
                if run.checkpoint:
                    run.checkpoint.save(record, steps.state(), cells)
                report = f"perplexity {perplexity(history[-1], run.events):.6g}"
                report += f", {record[-1].entries:,} entries" * bool(steps.entries)
                label = _label(stage, len(history))
                bar.set_postfix_str(f"{label}, {report}", refresh=False)
                logger.info("%s: log-likelihood %.2f, %s", label, history[-1], report)
        if _converged(history, run.tolerance):
            logger.info("converged")
    return record


def perplexity(log_likelihood: float, events: float) -> float:
    exponent = -log_likelihood / (events or 1)
    return math.exp(exponent) if exponent < 700 else math.inf


def _iterate(steps: Steps, run: Run, bar: Any) -> float:
    while not (found := _expect(steps, run, bar)):
        logger.info("the GPU ran out of memory, so a batch was halved")
    total, *counts = found
    run.process_group.sum_([total, *counts])
    steps.maximize(counts)
    return float(total)  # the loop's only wait for the device


def _expect(steps: Steps, run: Run, bar: Any) -> list[Tensor]:
    """The log-likelihood and the counts, or nothing if the E step must begin again."""
    counts, done = steps.new_counts(), []
    total = counts[0].new_zeros(())

    def expect(batch: Any) -> None:
        total.add_(steps.expect(batch, counts))
        done.append(len(batch.indices))
        bar.update(done[-1])

    for whole in run.batches.attempt(expect):
        if not (whole or run.stateful):  # the counts may hold a part of that batch
            bar.update(-sum(done))
            return []
    return [total, *counts]


def _converged(history: list[float], tolerance: float) -> bool:
    return len(history) > 1 and abs(history[-1] - history[-2]) < tolerance * abs(history[-1])


def _label(stage: Stage, iteration: int) -> str:
    return f"{stage.name} iteration {iteration}".lstrip()
