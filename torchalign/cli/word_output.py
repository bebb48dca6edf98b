"""What a word aligner writes, for ``word-align`` and ``align``, and the options that choose it."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import click

import torchalign as ta
from torchalign.cli import options
from torchalign.cli.links import METHODS
from torchalign.cli.options import file_option
from torchalign.cli.results import in_order, scores
from torchalign.data.formats.links import format_a3, format_record
from torchalign.data.formats.suffixes import promises_other, suffix_of
from torchalign.errors import InputError, warn
from torchalign.ranks import launch

ENCODED_PAIRS = 2048


def symmetrize_option(default: str) -> Callable[[Any], Any]:
    choices = ["posterior", "forward", "reverse", *METHODS]
    help = f"How links are chosen: {', '.join(choices)}.  [default: {default}]"
    return click.option("--symmetrize", type=click.Choice(choices), metavar="METHOD", help=help)


dictionary_options = options.together(
    file_option("--save-dictionary", help="Also write the word translations, as TSV."),
    click.option(
        "--counts",
        is_flag=True,
        help="End each saved translation with how often its words were linked.",
    ),
)
word_options = options.together(
    click.option(
        "--embeddings",
        metavar="NAME",
        help="Also use a multilingual text encoder: its name on the hub, or its folder.",
    ),
    click.option("--probabilities", is_flag=True, help="Write links as i-j:probability."),
    file_option("--scores", help="Also write a score for each pair; higher for translations."),
    file_option("--plot", help="Also draw one pair's links."),
    click.option(
        "--line",
        type=click.IntRange(1),
        default=1,
        help="The line of the pair that --plot draws, from 1.",
    ),
)


def link_style(style: str | None, probabilities: bool, output: str | None) -> str:
    """Unless a format was named, an output's name may ask for JSON lines."""
    if style is None and suffix_of(output) in ("jsonl", "ndjson"):
        style = "jsonl"
    elif style is None and promises_other(output, "tsv"):
        warn(f"{output} gets lines of links i-j, whatever its name says; see --format")
    if style == "a3" and probabilities:
        raise InputError("--format a3 cannot hold --probabilities")
    return "probabilities" if probabilities and style != "jsonl" else style or "links"


def aligned(model: Any, corpus: Any) -> tuple[Any, Iterator[Any]]:
    """A part for `write_words`.

    An encoder takes hours over a usual block. Short ones let lines appear as it goes, and keep a
    rank from waiting for the others until it times out.
    """
    if model._encoder is not None:
        pairs, step = corpus.whole.pairs, ENCODED_PAIRS * corpus.shard.ranks
        corpus = replace(
            corpus, whole=replace(corpus.whole, bounds=[*range(0, pairs, step), pairs])
        )
    return corpus, model._aligned(corpus)


def write_words(
    model: Any,
    parts: Iterable[tuple[Any, Iterator[Any]]],
    picture: "Picture",
    output: str | None,
    style: str,
    scores_path: str | None,
) -> None:
    """``parts`` are the file's consecutive corpora, each with the results of its blocks."""
    from torchalign.process_group import ProcessGroup

    done = unexplained = 0
    with ExitStack() as stack:
        write = stack.enter_context(in_order(output))
        write_scores = stack.enter_context(in_order(scores_path)) if scores_path else None
        for corpus, blocks in parts:
            picture.look_in(corpus)
            for first, block in zip(corpus.whole.bounds[:-1], blocks, strict=True):
                if style == "a3":
                    write(_a3(corpus, block, first, done, model._settings.shown), first)
                elif style == "jsonl":
                    write(_records(corpus, block, first), first)
                else:
                    write(block.links.lines(".3f" if style == "probabilities" else None), first)
                if write_scores:
                    write_scores(scores(block.scores), first)
            done, unexplained = done + corpus.whole.pairs, unexplained + model._unexplained(corpus)
        model._warn_of_unexplained(sum(ProcessGroup(*launch()).collect(unexplained)))
        picture.draw(model)


def _a3(corpus: Any, block: Any, first: int, done: int, direction: str) -> Iterator[str]:
    (rank, ranks), step = corpus.shard, -1 if direction == "reverse" else 1
    pairs = zip(block.links.lists(), block.logs.tolist(), strict=True)
    for k, (links, log) in enumerate(pairs, corpus.shard.before(first)):
        inputs, outputs = (corpus.source.symbols(k), corpus.target.symbols(k))[::step]
        number = done + k * ranks + rank + 1
        yield format_a3(
            number,
            inputs,
            outputs,
            [x[::step] for x in links],
            log if inputs and outputs else -math.inf,
        )


def _records(corpus: Any, block: Any, first: int) -> Iterator[str]:
    for k, links in enumerate(block.links.lists(True), corpus.shard.before(first)):
        texts = corpus.text(0, k), corpus.text(1, k)
        yield format_record(texts, (corpus.source.symbols(k), corpus.target.symbols(k)), links)


def write_dictionary(model: Any, path: str | None, counts: bool) -> None:
    if path is not None and not launch().rank:
        if promises_other(path, "tsv"):
            warn(f"{path} gets lines with tabs, whatever its name says")
        entries = model.dictionary(counts=counts)
        lines = ("\t".join([e, f, *(f"{x:.6g}" for x in rest)]) for e, f, *rest in entries)
        options.write_lines(lines, path)
    elif counts and path is None:
        warn("--counts has no effect without --save-dictionary")


class Picture:
    """Finds the pair that ``--plot`` is to draw."""

    def __init__(self, path: str | None, line: int) -> None:
        self._path, self._line, self._seen, self._pair = path, line, 0, None
        if path is not None:
            from torchalign.tasks.pictures import check_picture

            check_picture(path)
        elif line > 1:
            warn("--line has no effect without --plot")

    def look_in(self, corpus: Any) -> None:
        from torchalign.process_group import ProcessGroup

        number, (rank, ranks) = self._line - 1 - self._seen, corpus.shard
        self._seen += corpus.whole.pairs
        if self._path is not None and 0 <= number < corpus.whole.pairs:
            sides = (corpus.source, corpus.target) if number % ranks == rank else ()
            own = [side.symbols(number // ranks) for side in sides]
            self._pair = ProcessGroup(rank, ranks).collect(own)[number % ranks]
            if not all(self._pair):
                raise InputError(f"line {self._line:,} has an empty side: draw another --line")

    def require(self) -> None:
        if self._path is not None and self._pair is None:
            raise InputError(f"--line is {self._line:,}, but the corpus has {self._seen:,} lines")

    def draw(self, model: Any) -> None:
        from torchalign.tasks.pictures import save_figure

        self.require()
        if self._path is not None and self._pair is not None and not launch().rank:
            save_figure(ta.plot_links(model, *self._pair), self._path)
