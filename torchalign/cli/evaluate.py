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


@evaluate.command(cls=options.Command)
@click.argument("gold")
@click.argument("predicted")
@click.option(
    "--units",
    type=click.Choice(["char", "word"]),
    help="What outputs are made of.  [default: word if any in GOLD has a space]",
)
@options.output
def strings(gold: str, predicted: str, units: str | None, output: str | None) -> None:
    """Word and symbol error rates, in percent.

    Both files have lines of input<TAB>output. Any output that GOLD lists for an input is right, and
    the first that PREDICTED has for it counts.
    """
    from torchalign.tasks.strings import evaluate_strings

    words, symbols, inputs = evaluate_strings(gold, predicted, units)
    lines = (
        f"word error\t{100 * words:.2f}",
        f"symbol error\t{100 * symbols:.2f}",
        f"inputs\t{inputs}",
    )
    options.write_lines(lines, output)
