"""Word alignment, whole process, against eflomal and systran-align (fast_align)."""

import contextlib
import gzip
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import measuring

CORPORA = {
    "Hansards": "hansards/corpus.txt.gz",
    "Hansards 10k": "hansards/corpus-10k.txt.gz",
    **{f"XL-WA {x}": f"xlwa-{x}/corpus.txt" for x in ("es", "hu", "nl", "ru")},
}
METHODS = "intersect", "union", "grow-diag", "grow-diag-final", "grow-diag-final-and"


def eflomal(corpus: str, forward: str, reverse: str) -> None:
    from eflomal import Aligner

    with open(corpus, encoding="utf-8") as lines:
        sources, targets = zip(*(line.split("|||") for line in lines), strict=True)
    aligner = Aligner(source_prefix_len=4, target_prefix_len=4)
    aligner.align(sources, targets, links_filename_fwd=forward, links_filename_rev=reverse)


def systran(corpus: str, forward: str, reverse: str) -> None:
    """It trains both directions. Its aligning is left out, though ours is timed."""
    from systran_align import generate_alignment_probabilities

    options = dict.fromkeys(("favor_diagonal", "optimize_tension", "variational_bayes"), True)
    generate_alignment_probabilities(corpus, forward, reverse, **options)


def command(corpus: str, links: str, *options: str) -> list[str]:
    where = "--device", measuring.device()
    return ["-m", "torchalign", "word-align", corpus, "-o", links, *where, *options]


def aer(gold: Path, links: str) -> float:
    report = subprocess.check_output(
        [sys.executable, "-m", "torchalign", "evaluate", "links", gold, links]
    )
    return float(report.split()[1])


def unpacked(name: str) -> tuple[str, Path]:
    """A plain copy of a corpus in the working folder, and its gold links."""
    path = measuring.data(f"words/{CORPORA[name]}")
    with (
        (gzip.open if path.suffix == ".gz" else open)(path, "rb") as source,
        open("corpus", "wb") as copy,
    ):
        shutil.copyfileobj(source, copy)
    return "corpus", path.with_name("gold.txt")


def against_eflomal(name: str) -> None:
    corpus, gold = unpacked(name)
    ours, theirs = measuring.race_processes(
        command(corpus, "links"), (__file__, "eflomal", corpus, "forward", "reverse")
    )
    error, errors = aer(gold, "links"), []
    for method in METHODS:
        arguments = "symmetrize", "forward", "reverse", "--method", method, "-o", "links"
        measuring.process("-m", "torchalign", *arguments)
        errors.append(aer(gold, "links"))
    costs = [f"{x.cpu_seconds:.1f} s, {x.megabytes:.0f} MB" for x in (ours, theirs)]
    measuring.row(name, error, min(errors), *costs, f"{theirs.cpu_seconds / ours.cpu_seconds:.1f}×")


def other_models() -> None:
    corpus, gold = unpacked("Hansards")
    theirs = measuring.process(__file__, "systran", corpus, "forward", "reverse").cpu_seconds
    measuring.row("systran-align, both directions", "", f"{theirs:.1f}", "", "")
    for model in "fast_align", "ibm2", "hmm":
        for how in "forward", "grow-diag-final-and":
            ours = measuring.process(
                *command(corpus, "links", "--model", model, "--symmetrize", how)
            )
            alike = model == "fast_align" and how != "forward"
            ratio = f"{theirs / ours.cpu_seconds:.1f}×" if alike else ""
            costs = f"{ours.cpu_seconds:.1f}", f"{ours.megabytes:.0f}"
            measuring.row(f"{model}, {how}", aer(gold, "links"), *costs, ratio)


def scaling() -> None:
    corpus, _ = unpacked("Hansards")

    def seconds(*threads: int) -> float:
        start = time.perf_counter()
        commands = [
            command(corpus, f"links{k}", "--threads", str(x)) for k, x in enumerate(threads)
        ]
        for child in [subprocess.Popen([sys.executable, *x]) for x in commands]:
            if child.wait():
                sys.exit("word-align failed")
        return time.perf_counter() - start

    threads, processes = map(
        min, zip(*[(seconds(2), seconds(1, 1)) for _ in range(3)], strict=True)
    )
    measuring.row("seconds", f"{threads:.1f}", f"{processes:.1f}", f"{processes / 2 / threads:.2f}")


def main() -> None:
    measuring.one_thread()
    corpus, _ = unpacked("XL-WA es")
    for model in "agreement", "hmm":  # compiles the kernels, if nothing has yet
        measuring.process(*command(corpus, "links", "--model", model))
    measuring.process(
        *command(corpus, "links", "--model", "fast_align", "--symmetrize", "grow-diag")
    )
    measuring.table("corpus", "AER", "eflomal's best", "CPU time, memory", "eflomal's", "ratio")
    for name in CORPORA:
        against_eflomal(name)
    measuring.table("Hansards", "AER", "CPU seconds", "peak MB", "ratio")
    other_models()
    measuring.table("Hansards", "two threads", "two processes at once", "ratio of throughputs")
    scaling()


if __name__ == "__main__":
    if peer := {"eflomal": eflomal, "systran": systran}.get("".join(sys.argv[1:2])):
        peer(*sys.argv[2:])
    else:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            main()
