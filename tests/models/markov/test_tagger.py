import math
import random
import tracemalloc
from itertools import product

import numpy as np
import pytest

import torchalign as ta
from torchalign.kernels.cpu.decoding import automata, viterbi
from torchalign.models.markov import tag_counts, tagger


def tagged(*texts):
    return [[tuple(x.split("/")) for x in text.split()] for text in texts]


@pytest.mark.parametrize("dense", [True, False])
def test_an_unlimited_beam_equals_brute_force(monkeypatch, dense):
    monkeypatch.setattr(tagger, "BEAM", tagger.BEAM._replace(margin=math.inf))
    monkeypatch.setattr(tagger, "LIKELY", 0)
    rng = random.Random(0)
    model = ta.Tagger().fit(
        [[(rng.choice("abcd"), rng.choice("XYZ")) for _ in range(k % 5)] for k in range(40)]
    )
    (contexts, rows), _, shares = model._transitions
    assert np.exp(rows).sum(1) == pytest.approx(1)
    if not dense:
        monkeypatch.setattr(tag_counts, "DENSE_ENTRIES", 0)
        monkeypatch.setattr(tagger, "BLOCK_ENTRIES", 6)
        del model._transitions
        automaton, start, _ = model._transitions
        for ids in product(range(1, 4), repeat=3):
            found = [automata.follow(automaton, start, np.array([*ids, x])) for x in range(4)]
            assert found == pytest.approx(rows[contexts[ids[1:]]], 1e-6)

    def score(words, tags):
        ids = [0, 0, *(model.tags.index(x) + 1 for x in tags), 0]
        moves = sum(rows[contexts[a, b], c] for a, b, c in zip(ids, ids[1:], ids[2:], strict=False))
        probs = [dict(model.top(x))[y] for x, y in zip(words, tags, strict=True)]
        return moves + np.log(probs / shares[np.array(ids[2:-1], int) - 1]).sum()

    sentences = [rng.choices("abcde", k=k % 5) for k in range(15)]
    for words, tags in zip(sentences, model.decode(sentences), strict=True):
        assert score(words, tags) == pytest.approx(
            max(score(words, x) for x in product("XYZ", repeat=len(words)))
        )


def test_the_tag_two_words_back_decides():
    model = ta.Tagger().fit(tagged("a/A and/C x/P", "b/B and/C x/Q") * 9)
    assert model.decode(["a and x", "", ["b", "and", "x"]]) == [
        ["A", "C", "P"],
        [],
        ["B", "C", "Q"],
    ]


def test_unseen_words_go_by_ending_shape_and_case():
    known = "walking/V talking/V singing/V kindly/R badly/R sadly/R Anna/N Omar/N Li/N"
    known += " 12/D 7/D 30/D of/P"
    model = ta.Tagger().fit(tagged(*known.split()))
    assert model.decode(["jumping", "boldly", "Zoe", "45", "OF"]) == [[x] for x in "VRNDP"]


def test_memory_follows_the_counts_and_not_the_tags():
    rng = random.Random(0)
    ids = [[rng.randrange(2000) for _ in range(20)] for _ in range(1000)]
    sentences = [[(f"w{k}", f"T{k}") for k in x] for x in ids]
    model, words = ta.Tagger().fit(sentences), [[x for x, _ in own] for own in sentences]
    model.decode(words[:1])  # compiles
    tracemalloc.start()
    try:
        found = model.fit(sentences).decode([*words, ["new"]])
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert found[:-1] == [[x for _, x in own] for own in sentences]


def test_segmenting():
    rng, letters = random.Random(0), [chr(0x4E00 + k) for k in range(60)]
    words = ["".join(rng.choices(letters, k=rng.randint(1, 4))) for _ in range(50)]
    train, test = ([rng.choices(words, k=8) for _ in range(n)] for n in (400, 50))
    model = ta.Tagger(segment=True).fit(map(" ".join, train))
    found = model.decode(map("".join, test))
    assert sum(x == y for x, y in zip(found, test, strict=True)) >= 45
    assert model.decode(["", "x y"]) == [[], ["x", "y"]]
    assert model.decode([" "]) == [[]]


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: ta.Tagger().fit([[]]), "nothing to train on"),
        (lambda: ta.Tagger().fit(["a b"]), r"\(word, tag\) pairs"),
        (lambda: ta.Tagger(segment=True).fit(tagged("a/A")), "strings with spaces"),
        (lambda: ta.Tagger().fit(tagged("a/A")).decode("a"), "one string"),
    ],
)
def test_bad_input_is_named(use, message):
    with pytest.raises((ta.InputError, TypeError), match=message):
        use()


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_ties_do_not_push_a_better_state_out_of_the_beam(width):
    flat = viterbi.Trigrams(np.zeros((5, 5), np.int64), np.zeros((1, 5)))
    for logs in product([-2.0, -1.0, 0.0], repeat=4):
        arrays = [0, 4], [1, 2, 3, 4], logs, [0], [0, 1]
        options, beam = viterbi.Options(*map(np.array, arrays)), viterbi.Beam(4, width, math.inf)
        found = viterbi.best(options, flat, 0, beam)
        expected = sorted(range(4), key=lambda k: -logs[k])[:width]
        assert found.options[:width, 0].tolist() == expected
        assert np.isnan(found.scores[0, width:]).all()
