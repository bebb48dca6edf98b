"""EM for the edit model on the codespell pairs, on one thread, against maxwell."""

import os

import measuring

measuring.one_thread()
os.environ["TQDM_DISABLE"] = "1"

from maxwell.sed import StochasticEditDistance

import torchalign as ta

ITERATIONS = 10
SAMPLE = 20
"""maxwell gets every twentieth pair."""

if __name__ == "__main__":
    lines = measuring.data("spelling/codespell-train.tsv").read_text("utf-8").splitlines()
    pairs = [tuple(line.split("\t")) for line in lines]
    sources, targets = zip(*pairs[::SAMPLE], strict=True)
    peer = StochasticEditDistance.build_sed(set("".join(sources)), set("".join(targets)))
    tasks = {
        "maxwell": lambda: peer.em(sources, targets, 1),
        "torchalign": lambda: ta.EditModel().fit(pairs, ITERATIONS, tolerance=0),
    }
    times = measuring.race(tasks, rounds=5)
    theirs, ours = len(sources) / times["maxwell"], ITERATIONS * len(pairs) / times["torchalign"]
    measuring.table("pairs/s", "maxwell", "torchalign, from strings", "ratio")
    measuring.row(
        f"{len(pairs):,} pairs", f"{theirs:.0f}", f"{ours:,.0f}", f"{ours / theirs:,.0f}×"
    )
