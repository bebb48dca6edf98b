"""Finds the words in running text, and writes a correction the way its typo was written."""

import re
import unicodedata
from collections.abc import Container
from difflib import SequenceMatcher
from itertools import pairwise

from torchalign.models.decoding.letters import decomposed

_ADDRESS = r"(?<!\S)\S*?(?:://|[\w.][@/\\]\w|\w\.\w)\S*"
_APOSTROPHE = "\u2019"


def folded(word: str) -> str:
    """The form in which words are compared."""
    return decomposed(word.lower().replace(_APOSTROPHE, "'"))


def split(text: str) -> list[str]:
    """Pieces that join to the text: words, addresses, runs of white space, and other characters."""
    marks = "".join(sorted(x for x in set(text) if unicodedata.category(x) in ("Mn", "Mc", "Me")))
    word = rf"\w[\w\u00ad\u200c\u200d{marks}]*"
    return re.findall(rf"\s+|{_ADDRESS}|{word}(?:['{_APOSTROPHE}-]{word})*|.", text)


def is_word(piece: str) -> bool:
    """Numbers, addresses and names from programs are not."""
    bare = piece.replace("'", "").replace(_APOSTROPHE, "")
    lettered = bare.isalpha() or {unicodedata.category(x)[0] for x in bare} == {"L", "M"}
    return lettered and not any(a.islower() and b.isupper() for a, b in pairwise(bare))


def trimmed(item: str, letters: Container[str]) -> tuple[str, str, str]:
    """The punctuation before a word, the word, and the punctuation after it."""
    outer = {x for x in item if unicodedata.category(x)[0] in "PSZ" and x not in letters}
    rest = item.lstrip("".join(outer))
    word = rest.rstrip("".join(outer))
    return item[: len(item) - len(rest)], word, rest[len(word) :]


def styled(word: str, like: str) -> str:
    """A word with the capitals, and the kind of apostrophe, of another. Its own capitals stay."""
    if _APOSTROPHE in like:
        word = word.replace("'", _APOSTROPHE)
    if like == like.lower():
        return word
    if like.isupper() and sum(map(str.isupper, like)) > 1:
        return word.upper()
    letters = [word[:1].title() if like[0] != like[0].lower() else word[:1], *word[1:]]
    typed, meant = ([x.lower() for x in side] for side in (like, word))
    for _, i, stop, j, end in SequenceMatcher(None, typed, meant).get_opcodes():
        for a, b in zip(range(i, stop), range(j, end), strict=False):
            if a and like[a].isupper():
                letters[b] = letters[b].upper()
    return "".join(letters)
