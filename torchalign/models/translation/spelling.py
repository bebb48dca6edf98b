"""What spelling says: which words are forms of one word, and which look like translations."""

import unicodedata
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.specs.batch import SOURCE_BITS
from torchalign.kernels.specs.word_align import SPELLING, Spellings

PREFIXES = None, 5, 4, 3
"""A view of a word is its first so many letters, whatever their case."""
HAN_PARTS = slice(None), slice(2), slice(1), slice(-1, None)
"""The views of a Chinese word, which is short, and whose characters each have a meaning."""
SAME = 1.0
"""The links that words of the same spelling are taken to have beforehand."""
COGNATE = 2.0
"""The most that words of at least four letters get besides, if over half their letters agree."""

_ALIKE = str.maketrans("cqyjzw", "kkiisv")
_NAMES = {"IE": "e", "PHI": "f", "SIGN": ""} | {f"E{x.upper()}": x for x in "flmnrs"}


def views(words: Sequence[str]) -> list[Tensor]:
    """For each view, each word's class as int32."""
    folded, found = [word.casefold() for word in words], []
    han = [k for k, word in enumerate(folded) if "\u3400" <= word < "\ua000"]
    for length, part in zip(PREFIXES, HAN_PARTS, strict=True):
        ids: dict[str, int] = {}
        keys = [word[:length] for word in folded]
        for k in han:
            keys[k] = folded[k][part]
        classes = [ids.setdefault(key, len(ids)) for key in keys]
        found.append(torch.from_numpy(np.array(classes, np.int32)))
    return found


def bonuses(keys: Tensor, source: Spellings, target: Spellings, found: Tensor) -> None:
    """Set a count for each key, from how alike its words look in Latin letters."""
    common = kernel("tables", keys.device).common_letters(keys, source, target)
    shared, n, m = torch.meshgrid(
        [torch.arange(SPELLING + 1, device=keys.device)] * 3, indexing="ij"
    )
    ratio = shared / n.maximum(m).clamp(min=1)
    table = SAME * (ratio == 1) + COGNATE * (n.minimum(m) >= 4) * (2 * ratio - 1).clamp(min=0)
    step = 1 << (16 if keys.is_cpu else 22)
    for part, letters, out in zip(*(x.split(step) for x in (keys, common, found)), strict=True):
        n = source.lengths.index_select(0, part & (1 << SOURCE_BITS) - 1)
        m = target.lengths.index_select(0, part >> SOURCE_BITS)
        out.copy_(table.take((letters.long() * (SPELLING + 1) + n) * (SPELLING + 1) + m))


def latin(word: str) -> str:
    """A rough spelling, with no accents and with one letter for letters that often sound alike."""
    word = word.casefold()
    if not word.isascii():
        word = "".join(map(_latin_letter, unicodedata.normalize("NFKD", word)))
    return word.replace("ph", "f").translate(_ALIKE)


@cache
def _latin_letter(letter: str) -> str:
    """The names of letters mostly begin with their sound, in any alphabet."""
    name = unicodedata.name(letter, "")
    if letter.isdecimal():
        return str(unicodedata.decimal(letter))
    if letter.isascii() or not any(x in name for x in (" LETTER ", " VOWEL SIGN ")):
        return "" if unicodedata.combining(letter) else letter
    last = name.partition(" WITH ")[0].split()[-1]
    return _NAMES.get(last, last[0].lower())


def spellings(words: Sequence[str], device: torch.device) -> Spellings:
    spelt = np.array([*map(latin, words)], f"U{SPELLING}")
    letters, lengths = spelt.view(np.int32).reshape(-1, SPELLING), np.char.str_len(spelt)
    return Spellings(*(torch.from_numpy(x).to(device) for x in (letters, lengths.astype(np.int64))))
