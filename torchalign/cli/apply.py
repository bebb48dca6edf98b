"""``torchalign align`` and ``torchalign score``."""

from typing import Any

import click
from click.core import ParameterSource

from torchalign.cli import options, results, word_output
from torchalign.cli.command import TableCommand
from torchalign.data.formats.tables import TEXT, read_table
from torchalign.data.formats.tagged import warn_if_tagged
from torchalign.data.io.blocks import in_blocks
from torchalign.data.io.limits import ANY_LINE, Limits
from torchalign.errors import InputError, warn
from torchalign.ranks import launch


@click.command(cls=TableCommand)
@click.argument("model")
@click.argument("data")
@click.argument("target", required=False)
@click.option(
    "--format",
    "style",
    type=click.Choice(["links", "a3", "jsonl", "columns", "rows"]),
    help="i-j links; for a word aligner, GIZA++'s A3, or JSON with tokens and offsets; for an edit "
    "model, the source, target and operations as three columns (its default) or three rows.",
)
@options.output
@word_output.symmetrize_option("the model's")
@click.option(
    "--threshold",
    type=click.FloatRange(0, 1, max_open=True),
    help="Keep links with a higher mean probability.",
)
@click.option(
    "--raw/--no-raw", default=None, help="Split the text into words.  [default: as in training]"
)
@word_output.word_options
@options.limits
@options.shared
def align(
    model: str,
    data: str,
    target: str | None,
    style: str | None,
    output: str | None,
    device: str,
    symmetrize: str | None,
    threshold: float | None,
    raw: bool | None,
    embeddings: str | None,
    probabilities: bool,
    scores: str | None,
    plot: str | None,
    line: int,
    **limits: Any,
) -> None:
    """Write the best alignment of each pair, a line for each line.

    DATA and TARGET are read as they were in training. The options from --symmetrize to --line are
    for the models of word-align and train words.
    """
    loaded = options.load(model, device, "align")
    flags: dict[str, Any] = {"probabilities": probabilities, "scores": scores, "plot": plot}
    flags |= {"raw": raw, "symmetrize": symmetrize, "threshold": threshold}
    options.suited(loaded, model, **flags, embeddings=embeddings)
    if style is not None and style not in loaded._formats:
        offered = " or ".join(loaded._formats)
        raise InputError(f"--format {style} does not suit {model}, whose kind has {offered}")
    picture = word_output.Picture(plot, line)
    if "symmetrize" in loaded._flags:  # a word aligner, which writes as word-align does
        loaded = loaded._choosing(symmetrize, threshold, raw, embeddings)
        style = word_output.link_style(style, probabilities, output)
        corpora = results.stream(loaded, data, target, limits, texts=style == "jsonl")
        parts = (word_output.aligned(loaded, x) for x in corpora)
        word_output.write_words(loaded, parts, picture, output, style, scores)
        return
    with results.in_order(output) as write:
        done = 0
        for corpus in results.stream(loaded, data, target, limits):
            found = loaded._aligned_lines(corpus, style)
            _warn_of_impossible([x for _, x in found], done, loaded._impossible_advice)
            write(line for line, _ in found)
            done += corpus.whole.pairs


def _warn_of_impossible(impossible: list[bool], done: int, advice: str) -> None:
    from torchalign.process_group import ProcessGroup

    process_group = ProcessGroup(*launch())
    own = [k * process_group.ranks + process_group.rank for k, x in enumerate(impossible) if x]
    if found := [k for share in process_group.collect(own) for k in share]:
        warn(
            f"pairs that this model cannot produce are left empty ({len(found):,}, the first on "
            f"line {done + min(found) + 1}){advice}"
        )


@click.command(cls=TableCommand)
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
    A word aligner gives its own score instead, which is higher for translations. An HMM or an
    n-gram model gives log P(line).
    """
    from torchalign.models.pair_model import PairModel

    loaded = options.load(model, device, "score")
    if not isinstance(loaded, PairModel):
        if target is not None:
            raise InputError(f"a model of the kind {loaded.kind} scores the lines of one file")
        warn_if_tagged(data, "each line is scored as a sequence")
        # One sequence has no cells, so only a limit that was asked for is a low one.
        asked = (
            click.get_current_context().get_parameter_source("max_line") != ParameterSource.DEFAULT
        )
        own = Limits(limits["max_line"] if asked else ANY_LINE, skip=limits["skip_bad_lines"])
        lines = (x or "" for rows in read_table(data, TEXT, own) for x in rows.lines)
        with options.writing(output) as write:
            for block in in_blocks(() if launch().rank else lines):
                write(results.scores(loaded.score(block)))
        own.report()
        return
    with results.in_order(output) as write:
        for corpus in results.stream(loaded, data, target, limits):
            write(results.scores(loaded.score(corpus)))
