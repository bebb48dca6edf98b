"""Training on three million pairs: time, memory, pruning, and two ranks. Needs Linux."""

import contextlib
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import measuring
import words

COPIES, GOLD_LINES = 12, 484
BUDGETS = {"Hansards": ["80M", "40M"], "grown": ["400M", "100M"]}


def write_corpora(hansards: str, links: str) -> None:
    """Long sentences are neighbouring lines joined, to 30 to 80 words."""
    import growing

    with open("grown", "w", encoding="utf-8") as file:
        file.writelines(growing.copies(Path(hansards), Path(links), COPIES, GOLD_LINES))
    text = Path(hansards).read_text("utf-8")
    long, rest = [], ([side.split() for side in x.split("|||")] for x in text.splitlines())
    while group := list(islice(rest, 3 + len(long) % 4)):
        joined = [[word for pair in group for word in pair[side]] for side in (0, 1)]
        if all(30 <= len(side) <= 80 for side in joined):
            long.append(" ||| ".join(map(" ".join, joined)) + "\n")
    Path("repeated").write_text(text * 10, "utf-8")
    Path("long").write_text("".join(long), "utf-8")


def describe(*corpora: str) -> None:
    import torch

    import torchalign as ta
    from torchalign.models.translation.cooccurrence import MOST_ENTRIES, cooccurrences

    measuring.table("corpus", "pairs", "words", "vocabulary", "cells", "entries", "reading, s")
    for name in corpora:
        start, corpus = time.perf_counter(), ta.read_corpus(name)
        seconds, whole = time.perf_counter() - start, corpus.whole
        keys, _ = cooccurrences(corpus, False, torch.device("cpu"), MOST_ENTRIES)
        sizes = whole.pairs, sum(whole.symbols), sum(map(len, whole.counts)), whole.cells, len(keys)
        measuring.row(name, *(f"{x:,}" for x in sizes), f"{seconds:.1f}")


def train(kind: str, corpus: str, model: str = "model") -> list[str]:
    options = "-o", model, "--tolerance", "0", "--device", measuring.device()
    return ["-m", "torchalign", "train", kind, corpus, *options]


def at_once(*commands: list[str], ranks: bool = False) -> float:
    """The seconds until all have ended. As ``ranks``, they get what torchrun would give them."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    place = place | {"WORLD_SIZE": str(len(commands))} if ranks else {}
    start, environment = time.perf_counter(), os.environ | place | {"GLOO_SOCKET_IFNAME": "lo"}
    processes = [
        subprocess.Popen([sys.executable, *x], env=environment | {"RANK": str(rank)})
        for rank, x in enumerate(commands)
    ]
    if any([x.wait() for x in processes]):  # noqa: C419 (each is waited for)
        sys.exit("training failed")
    return time.perf_counter() - start


def costs(gold: Path) -> None:
    measuring.table("command", "corpus", "--memory", "seconds", "peak MB", "AER")
    for corpus in "Hansards", "long", "grown":
        usage = measuring.process(*train("ibm1", corpus))
        measuring.row(
            "train ibm1", corpus, "", f"{usage.seconds:.1f}", f"{usage.megabytes:.0f}", ""
        )
    for corpus in "Hansards", "long", "grown":
        for budget in "", *BUDGETS.get(corpus, ()):
            memory = ["--memory", budget] * bool(budget)
            usage = measuring.process(*words.command(corpus, "links", *memory))
            figures = f"{usage.seconds:.1f}", f"{usage.megabytes:.0f}"
            error = "" if corpus == "long" else words.aer(gold, "links")
            measuring.row("word-align", corpus, budget, *figures, error)


def ranks() -> None:
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--master-addr",
        "127.0.0.1",
    ]
    measuring.table("train", "corpus", "two processes at once", "two ranks", "through torchrun")
    for kind, corpus, rounds in (
        ("ibm1", "repeated", 3),
        ("ibm1", "grown", 1),
        ("words", "grown", 1),
    ):
        one, other = train(kind, corpus), train(kind, corpus, "other")
        times = [
            (at_once(one, other), at_once(one, one, ranks=True), at_once([*torchrun, *one]))
            for _ in range(rounds)
        ]
        alone, *shared = map(statistics.median, zip(*times, strict=True))
        ratios = (f"{x:.1f} ({alone / 2 / x:.2f})" for x in shared)
        measuring.row(kind, corpus, f"{alone:.1f}", *ratios)


def main() -> None:
    measuring.one_thread()
    corpus, gold = words.unpacked("Hansards")
    os.rename(corpus, "Hansards")
    measuring.process(*words.command("Hansards", "links"))  # these also compile the kernels
    measuring.process(*train("ibm1", "Hansards"))
    # A child's peak memory starts at its parent's, so this process stays small.
    measuring.process(__file__, "corpora")
    costs(gold)
    ranks()


if __name__ == "__main__":
    if sys.argv[1:] == ["corpora"]:
        sys.argv.pop()
        write_corpora("Hansards", "links")
        describe("Hansards", "long", "grown")
    else:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            main()
