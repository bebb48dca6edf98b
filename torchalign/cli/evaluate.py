"""``torchalign evaluate``."""

import click

from torchalign.cli import options
from torchalign.tasks.metrics import evaluate_links


@click.group()
def evaluate() -> None:
    """Measure output against a gold standard."""


@evaluate.command(cls=options.Command)
@click.argument("gold")
@click.argument("predicted")
@click.option(
    "--skip", type=click.IntRange(0), default=0, help="Predicted lines before the gold's."
)
@options.output
def links(gold: str, predicted: str, skip: int, output: str | None) -> None:
    """Alignment error rate, precision and recall, in percent.

    GOLD has sure links i-j and possible links ipj. It may cover only a part of PREDICTED.
    """
    scores, sentences = evaluate_links(gold, predicted, skip)
    names = "AER", "precision", "recall"
    lines = [f"{name}\t{100 * value:.2f}" for name, value in zip(names, scores, strict=True)]
    options.write_lines([*lines, f"sentences\t{sentences}"], output)
