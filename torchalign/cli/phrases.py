"""``phrases``."""

from collections.abc import Iterator
from typing import Any

import click

import torchalign as ta
from torchalign.cli import options, training
from torchalign.cli.command import TableCommand
from torchalign.data.formats.suffixes import promises_other
from torchalign.data.io.text import display_name
from torchalign.errors import InputError


@click.command(cls=TableCommand)
@click.argument("data", metavar="CORPUS")
@click.argument("target", required=False)
@options.output
@click.option("--terms", is_flag=True, help="Write a ranked glossary as TSV instead.")
@click.option(
    "--links",
    metavar="FILE",
    help="Use these links i-j, with a line for each line of the corpus.",
)
@click.option("--word-model", metavar="FILE", help="A saved word aligner, to find the links with.")
@click.option(
    "--longest", type=click.IntRange(1, 30), default=7, help="The most words of a phrase."
)
@click.option(
    "--min-count",
    type=click.IntRange(1),
    help="Leave out pairs that occur less often.  [default: 1, or 2 for --terms]",
)
@click.option(
    "--escape/--no-escape",
    default=True,
    help="Whether the table has & | < > ' \" [ ] escaped, as by Moses' tokenizer.",
)
@options.raw
@training.verbose_option
@click.option(
    "--memory",
    metavar="SIZE",
    help="The memory for the corpus and its phrases, such as 8G. The rest goes to scratch files.  "
    "[default: 128M]",
)
@options.scratch
@options.limits
@options.computes
def phrases(
    data: str,
    target: str | None,
    output: str | None,
    terms: bool,
    links: str | None,
    word_model: str | None,
    longest: int,
    min_count: int | None,
    escape: bool,
    raw: bool,
    verbose: bool,
    device: str,
    **given: Any,
) -> None:
    """Write a parallel corpus's phrase table in Moses' format, or a glossary of its terms.

    CORPUS holds lines of "source ||| target" or source<TAB>target, or only the sources if TARGET
    holds the targets. Without --links or --word-model, a word aligner is trained on it first.
    """
    from torchalign.data.corpus.link_table import LinkTable
    from torchalign.tasks.phrases.linked import pieces
    from torchalign.tasks.phrases.moses import moses_text
    from torchalign.tasks.phrases.terms import glossary

    kind = "a glossary is TSV" if terms else "a phrase table is in Moses' format"
    if promises_other(output, "tsv" if terms else "text"):
        raise InputError(
            f"cannot write {output}: {kind}. End the name in .{'tsv' if terms else 'txt'}"
        )
    if links is not None and word_model is not None:
        raise InputError("give either --links or --word-model")
    model = ta.WordAligner().to(device) if word_model is None else ta.load(word_model, device)
    if not isinstance(model, ta.WordAligner):
        raise InputError(f"{word_model} is of the kind {model.kind}: make one with train words")
    model = model._choosing(None, None, raw or None)
    units: Any = {"source_units": model.source_units, "target_units": model.target_units}
    corpus = ta.read_corpus(data, target, **units, **given)
    tables = _aligned(model, corpus, not word_model) if links is None else LinkTable.blocks(links)
    parts = pieces(corpus, tables, links and display_name(links))
    del model  # so that it is freed once it has aligned
    with training.reporting(data, verbose), options.writing(output) as write:
        if terms:
            write(glossary(corpus, parts, longest, min_count or 2))
        else:
            for lines in moses_text(corpus, parts, longest, min_count or 1, escape):
                write([lines])


def _aligned(model: Any, corpus: Any, train: bool) -> Iterator[Any]:
    blocks = model._fit_aligned(corpus) if train else model._aligned(corpus)
    yield from (block.links for block in blocks)
