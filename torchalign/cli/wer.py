"""``torchalign wer``."""

import json
import re
from collections.abc import Iterator
from typing import Any

import click

import torchalign as ta
from torchalign.cli import options
from torchalign.cli.command import TableCommand
from torchalign.data.formats.transcripts import FORMATS
from torchalign.data.formats.transcripts.matching import Transcripts, pair_transcripts
from torchalign.data.io.limits import MORE_CELLS, check_cells
from torchalign.errors import warn

COUNTS = "hits", "substitutions", "deletions", "insertions"


@click.command(cls=TableCommand)
@click.argument("reference", metavar="REF")
@click.argument("hypothesis", metavar="HYP")
@click.option("--units", type=options.UNITS, default="word", help="Count words, or characters.")
@click.option(
    "--input-format",
    "layout",
    type=click.Choice(FORMATS),
    help="The format of both files.  [default: guessed for each]",
)
@click.option(
    "--sclite",
    is_flag=True,
    help="Count as NIST's sclite does, with its weights, case folding and { a / b }.",
)
@click.option("--normalize", is_flag=True, help="Drop case and punctuation first.")
@click.option(
    "--show",
    type=click.Choice(["total", "utterances", "alignment"]),
    default="total",
    help="Show only the total, or each utterance's counts too, or also its alignment.",
)
@click.option(
    "--confusions",
    type=click.IntRange(0),
    default=0,
    help="List this many of the commonest errors.",
)
@click.option("--json", "as_json", is_flag=True, help="Write JSON, which has each utterance too.")
@options.exact_cells
@options.output
@options.computes
def wer(
    reference: str,
    hypothesis: str,
    units: str,
    layout: str | None,
    sclite: bool,
    normalize: bool,
    show: str,
    confusions: int,
    as_json: bool,
    max_cells: int,
    output: str | None,
    device: str,
) -> None:
    """Word or character error rate, with its substitutions, deletions and insertions."""
    from torchalign.tasks.normalization import lacks_spaces
    from torchalign.tasks.sclite import folded

    read = pair_transcripts(reference, hypothesis, layout, folded if sclite else str, sclite)
    for name, *pair in zip(read.ids, read.references, read.hypotheses, strict=True):
        if len(pair[0]) * len(pair[1]) > max_cells:
            n, m = (len(x.split() if units == "word" else x) for x in pair)
            check_cells(f"utterance {name}", n, m, max_cells, MORE_CELLS)
    if not sclite and any(re.search(r"\{[^{}]*/[^{}]*\}", x) for x in read.references):
        warn("alternations in braces are read as words; pass --sclite", stacklevel=1)
    if units == "word" and lacks_spaces(read.references):
        warn("the text has few spaces, so whole phrases count as words; pass --units char")
    found = ta.error_rate(
        read.references,
        read.hypotheses,
        units=units,
        sclite=sclite,
        normalize=normalize,
        device=device,
    )
    if not found.length:
        warn(f"no reference has a word, when read as {read.format}; see --input-format")
    align = show == "alignment"
    if as_json:
        report = {"units": units, **_report(read, found, align, confusions)}
        options.write_lines([json.dumps(report, ensure_ascii=False)], output)
        return
    with options.writing(output) as write:
        write(_utterances(read, found, align) if show != "total" else [])
        write(_confusions(found, confusions) if confusions else [])
        write([f"{'WER' if units == 'word' else 'CER'}\t{100 * found.rate:.2f}"])
        write(f"{name}\t{getattr(found, name)}" for name in ("errors", "length", *COUNTS[1:]))
        write([f"utterances\t{len(read.ids)}", f"format\t{read.format}"])


def _figures(counts: list[int]) -> dict[str, Any]:
    errors, length = sum(counts[1:]), sum(counts[:3])
    rate = {"rate": errors / max(length, 1), "errors": errors, "length": length}
    return rate | dict(zip(COUNTS, counts, strict=True))


def _report(read: Transcripts, found: Any, align: bool, confusions: int) -> dict[str, Any]:
    rows = [{"id": x, **_figures(y)} for x, y in zip(read.ids, found._counts.tolist(), strict=True)]
    for index, row in enumerate(rows if align else []):
        row["alignment"] = found.alignment(index).operations
    report = {"format": read.format, **_figures(found._counts.sum(0).tolist())}
    if confusions:
        report["confusions"] = [
            {"kind": kind, "reference": x, "hypothesis": y, "count": count}
            for (kind, x, y), count in found.confusions(confusions)
        ]
    return report | {"missing": read.missing, "extra": read.extra, "utterances": rows}


def _utterances(read: Transcripts, found: Any, align: bool) -> Iterator[str]:
    yield "\t".join(["id", "rate", "errors", "length", *COUNTS])
    for index, (name, counts) in enumerate(zip(read.ids, found._counts.tolist(), strict=True)):
        rate, *numbers = _figures(counts).values()
        yield "\t".join([name.replace("\t", " "), f"{100 * rate:.2f}", *map(str, numbers)])
        if align:
            yield from found.alignment(index).lines(100)
            yield ""
    yield from [""] * (not align)


def _confusions(found: Any, count: int) -> Iterator[str]:
    from torchalign.terminal import visible

    yield "count\terror\treference\thypothesis"
    for (kind, x, y), times in found.confusions(count):
        yield f"{times}\t{kind}\t{visible(x)}\t{visible(y)}"
    yield ""
