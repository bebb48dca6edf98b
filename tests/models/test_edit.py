import math
import random
from collections import Counter
from itertools import pairwise, product

import pytest
import torch
from torch.testing import assert_close

import torchalign as ta
from tests.lattice.enumeration import EDITS, walks

pytestmark = pytest.mark.usefixtures("backend")
TINY = [("a", "a"), ("a", "b")]


def random_pairs(count, longest=4):
    rng = random.Random(count)
    return [
        tuple(
            "".join(rng.choices(letters, k=rng.randint(0, longest))) for letters in ("abc", "abxy")
        )
        for _ in range(count)
    ]


def scripts(model, source, target):
    """Each edit script's probability, and its events (x, y) with the stops among them."""
    for steps in walks(EDITS, len(source), len(target)):
        xs, ys = iter(source), iter(target)
        events = [(next(xs) if a else "", next(ys) if b else "") for a, b in steps]
        events += [("", "")] * (len(source) + 1)
        yield math.prod(model.prob(y, given=x) for x, y in events), events


def test_one_iteration_from_uniform():
    model = ta.EditModel(init="uniform", smoothing=0).fit(TINY, iterations=1)
    assert model.history == pytest.approx([2 * math.log(5 / 81)])
    assert [model.prob(y, given="a") for y in ("a", "b", "")] == pytest.approx([0.3, 0.3, 0.4])
    assert [model.prob(y, given="") for y in ("a", "b", "")] == pytest.approx(
        [1 / 12, 1 / 12, 5 / 6]
    )


def test_one_hard_iteration_from_uniform():
    model = ta.EditModel(init="uniform", smoothing=0).fit(TINY, iterations=1, hard=True)
    assert model.history == pytest.approx([2 * math.log(1 / 27)])
    assert [model.prob("a", given="a"), model.prob("b", given="a"), model.prob("", given="")] == [
        0.5,
        0.5,
        1,
    ]
    assert model.prob("a", given="b") == pytest.approx(1 / 3)
    assert model.score([("a", "ab")]) == -math.inf
    assert model.align([("a", "ab")])[0].operations == ()


def test_an_iteration_scores_and_alignments_equal_enumeration(precision):
    pairs = random_pairs(12, longest=3)
    before, after = (ta.EditModel(smoothing=0.5).fit(pairs, iterations=k) for k in (1, 2))
    counts, logs = Counter(), []
    for pair, alignment in zip(pairs, before.align(pairs), strict=True):
        found = list(scripts(before, *pair))
        total = sum(prob for prob, _ in found)
        logs.append(math.log(total))
        for prob, events in found:
            for event in events:
                counts[event] += prob / total
        best = max(prob for prob, _ in found)
        events = [(x, y) for _, x, y in alignment.operations] + [("", "")] * (len(pair[0]) + 1)
        assert math.exp(-alignment.cost) == pytest.approx(best)
        assert (pytest.approx(best), events) in found
    assert before.score(pairs).tolist() == pytest.approx(logs)
    assert after.history[1] == pytest.approx(sum(logs))
    for x in after.source_symbols:
        row = [counts[x, y] + 0.5 for y in after.target_symbols]
        found = [after.prob(y, given=x) for y in after.target_symbols]
        assert found == pytest.approx([count / sum(row) for count in row], rel=precision)


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.large
def test_the_likelihood_never_falls(hard):
    history = ta.EditModel(smoothing=0).fit(random_pairs(60), 40, hard=hard, tolerance=0).history
    assert len(history) == 40
    assert history[-1] > history[0]
    assert all(b >= a - 1e-12 * abs(a) for a, b in pairwise(history))


@pytest.mark.large
def test_training_stops_when_it_has_converged():
    history = ta.EditModel().fit(random_pairs(20), 500, tolerance=1e-3).history
    changes = [abs(b / a - 1) for a, b in pairwise(history)]
    assert min(changes[:-1]) > 1e-3 > changes[-1]


@pytest.mark.large
def test_all_targets_together_have_probability_one():
    model = ta.EditModel().fit([("ab", "ab"), ("ab", "b"), ("b", "ba")] * 9 + [("aab", "aab")] * 50)
    targets = ["".join(x) for size in range(11) for x in product("ab", repeat=size)]
    assert model.score([("ab", y) for y in targets]).exp().sum().item() == pytest.approx(
        1, abs=1e-6
    )


def test_the_table_serves_as_costs():
    pairs = random_pairs(15)
    model = ta.EditModel().fit(pairs)
    stop, costs = math.log(model.prob("", given="")), model.costs(pairs)
    assert_close(ta.soft_edit_distance(**costs), stop - model.score(pairs))
    best = torch.tensor([x.cost for x in model.align(pairs)], dtype=torch.float64)
    assert_close(ta.soft_edit_distance(**costs, temperature=0), best + stop)


def test_unseen_symbols_are_named_and_still_aligned():
    model = ta.EditModel().fit([("naive", "naive")])
    with pytest.warns(UserWarning, match="symbols not seen in training.*'ï'"):
        (alignment,), score = model.align([("naïve", "naïve")]), model.score([("naïve", "naïve")])
    assert [x.kind for x in alignment.operations] == ["match"] * 5
    assert score.isfinite()


def test_token_lists_set_the_units():
    model = ta.EditModel().fit([("she", ["SH", "IY"]), ("he", ["HH", "IY"])])
    assert (model.source_units, model.target_units) == ("char", "word")
    assert model.score([("he", "HH IY")]) == model.score([(["h", "e"], ["HH", "IY"])])


def test_no_pairs_give_no_results():
    model = ta.EditModel().fit(TINY)
    assert (model.score([]).shape, model.align([])) == ((0,), [])


def test_misuse_is_named():
    for arguments, message in [
        ({"smoothing": -1}, "smoothing must be"),
        ({"init": "unifrom"}, "Did you mean 'uniform'"),
        ({"source_units": "chars"}, "Did you mean 'char'"),
    ]:
        with pytest.raises(ValueError, match=message):
            ta.EditModel(**arguments)
    with pytest.raises(ValueError, match="nothing to train on"):
        ta.EditModel().fit([])
    with pytest.raises(ValueError, match="iterations must be"):
        ta.EditModel().fit(TINY, iterations=-1)
    with pytest.raises(ValueError, match="sparse IBM Model 1"):
        ta.EditModel().fit([([str(k)], [str(k)]) for k in range(9000)])
    with pytest.raises(RuntimeError, match="call fit first"):
        ta.EditModel().score(TINY)
