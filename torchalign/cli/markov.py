"""Training HMMs and taggers."""

from typing import Any

import click

import torchalign as ta
from torchalign.cli import options, training
from torchalign.cli.command import TableCommand
from torchalign.cli.train import model_option, train
from torchalign.data.formats.tables import read_texts
from torchalign.data.formats.tagged import UNLABELLED, is_conllu, read_tagged, warn_if_tagged
from torchalign.data.io.limits import MAX_LINE
from torchalign.errors import InputError, warn
from torchalign.ranks import launch

MOST_STATES = 10_000


@train.command(cls=TableCommand)
@click.argument("data")
@model_option
@click.option(
    "--states",
    type=click.IntRange(1, MOST_STATES),
    help="Learn this many hidden states, without labels.",
)
@click.option("--labelled", is_flag=True, help="Count from symbol<TAB>state lines, or CoNLL-U.")
@click.option("--init", metavar="FILE", help="Go on from this HMM.")
@click.option(
    "--fixed",
    type=click.Choice(["start", "transition", "emission"]),
    multiple=True,
    help="A table of --init to leave as it is; may be repeated.",
)
@click.option(
    "--units",
    type=options.UNITS,
    help="Split lines into characters, or into words.  [default: word]",
)
@options.tagset
@click.option(
    "--smoothing",
    type=click.FloatRange(0),
    help="A number that is added to every count.  [default: 0.1 with --labelled, or 0]",
)
@click.option("--hard/--soft", help="Count only the best path of each sequence, or all paths.")
@click.option(
    "--restarts", type=click.IntRange(1), default=1, help="Keep the best of so many runs."
)
@click.option(
    "--seed", type=click.IntRange(0, 2**63 - 1), default=0, help="The seed of the random starts."
)
@click.option(
    "--keep",
    type=click.FloatRange(0),
    default=0.0,
    help="Keep the labelled counts of --init in training, with this weight.",
)
@training.loop_options(20, options.line_limits)
@options.shared
def hmm(
    data: str,
    output: str,
    states: int | None,
    labelled: bool,
    init: str | None,
    units: str | None,
    tagset: str,
    verbose: bool,
    device: str,
    **rest: Any,
) -> None:
    """A hidden Markov model, from a sequence on each line.

    Give one of --states, --labelled and --init.
    """
    from torchalign.data.corpus.reading import read_sequences

    if (states is not None) + labelled + (init is not None) != 1:
        raise InputError("give one of --states N, --labelled and --init MODEL")
    model = ta.HMM(states or 1, units=units or "word") if init is None else ta.load(init)
    if not isinstance(model, ta.HMM) or units not in (None, model.units):
        raise InputError(f"--init needs an HMM with the same units, but {init} is {model!r}")
    saving, reading = training.checkpointing(rest, output), training.reading(rest)
    if labelled:
        if reading["skip_bad_lines"] or reading["max_line"] != MAX_LINE:
            warn("--max-line and --skip-bad-lines have no effect with --labelled")
        sentences = [*read_tagged(data, tagset)]
        sequences: Any = [x.words for x in sentences]
        rest["labels"] = [x.tags for x in sentences]
        if (count := len({x for own in rest["labels"] for x in own})) > MOST_STATES:
            raise InputError(
                f"{data} has {count:,} distinct states, and the limit is {MOST_STATES:,}. If each "
                "comes before its symbol, pass --columns 2,1; or else use train tagger"
            )
        if units == "char" and any(len(word) > 1 for x in sequences for word in x):
            raise InputError(f"with --units char, each symbol in {data} must be one character")
    else:
        warn_if_tagged(data, UNLABELLED)
        sequences = read_sequences(data, model.units, **reading)
    with training.running(data, verbose, saving["checkpoint"]):
        model.to(device).fit(sequences, **saving, **rest)
        if not launch().rank:
            model.save(output)


@train.command(cls=TableCommand)
@click.argument("data")
@model_option
@options.tagset
@click.option("--segment", is_flag=True, help="Learn to split text, from lines with spaces.")
@options.computes
def tagger(data: str, output: str, tagset: str, segment: bool, device: str) -> None:
    """A tagger, from CoNLL-U or from word<TAB>tag lines with a blank one between sentences."""
    tagged = ([*zip(x.words, x.tags, strict=True)] for x in read_tagged(data, tagset))
    sentences: Any = tagged
    if segment and is_conllu(data):
        sentences = (x.words for x in read_tagged(data, None))
    elif segment:
        warn_if_tagged(data, "with --segment each line is a sentence")
        sentences = read_texts(data)
    with training.reporting(data, False):
        ta.Tagger(segment=segment).fit(sentences).save(output)
