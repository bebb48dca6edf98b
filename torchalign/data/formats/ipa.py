"""Pronunciations as dictionaries print them: between slashes or brackets, and without spaces."""

import re
import unicodedata

_ENCLOSED = re.compile(r"/([^/]+)/|\[([^\[\]]+)\]")
_BETWEEN = re.compile(r"[\s,;~]*")
_OWN = re.compile("[\u0250-\u02ff\u00e6\u014b]")
_STRESS, _TIES, _TONES = "\u02c8\u02cc", "\u0361\u035c", "˥˦˧˨˩⁰¹²³⁴⁵"


def enclosed(text: str) -> list[str]:
    """The pronunciations in ``/a/, /b/`` or ``[a]``, or none if the text is anything else."""
    whole = _BETWEEN.fullmatch(_ENCLOSED.sub("", text))
    return [x[1] or x[2] for x in _ENCLOSED.finditer(text)] if whole else []


def is_ipa(texts: list[str]) -> bool:
    """Whether a good share have a letter or a mark that only the IPA uses."""
    return 4 * sum(bool(_OWN.search(x)) for x in texts) >= len(texts)


def phones(text: str) -> list[str]:
    """Each letter with its marks. A tie joins two, and a stress mark goes with the next."""
    found: list[str] = []
    for word in text.split():
        start = len(found)
        for x in word:
            last = found[-1][-1] if len(found) > start else None
            mark = unicodedata.category(x) in ("Mn", "Mc", "Me", "Lm", "Sk") and x not in _STRESS
            if x in _TONES:
                joins = last is not None and last in _TONES
            else:
                joins = last is not None and (mark or last in _STRESS + _TIES)
            found[-1:] = [found[-1] + x] if joins else [*found[-1:], x]
    return found


def split(entries: list[tuple[str, str]], named: str | None = None) -> list[list[str]]:
    """Each word's pronunciations, with spaces between the phones of those that are printed IPA.

    ``named`` is the file's format, if the user gave one.
    """
    if named not in (None, "ipa"):
        return [[text] for _, text in entries]
    texts = [text for _, text in entries]
    unspaced = not any(" " in x for x in texts) and is_ipa(texts)
    unspaced = unspaced and sum(len(word) for word, _ in entries) >= 2 * len(entries)
    printed = (enclosed(x) or [x] * (unspaced or named == "ipa") for x in texts)
    return [
        [" ".join(phones(y)) for y in own] or [x] for x, own in zip(texts, printed, strict=True)
    ]
