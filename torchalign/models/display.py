"""Pieces of what models write for the commands ``inspect`` and ``decode``."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from torchalign.data.formats.tables import read_texts
from torchalign.data.formats.tagged import read_tagged
from torchalign.data.io.blocks import in_blocks
from torchalign.terminal import visible

OVERVIEW_SYMBOLS = 30
"""How many of the commonest symbols `inspect` shows, if it is given none."""


class HeatMap(NamedTuple):
    probs: list[list[float]]
    rows: Sequence[str]
    columns: Sequence[str]
    legend: str


def row(label: str, ranked: Iterable[tuple[str, float]]) -> str:
    """A label, and symbols with their probabilities, with tabs between them."""
    return "\t".join([label, *(f"{visible(x)} {prob:.4f}" for x, prob in ranked)])


def tagged_lines(
    path: str, text: bool, tag: Callable[[list[list[str]]], Iterable[Sequence[str]]]
) -> Iterator[str]:
    """``word<TAB>tag`` for a file of words or, with ``text``, of sentences. Blank lines stay."""
    if text:
        sentences = ((line.split(), True) for line in read_texts(path))
    else:
        sentences = ((x.words, x.closed) for x in read_tagged(path, None))
    for block in in_blocks(sentences):
        for (words, closed), tags in zip(block, tag([x for x, _ in block]), strict=True):
            yield from [*map("{}\t{}".format, words, tags), *[""] * closed]
