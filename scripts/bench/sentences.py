"""Sentence alignment: strict F1, calibration, and the cost of whole processes on one thread.

The defaults were tuned on Text+Berg's dev document, on Orwell, and on MAC's chapters 1, 3 and 5.
"""

import contextlib
import importlib.util
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import measuring
import numpy as np

import torchalign as ta
from torchalign.data.formats.beads import Bead, read_documents
from torchalign.tasks.metrics import score_beads

MODEL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
BINS = [0.5, 0.7, 0.9, 0.99]
MOST_CUTS = 20


class Pair(NamedTuple):
    source: list[str]
    target: list[str]
    gold: list[Bead]

    @classmethod
    def read(cls, stem: str, *languages: str) -> "Pair":
        path = measuring.data(f"sentences/{stem}")
        source, target = (Path(f"{path}.{x}").read_text("utf-8").splitlines() for x in languages)
        return cls(source, target, read_documents(f"{path}.gold")[0])

    def enciphered(self) -> "Pair":
        """The source's letters and digits become Ethiopic, so that no spelling is shared."""
        letters = sorted({x for line in self.source for x in line.lower() if x.isalnum()})
        table = {ord(x): 0x1200 + k for k, x in enumerate(letters)}
        return self._replace(source=[x.lower().translate(table) for x in self.source])

    def cuts(self, size: int) -> list["Pair"]:
        """Whole beads, of at least so many source lines."""
        found, beads, (i, j, stop, end) = [], [], (0, 0, 0, 0)
        for k, bead in enumerate(self.gold):
            beads.append(Bead([x - i for x in bead.source], [x - j for x in bead.target]))
            stop, end = max([stop - 1, *bead.source]) + 1, max([end - 1, *bead.target]) + 1
            later = self.gold[k + 1 : k + 20]
            if stop - i >= size and all(
                min(x.source, default=stop) >= stop and min(x.target, default=end) >= end
                for x in later
            ):
                found.append(Pair(self.source[i:stop], self.target[j:end], beads))
                i, j, beads = stop, end, []
        return found[:: max(len(found) // MOST_CUTS, 1)][:MOST_CUTS]

    def without(self, cut: range) -> "Pair":
        gold = []
        for bead in self.gold:
            rest = [k - len(cut) * (k >= cut.stop) for k in bead.source if k not in cut]
            gold += [Bead(rest, bead.target)] if rest else [Bead([], [k]) for k in bead.target]
        return Pair(self.source[: cut.start] + self.source[cut.stop :], self.target, gold)

    def repeated(self, times: int) -> "Pair":
        sizes = len(self.source), len(self.target)
        gold = [
            Bead(*([k + n * size for k in side] for side, size in zip(x.sides, sizes, strict=True)))
            for n in range(times)
            for x in self.gold
        ]
        return Pair(self.source * times, self.target * times, gold)

    def right(self, found: list[Bead]) -> list[bool]:
        gold = {tuple(map(frozenset, x.sides)) for x in self.gold}
        return [tuple(map(frozenset, x.sides)) in gold for x in found]


def f1(pairs: list[Pair], found: list[list[Bead]]) -> float:
    return score_beads(zip((x.gold for x in pairs), found, strict=True))[0].f1


def each(pairs: list[Pair], found: list[list[Bead]]) -> np.ndarray:
    return np.array([f1([x], [y]) for x, y in zip(pairs, found, strict=True)])


def alone(pairs: list[Pair], **options: Any) -> tuple[list[list[Bead]], int]:
    """The beads of each pair, and the number of warnings that one is doubtful."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        found = [ta.align_sentences(*x[:2], device=measuring.device(), **options) for x in pairs]
    return found, sum("doubtful" in str(x.message) for x in seen)


def accuracy(sets: dict[str, list[Pair]], **options: Any) -> None:
    """The margin is the least lead over Gale and Church's method on any one document."""
    columns = "strict F1", "worst", "`gale-church`", "least margin", "warned", "CPU s"
    measuring.table("each alone", "documents", *columns)
    results = {}
    for name, pairs in sets.items():
        start = time.process_time()
        found, warned = alone(pairs, **options)
        seconds, lengths = time.process_time() - start, alone(pairs, method="gale-church")[0]
        results[name], scores = found, each(pairs, found)
        figures = f1(pairs, found), scores.min(), f1(pairs, lengths)
        margin = f"{(scores - each(pairs, lengths)).min():+.3f}"
        cells = *(f"{x:.3f}" for x in figures), margin, warned, f"{seconds:.1f}"
        measuring.row(name, len(pairs), *cells)
    bins = [f"below {BINS[0]}", *(f"from {x}" for x in BINS)]
    measuring.table("share right", *bins, "ECE", "confidence − precision, by document")
    for name, found in results.items():
        calibration(name, sets[name], found)


def calibration(name: str, pairs: list[Pair], found: list[list[Bead]]) -> None:
    """The expected calibration error has ten bins of equal width."""
    rights = [x.right(y) for x, y in zip(pairs, found, strict=True)]
    confidences = [[x.confidence for x in beads] for beads in found]
    excess = [np.mean(x) - np.mean(y) for x, y in zip(confidences, rights, strict=True)]
    right, sure = np.concatenate(rights), np.concatenate(confidences)
    error = np.abs(np.bincount((10 * sure).clip(0, 9).astype(int), sure - right)).sum() / len(sure)
    bins = (right[np.digitize(sure, BINS) == k] for k in range(len(BINS) + 1))
    shares = (f"{x.mean():.2f}" if len(x) >= 10 else "" for x in bins)
    measuring.row(name, *shares, f"{error:.3f}", f"{min(excess):+.2f} to {max(excess):+.2f}")


def unrelated(pairs: list[Pair]) -> None:
    mixed = [x._replace(target=y.target) for x, y in zip(pairs, pairs[1:] + pairs[:1], strict=True)]
    print(f"\nWarned of {alone(mixed)[1]} of {len(mixed)} pairs of unrelated documents.")


def process(name: str, pairs: list[Pair], *flags: str) -> None:
    files = []
    for k, pair in enumerate(pairs):
        for suffix, lines in ("source", pair.source), ("target", pair.target):
            files.append(f"{k}.{suffix}")
            Path(files[-1]).write_text("\n".join(lines), "utf-8")
    command = "sentence-align", "--output-dir", ".", "--device", measuring.device()
    usage = measuring.process("-m", "torchalign", *command, *files, *flags)
    strict, lax = score_beads(
        (x.gold, read_documents(f"{k}.beads")[0]) for k, x in enumerate(pairs)
    )
    cost = f"{usage.cpu_seconds:.1f}", f"{usage.megabytes:.0f}"
    measuring.row(name, f"{strict.f1:.3f}", f"{lax.f1:.3f}", *cost)


def main() -> None:
    textberg = [Pair.read(f"textberg/test{k}", "de", "fr") for k in range(7)]
    mac = [Pair.read(f"mac/dev{k}", "zh", "en") for k in range(6)]
    orwell = Pair.read("orwell/book", "hu", "en")
    whole = {
        "Text+Berg dev (tuned on)": [Pair.read("textberg/dev", "de", "fr")],
        "Text+Berg test": textberg,
        "MAC 1, 3, 5 (tuned on)": mac[1::2],
        "MAC 0, 2, 4": mac[::2],
    }
    sources: dict[str, Callable[[int], list[Pair]]] = {
        "MAC": lambda size: [y for x in mac for y in x.cuts(size)],
        "Text+Berg test": lambda size: [y for x in textberg for y in x.cuts(size)],
        "Orwell, enciphered": orwell.enciphered().cuts,
    }
    cuts = {f"{x}, {n} lines": cut(n) for x, cut in sources.items() for n in (30, 60, 120)}
    ta.align_sentences(*textberg[0][:2])  # compiles the kernels
    accuracy(whole | {"MAC, all six": mac, "Orwell (tuned on)": [orwell]} | cuts)
    unrelated(mac + textberg)

    measuring.table("in one call", "strict F1", "lax F1", "CPU s", "MB")
    process("Text+Berg test", textberg)
    for method in "gale-church", "length":
        process(f"`--method {method}`", textberg, "--method", method)
    process("MAC", mac)
    process("Orwell", [orwell])
    process("enciphered", [orwell.enciphered()])
    process("without 500 Hungarian lines", [orwell.without(range(3100, 3600))])
    process("the book ten times over", [orwell.repeated(10)])

    if importlib.util.find_spec("sentence_transformers"):
        from sentence_transformers import SentenceTransformer

        print(f"\nWith {MODEL}:")
        accuracy(whole, embeddings=SentenceTransformer(MODEL, device=measuring.device()))
        measuring.table("in one call", "strict F1", "lax F1", "CPU s", "MB")
        process("Text+Berg test", textberg, "--embeddings", MODEL)


if __name__ == "__main__":
    measuring.one_thread()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        main()
