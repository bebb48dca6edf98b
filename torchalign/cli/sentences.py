"""``torchalign sentence-align``."""

import math
import os
from collections.abc import Iterable
from itertools import repeat
from pathlib import Path
from typing import Any

import click

import torchalign as ta
from torchalign.cli import options
from torchalign.cli.command import TableCommand
from torchalign.data.formats.beads import read_documents
from torchalign.data.formats.suffixes import suffix_of
from torchalign.data.formats.tables import TEXT, read_rows, read_texts
from torchalign.data.io.output import check_writable
from torchalign.data.io.text import display_name, read_lines
from torchalign.errors import InputError, warn
from torchalign.tasks.sentences.file_names import language_of, paired_documents

SUFFIXES = {x: f".{x}" for x in ("beads", "tsv", "csv", "jsonl", "corpus", "tmx", "html")}
NOT_WRITTEN = ".xlf", ".xliff", ".xml", ".json", ".xlsx", ".xls", ".ods", ".parquet", ".docx", ".po"


@click.command("sentence-align", cls=TableCommand)
@click.argument("files", metavar="SRC TGT [SRC TGT]...", nargs=-1, required=True)
@click.option(
    "--raw",
    is_flag=True,
    help="Split the text into sentences first. Beads then number those, not lines.",
)
@click.option(
    "--method",
    type=click.Choice(["words", "gale-church", "length"]),
    default="words",
    help="words weighs lengths and translations; gale-church only lengths; length pairs as much "
    "text as it can.",
)
@click.option(
    "--longest",
    type=click.IntRange(1, 12),
    default=5,
    help="The most lines that may go with one line.",
)
@click.option("--dictionary", metavar="FILE", help="Lines of source<TAB>target words or phrases.")
@click.option(
    "--word-model", metavar="FILE", help="A saved word model, from SRC's language to TGT's."
)
@click.option("--embeddings", metavar="NAME", help="A sentence-transformers model, or its folder.")
@click.option(
    "--fixed",
    metavar="FILE",
    multiple=True,
    help="A file of beads to keep as they are. Give one for each pair of documents.",
)
@click.option(
    "--threshold",
    type=click.FloatRange(0, 1),
    default=0.0,
    help="Leave out beads whose confidence is lower than this.",
)
@click.option(
    "--format",
    "style",
    type=click.Choice([*SUFFIXES]),
    help="What to write. corpus means lines of source ||| target.  [default: by the suffix of "
    "-o, or beads]",
)
@click.option(
    "--probabilities",
    "confidence",
    is_flag=True,
    help="Add each bead's confidence to beads, TSV or CSV.",
)
@click.option(
    "--languages",
    nargs=2,
    metavar="SRC TGT",
    help="The two language codes, for --raw, TMX and HTML.  [default: the files' suffixes]",
)
@options.output
@click.option("--output-dir", metavar="FOLDER", help="Write a file for each pair, named as SRC.")
@options.computes
def sentence_align(
    files: tuple[str, ...],
    raw: bool,
    dictionary: str | None,
    word_model: str | None,
    fixed: tuple[str, ...],
    threshold: float,
    style: str | None,
    confidence: bool,
    languages: tuple[str, str] | None,
    output: str | None,
    output_dir: str | None,
    **settings: Any,
) -> None:
    """Find which lines of two documents translate each other.

    Each has a sentence on a line or, with --raw, paragraphs. Several pairs of documents share what
    is learned. SRC and TGT may be folders, whose files are paired by name.
    """
    from torchalign.tasks.sentences.formats import Aligned
    from torchalign.tasks.sentences.splitting import split_sentences

    if len(files) % 2:
        raise InputError("give the documents in pairs, each followed by its translation")
    if math.isnan(threshold):
        raise InputError("give a number as the threshold")
    style, files = style or _style(output or ""), paired_documents(files)
    outputs = _outputs(files, [*files, *fixed, dictionary, word_model], output, output_dir, style)
    codes = [*languages * (len(files) // 2)] if languages else [*map(language_of, files)]
    lines: list[Any] = [
        split_sentences(_text(path), code) if raw else [*read_texts(path)]
        for path, code in zip(files, codes, strict=True)
    ]
    found = ta.align_sentences(
        lines[::2],
        lines[1::2],
        dictionary=dictionary,
        word_model=None if word_model is None else ta.load(word_model),
        fixed=[y for x in fixed for y in read_documents(x)] or None,
        **settings,
    )
    names = [*map(display_name, files)]
    sure = ([x for x in beads if x.confidence >= threshold] for beads in found)
    parts = (zip(x[::2], x[1::2], strict=True) for x in (names, lines, codes))
    documents = [*map(Aligned, *parts, sure, repeat(raw))]
    if dropped := sum(map(len, found)) - sum(len(x.beads) for x in documents):
        warn(f"beads below the threshold are left out ({dropped:,})", stacklevel=1)
    if style == "tmx" and "und" in codes:
        warn("the languages are unknown, and are written as und; give --languages", stacklevel=1)
    for k, path in enumerate(outputs):
        own = documents if output_dir is None else documents[k : k + 1]
        options.write_lines(_formatted(own, style, confidence), path)


def _text(path: str) -> str:
    """A line that is skipped becomes spaces, so that offsets still count from the file's start."""
    lines = [*read_lines(path)]
    rows = dict(read_rows(path, TEXT, iter([lines])))
    return "\n".join(rows.get(k, " " * len(x)) for k, x in enumerate(lines, 1))


def _style(output: str) -> str:
    suffix = f".{suffix_of(output)}"
    if suffix in NOT_WRITTEN:
        offered = ", ".join(SUFFIXES.values())
        raise InputError(f"{suffix} is not written: end the name in {offered}, or give --format")
    styles = {x: name for name, x in SUFFIXES.items()} | {".htm": "html", ".ndjson": "jsonl"}
    return styles.get(suffix, "beads")


def _outputs(
    files: tuple[str, ...], inputs: list[Any], output: str | None, folder: str | None, style: str
) -> list[Any]:
    if folder is None:
        if output and os.path.realpath(output) in {os.path.realpath(x) for x in files}:
            raise InputError(f"the result would overwrite its input, {output}: name another file")
        return [output]
    if output is not None:
        raise InputError("give -o or --output-dir, not both")
    names = [Path(x).stem for x in files[::2]]
    if len({*names}) < len(names):  # then their folders tell them apart
        whole = [Path(os.path.abspath(x)).with_suffix("") for x in files[::2]]
        common = os.path.commonpath([x.parent for x in whole])
        names = [str(x.relative_to(common)) for x in whole]
    paths = [os.path.join(folder, name + SUFFIXES[style]) for name in names]
    taken = {os.path.realpath(x) for x in inputs if x}
    for path in paths:
        check_writable(path)
        if os.path.realpath(path) in taken:
            raise InputError(f"{path} would be written twice, or over an input: rename a file")
        taken.add(os.path.realpath(path))
    return paths


def _formatted(documents: list[Any], style: str, confidence: bool) -> Iterable[str]:
    from torchalign.tasks.sentences import formats, html_page

    rows = {
        "beads": formats.as_beads,
        "tsv": formats.as_table,
        "csv": formats.as_csv,
        "jsonl": formats.as_json_lines,
    }
    if write := rows.get(style):
        return write(documents, confidence)
    if style == "corpus":
        return formats.as_corpus(documents)
    return (formats.as_tmx if style == "tmx" else html_page.as_page)(documents)
