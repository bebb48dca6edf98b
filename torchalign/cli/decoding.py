"""Training the models of strings, and ``decode``."""

from itertools import islice
from typing import Any

import click

import torchalign as ta
from torchalign.cli import markov, options, training
from torchalign.cli.command import TableCommand, writable
from torchalign.cli.train import fit, model_option, train, trains
from torchalign.data.lexicons import first_column, read_pronunciations, read_typos, read_word_list
from torchalign.data.pairs import TAB, read_pairs
from torchalign.data.tables import read_texts
from torchalign.errors import InputError

BLOCK_LINES = 1 << 16


@trains(iterations=20)
@click.option("--shapes", default="1:1,1:0,2:1,1:2", help="The symbols in each side of a chunk.")
@click.option("--conditional/--joint", help="Learn p(output | input), or p(input, output).")
@click.option("--penalty", type=click.FloatRange(0), default=1.0, help="Against long chunks.")
@click.option(
    "--source-units", type=options.UNITS, default="char", help="What an input is made of."
)
@click.option(
    "--target-units", type=options.UNITS, default="char", help="What an output is made of."
)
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


def _in_one_process(order: int) -> Any:
    return options.together(
        train.command(cls=TableCommand),
        click.argument("data"),
        model_option,
        click.option("--order", type=click.IntRange(1), default=order, help="Of the n-grams."),
        options.computes,
    )


_aligning = options.together(
    click.option("--iterations", type=click.IntRange(0), default=10, help="The most for aligning."),
    training.verbose_option,
)


@_in_one_process(order=9)
@_aligning
def g2p(data: str, output: str, order: int, iterations: int, verbose: bool, device: str) -> None:
    """Pronunciation, from lines of a word, a tab or spaces, and its phones."""
    with training.reporting(data, verbose):
        ta.Transducer(order=order).fit(read_pronunciations(data), iterations).save(output)


@_in_one_process(order=9)
@_aligning
def translit(
    data: str, output: str, order: int, iterations: int, verbose: bool, device: str
) -> None:
    """Transliteration, from lines of input<TAB>output."""
    model = ta.Transducer(order=order, target_units="char")
    with training.reporting(data, verbose):
        model.fit(read_pairs(data, prefer=TAB), iterations).save(output)


@_in_one_process(order=3)
@click.option("--units", type=options.UNITS, default="word", help="What a line is made of.")
@click.option("--from-arpa", is_flag=True, help="DATA is a model in the ARPA format.")
@click.option(
    "--save-arpa", "arpa", metavar="FILE", callback=writable, help="Also write that format."
)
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
@click.option("--iterations", type=click.IntRange(0), default=4, help="The most, given no pairs.")
@training.verbose_option
@options.computes
def speller(
    data: str | None,
    output: str,
    lexicon: str | None,
    text: bool,
    iterations: int,
    verbose: bool,
    device: str,
) -> None:
    """A spelling corrector, from lines of typo<TAB>correction, bare typos or raw text.

    Without DATA it has only the word list. Without --lexicon, the words come from DATA.
    """
    if data is None and lexicon is None:
        raise InputError("a speller needs DATA, --lexicon FILE, or both")
    model = ta.Speller(None if lexicon is None else read_word_list(lexicon))
    if data is not None:
        with training.reporting(data, verbose):
            model.fit(read_texts(data) if text else read_typos(data), iterations)
    model.save(output)


@click.command(cls=TableCommand)
@click.argument("model")
@click.argument("data", metavar="INPUT")
@click.option("--nbest", type=click.IntRange(1, 1000), default=1, help="The most for each input.")
@click.option("--lexicon", metavar="FILE", help="The allowed outputs: word<TAB>count, or words.")
@click.option(
    "--language-model",
    metavar="FILE",
    help="A model from train ngram: over words for a speller's context, or in place of --lexicon "
    "for an edit or chunk model.",
)
@click.option("--text", is_flag=True, help="INPUT is running text, to correct or to tag.")
@click.option("--labelled", is_flag=True, help="An HMM reads and writes as a tagger does.")
@options.output
@options.computes
def decode(
    model: str,
    data: str,
    nbest: int,
    lexicon: str | None,
    language_model: str | None,
    text: bool,
    labelled: bool,
    output: str | None,
    device: str,
) -> None:
    """Write input<TAB>output<TAB>log-probability for the first column of each line.

    An edit or chunk model runs backward: from what it learned to write, to what it read.
    An HMM reads whole lines, and its output is their states. A tagger writes word<TAB>tag, and
    keeps the blank lines.
    """
    loaded, priors = options.load(model, device, "decode"), {}
    if text and loaded.kind not in ("speller", "tagger"):
        raise InputError(
            f"{model} is a model of the kind {loaded.kind}, which cannot correct or tag text"
        )
    if labelled and loaded.kind != "hmm":
        raise InputError(f"--labelled is for an HMM, but {model} is of the kind {loaded.kind}")
    if loaded.kind in ("hmm", "tagger"):
        if nbest > 1 or lexicon or language_model:
            raise InputError(
                f"--nbest, --lexicon and --language-model are not for {model}'s kind, {loaded.kind}"
            )
        options.write_lines(markov.decoded(loaded, data, text, labelled), output)
        return
    if text and nbest > 1:
        raise InputError("--text writes one correction, so it does not go with --nbest")
    if lexicon is not None:
        priors["lexicon"] = read_word_list(lexicon)
    if language_model is not None:
        if loaded.kind == "transducer":
            raise InputError(f"--language-model is not for a transducer, which {model} is")
        priors["language_model"] = ta.load(language_model)
    inputs = read_texts(data) if text else first_column(data)
    with options.writing(output) as write:
        while block := [*islice(inputs, BLOCK_LINES)]:
            if text:
                write([loaded.correct("\n".join(block), **priors)])
                continue
            found = zip(block, loaded.decode(block, nbest, **priors), strict=True)
            write(
                f"{x}\t{y}\t{round(log, 4) + 0.0:.4f}" for x, ranked in found for y, log in ranked
            )
