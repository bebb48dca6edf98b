"""Baum-Welch against hmmlearn, and tagging against nltk's TnT, on one thread."""

import logging

import measuring

measuring.one_thread()

import numpy as np

import torchalign as ta
from torchalign.data.formats.tagged import read_tagged

SEQUENCES, LENGTH, SYMBOLS, ITERATIONS = 10_000, 25, 1000, 5


def baum_welch(states: int) -> None:
    from hmmlearn.hmm import CategoricalHMM

    rng = np.random.default_rng(0)
    data = rng.integers(0, SYMBOLS, (SEQUENCES, LENGTH))
    shapes = (states, None), (states, states), (SYMBOLS, states)
    tables = [rng.dirichlet(np.ones(n), rows) for n, rows in shapes]

    def ours() -> object:
        model = ta.HMM.from_tables(*tables).to(measuring.device())
        return model.fit(data, ITERATIONS, tolerance=0).transition.cpu()

    def peer() -> object:
        model = CategoricalHMM(
            states, n_iter=ITERATIONS, tol=0, init_params="", implementation="scaling"
        )
        model.startprob_, model.transmat_, model.emissionprob_ = tables
        return model.fit(data.reshape(-1, 1), [LENGTH] * SEQUENCES).transmat_

    np.testing.assert_allclose(ours(), peer(), 1e-8)
    own, theirs = (
        1e3 * x / ITERATIONS for x in measuring.race({"ours": ours, "peer": peer}, 3).values()
    )
    measuring.row(states, f"{own:.0f}", f"{theirs:.0f}", f"{theirs / own:.1f}×")


def tagging(tags: str) -> None:
    from nltk.tag.tnt import TnT

    train, test = (
        [*read_tagged(measuring.data(f"tagging/ewt-{x}.{tags}.tsv"))] for x in ("dev", "test")
    )
    pairs, words = [[*zip(*x[:2], strict=True)] for x in train], [x.words for x in test]
    model, peer = ta.Tagger().fit(pairs), TnT()
    peer.train(pairs)
    tasks = {
        "ours": lambda: model.decode(words),
        "peer": lambda: [[tag for _, tag in peer.tag(x)] for x in words],
    }
    gold = np.concatenate([x.tags for x in test])
    scores = (f"{(np.concatenate(task()) == gold).mean():.4f}" for task in tasks.values())
    own, theirs = (1e3 * x for x in measuring.race(tasks, 5).values())
    measuring.row(tags.upper(), *scores, f"{own:.0f}", f"{theirs:.0f}", f"{theirs / own:.1f}×")


if __name__ == "__main__":
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    measuring.table("states", "ours, ms an iteration", "hmmlearn", "faster by")
    for count in 16, 45:
        baum_welch(count)
    measuring.table("tags", "accuracy", "TnT", "ours, ms", "TnT", "faster by")
    for name in "upos", "xpos":
        tagging(name)
