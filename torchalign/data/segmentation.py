"""The words of raw text, in any script.

ICU finds the boundaries, by Unicode's rules and by its dictionaries of the scripts without spaces.
The rules here add what alignment needs: addresses stay whole, and clitics are words of their own.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from itertools import accumulate, pairwise
from typing import Any

from torchalign.errors import from_extra

_GROUP = r"(?<=\d)[\xa0\u2007\u2009\u202f](?=\d{3}(?!\d))"  # a no-break space between thousands
_GROUPED = re.compile(r"[\xa0\u2007\u2009\u202f]\d{3}")
_CHUNK = re.compile(rf"(?:\S|{_GROUP})+")
_IN_URL = r"^\s<>\"«»\u0e00-\U0010ffff"
_WHOLE = re.compile(
    rf"""( (?:(?:https?|ftp)://|(?<![a-z0-9])www\.)
           (?:[{_IN_URL}()] | \([{_IN_URL}()]*\))+ (?<![.,;:!?'\]}}])
         | (?<![a-z0-9_.+-]) [a-z0-9_][a-z0-9_.+-]*+ @ [a-z0-9-]+ (?:\.[a-z0-9-]+)+
         | (?<![\w.]) (?:[a-zà-öø-ɏа-я]\.){{2,}}+ (?!\w)  # U.S.A.
         | (?<![a-z\d]) \d++ (?:(?:{_GROUP}|:(?=\d\d))\d++)+ (?:[.,]\d+)?  # 1 000,5 and 12:30
         | \.{{2,}} | -{{2,}} | …{{2,}} | —{{2,}}
        )""",
    re.VERBOSE | re.IGNORECASE,
)
_BEFORE_BREAK = re.compile(  # within a word that has an apostrophe
    r"""  (?:[cdjlmnstv]|[a-z]*(?:qu|ll)|un|nessun|quest|quant|com|cos|dov|anch|senz|tutt)
          '(?=[aeiouyhà-æè-ïò-öù-üœ])  # l' homme, dell' anno
        | .+? (?=(?:n't|'(?:s|d|m|re|ve|ll))(?:'|$))  # do n't, it 's
        | (?-i:[A-ZÇİÖŞÜ][a-zA-Zçğ\u0131öşü]{2,} (?='(?!hui)[a-zçğ\u0131öşü]+$))  # Ankara 'da
    """,
    re.VERBOSE | re.IGNORECASE,
)
_INVISIBLE = "\xad\u061c\u200b\u200c\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2060\ufeff"
_INVISIBLE += "\u2066\u2067\u2068\u2069"
_SURROGATE = re.compile("[\ud800-\udfff]")
_LONGEST_WORD = 40

# Scripts without spaces, and what one of their letters counts for beside a Chinese character.
_UNSPACED = {
    re.compile("[\u3400-\u9fff\uf900-\ufaff\U00020000-\U000323af]"): 1.0,
    re.compile("[\u3041-\u309f]"): 0.6,  # hiragana
    re.compile("[\u30a1-\u30ff\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff]"): 0.35,
}
_SCRIPTS = "|".join(x.pattern for x in _UNSPACED)
_JOINT = re.compile(
    rf" (?=[-\u2010] |n['\u2019]t\b|['\u2019]\w)|(?<= [-\u2010]) |(?<=\w['\u2019]) "
    rf"|(?<={_SCRIPTS}) (?={_SCRIPTS})"
)
_CLAUSE_END = re.compile("[\u3001\u3002\uff01\uff0c\uff1f]")


def split_words(text: str) -> list[str]:
    """Split a text into words and punctuation, in any script. It needs the extra ``raw``.

    Args:
        text: a sentence or more.

    Returns:
        Exact substrings of it, in order. Only spaces and invisible marks are left out.

    >>> split_words("L'homme didn't pay $1,000.50 (see www.example.org/a).")
    ["L'", 'homme', 'did', "n't", 'pay', '$', '1,000.50', '(', 'see', 'www.example.org/a', ')', '.']
    >>> split_words("我们今天去北京。")
    ['我们', '今天', '去', '北京', '。']
    """
    library("icu4py.breakers")
    words: list[str] = []
    for chunk in (
        text.split() if text.isascii() or not _GROUPED.search(text) else _CHUNK.findall(text)
    ):
        words += _cached(chunk) if len(chunk) <= _LONGEST_WORD else _words(chunk)
    return words


def join_words(words: str) -> str:
    """A few words of `split_words`, which have spaces between them, as they are usually written.

    >>> join_words("Great - Granddad 's dog"), join_words("l' armée"), join_words("军 代表")
    ("Great-Granddad's dog", "l'armée", '军代表')
    """
    return _JOINT.sub("", words)


def lacks_spaces(texts: Sequence[str]) -> bool:
    """Whether most lines are in a script without spaces, and not yet split into words.

    >>> lacks_spaces(["我们今天去北京。"]), lacks_spaces(["我们 今天 去 北京 。"])
    (True, False)
    """
    sample = [x[:500] for x in texts[:: len(texts) // 200 + 1] if x.strip()]
    return 2 * sum(not x.isascii() and _is_unsplit(x) for x in sample) > len(sample)


@cache
def library(module: str) -> Any:
    """A module of the extra ``raw``."""
    return from_extra(module, "raw", "splitting raw text")


def segments(breaker: str, text: str) -> Iterator[tuple[int, int]]:
    """The spans that one of ICU's breakers finds. Its own offsets would count UTF-16 units."""
    found = getattr(library("icu4py.breakers"), breaker)(_SURROGATE.sub("\ufffd", text), "")
    return pairwise(accumulate(map(len, found), initial=0))


def _words(chunk: str) -> Iterator[str]:
    """Those of a stretch between spaces."""
    if chunk.isascii() and chunk.isalnum():
        yield chunk
        return
    for k, part in enumerate(_WHOLE.split(chunk)):
        if k % 2:
            yield part
            continue
        for start, end in segments("WordBreaker", part) if part else ():
            word = part[start:end].strip().strip(_INVISIBLE)
            plain = word.replace("\u2019", "'") if len(word) <= _LONGEST_WORD else ""
            while "'" in plain and (found := _BEFORE_BREAK.match(plain)):
                yield word[: found.end()]
                word, plain = word[found.end() :], plain[found.end() :]
            if word:
                yield word


@lru_cache(1 << 16)
def _cached(chunk: str) -> tuple[str, ...]:
    return (*_words(chunk),)


def _is_unsplit(line: str) -> bool:
    """Whether most of it is in stretches too long for words, or with a clause's end in them."""
    balance = 0.0
    for chunk in line.split():
        size = sum(weight * len(script.findall(chunk)) for script, weight in _UNSPACED.items())
        balance += size if size >= (2 if _CLAUSE_END.search(chunk) else 5) else -max(size, 1)
    return balance > 0
