"""The transducer with and without its network: whole processes, on one thread.

All sets take nearly two hours. Arguments name those to run, such as `katakana` or
`sigmorphon-dut:800`, which trains on 800 pairs drawn at random.
"""

import contextlib
import random
import sys
import tempfile
from pathlib import Path

import g2p
import measuring

SMALL = [f"{name}:800" for name in (*g2p.SETS, "katakana")]


def compare(argument: str) -> None:
    name, _, size = argument.partition(":")
    train, test = (measuring.data(f"g2p/{name}/{x}.tsv") for x in ("train", "test"))
    if size:
        lines = random.Random(0).sample(train.read_text("utf-8").splitlines(True), int(size))
        (train := Path("sample.tsv")).write_text("".join(lines), "utf-8")
    words = dict.fromkeys(word for word, _ in g2p.rows(test))
    Path("words").write_text("\n".join(words), "utf-8")
    kind, listed = "g2p", []
    if name == "katakana":
        kind, listed = "translit", ["--lexicon", measuring.data("spelling/words.tsv")]
    errors = []
    for flags in [], ["--neural"]:
        training = g2p.ours("train", kind, train, "-o", "model", *flags)
        decoding = g2p.ours("decode", "model", "words", "-o", "found", *listed)
        errors.append(g2p.error(test))
    measuring.row(argument, *errors, f"{training / 60:.1f}", f"{len(words) / decoding:.0f}")


if __name__ == "__main__":
    measuring.one_thread()
    chosen, sys.argv[1:] = sys.argv[1:], []
    measuring.table(
        "word error", "tables", "with the network", "training, CPU min", "words a CPU s"
    )
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for argument in chosen or [*g2p.SETS, "katakana", *SMALL]:
            compare(argument)
