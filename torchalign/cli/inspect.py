"""``torchalign inspect``."""

import unicodedata

import click

import torchalign as ta
from torchalign.cli import options, word_output
from torchalign.cli.command import Command


@click.command(cls=Command)
@click.argument("model")
@click.argument("symbols", nargs=-1, metavar="[SYMBOL]...")
@click.option("--top", type=click.IntRange(1), default=5, help="Entries to show for each symbol.")
@options.file_option("--plot", help="Also draw the entries, to this picture file.")
@word_output.dictionary_options
@options.output
@options.computes
def inspect(
    model: str,
    symbols: tuple[str, ...],
    top: int,
    plot: str | None,
    save_dictionary: str | None,
    counts: bool,
    output: str | None,
    device: str,
) -> None:
    """Show a model's settings and its likeliest table entries.

    Given source symbols, show only theirs. The empty one is <eps>, or <null> in a word model.
    For an HMM, name states.
    """
    from torchalign.tasks.pictures import draw_table

    loaded = ta.load(model, device)
    symbols = tuple(map(_typed, symbols))
    options.suited(loaded, model, save_dictionary=save_dictionary)
    word_output.write_dictionary(loaded, save_dictionary, counts)
    if plot is not None:
        draw_table(loaded, symbols, top, plot)
    overview = () if symbols else loaded._overview()
    options.write_lines([*overview, *loaded._table_lines(symbols, top)], output)


def _typed(argument: str) -> str:
    """As a file would hold it. What the locale could not decode is read as UTF-8."""
    text = argument.encode(errors="surrogateescape").decode(errors="replace")
    return unicodedata.normalize("NFC", text) if text != argument else argument
