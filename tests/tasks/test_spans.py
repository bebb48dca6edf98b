import random
from itertools import combinations, islice, permutations

import numpy as np
import pytest

import torchalign as ta
from tests.tasks.test_phrases import random_corpus
from torchalign.data.formats.links import read_links

DIAGONAL = [(k, k) for k in range(6)]


def hull(links, start, stop):
    own = [j for i, j, *_ in links if start <= i < stop]
    return (min(own), max(own) + 1) if own else None


def consistent(links, longest):
    """The spans that begin and end with linked words and have a translation of their own."""
    for a, b in combinations(range(max((i for i, _ in links), default=0) + 2), 2):
        if b - a <= longest and {a, b - 1} <= {i for i, _ in links}:
            c, d = hull(links, a, b)
            if all(a <= i < b for i, j in links if c <= j < d):
                yield (a, b), (c, d)


def test_perfect_links_give_the_true_span_whatever_other_spans_there_are():
    every = [*combinations(range(10), 2)]
    for links in random_corpus(0, 150, most=9)[1]:
        found = dict(zip(every, ta.project_spans([links], [every])[0], strict=True))
        for span, expected in consistent(links, 9):
            assert found[span] == expected == ta.project_spans(links, [span])[0]


def test_disjoint_spans_stay_disjoint_and_nested_ones_nested():
    rng, checked = random.Random(0), 0
    for _ in range(400):
        links = [(rng.randrange(9), rng.randrange(9), rng.random()) for _ in range(10)]
        spans = rng.sample([*combinations(range(10), 2)], 5)
        found = [x for x in zip(spans, ta.project_spans(links, spans), strict=True) if x[1]]
        assert ta.project_spans(links[::-1], spans[::-1]) == ta.project_spans(links, spans)[::-1]
        for ((a, b), (c, d)), ((e, f), (g, h)) in permutations(found, 2):
            assert c < d and (b > e or d <= g or h <= c)
            assert not a <= e < f <= b or c <= g < h <= d
            checked += 1
    assert checked > 3000


@pytest.mark.parametrize(
    ("links", "span", "expected"),
    [
        ([*DIAGONAL, (1, 5)], (0, 2), (0, 2)),
        ([(0, 0, 0.9), (0, 1, 0.1), (1, 2, 0.9)], (0, 1), (0, 1)),
        ([(0, 0, 0.6), (1, 1, 0.9), (0, 2, 0.9)], (0, 1), (2, 3)),
        ([(0, 3, 0.1)], (0, 1), (3, 4)),
        ([(0, 0), (1, 0)], (1, 2), (0, 1)),
        ([(0, 0), (2, 2), (4, 5)], (1, 4), (1, 5)),
        ([(0, 0), (2, 3)], (1, 2), (1, 3)),
        ([(0, 0), (2, 1)], (1, 2), None),
        ([(0, 0), (3, 3)], (1, 2), None),
        ([(0, 0)], (1, 2), None),
        ([], (0, 1), None),
        (DIAGONAL, (2, 2), None),
    ],
)
def test_strays_doubts_and_gaps(links, span, expected):
    assert ta.project_spans([links], [[span]]) == [[expected]]


def test_labels_and_shapes():
    spans = [(1, 3, "ORG", {"id": 1}), [1, 3], (7, 8, "PER")]
    expected = [(1, 3, "ORG", {"id": 1}), (1, 3), None]
    assert ta.project_spans(DIAGONAL, spans) == expected
    assert ta.project_spans(iter([{*DIAGONAL}, []]), [spans, []]) == [expected, []]
    assert ta.project_spans(np.array(DIAGONAL), np.array([[1, 3]])) == [(1, 3)]
    assert ta.project_spans(DIAGONAL, []) == ta.project_spans([], []) == []
    assert ta.project_spans([], [(0, 1)]) == [None]


@pytest.mark.parametrize(
    ("links", "spans", "message"),
    [
        ([[], []], [[]], "links for 2 sentence pairs, but spans for 1"),
        ([[], []], [[], [(2, 1)]], r"spans\[1\] has \(2, 1\)"),
        ([[]], [[(-1, 1)]], "0 <= start"),
        ([[]], [[("ORG", 0, 1)]], "begins with start and stop"),
        ([[(0, 0, float("nan"))]], [[]], r"links\[0\] has"),
        ([[(0, 0.5)]], [[]], "a link is"),
        ([DIAGONAL], [(0, 1)], "a link is"),
        (DIAGONAL, (0, 1), "spans must have a list of tuples"),
    ],
)
def test_bad_arguments(links, spans, message):
    with pytest.raises(ta.InputError, match=message):
        ta.project_spans(links, spans)


def test_it_beats_the_least_and_greatest_position(data):
    folder = data / "words/xlwa-es"
    corpus, gold = ta.read_corpus(folder / "corpus.txt"), [*read_links(folder / "gold.txt")]
    found = ta.WordAligner().fit(corpus).align(islice(corpus, len(gold)), probabilities=True)
    gains = [
        (ta.project_spans(links, [span]) == [expected]) - (hull(links, *span) == expected)
        for links, own in zip(found, gold, strict=True)
        for span, expected in consistent(own.possible, 3)
    ]
    assert np.mean(gains) > 0.01
