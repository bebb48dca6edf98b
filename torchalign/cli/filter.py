"""``filter``."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import click

import torchalign as ta
from torchalign.cli import options, training
from torchalign.cli.command import TableCommand
from torchalign.data.formats import subsets
from torchalign.data.formats.structured import reading
from torchalign.data.formats.suffixes import SUFFIXES, promises_other, suffix_of
from torchalign.data.io.layout import PathLike, origin_of
from torchalign.data.io.limits import Limits
from torchalign.data.io.text import display_name
from torchalign.errors import InputError
from torchalign.ranks import launch


@click.command("filter", cls=TableCommand)
@click.argument("data", metavar="CORPUS")
@click.argument("target", required=False)
@options.output
@options.file_option("--target-output", help="Write the kept lines of TARGET here.")
@options.file_option(
    "--rejected", help="Write the rejected lines here, as number<TAB>reason<TAB>text."
)
@options.raw
@training.memory_options
@options.limits
@options.computes
def filter_corpus(
    data: str,
    target: str | None,
    output: str | None,
    target_output: str | None,
    rejected: str | None,
    raw: bool,
    device: str,
    **given: Any,
) -> None:
    """Keep the translations of a parallel corpus, as their lines came.

    CORPUS holds lines of "source ||| target" or source<TAB>target, or only the sources if TARGET
    holds the targets. Copies, unrelated sentences, and pairs with missing or extra text are
    rejected. What a translation looks like is learnt from the corpus itself.
    """
    from torchalign.tasks.filtering.verdicts import Verdict, judge

    outputs = [output or "-", *([] if target_output is None else [target_output])]
    _check_outputs(target, outputs, rejected)
    limits, side = Limits(given["max_line"]), target is not None
    reasons = [x.name.lower().replace("_", " ") for x in Verdict]
    reasons[Verdict.BLANK] += " or bad line" * given["skip_bad_lines"]
    with ExitStack() as stack:
        named = [data] if target is None else [data, target]
        paths: list[Any] = [
            stack.enter_context(subsets.rereadable(x, given["scratch"])) for x in named
        ]
        corpus = training.read(ta.WordAligner(raw=raw), paths[0], paths[1] if side else None, given)
        for path, result in zip(paths, outputs, strict=True):
            if suffix_of(result) != suffix_of(origin_of(path)):
                what = f"the kept lines keep the format of {display_name(path)}"
                _check_suffix(result, _format(path, side, limits), what)
        verdicts = judge(corpus, device).tobytes()
        if rejected is not None:
            write = stack.enter_context(options.writing(rejected))
            write(_rejections(paths, verdicts, reasons, limits))
        for path, result in zip(paths, outputs, strict=True):
            subsets.write_subset(path, result, (not x for x in verdicts), side=side, limits=limits)
    counts = Counter(verdicts)
    summary = f"Kept {counts.pop(Verdict.KEPT, 0):,} of {len(verdicts):,} pairs."
    listed = ", ".join(f"{reasons[k]} {count:,}" for k, count in counts.most_common())
    click.echo(summary + f" Rejected: {listed}." * bool(counts), err=True)


def _rejections(
    paths: Sequence[PathLike], verdicts: bytes, reasons: list[str], limits: Limits
) -> Iterator[str]:
    files = (subsets.records(x, side=len(paths) > 1, limits=limits) for x in paths)
    for verdict, *records in zip(verdicts, *files, strict=False):  # write_subset checks the number
        if verdict:
            yield "\t".join([str(records[0][0]), reasons[verdict], *(x for _, x in records)])


def _check_outputs(target: str | None, outputs: list[str], rejected: str | None) -> None:
    if launch().ranks > 1:
        raise InputError("filter runs in one process: start it without torchrun")
    if target is not None and len(outputs) < 2:
        raise InputError(
            "two input files need two outputs: give --target-output FILE for the targets"
        )
    if target is None and len(outputs) > 1:
        raise InputError("--target-output is for a corpus in two files")
    if [*outputs, rejected].count("-") > 1:
        raise InputError("two results would be written to standard output: give -o FILE")
    if rejected is not None:
        _check_suffix(rejected, "tsv", "the rejected lines are written with tabs")


def _format(path: PathLike, side: bool, limits: Limits) -> str:
    if kind := reading.opened(path, side)[0]:
        return kind
    texts = (x for _, x in subsets.records(path, side=side, limits=limits))
    first = next((x for x in texts if x.strip()), "")
    return "tsv" if side else "text" if "|||" in first else "tsv" if "\t" in first else "csv"


def _check_suffix(path: str, kind: str, what: str) -> None:
    if promises_other(path, kind):
        raise InputError(f"cannot write {path}: {what}. End the name in .{SUFFIXES[kind][0]}")
