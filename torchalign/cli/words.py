"""``word-align`` and ``train words``."""

from typing import Any

import click
from click.core import ParameterSource

import torchalign as ta
from torchalign.cli import options, training, word_output
from torchalign.cli.command import TableCommand, writable
from torchalign.cli.train import fit, trains
from torchalign.errors import warn
from torchalign.ranks import launch

MODELS = ("agreement", "ibm1", "ibm2", "fast_align", "hmm", "ibm3", "ibm4", "ibm5")
_OWN = "  [default: the model's]"
_FRACTION = click.FloatRange(0, 1, max_open=True)

_settings = options.together(
    click.option(
        "--model", type=click.Choice(MODELS), default="agreement", help="The kind of aligner."
    ),
    click.option(
        "--schedule",
        metavar="STAGE:N,...",
        help=f"The stages of training and their iterations, such as ibm1:5,hmm:5.{_OWN}",
    ),
    word_output.symmetrize_option("posterior for agreement, otherwise forward"),
    click.option(
        "--threshold",
        type=_FRACTION,
        default=0.5,
        help="The least probability of a link, with --symmetrize posterior.",
    ),
    click.option("--null", type=_FRACTION, help=f"The chance that a word translates none.{_OWN}"),
    click.option(
        "--concentration",
        type=click.FloatRange(0),
        help=f"The prior's concentration for variational Bayes, or 0 for plain EM.{_OWN}",
    ),
    click.option(
        "--tension",
        type=click.FloatRange(0, 50, max_open=True),
        default=4.0,
        help="How strongly fast_align prefers links near the diagonal.",
    ),
    click.option(
        "--learn-tension/--fixed-tension",
        default=True,
        help="Whether training adjusts the tension.",
    ),
    click.option("--prune", type=_FRACTION, default=1e-7, help="Drop table entries below this."),
    click.option(
        "--max-fertility",
        type=click.IntRange(1, 100),
        default=9,
        help="The most words that one word gives, in Models 3 to 5.",
    ),
    click.option(
        "--classes",
        type=click.IntRange(1, 256),
        default=50,
        help="How many word classes to learn, for Models 4 and 5.",
    ),
    click.option(
        "--source-classes",
        metavar="FILE",
        help="Read the source words' classes instead, from lines of word<TAB>class.",
    ),
    click.option("--target-classes", metavar="FILE", help="The same for the target words."),
    options.raw,
    click.option("--dictionary", metavar="FILE", help="Known translations: source<TAB>target."),
    click.option(
        "--links",
        metavar="FILE",
        help="Known links i-j for the first lines of the corpus.",
    ),
    click.option(
        "--init",
        metavar="MODEL",
        help="Go on training this saved model. Its settings, --raw among them, become the "
        "defaults.",
    ),
)


@trains(iterations=None)
@_settings
def words(**given: Any) -> None:
    """A word aligner, from a parallel corpus.

    DATA holds lines of "source ||| target" or source<TAB>target, or only the sources if TARGET
    holds the targets. --iterations are those of the schedule's last stage.
    """
    fit(_aligner(given), **given)


@click.command("word-align", cls=TableCommand)
@click.argument("data", metavar="CORPUS")
@click.argument("target", required=False)
@options.output
@click.option(
    "--format",
    "style",
    type=click.Choice(["links", "a3", "jsonl"]),
    default="links",
    help="i-j links, GIZA++'s three lines for each pair, or JSON with tokens and their offsets.",
)
@_settings
@training.loop_options(iterations=None)
@click.option("--save", metavar="MODEL", callback=writable, help="Also write the model, for align.")
@word_output.dictionary_options
@word_output.word_options
@options.shared
def word_align(
    data: str,
    target: str | None,
    save: str | None,
    save_dictionary: str | None,
    counts: bool,
    device: str,
    verbose: bool,
    output: str | None,
    style: str,
    embeddings: str | None,
    probabilities: bool,
    scores: str | None,
    plot: str | None,
    line: int,
    **given: Any,
) -> None:
    """Learn from a parallel corpus, and write its word links.

    CORPUS holds lines of "source ||| target" or source<TAB>target, or only the sources if TARGET
    holds the targets. Each line gives a line of links i-j: source position, then target position,
    from 0. --iterations are those of the schedule's last stage.
    """
    model, saving = _aligner(given).to(device), training.checkpointing(given, save, output)
    named = click.get_current_context().get_parameter_source("style") != ParameterSource.DEFAULT
    style = word_output.link_style(style if named else None, probabilities, output)
    picture = word_output.Picture(plot, line)
    corpus = training.read(model, data, target, given, texts=style == "jsonl")
    picture.look_in(corpus)
    picture.require()
    if embeddings is not None:  # before training, which a wrong name would waste
        model = model._choosing(None, None, None, embeddings)
    with training.running(data, verbose, saving["checkpoint"]):
        if embeddings is None:
            part = corpus, model._fit_aligned(corpus, **saving, **given)
        else:
            model._fit(corpus, **saving, **given)
            part = word_output.aligned(model, corpus)
        if save is not None and not launch().rank:
            model.save(save)
        word_output.write_dictionary(model, save_dictionary, counts)
        word_output.write_words(model, [part], picture, output, style, scores)


def _aligner(given: dict[str, Any]) -> Any:
    """Takes the model's settings out of a command's options. Those of ``--init`` are defaults."""
    context = click.get_current_context()
    chosen = {x for x in given if context.get_parameter_source(x) != ParameterSource.DEFAULT}
    settings = {name: given.pop(name) for name in ta.WordAligner().settings}
    if given["init"] is not None:
        earlier = given["init"] = ta.load(given["init"])
        if isinstance(earlier, ta.WordAligner):
            same = "model" not in chosen or settings["model"] == earlier.settings["model"]
            kept = {*(settings if same else ["raw"])} - chosen
            settings |= {x: earlier.settings[x] for x in kept}
    model = ta.WordAligner(**settings)
    for parameter in context.command.params:
        if parameter.name in chosen & model._settings.unused:
            flags = "/".join(parameter.opts + parameter.secondary_opts)
            warn(f"{flags} has no effect with this --model and --symmetrize")
    return model
