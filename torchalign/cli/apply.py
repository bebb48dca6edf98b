"""Commands that use a trained model."""

from collections.abc import Iterator
from typing import Any

import click

import torchalign as ta
from torchalign.cli import options, words
from torchalign.data.links import format_links
from torchalign.errors import InputError


@click.command(cls=options.Command)
@click.argument("model")
@click.argument("data")
@click.argument("target", required=False)
@click.option(
    "--format",
    "style",
    type=click.Choice(["links", "columns", "rows"]),
    help="i-j links; or, for an edit model, the source, target and operations as three columns "
    "(its default) or three rows.",
)
@options.output
@words.results
@options.computes
def align(
    model: str,
    data: str,
    target: str | None,
    style: str | None,
    output: str | None,
    device: str,
    **extra: Any,
) -> None:
    """Write the best alignment of each pair, a line for each line.

    DATA and TARGET are read as they were in training. --probabilities, --scores and --plot are for
    the models of word-align and train words.
    """
    loaded = ta.load(model, device)
    _only_for_words(loaded, model, **{k: x for k, x in extra.items() if k != "line"})
    if loaded.kind == "words" and style in (None, "links"):
        corpus = _read(loaded, data, target)
        words.write_results(loaded, corpus, loaded._aligned(corpus), output, **extra)
        return
    if loaded.kind == "edit":
        lines = _edit_lines(loaded.align(_read(loaded, data, target)), style)
    elif style in (None, "links"):
        lines = map(format_links, loaded.align(_read(loaded, data, target)))
    else:
        raise InputError(f"--format {style} is for edit models, but {model} is {loaded.kind}")
    options.write_lines(lines, output)


def _edit_lines(alignments: list[Any], style: str | None) -> Iterator[str]:
    if impossible := [k for k, x in enumerate(alignments, 1) if x.cost == float("inf")]:
        click.echo(
            f"Warning: pairs that this model cannot produce are left empty ({len(impossible):,}, "
            f"the first on line {impossible[0]}); train with --smoothing above 0",
            err=True,
        )
    for alignment in alignments:
        if style == "links":
            yield format_links(alignment.links)
        elif style == "rows":
            yield f"{alignment}\n"
        else:
            yield "\t".join(map(" ".join, alignment.rows())) if alignment.operations else ""


@click.command(cls=options.Command)
@click.argument("model")
@click.argument("data")
@click.argument("target", required=False)
@options.output
@options.computes
def score(model: str, data: str, target: str | None, output: str | None, device: str) -> None:
    """Write log P(target | source) for each pair.

    There is a line for each line of DATA, which is read as in training. The logarithm is natural.
    A word aligner gives its own score instead, which is above 0 for translations.
    """
    loaded = ta.load(model, device)
    scores = loaded.score(_read(loaded, data, target))
    options.write_lines((f"{value:.6f}" for value in scores.tolist()), output)


@click.command(cls=options.Command)
@click.argument("model")
@click.argument("symbols", nargs=-1, metavar="[SYMBOL]...")
@click.option("--top", type=click.IntRange(1), default=5, help="Entries to show for each symbol.")
@click.option("--plot", metavar="FILE", callback=options.writable, help="Also draw the entries.")
@words.lexicon_option
@options.output
@options.computes
def inspect(
    model: str,
    symbols: tuple[str, ...],
    top: int,
    plot: str | None,
    lexicon: str | None,
    output: str | None,
    device: str,
) -> None:
    """Show a model's settings and its likeliest table entries.

    Given source symbols, show only theirs. The empty one is <eps>, or <null> in a word model.
    """
    from torchalign.tasks import inspection

    loaded = ta.load(model, device)
    _only_for_words(loaded, model, lexicon=lexicon)
    words.write_lexicon(loaded, lexicon)
    if plot is not None:
        inspection.draw(loaded, symbols, top, plot)
    options.write_lines(inspection.describe(loaded, symbols, top), output)


def _only_for_words(loaded: Any, path: str, **given: Any) -> None:
    for name, value in given.items():
        if value and loaded.kind != "words":
            raise InputError(
                f"--{name} is for models of the kind words, but {path} is {loaded.kind}"
            )


def _read(model: Any, data: str, target: str | None) -> Any:
    units = {"source_units": model.source_units, "target_units": model.target_units}
    return ta.read_corpus(data, target, **units)
