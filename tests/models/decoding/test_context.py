"""The search among candidates, against a list of all choices."""

import math
import random
from itertools import product

import pytest

import torchalign as ta
from torchalign.models.decoding import context


def weight(model, words):
    """By the model's public probabilities. No sentence of its corpus has the word "new"."""
    given = [*words, ""]
    logs = [math.log(model.prob(x, given[:k])) for k, x in enumerate(given)]
    return sum(logs) - sum(math.log(model.prob(x, ["new"])) for x in given)


@pytest.mark.parametrize("order", [None, 2])
def test_the_best_choices_are_the_best_of_all(order):
    draw = random.Random(0)
    corpus = [draw.choices("abcd", k=5) for _ in range(30)]
    model = order and ta.NGramModel(order).fit(corpus)
    phrases = [
        [
            sorted([(x, -draw.random()) for x in draw.sample("abcd", 3)], key=lambda x: -x[1])
            for _ in range(length)
        ]
        for length in (0, 1, 2, 4)
    ]
    for phrase, found in zip(phrases, context.best_choices(phrases, 7, model), strict=True):
        choices = [([x for x, _ in c], sum(log for _, log in c)) for c in product(*phrase)]
        scored = [(x, log + (weight(model, x) if model else 0)) for x, log in choices]
        expected = sorted(scored, key=lambda x: -x[1])[:7]
        assert [x for x, _ in found] == [x for x, _ in expected]
        assert [x for _, x in found] == pytest.approx([x for _, x in expected], abs=1e-5)


def test_a_narrow_beam_keeps_the_best_states(monkeypatch):
    monkeypatch.setattr(context, "STATES", 2)
    model = ta.NGramModel(2).fit([*"abcd"])
    phrase = [[("d", -1.0), ("c", -2.0), ("b", -3.0), ("a", -4.0)][::-1]]
    assert [x for x, _ in context.best_choices([phrase], 4, model)[0]] == [["d"], ["c"]]
