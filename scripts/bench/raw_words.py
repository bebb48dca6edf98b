"""Word alignment of raw text: the corpora's punctuation is joined to their words, and split again.

Links go back to the corpus's own tokens by their characters, and are scored on the dev links.
"""

import gzip
import re
import time
import warnings
from collections.abc import Callable
from itertools import pairwise

import measuring

measuring.one_thread()

import torchalign as ta
from torchalign.data.formats.beads import read_documents
from torchalign.data.formats.links import read_links
from torchalign.data.segmentation import split_words
from torchalign.tasks.metrics import score_links

CORPORA = {
    "Hansards 10k": "hansards/corpus-10k.txt.gz",
    **{f"XL-WA {x}": f"xlwa-{x}/corpus.txt" for x in ("es", "hu", "nl", "ru")},
}


def detokenized(text: str) -> str:
    text = re.sub(r" (?=[.,;:!?%)\]»”]|'s\b|n't\b)|(?<=[(\[«„$]) |(?<=\b[cdjlmnst]') ", "", text)
    return re.sub(r'" ([^"]*) "', r'"\1"', text.replace(" - ", "-"))


def owners(words: list[str], tokens: list[str]) -> list[set[int]]:
    """For each word, the tokens that share a character with it."""
    places = iter([k for k, token in enumerate(tokens) for _ in token])
    return [{next(places) for _ in "".join(word.split())} for word in words]


def aer(name: str, split: Callable[[str], list[str]]) -> float:
    path = measuring.data(f"words/{CORPORA[name]}")
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8") as lines:
        pairs = [[x.strip() for x in line.split("|||")] for line in lines]
    words = [(split(x), split(y)) for x, y in pairs]
    skip, gold = (list(read_links(path.with_name(x))) for x in ("gold.txt", "gold_dev.txt"))
    dev, found = slice(len(skip), len(skip) + len(gold)), []
    aligned = ta.WordAligner().fit(words).align(words[dev])
    for links, own, pair in zip(aligned, words[dev], pairs[dev], strict=True):
        source, target = map(owners, own, map(str.split, pair))
        found.append({(a, b) for i, j in links for a in source[i] for b in target[j]})
    return 100 * score_links(gold, found).aer


def chinese(split: Callable[[str], list[str]]) -> str:
    """MAC has no word links. Each chapter's pairs are held out in turn, and should outscore the
    same sentences with the next pair's translation."""
    chapters = []
    for k in range(6):
        path = measuring.data(f"sentences/mac/dev{k}.gold")
        zh, en = (path.with_suffix(x).read_text("utf-8").splitlines() for x in (".zh", ".en"))
        beads = [x for x in read_documents(path)[0] if all(x.sides)]
        texts = [("".join(zh[i] for i in x), " ".join(en[j] for j in y)) for x, y, _ in beads]
        chapters.append([(split(x), split_words(y)) for x, y in texts])
    wins = []
    for own in chapters:
        model = ta.WordAligner().fit([y for x in chapters if x is not own for y in x])
        wrong = [(x[0], y[1]) for x, y in pairwise(own)]
        wins += (model.score(own[:-1]) > model.score(wrong)).tolist()
    return f"{sum(wins) / len(wins):.3f}"


def speed(name: str) -> str:
    lines = measuring.data(name).read_text(encoding="utf-8").splitlines()
    start = time.process_time()
    count = sum(len(split_words(x)) for x in lines)
    return f"{count / (time.process_time() - start):,.0f}"


if __name__ == "__main__":
    measuring.table("text", "words a second")
    measuring.row("Hungarian", speed("sentences/orwell/book.hu"))
    measuring.row("Chinese", speed("sentences/mac/dev1.zh"))
    warnings.simplefilter("ignore", ta.TorchalignWarning)
    measuring.table("Chinese as", "true pairs that outscore false ones")
    measuring.row("words", chinese(split_words))
    measuring.row("characters", chinese(lambda x: [*"".join(x.split())]))
    measuring.table("dev AER", "the corpus's tokens", "raw, split at spaces", "raw, `--raw`")
    ways = str.split, lambda x: detokenized(x).split(), lambda x: split_words(detokenized(x))
    for name in CORPORA:
        measuring.row(name, *(f"{aer(name, x):.1f}" for x in ways))
