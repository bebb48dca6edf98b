"""What known links, a dictionary and an earlier model do for the word aligner's test AER.

The dictionaries are FreeDict's, from Debian's dict-freedict-eng-{fra,spa,hun,nld,rus}.
"""

import gzip
import re
import unicodedata
from pathlib import Path

import measuring
import words

measuring.one_thread()

import torchalign as ta

FREEDICT = {"10k": "fra", "es": "spa", "hu": "hun", "nl": "nld", "ru": "rus"}


def freedict(language: str) -> list[tuple[str, str]]:
    path, entries, head = Path(f"/usr/share/dictd/freedict-eng-{language}.dict.dz"), [], ""
    text = gzip.decompress(path.read_bytes()).decode()
    if language == "hun":  # it has the letters of Latin-1
        text = text.replace("ô", "ő").replace("û", "ű")
    if language == "fra":  # Hansards has no accents
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))
    for line in text.splitlines():
        if found := re.match(r"(.+?) /.*/", line):
            head = found[1]
        elif head:
            entries += [(head, x) for x in re.sub(r"^\d+\. ", "", line).split(",")]
    return entries


def errors(name: str) -> list[float]:
    path = measuring.data(f"words/{words.CORPORA[name]}")
    pairs, gold = ta.read(path, "pairs"), ta.read(path.with_name("gold.txt"), "links")
    known = [sure for sure, _ in ta.read(path.with_name("gold_dev.txt"), "links")]
    new, old = pairs[: len(gold)], pairs[len(gold) :]

    def fit(text: list, **options: object) -> ta.WordAligner:
        return ta.WordAligner().to(measuring.device()).fit(text, **options)

    saved, dictionary = fit(old), freedict(FREEDICT[name.split()[-1]])
    models = [fit(pairs), saved, fit(new, init=saved)]
    models += [fit(old + new, links=known), fit(pairs, dictionary=dictionary)]
    return [
        100 * ta.alignment_error_rate(x.align(new), *zip(*gold, strict=True)).aer for x in models
    ]


if __name__ == "__main__":
    measuring.table("AER", "all pairs", "a saved model", "--init", "--links", "--dictionary")
    for name in [*words.CORPORA][1:]:
        measuring.row(name, *(f"{x:.1f}" for x in errors(name)))
