"""``torchalign decode``."""

import click

import torchalign as ta
from torchalign.cli import options
from torchalign.cli.command import TableCommand
from torchalign.data.formats.word_lists import read_word_list
from torchalign.errors import InputError


@click.command(cls=TableCommand)
@click.argument("model")
@click.argument("data", metavar="INPUT")
@click.option(
    "--nbest",
    type=click.IntRange(1, 1000),
    default=1,
    help="The most outputs to write for each input.",
)
@click.option("--lexicon", metavar="FILE", help="The allowed outputs: word<TAB>count, or words.")
@click.option(
    "--language-model",
    metavar="FILE",
    help="A model from train ngram: over words for a speller's context, or in place of --lexicon "
    "for an edit or chunk model.",
)
@click.option("--text", is_flag=True, help="INPUT is running text, to correct or to tag.")
@click.option("--keep-spaces", is_flag=True, help="Keep a speller from splitting or joining words.")
@click.option(
    "--labelled",
    is_flag=True,
    help="With an HMM, read and write a word on each line, as a tagger does.",
)
@options.output
@options.computes
def decode(
    model: str,
    data: str,
    nbest: int,
    lexicon: str | None,
    language_model: str | None,
    text: bool,
    keep_spaces: bool,
    labelled: bool,
    output: str | None,
    device: str,
) -> None:
    """Write input<TAB>output<TAB>log-probability for the first column of each line.

    An edit or chunk model runs backward: from what it learned to write, to what it read.
    An HMM reads whole lines, and its output is their states. A tagger writes word<TAB>tag, and
    keeps the blank lines.
    """
    loaded = options.load(model, device, "decode")
    priors = {"lexicon": lexicon, "language_model": language_model}
    flags = {"text": text, "keep_spaces": keep_spaces, "labelled": labelled}
    given = options.suited(loaded, model, nbest=nbest > 1 and nbest, **flags, **priors)
    if text and nbest > 1:
        raise InputError("--text writes one correction, so it does not go with --nbest")
    if lexicon is not None:
        given["lexicon"] = read_word_list(lexicon)
    if language_model is not None:
        given["language_model"] = ta.load(language_model)
    options.write_lines(loaded._decoded_lines(data, **given), output)
