"""Commands that use a trained model."""

import warnings
from collections.abc import Iterator
from typing import Any

import click

import torchalign as ta
from torchalign.cli import options, results
from torchalign.data.links import format_links
from torchalign.errors import InputError
from torchalign.progress import launch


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
@results.word_options
@options.limits
@options.shared
def align(
    model: str,
    data: str,
    target: str | None,
    style: str | None,
    output: str | None,
    device: str,
    probabilities: bool,
    scores: str | None,
    plot: str | None,
    line: int,
    **limits: Any,
) -> None:
    """Write the best alignment of each pair, a line for each line.

    DATA and TARGET are read as they were in training. --probabilities, --scores and --plot are for
    the models of word-align and train words.
    """
    loaded = ta.load(model, device)
    _only_for_words(loaded, model, probabilities=probabilities, scores=scores, plot=plot)
    if loaded.kind != "edit" and style not in (None, "links"):
        raise InputError(f"--format {style} is for edit models, but {model} is {loaded.kind}")
    corpora = results.stream(loaded, data, target, limits)
    if loaded.kind == "words":
        parts, picture = ((x, loaded._aligned(x)) for x in corpora), results.Picture(plot, line)
        results.write_words(loaded, parts, picture, output, probabilities, scores)
        return
    with results.in_order(output) as write:
        done = 0
        for corpus in corpora:
            found = loaded.align(corpus)
            if loaded.kind == "edit":
                _warn_of_impossible(found, done)
            write(_edit_lines(found, style) if loaded.kind == "edit" else map(format_links, found))
            done += corpus.whole.pairs


def _warn_of_impossible(alignments: list[Any], done: int) -> None:
    from torchalign.training.team import Team

    team = Team(*launch())
    own = [k * team.ranks + team.rank for k, x in enumerate(alignments) if x.cost == float("inf")]
    if found := [k for share in team.collect(own) for k in share]:
        warnings.warn(
            f"pairs that this model cannot produce are left empty ({len(found):,}, the first on "
            f"line {done + min(found) + 1}); train with --smoothing above 0",
            stacklevel=2,
        )


def _edit_lines(alignments: list[Any], style: str | None) -> Iterator[str]:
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
@options.limits
@options.shared
def score(
    model: str, data: str, target: str | None, output: str | None, device: str, **limits: Any
) -> None:
    """Write log P(target | source) for each pair.

    There is a line for each line of DATA, which is read as in training. The logarithm is natural.
    A word aligner gives its own score instead, which is above 0 for translations.
    """
    loaded = ta.load(model, device)
    with results.in_order(output) as write:
        for corpus in results.stream(loaded, data, target, limits):
            write(results.scores(loaded.score(corpus)))


@click.command(cls=options.Command)
@click.argument("model")
@click.argument("symbols", nargs=-1, metavar="[SYMBOL]...")
@click.option("--top", type=click.IntRange(1), default=5, help="Entries to show for each symbol.")
@click.option("--plot", metavar="FILE", callback=options.writable, help="Also draw the entries.")
@results.lexicon_option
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
    results.write_lexicon(loaded, lexicon)
    if plot is not None:
        inspection.draw(loaded, symbols, top, plot)
    options.write_lines(inspection.describe(loaded, symbols, top), output)


def _only_for_words(loaded: Any, path: str, **given: Any) -> None:
    for name, value in given.items():
        if value and loaded.kind != "words":
            raise InputError(
                f"--{name} is for models of the kind words, but {path} is {loaded.kind}"
            )
