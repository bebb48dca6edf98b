import math
import random
from itertools import product

import numpy as np
import pytest

import torchalign as ta
from torchalign.models.markov import tagger


def tagged(*texts):
    return [[tuple(x.split("/")) for x in text.split()] for text in texts]


def test_an_unlimited_beam_equals_brute_force(monkeypatch):
    monkeypatch.setattr(tagger, "BEAM", tagger.BEAM._replace(margin=math.inf))
    monkeypatch.setattr(tagger, "LIKELY", 0)
    rng = random.Random(0)
    model = ta.Tagger().fit(
        [[(rng.choice("abcd"), rng.choice("XYZ")) for _ in range(k % 5)] for k in range(40)]
    )
    contexts, rows, shares = model._transitions
    assert np.exp(rows).sum(1) == pytest.approx(1)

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
