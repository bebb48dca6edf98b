"""``word-align`` and ``train words``, and what ``align`` writes for their models."""

from collections.abc import Callable
from typing import Any

import click

import torchalign as ta
from torchalign.cli import options, train
from torchalign.cli.links import METHODS
from torchalign.errors import InputError

MODELS = ("agreement", "ibm1", "ibm2", "fast_align", "hmm")
_OWN = "  [default: the model's]"
_FRACTION = click.FloatRange(0, 1, max_open=True)

_settings = options.together(
    click.option("--model", type=click.Choice(MODELS), default="agreement", help="What to train."),
    click.option("--schedule", metavar="STAGE:N,...", help=f"As in ibm1:5,hmm:5.{_OWN}"),
    click.option(
        "--symmetrize",
        type=click.Choice(["posterior", "forward", "reverse", *METHODS]),
        metavar="METHOD",
        help=f"How links are chosen: posterior, forward, reverse, {', '.join(METHODS)}.  "
        "[default: posterior for agreement, otherwise forward]",
    ),
    click.option(
        "--threshold", type=_FRACTION, default=0.5, help="For posterior; lower gives more links."
    ),
    click.option("--null", type=_FRACTION, help=f"The chance that a word translates none.{_OWN}"),
    click.option(
        "--concentration", type=click.FloatRange(0), help=f"For variational Bayes, or 0.{_OWN}"
    ),
    click.option(
        "--tension", type=click.FloatRange(0), default=4.0, help="Of fast_align's diagonal prior."
    ),
    click.option("--learn-tension/--fixed-tension", default=True, help="Whether to train it."),
    click.option("--prune", type=_FRACTION, default=1e-7, help="Drop table entries below this."),
)


def _file(name: str, help: str) -> Callable[[Any], Any]:
    return click.option(name, metavar="FILE", callback=options.writable, help=help)


lexicon_option = _file("--lexicon", "Also write the word translations, as TSV.")
results = options.together(
    click.option("--probabilities", is_flag=True, help="Write links as i-j:probability."),
    _file("--scores", "Also write a score for each pair; translations score above 0."),
    _file("--plot", "Also draw one pair's links."),
    click.option("--line", type=click.IntRange(1), default=1, help="The pair to draw."),
)


@train.trains(iterations=None)
@_settings
def words(**given: Any) -> None:
    """A word aligner, from a parallel corpus.

    DATA holds lines of "source ||| target" or source<TAB>target, or only the sources if TARGET
    holds the targets. --iterations are those of the schedule's last stage.
    """
    train.fit(_aligner(given), **given)


@click.command("word-align", cls=options.Command)
@click.argument("data", metavar="CORPUS")
@click.argument("target", required=False)
@options.output
@_settings
@train.iterating(iterations=None)
@_file("--save", "Also write the model, with which `align` treats new text.")
@lexicon_option
@results
@options.computes
def word_align(
    data: str,
    target: str | None,
    save: str | None,
    lexicon: str | None,
    device: str,
    verbose: bool,
    iterations: int | None,
    tolerance: float,
    **given: Any,
) -> None:
    """Learn from a parallel corpus, and write its word links.

    CORPUS holds lines of "source ||| target" or source<TAB>target, or only the sources if TARGET
    holds the targets. Each line gives a line of links i-j: source position, then target position,
    from 0. --iterations are those of the schedule's last stage.
    """
    if save == "-":
        raise InputError("a model cannot go to standard output: give --save a file name")
    model, corpus = _aligner(given).to(device), ta.read_corpus(data, target)
    _check_plot(corpus, given["plot"], given["line"])
    with train.training(data, verbose):
        aligned = model._fit_aligned(corpus, iterations, tolerance)
    if save is not None:
        model.save(save)
    write_lexicon(model, lexicon)
    write_results(model, corpus, aligned, **given)


def write_results(
    model: Any,
    corpus: Any,
    aligned: Any,
    output: str | None,
    probabilities: bool,
    scores: str | None,
    plot: str | None,
    line: int,
) -> None:
    _check_plot(corpus, plot, line)
    if scores is not None:
        options.write_lines((f"{value:.6f}" for value in aligned.scores.tolist()), scores)
    if plot is not None:
        from torchalign.tasks.inspection import save_figure

        pair = corpus.source.symbols(line - 1), corpus.target.symbols(line - 1)
        save_figure(ta.plot_links(model, *pair), plot)
    options.write_lines(aligned.links.lines(".3f" if probabilities else None), output)


def write_lexicon(model: Any, path: str | None) -> None:
    if path is not None:
        entries = (f"{e}\t{f}\t{p:.6g}\t{q:.6g}" for e, f, p, q in model.lexicon())
        options.write_lines(entries, path)


def _check_plot(corpus: Any, plot: str | None, line: int) -> None:
    if plot is not None:
        from torchalign.tasks.inspection import check_picture

        check_picture(plot)
        if line > len(corpus):
            raise InputError(f"--line is {line:,}, but the corpus has {len(corpus):,} lines")
        if not (corpus.source.symbols(line - 1) and corpus.target.symbols(line - 1)):
            raise InputError(f"line {line:,} has an empty side: choose another --line to draw")


def _aligner(given: dict[str, Any]) -> Any:
    """Takes the model's settings out of a command's options."""
    return ta.WordAligner(**{name: given.pop(name) for name in ta.WordAligner().settings})
