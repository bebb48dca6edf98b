"""Training on ten copies of Hansards, on two ranks, and on long sentences. Needs Linux."""

import contextlib
import gzip
import os
import re
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import measuring

KINDS = "ibm1", "words"


def write_corpora() -> dict[str, int]:
    """Their names and cells. Long sentences are neighbouring lines joined, to 30 to 80 words."""
    text = gzip.decompress(measuring.data("words/hansards/corpus.txt.gz").read_bytes()).decode()
    pairs = [[side.split() for side in line.split("|||")] for line in text.splitlines()]
    long, rest = [], iter(pairs)
    while group := list(islice(rest, 3 + len(long) % 4)):
        joined = [[word for pair in group for word in pair[side]] for side in (0, 1)]
        if all(30 <= len(side) <= 80 for side in joined):
            long.append(joined)
    Path("one").write_text(text, "utf-8")
    Path("ten").write_text(text * 10, "utf-8")
    Path("long").write_text("".join(f"{' '.join(x)} ||| {' '.join(y)}\n" for x, y in long), "utf-8")
    one, joined = (sum(len(x) * len(y) for x, y in corpus) for corpus in (pairs, long))
    return {"one": one, "ten": 10 * one, "long": joined}


def train(kind: str, corpus: str, model: str = "model", ranks: int = 1) -> subprocess.Popen:
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node", str(ranks)]
    torchrun += ["--master-addr", "127.0.0.1"]
    options = "-o", model, "--tolerance", "0", "--device", measuring.device()
    command = [*torchrun * (ranks > 1), "-m", "torchalign", "train", kind, corpus, *options]
    return subprocess.Popen(
        [sys.executable, *command], env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    )


def watch(*processes: subprocess.Popen) -> tuple[float, float]:
    """The seconds until all have ended, and the first one's peak of anonymous megabytes."""
    start, peak = time.perf_counter(), 0
    while any(process.poll() is None for process in processes):
        with contextlib.suppress(OSError):
            status = Path(f"/proc/{processes[0].pid}/status").read_text()
            peak = max([peak, *map(int, re.findall(r"RssAnon:\s+(\d+)", status))])
        time.sleep(0.01)
    if any(process.returncode for process in processes):
        sys.exit("training failed")
    return time.perf_counter() - start, peak / 1024


def main() -> None:
    measuring.one_thread()
    cells = write_corpora()
    measuring.table("train", "corpus", "million cells", "seconds", "ns a cell", "anonymous MB")
    for kind in KINDS:
        watch(train(kind, "one"))  # compiles the kernels, if nothing has yet
        for corpus, count in cells.items():
            seconds, megabytes = watch(train(kind, corpus))
            figures = count / 1e6, seconds, 1e9 * seconds / count, megabytes
            measuring.row(kind, corpus, *(f"{x:.1f}" for x in figures))
    measuring.table(
        "train, ten copies", "two ranks", "two processes at once", "ratio of throughputs"
    )
    for kind in KINDS:
        ranks = watch(train(kind, "ten", ranks=2))[0]
        processes = watch(train(kind, "ten"), train(kind, "ten", "other"))[0]
        measuring.row(kind, f"{ranks:.1f}", f"{processes:.1f}", f"{processes / 2 / ranks:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
