import math
import random
from collections import Counter
from itertools import pairwise, product

import pytest
import torch
from torch.testing import assert_close

import torchalign as ta

pytestmark = pytest.mark.usefixtures("backend")
DOGS = [("dangerous dog", "chien méchant"), ("small dog", "petit chien")]


def random_pairs(count, words=5, longest=3):
    rng = random.Random(count)
    return [
        tuple(
            [f"{side}{rng.randrange(words)}" for _ in range(rng.randint(1, longest))]
            for side in "ef"
        )
        for _ in range(count)
    ]


def test_the_textbook_example():
    assert ta.IBMModel1(null=False).fit(DOGS, iterations=1).prob("chien", given="dog") == 0.5
    model = ta.IBMModel1(null=False).fit(DOGS, iterations=2)
    expected = {
        ("chien", "dog"): 3 / 5,
        ("petit", "small"): 4 / 7,
        ("méchant", "dangerous"): 4 / 7,
        ("chien", "small"): 3 / 7,
        ("petit", "dog"): 1 / 5,
        ("petit", "dangerous"): 0,
        ("chien", ""): 0,
        ("chat", "cat"): 0,
    }
    assert {words: model.prob(*words) for words in expected} == pytest.approx(expected)
    assert model.top("small") == [("petit", pytest.approx(4 / 7)), ("chien", pytest.approx(3 / 7))]
    assert model.perplexities[0] == pytest.approx(3)
    assert model.table.is_sparse
    assert len(model.table.values()) == 7


@pytest.mark.parametrize("null", [False, True])
def test_an_iteration_scores_and_links_equal_enumeration(null, precision):
    pairs = random_pairs(10)
    before, after = (ta.IBMModel1(null=null).fit(pairs, iterations=k) for k in (2, 3))
    counts, logs = Counter(), []
    for (source, target), links in zip(pairs, before.align(pairs), strict=True):
        words = [""] * null + source
        choices = [list(zip(x, target, strict=True)) for x in product(words, repeat=len(target))]
        probs = [math.prod(before.prob(f, given=e) / len(words) for e, f in x) for x in choices]
        logs.append(math.log(sum(probs)))
        for choice, prob in zip(choices, probs, strict=True):
            for link in choice:
                counts[link] += prob / sum(probs)
        linked = {j: source[i] for i, j in links}
        found = choices.index([(linked.get(j, ""), f) for j, f in enumerate(target)])
        assert probs[found] == pytest.approx(max(probs))
    assert before.score(pairs).tolist() == pytest.approx(logs)
    assert after.history[2] == pytest.approx(sum(logs))
    for (e, f), count in counts.items():
        total = sum(x for (other, _), x in counts.items() if other == e)
        assert after.prob(f, given=e) == pytest.approx(count / total, rel=precision)


@pytest.mark.parametrize("null", [False, True])
def test_the_likelihood_never_falls(null):
    history = ta.IBMModel1(null=null).fit(random_pairs(50, words=20), 30, tolerance=0).history
    assert history[-1] > history[0]
    assert all(b >= a - 1e-12 * abs(a) for a, b in pairwise(history))


@pytest.mark.large
def test_batches_threads_and_back_ends_change_nothing(backend, threads, monkeypatch):
    pairs = random_pairs(4000, words=900, longest=20)
    with ta.backend("cpu"):
        threads(1)
        expected = ta.IBMModel1().fit(pairs, 2)
        links = expected.align(pairs)
        threads(3)
        assert torch.equal(ta.IBMModel1().fit(pairs, 2).table.values(), expected.table.values())
    assert expected.align(pairs) == links
    monkeypatch.setattr(f"torchalign.kernels.{backend}.word_align.model1.BATCH_CELLS", 50_000)
    assert_close(ta.IBMModel1().fit(pairs, 2).table, expected.table, rtol=1e-12, atol=0)


def test_repeated_words_link_along_the_diagonal():
    model = ta.IBMModel1().fit([("the", "le"), ("dog", "chien"), ("the dog", "le chien")])
    links = model.align([("the dog the dog", "le chien le chien")])
    assert links == [[(0, 0), (1, 1), (2, 2), (3, 3)]]


@pytest.mark.large
def test_empty_sides_long_sentences_and_unseen_words():
    long = " ".join(["dog"] * 1100), " ".join(["chien"] * 1100)
    pairs = [("", ""), ("dog", ""), ("", "chien"), long, *DOGS]
    with pytest.warns(UserWarning, match=r"empty source are left out \(1\).*they are 3"):
        model = ta.IBMModel1(null=False).fit(pairs)
    assert all(map(math.isfinite, model.history))
    assert model.align(pairs)[:4] == [[], [], [], [(k, k) for k in range(1100)]]
    assert model.align(pairs[:3]) == ta.IBMModel1().fit(pairs).align(pairs[:3]) == [[], [], []]
    with pytest.warns(UserWarning, match="not seen in training"):
        assert model.align([("cat dog", "chien chat")]) == [[(1, 0)]]
        assert model.score([("dog", "chat")]).item() == pytest.approx(math.log(1e-9))
    with pytest.raises(ValueError, match="nothing to train on"):
        ta.IBMModel1(null=False).fit(pairs[:3])
