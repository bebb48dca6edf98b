"""``torchalign align`` and ``torchalign score``."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import click

from torchalign.cli import options, results
from torchalign.cli.command import TableCommand
from torchalign.data.blocks import in_blocks
from torchalign.data.links import format_links
from torchalign.data.tables import read_texts
from torchalign.data.tagged import warn_if_tagged
from torchalign.errors import InputError
from torchalign.ranks import launch

_SMOOTH = ". Train with --smoothing above 0 to allow every edit"
_FORMATS = {
    "edit": ("columns", "rows", "links"),
    "chunks": ("columns",),
    "ibm1": ("links",),
    "words": ("links", "a3"),
}


@click.command(cls=TableCommand)
@click.argument("model")
@click.argument("data")
@click.argument("target", required=False)
@click.option(
    "--format",
    "style",
    type=click.Choice(["links", "a3", "columns", "rows"]),
    help="i-j links; for a word aligner, GIZA++'s A3; for an edit model, the source, target and "
    "operations as three columns (its default) or three rows.",
)
@options.output
@results.symmetrize_option("the model's")
@click.option(
    "--threshold",
    type=click.FloatRange(0, 1, max_open=True),
    help="Keep links with a higher mean probability.",
)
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
    symmetrize: str | None,
    threshold: float | None,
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
    results.only_for_words(loaded, model, probabilities=probabilities, scores=scores, plot=plot)
    results.only_for_words(loaded, model, symmetrize=symmetrize, threshold=threshold is not None)
    if style is not None and style not in _FORMATS[loaded.kind]:
        offered = " or ".join(_FORMATS[loaded.kind])
        raise InputError(f"--format {style} does not suit {model}, whose kind has {offered}")
    corpora = results.stream(loaded, data, target, limits)
    if loaded.kind == "words":
        loaded = loaded._choosing(symmetrize, threshold)
        parts, picture = ((x, loaded._aligned(x)) for x in corpora), results.Picture(plot, line)
        style = results.link_style(style, probabilities)
        results.write_words(loaded, parts, picture, output, style, scores)
        return
    with results.in_order(output) as write:
        done = 0
        for corpus in corpora:
            found = loaded.align(corpus)
            if loaded.kind == "edit":
                _warn_of_impossible([x.cost == math.inf for x in found], done, _SMOOTH)
                write(_edit_lines(found, style))
            elif loaded.kind == "chunks":
                _warn_of_impossible(
                    [any(y) and not x for x, y in zip(found, corpus, strict=True)], done
                )
                write(map(_chunk_line, found))
            else:
                write(map(format_links, found))
            done += corpus.whole.pairs


def _warn_of_impossible(impossible: list[bool], done: int, cure: str = "") -> None:
    from torchalign.training.team import Team

    team = Team(*launch())
    own = [k * team.ranks + team.rank for k, x in enumerate(impossible) if x]
    if found := [k for share in team.collect(own) for k in share]:
        warnings.warn(
            f"pairs that this model cannot produce are left empty ({len(found):,}, the first on "
            f"line {done + min(found) + 1}){cure}",
            stacklevel=2,
        )


def _chunk_line(chunks: list[tuple[str, str]]) -> str:
    from torchalign.lattice.alignment import visible

    return "\t".join(
        " ".join(visible(x) or "-" for x in side) for side in zip(*chunks, strict=True)
    )


def _edit_lines(alignments: list[Any], style: str | None) -> Iterator[str]:
    for alignment in alignments:
        if style == "links":
            yield format_links(alignment.links)
        elif style == "rows":
            yield f"{alignment}\n"
        else:
            yield "\t".join(map(" ".join, alignment.rows())) if alignment.operations else ""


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
    loaded = options.load(model, device, "score")
    if loaded.kind in ("ngram", "hmm"):
        if target is not None:
            raise InputError(f"a model of the kind {loaded.kind} scores the lines of one file")
        warn_if_tagged(data, "each line is scored as a sequence")
        lines = read_texts(data)
        with options.writing(output) as write:
            for block in in_blocks(() if launch().rank else lines):
                write(results.scores(loaded.score(block)))
        return
    with results.in_order(output) as write:
        for corpus in results.stream(loaded, data, target, limits):
            write(results.scores(loaded.score(corpus)))
