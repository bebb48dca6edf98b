"""Filtering: the share of clean pairs that are kept, and of each kind of noise that is rejected."""

import random
import re
import tempfile
from collections import Counter
from pathlib import Path

import measuring

from torchalign.data.formats.beads import read_documents
from torchalign.data.formats.pairs import read_pairs

KINDS = "copy", "swapped", "half", "padded"
Pair = list[list[str]]


def words(name: str) -> list[Pair]:
    return [[x.split(), y.split()] for x, y in read_pairs(measuring.data(f"words/{name}"))]


def beads(name: str, *languages: str) -> list[Pair]:
    """The gold beads with two sides. In Chinese, each character is a word."""
    pairs = []
    for gold in sorted(measuring.data(f"sentences/{name}").glob("*.gold")):
        texts = [gold.with_suffix(f".{x}").read_text("utf-8").split("\n") for x in languages]
        for bead in read_documents(gold)[0]:
            sides = [" ".join(x[k] for k in y) for x, y in zip(texts, bead.sides, strict=True)]
            pattern = r"[\u3400-\u9fff]|[^\W\u3400-\u9fff]+|\S" if "zh" in languages else r"\S+"
            pairs.append([re.findall(pattern, x) for x in sides])
    return [x for x in pairs if all(x)]


DEVELOPMENT = {
    "Hansards 10k": lambda: words("hansards/corpus-10k.txt.gz"),
    "XL-WA Spanish": lambda: words("xlwa-es/corpus.txt"),
    "XL-WA Hungarian": lambda: words("xlwa-hu/corpus.txt"),
    "Chinese novels": lambda: beads("mac", "zh", "en"),
}
HELD_OUT = {
    "XL-WA Dutch": lambda: words("xlwa-nl/corpus.txt"),
    "XL-WA Russian": lambda: words("xlwa-ru/corpus.txt"),
    "Orwell": lambda: beads("orwell", "hu", "en"),
    "Text+Berg": lambda: beads("textberg", "de", "fr"),
    "Hansards": lambda: words("hansards/corpus.txt.gz"),
}


def spoilt(pairs: list[Pair], k: int, kind: str, rng: random.Random) -> Pair:
    pair, side, heads = [*pairs[k]], rng.randrange(2), rng.random() < 0.5
    own, other = pair[side], rng.choice(pairs)[side]
    if kind == "copy":  # half are near copies, which lack about one word in seven
        pair[side] = [x for x in pair[1 - side] if heads or rng.random() > 0.15] or pair[1 - side]
    elif kind == "swapped":
        pair[side] = pairs[k - 1][side] if heads else other
    elif kind == "half":
        pair[side] = own[: len(own) // 2] if heads else own[(len(own) + 1) // 2 :]
    else:
        other = other[: max(1, round(len(other) * rng.uniform(0.5, 1)))]
        pair[side] = other + own if heads else own + other
    return pair


def noisy(pairs: list[Pair], share: float, seed: int = 0) -> tuple[list[str], list[str]]:
    """Lines, and the kind of each."""
    rng = random.Random(seed)
    kinds = [rng.choice(KINDS) if rng.random() < share else "clean" for _ in pairs]
    made = (pairs[k] if x == "clean" else spoilt(pairs, k, x, rng) for k, x in enumerate(kinds))
    return [" ||| ".join(map(" ".join, x)) + "\n" for x in made], kinds


def report(name: str, pairs: list[Pair], share: float, folder: Path) -> None:
    lines, kinds = noisy(pairs, share)
    corpus, out, rejected = (str(folder / x) for x in ("corpus.txt", "out.txt", "rejected.tsv"))
    Path(corpus).write_text("".join(lines), "utf-8")
    common = corpus, "-o", out, "--device", measuring.device()
    usage = measuring.process("-m", "torchalign", "filter", *common, "--rejected", rejected)
    with open(rejected, "rb") as file:
        found, every = Counter(kinds[int(x.split()[0]) - 1] for x in file), Counter(kinds)
    kept = 1 - found.pop("clean", 0) / every.pop("clean")
    shares = [found.total() / every.total(), *(found[x] / every[x] for x in KINDS)] if share else []
    aligning = measuring.process("-m", "torchalign", "word-align", *common, "--no-checkpoint")
    figures = [f"{100 * x:.1f}" for x in (kept, *shares)] + [""] * (5 - len(shares))
    times = f"{usage.cpu_seconds:.1f} ({usage.cpu_seconds / aligning.cpu_seconds:.1f}×)"
    measuring.row(
        name, f"{len(pairs):,}", f"{share:.0%}", *figures, times, f"{usage.megabytes:.0f}"
    )


if __name__ == "__main__":
    measuring.one_thread()
    measuring.table("corpus", "pairs", "noise", "kept", "rejected", *KINDS, "CPU s", "MB")
    with tempfile.TemporaryDirectory() as scratch:
        for name, read in (DEVELOPMENT | HELD_OUT).items():
            pairs = read()
            for share in (0.2,) if len(pairs) > 100_000 else (0, 0.2, 0.5):
                report(name, pairs, share, Path(scratch))
