"""Training the models of strings."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import click

import torchalign as ta
from torchalign.cli import options, training
from torchalign.cli.command import TableCommand
from torchalign.cli.train import fit, model_option, train, trains
from torchalign.data.formats import ipa
from torchalign.data.formats.lexicons import read_pronunciations, read_typos
from torchalign.data.formats.pairs import TAB, read_pairs
from torchalign.data.formats.tables import read_texts
from torchalign.errors import InputError
from torchalign.ranks import launch


@trains(iterations=20)
@click.option(
    "--shapes",
    default="1:1,1:0,2:1,1:2",
    help="How many input and output symbols a chunk may have.",
)
@click.option("--conditional/--joint", help="Learn p(output | input), or p(input, output).")
@click.option(
    "--penalty",
    type=click.FloatRange(0),
    default=1.0,
    help="A higher penalty gives shorter chunks.",
)
@options.pair_units
def chunks(shapes: str, **given: Any) -> None:
    """Many-to-many alignment, from lines of input<TAB>output."""
    sizes = [shape.split(":") for shape in shapes.split(",")]
    if not all(len(x) == 2 and "".join(x).strip().isdecimal() and all(x) for x in sizes):
        raise InputError(f"--shapes looks like 1:1,2:1, got {shapes!r}")
    names = "conditional", "penalty", "source_units", "target_units"
    fit(
        ta.ChunkModel([(int(a), int(b)) for a, b in sizes], **{x: given.pop(x) for x in names}),
        **given,
    )


def _with_ngrams(order: int) -> Any:
    return options.together(
        train.command(cls=TableCommand),
        click.argument("data"),
        model_option,
        click.option(
            "--order", type=click.IntRange(1), default=order, help="The length of the n-grams."
        ),
    )


_transducer_options = options.together(
    _with_ngrams(order=9),
    click.option(
        "--iterations",
        type=click.IntRange(0),
        default=10,
        help="The most iterations of EM for aligning the pairs.",
    ),
    training.tolerance_option(1e-4),
    training.verbose_option,
    click.option("--neural", is_flag=True, help="Add a network: more accurate, and slow to train."),
    click.option(
        "--width",
        type=click.IntRange(2, 4096),
        help="The size of the network's layers.  [default: from 128 for little data to 192]",
    ),
    click.option(
        "--epochs",
        type=click.IntRange(1),
        help="The network's most passes over the data.  [default: from 60 for little data to 12]",
    ),
    training.checkpoint_options("epoch"),
    partial(options.shared, flag="neural"),
)


@_transducer_options
def g2p(data: str, **given: Any) -> None:
    """Pronunciation, from lines of a word, a tab or spaces, and its phones."""
    _fit_transducer(data, lambda: read_pronunciations(data), "word", **given)


@_transducer_options
def translit(data: str, **given: Any) -> None:
    """Transliteration, from lines of input<TAB>output."""

    def read() -> Iterator[tuple[str, str]]:
        return ((x, z) for x, y in read_pairs(data, prefer=TAB) for z in _alternatives(y))

    _fit_transducer(data, read, "char", **given)


def _fit_transducer(
    data: str,
    read: Callable[[], Iterable[Any]],
    units: str,
    output: str,
    device: str,
    verbose: bool,
    **given: Any,
) -> None:
    from torchalign.process_group import ProcessGroup

    settings = {name: given.pop(name) for name in ("order", "neural", "width")}
    model = ta.Transducer(target_units=units, **settings)
    if not model.neural:  # the tables take seconds, and keep no checkpoint
        del given["no_checkpoint"]
        with training.reporting(data, verbose):
            model.fit(read(), **given).save(output)
        return
    saving = training.checkpointing(given, output)
    with training.running(data, verbose, saving["checkpoint"]):
        model.to(device)._fit(read(), ProcessGroup(*launch()), **saving, **given)
        if not launch().rank:
            model.save(output)


def _alternatives(output: str) -> list[str]:
    """``/a/, /b/`` is two outputs. Each keeps its slashes, as a line with one does."""
    found = ipa.enclosed(output)
    return [f"{output[0]}{x}{output[-1]}" for x in found] if len(found) > 1 else [output]


@_with_ngrams(order=3)
@options.computes
@click.option(
    "--units",
    type=options.UNITS,
    default="word",
    help="Split lines into characters, or into words.",
)
@click.option("--from-arpa", is_flag=True, help="DATA is a model in the ARPA format.")
@options.file_option("--save-arpa", "arpa", help="Also write the model in the ARPA format.")
def ngram(
    data: str, output: str, order: int, units: str, from_arpa: bool, arpa: str | None, device: str
) -> None:
    """An n-gram model, from a sequence on each line. Blank lines are passed over."""
    with training.reporting(data, False):
        if from_arpa:
            model = ta.NGramModel.from_arpa(data, units=units)
        else:
            model = ta.NGramModel(order, units=units).fit(x for x in read_texts(data) if x.strip())
    if arpa is not None:
        model.to_arpa(arpa)
    model.save(output)


@train.command(cls=TableCommand)
@click.argument("data", required=False)
@model_option
@click.option("--lexicon", metavar="FILE", help="The right words: word<TAB>count, or words alone.")
@click.option("--text", is_flag=True, help="DATA is text, even if its first line has a tab.")
@click.option(
    "--iterations",
    type=click.IntRange(0),
    default=4,
    help="The most iterations of EM, which runs only if DATA has no pairs.",
)
@training.tolerance_option(1e-3)
@training.verbose_option
@options.computes
def speller(
    data: str | None,
    output: str,
    lexicon: str | None,
    text: bool,
    verbose: bool,
    device: str,
    **loop: Any,
) -> None:
    """A spelling corrector, from lines of typo<TAB>correction, bare typos or raw text.

    Without DATA it has only the word list. Without --lexicon, the words come from DATA.
    """
    if data is None and lexicon is None:
        raise InputError("a speller needs DATA, --lexicon FILE, or both")
    model = ta.Speller(lexicon)
    if data is not None:
        with training.reporting(data, verbose):
            model.fit(read_texts(data) if text else read_typos(data), **loop)
    model.save(output)
