import math
from collections import Counter

import pytest

import torchalign as ta
from tests.lattice.enumeration import walks
from tests.models.test_edit import random_pairs

pytestmark = pytest.mark.usefixtures("backend")


@pytest.mark.parametrize(
    ("iterations", "expected"),
    [
        (1, [0.7083, 0.2917, 0.6667, 0.7500, 0.4167]),
        (2, [0.8706, 0.1294, 0.6915, 0.9581, 0.6582]),
        (3, [0.9841, 0.0159, 0.6940, 0.9993, 0.7898]),
    ],
)
def test_letters_from_phonemes(iterations, expected):
    model = ta.ChunkModel([(1, 1), (0, 1)], conditional=True, source_units="word")
    model.fit([("k i", "KEY"), ("s i k", "SEEK")], iterations)
    events = ("K", "k"), ("E", "k"), ("E", "i"), ("S", "s"), ("E", "")
    assert [model.prob(*x) for x in events] == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize(("conditional", "penalty"), [(False, 0), (False, 0.7), (True, 1)])
def test_an_iteration_scores_and_alignments_equal_enumeration(precision, conditional, penalty):
    shapes, pairs = [(1, 1), (2, 1), (1, 2), (1, 0), (0, 2), (0, 1)], random_pairs(8, longest=3)
    before, after = (
        ta.ChunkModel(shapes, conditional=conditional, penalty=penalty).fit(pairs, k)
        for k in (1, 2)
    )
    counts, logs = Counter(), []
    for (source, target), best in zip(pairs, before.align(pairs), strict=True):
        weights = {}
        for steps in walks(shapes, len(source), len(target)):
            i = j = 0
            chunks = tuple((source[i : (i := i + a)], target[j : (j := j + b)]) for a, b in steps)
            powers = [1 + penalty * (max(step) - 1) for step in steps]
            weights[chunks] = math.prod(
                before.prob(y, x) ** k for (x, y), k in zip(chunks, powers, strict=True)
            )
        logs.append(math.log(sum(weights.values())))
        assert weights[tuple(best)] == pytest.approx(max(weights.values()))
        for chunks, weight in weights.items():
            for chunk in chunks:
                counts[chunk] += weight / sum(weights.values())
    assert before.score(pairs).tolist() == pytest.approx(logs)
    assert after.history[1] == pytest.approx(sum(logs))
    for (x, y), count in counts.items():
        total = sum(c for (other, _), c in counts.items() if other == x or not conditional)
        assert after.prob(y, given=x) == pytest.approx(count / total, rel=max(1e-6, 10 * precision))


def test_what_cannot_be_covered_is_listed():
    pairs = [("w", "abcde"), ("ab", "ab"), ("", ""), ("", "a")]
    with pytest.warns(UserWarning, match=r"left out \(2\).* they are 1, 4"):
        model = ta.ChunkModel().fit(pairs)
    assert model.align(pairs)[::2] == [[], []]
    assert model.score(pairs)[::2].tolist() == [-math.inf, 0]
    with pytest.raises(ta.InputError, match="cover no pair"):
        ta.ChunkModel().fit(pairs[:1])
    for shapes in [], [(0, 0)], [(1, 9)], [1, 1], [(1.0, 1)]:
        with pytest.raises(ta.InputError, match="shapes are pairs"):
            ta.ChunkModel(shapes)


def test_a_token_of_several_letters_can_be_looked_up():
    model = ta.ChunkModel([(1, 1)], conditional=True).fit([(["sh", "a"], ["SH", "AA"])])
    assert model.top("sh") == [("SH", pytest.approx(1))]
