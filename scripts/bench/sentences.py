"""Sentence alignment: strict F1, and the time and memory of whole processes on one thread."""

import contextlib
import importlib.util
import tempfile
from pathlib import Path

import measuring

from torchalign.data.formats.beads import Bead, read_documents
from torchalign.tasks.metrics import score_beads

MODEL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
CUT = range(3100, 3600)


def align(*arguments: object) -> measuring.Usage:
    command = "sentence-align", "--output-dir", ".", "--device", measuring.device()
    return measuring.process("-m", "torchalign", *command, *map(str, arguments))


def report(name: str, usages: list[measuring.Usage], gold: dict[str, list[Bead]]) -> None:
    strict, lax = score_beads((x, read_documents(f"{stem}.beads")[0]) for stem, x in gold.items())
    seconds, megabytes = sum(x.cpu_seconds for x in usages), max(x.megabytes for x in usages)
    measuring.row(name, f"{strict.f1:.3f}", f"{lax.f1:.3f}", f"{seconds:.1f}", f"{megabytes:.0f}")


def textberg() -> None:
    folder, stems = measuring.data("sentences/textberg"), [f"test{k}" for k in range(7)]
    gold = {x: read_documents(folder / f"{x}.gold")[0] for x in stems}
    pairs = [[folder / f"{x}.de", folder / f"{x}.fr"] for x in stems]
    files = [x for pair in pairs for x in pair]
    align(*files)  # compiles the kernels
    report("Text+Berg, in one call", [align(*files)], gold)
    report("each document alone", [align(*x) for x in pairs], gold)
    for method in "gale-church", "length":
        report(f"`--method {method}`", [align(*files, "--method", method)], gold)
    if importlib.util.find_spec("sentence_transformers"):
        report("with embeddings", [align(*files, "--embeddings", MODEL)], gold)


def orwell() -> None:
    folder = measuring.data("sentences/orwell")
    hu, en = ((folder / f"book.{x}").read_bytes().splitlines(True) for x in ("hu", "en"))
    gold = read_documents(folder / "book.gold")[0]
    rest = [
        Bead([k - len(CUT) * (k >= CUT.stop) for k in x.source if k not in CUT], x.target)
        for x in gold
    ]
    cut = [y for x in rest for y in ([x] if x.source else [Bead([], [k]) for k in x.target])]
    long = [
        Bead([k + n * len(hu) for k in x.source], [k + n * len(en) for k in x.target])
        for n in range(10)
        for x in gold
    ]
    for name, source, target, beads in [
        ("Orwell", hu, en, gold),
        (f"without {len(CUT)} Hungarian lines", hu[: CUT.start] + hu[CUT.stop :], en, cut),
        ("the book ten times over", hu * 10, en * 10, long),
    ]:
        Path("book.hu").write_bytes(b"".join(source))
        Path("book.en").write_bytes(b"".join(target))
        report(name, [align("book.hu", "book.en")], {"book": beads})


if __name__ == "__main__":
    measuring.one_thread()
    measuring.table("documents", "strict F1", "lax F1", "CPU s", "MB")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        textberg()
        orwell()
