"""A phrase table as Moses writes it."""

import re
from collections.abc import Iterable, Iterator, Sequence

from torchalign.data.corpus.encoded import Corpus
from torchalign.errors import InputError, option, warn
from torchalign.kernels import load
from torchalign.tasks.phrases.linked import Piece
from torchalign.tasks.phrases.table import Extractor, scored

ESCAPES = {
    "&": "&amp;",
    "|": "&#124;",
    "<": "&lt;",
    ">": "&gt;",
    "'": "&apos;",
    '"': "&quot;",
    "[": "&#91;",
    "]": "&#93;",
}
"""Those of Moses' tokenizer."""


def moses_text(
    corpus: Corpus, parts: Iterable[Piece], longest: int, least: int, escape: bool
) -> Iterator[str]:
    """Several lines at a time, without the last newline, in the order of ``LC_ALL=C sort``."""
    sides = corpus.source.vocabulary.symbols, corpus.target.vocabulary.symbols
    text = " ".join([*sides[0], *sides[1]])
    if escape and (found := re.search("|".join(ESCAPES.values()), text)):
        warn(
            f"the corpus has {found[0]}, whose & is escaped again. If Moses' tokenizer has "
            f"escaped it already, pass {option('escape', False)}"
        )
    if not escape and "|||" in text:
        raise InputError("the corpus has ||| within a sentence, so its words must be escaped")
    words = [_spelt(x, escape) for x in sides]
    kernels = load("phrase_lines", "cpu")
    spellings = tuple(map(kernels.Spellings.of, words))
    for entries in scored(corpus, parts, Extractor(words, longest), least):
        if lines := kernels.spell(*entries, spellings):
            yield lines[:-1].decode("utf-8", "surrogateescape")


def _spelt(words: Sequence[str], escape: bool) -> list[bytes]:
    """Each word with the space after it. Bars, which end a phrase, take the place of id 0."""
    table = str.maketrans(ESCAPES if escape else {})
    spelt = (f"{x.translate(table)} ".encode("utf-8", "surrogateescape") for x in words[1:])
    return [b"||| ", *spelt]
