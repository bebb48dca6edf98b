"""Text without what a recogniser is not usually scored on: case, punctuation and Unicode forms."""

import re
import unicodedata
from functools import cache

UNSPACED = re.compile("[\u0e00-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\U00020000-\U0003ffff]")
"""Thai, Lao, Tibetan, Burmese, Khmer, Japanese and Chinese, which have no spaces between words."""
_APOSTROPHES = str.maketrans("\u2019\u02bc", "''")
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200e\u200f\u2060\ufeff"))
_OTHER = re.compile(r"[^\w\s]|_")


def normalized(text: str, keep: str = "") -> str:
    """In NFKC and without case. Punctuation becomes a space, except for the characters to ``keep``.

    An apostrophe within a word stays, and so does a point, comma or colon within a number. In a
    script that has no spaces, punctuation is dropped.
    """
    text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    text = text.translate(_APOSTROPHES).translate(_INVISIBLE).replace("i\u0307", "i")

    def replacement(found: re.Match[str]) -> str:
        mark, at = found[0], found.start()
        before, after = text[max(at - 1, 0) : at], text[at + 1 : at + 2]
        if mark in keep or not _is_punctuation(mark):
            return mark
        if mark == "'" and before.isalpha() and after.isalpha():
            return mark
        if mark in ".,:" and before.isdecimal() and after.isdecimal():
            return mark
        return "" if UNSPACED.match(before) or UNSPACED.match(after) else " "

    return " ".join(_OTHER.sub(replacement, text).split())


def lacks_spaces(texts: list[str]) -> bool:
    """Whether most of the text is in long runs of a script that has no spaces."""
    sample = " ".join(texts[:200])[:20_000]
    runs = [x for x in sample.split() if len(UNSPACED.findall(x)) >= 5]
    return 2 * sum(map(len, runs)) > len(sample)


@cache
def _is_punctuation(character: str) -> bool:
    return unicodedata.category(character).startswith("P")
