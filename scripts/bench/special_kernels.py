"""Each special CPU kernel against the general lattice or chain, on the same work."""

from collections.abc import Callable, Iterator
from unittest.mock import patch

import measuring

measuring.one_thread()

import numpy as np
import torch

import torchalign as ta
from torchalign.kernels import load
from torchalign.kernels.cpu.lattice import viterbi
from torchalign.kernels.specs import word_align
from torchalign.kernels.specs.batch import Batch
from torchalign.kernels.specs.viterbi import Beam, Options, Trigrams

Task = Callable[[], object]


def batch(pairs: int, length: int, symbols: int) -> Batch:
    ids = torch.randint(1, symbols, (2, pairs, length), dtype=torch.int32)
    lengths = torch.full((pairs,), length)
    return Batch(torch.arange(pairs), *ids, lengths, lengths)


def both(job: str, call: Callable[[object], object]) -> tuple[Task, Task]:
    """The reference module, which hands its lattices to the CPU's general sweep."""
    return lambda: call(load(job, "cpu")), lambda: call(load(job, "reference"))


def chain(sequences: int, steps: int, states: int) -> ta.Chain:
    shapes = (states,), (states, states), (sequences, steps, states)
    return ta.Chain(*(torch.rand(shape, dtype=torch.float64) for shape in shapes))


def cases() -> Iterator[tuple[str, Task, Task]]:
    _, x, y, _, _ = batch(1000, 100, 27)
    yield (
        "exact distance, 1,000 pairs of 100",
        lambda: ta.edit_distance(x, y),
        lambda: ta.soft_edit_distance((x[:, :, None] != y[:, None]).float(), temperature=0),
    )

    lattice = ta.Lattice.ctc(torch.randn(1, 5000, 32), torch.randint(1, 32, (1, 1000)))
    general_best = patch.object(viterbi, "suits", lambda _: False)(lambda: lattice.best())
    yield "the best CTC path, 5,000 frames × 1,000 labels", lattice.best, general_best

    typos, table = batch(20_000, 9, 27), torch.rand(27, 27, dtype=torch.float64) / 27
    expect = both("edit", lambda x: x.expect(table, typos, False, torch.zeros_like(table)))
    yield "the edit model's E step, 20,000 pairs of 9", *expect

    letters = torch.randint(1, 27, (200, word_align.SPELLING), dtype=torch.int32)
    words = word_align.Spellings(letters, torch.full((200,), 8))
    keys = (torch.arange(200)[:, None] << 32 | torch.arange(200)).flatten()
    common = both("tables", lambda x: x.common_letters(keys, words, words))
    yield "common letters, 40,000 pairs of 8", *common

    sentences, like = batch(500, 25, 200), table.new_ones(())
    cells = load("tables", "cpu").locate(keys, sentences)
    probs = word_align.Translations(torch.rand(len(keys)).double(), like.repeat(200), False)
    weights, ending = like.repeat(1, 1, word_align.JUMPS), like.repeat(word_align.REACH + 1)
    jumps = word_align.Jumps(weights, torch.zeros(200, dtype=torch.int32), ending, 0.1)
    shapes = (500, 52), (500, 52, 52), (500, 25, 52)  # a state for each place, and for its NULL
    general = ta.Chain(*(torch.rand(shape, dtype=torch.float64) for shape in shapes))
    yield (
        "the aligner's jumps, 500 pairs of 25",
        lambda: load("directed", "cpu").hmm(probs, cells, jumps, torch.zeros_like(weights)),
        general.marginals,
    )

    tags, tokens, random = 18, 200 * 20, np.random.default_rng(0)
    trigrams = Trigrams(np.arange(tags**2).reshape(tags, tags), -random.random((tags**2, tags)))
    symbols, logs = random.integers(1, tags, 3 * tokens), -random.random(3 * tokens)
    firsts, offsets = np.arange(0, 3 * tokens + 1, 3), np.arange(0, tokens + 1, 20)
    options = Options(firsts, symbols, logs, np.arange(tokens), offsets)
    yield (
        "trigram tagging, 200 sentences of 20, with 3 of 17 tags for each word",
        lambda: load("viterbi", "cpu").best(options, trigrams, 0, Beam(1, 128, 7.0)),
        chain(200, 20, (tags - 1) ** 2).best,
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    measuring.table("Work", "Times as fast as the general kernel")
    for name, special, general in cases():
        times = measuring.race({"special": special, "general": general}, rounds=7)
        measuring.row(name, f"{times['general'] / times['special']:.1f}")
