"""``torchalign decode``."""

from collections.abc import Iterator
from typing import Any

import click

import torchalign as ta
from torchalign.cli import markov, options
from torchalign.cli.command import TableCommand
from torchalign.data.blocks import in_blocks
from torchalign.data.lexicons import first_column, read_word_list
from torchalign.data.tables import read_texts
from torchalign.data.tagged import read_tagged, warn_if_tagged
from torchalign.errors import InputError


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
        options.write_lines(_states(loaded, data, text, labelled), output)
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
        for block in in_blocks(inputs):
            if text:
                write([loaded.correct("\n".join(block), **priors)])
                continue
            found = zip(block, loaded.decode(block, nbest, **priors), strict=True)
            write(
                f"{x}\t{y}\t{round(log, 4) + 0.0:.4f}" for x, ranked in found for y, log in ranked
            )


def _states(model: Any, data: str, text: bool, labelled: bool) -> Iterator[str]:
    if model.kind == "hmm" and not labelled:
        warn_if_tagged(data, markov.UNLABELLED)
        for lines in in_blocks(read_texts(data)):
            for line, (states, log) in zip(lines, model.decode(lines), strict=True):
                yield "\t".join([line.replace("\t", " "), " ".join(states), f"{log + 0.0:.4f}"])
    elif model.kind == "tagger" and model.segment:
        yield from (
            " ".join(x) for lines in in_blocks(read_texts(data)) for x in model.decode(lines)
        )
    elif text:
        yield from _tagged(model, ((x.split(), True) for x in read_texts(data)))
    else:
        yield from _tagged(model, ((x.words, x.closed) for x in read_tagged(data, None)))


def _tagged(model: Any, sentences: Iterator[tuple[list[str], bool]]) -> Iterator[str]:
    """Each sentence comes with whether a blank line follows it."""
    for block in in_blocks(sentences):
        found = model.decode(words for words, _ in block)
        for (words, closed), tags in zip(block, found, strict=True):
            own = (tags[0] or ["_"] * len(words)) if model.kind == "hmm" else tags
            yield from [*map("{}\t{}".format, words, own), *[""] * closed]
