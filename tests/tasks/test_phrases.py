"""Phrase tables against nltk, the definition, and a plain computation of the scores."""

import math
import random
from collections import Counter, defaultdict
from itertools import combinations, product
from statistics import mean

import numpy as np
import pytest

import torchalign as ta
from torchalign.data.corpus.store import Store
from torchalign.kernels import load
from torchalign.tasks.phrases import linked, sorting


def random_corpus(seed, pairs=120, words="abc", most=7):
    """Few words, so that pairs recur with different links. Some sides are empty."""
    rng, corpus, links = random.Random(seed), [], []
    for _ in range(pairs):
        source, target = (rng.choices(words, k=rng.randint(0, most)) for _ in "st")
        cells = product(range(len(source)), range(len(target)))
        corpus.append((source, target))
        links.append([(i, j) for i, j in cells if rng.random() < 0.6 / (1 + 2 * abs(i - j)) ** 1.5])
    return corpus, links


def by_definition(pairs, links, longest):
    """For each pair of phrases, how often it has each set of links."""
    found = defaultdict(Counter)
    for (source, target), own in zip(pairs, links, strict=True):
        spans = (combinations(range(len(x) + 1), 2) for x in (source, target))
        for (a, b), (c, d) in product(*spans):
            inside = tuple((i - a, j - c) for i, j in own if a <= i < b)
            consistent = all((a <= i < b) == (c <= j < d) for i, j in own)
            if inside and consistent and max(b - a, d - c) <= longest:
                found[" ".join(source[a:b]), " ".join(target[c:d])][inside] += 1
    return found


def plain_table(pairs, links, longest):
    found, joint = by_definition(pairs, links, longest), Counter()
    for (source, target), own in zip(pairs, links, strict=True):
        joint.update((source[i], target[j]) for i, j in own)
        joint.update((x, None) for i, x in enumerate(source) if i not in [y[0] for y in own])
        joint.update((None, x) for j, x in enumerate(target) if j not in [y[1] for y in own])
    words, phrases = [Counter(), Counter()], [Counter(), Counter()]
    for side in 0, 1:
        for key, count in joint.items():
            words[side][key[side]] += count
        for key, own in found.items():
            phrases[side][key[side]] += own.total()

    def weight(key, side):
        own, other = key[side].split(), key[1 - side].split()

        def by_word(links):
            return [sorted(x[1 - side] for x in links if x[side] == k) for k in range(len(own))]

        def w(word, given):
            return joint[(given, word) if side else (word, given)] / words[1 - side][given]

        best = max(found[key], key=lambda x: (found[key][x], by_word(x)))
        given = [[other[k] for k in x] or [None] for x in by_word(best)]
        return math.prod(mean(w(x, y) for y in z) for x, z in zip(own, given, strict=True)), best

    for key, own in found.items():
        (inverse, _), (direct, best) = weight(key, 0), weight(key, 1)
        counts = phrases[1][key[1]], phrases[0][key[0]], own.total()
        scores = counts[2] / counts[0], inverse, counts[2] / counts[1], direct
        yield ta.PhrasePair(*key, *scores, list(best), *counts)


@pytest.mark.parametrize("longest", [1, 3, 7, 30])
def test_the_table_is_that_of_a_plain_computation(longest, monkeypatch):
    monkeypatch.setattr(linked, "PIECE_WORDS", 100)
    monkeypatch.setattr(sorting, "BLOCK_ROWS", 50)
    pairs, links = random_corpus(longest)
    found = ta.extract_phrases(pairs, links, longest=longest)
    expected = sorted(plain_table(pairs, links, longest))
    assert [x[:2] + x[6:] for x in found] == [x[:2] + x[6:] for x in expected]
    np.testing.assert_allclose([x[2:6] for x in found], [x[2:6] for x in expected], rtol=1e-12)


def test_the_pairs_are_nltk_s():
    """Its own limit cuts phrases short instead of leaving them out, so it runs with none."""
    from nltk.translate.phrase_based import phrase_extraction

    pairs, links = random_corpus(0, 200, [f"w{k}" for k in range(900)], 14)
    expected = Counter(
        (x, y)
        for pair, own in zip(pairs, links, strict=True)
        for (a, b), (c, d), x, y in phrase_extraction(*map(" ".join, pair), own)
        if max(b - a, d - c) <= 7
    )
    assert len(expected) > 2000
    assert {x[:2]: x.pair_count for x in ta.extract_phrases(pairs, links)} == expected


def test_links_may_have_probabilities_and_there_may_be_none():
    pairs = [("a b", "x y")]
    found = ta.extract_phrases(pairs, [[(1, 1, 0.9), (0, 0, 0.6), (0, 0, 0.6)]])
    assert found == ta.extract_phrases(pairs, [{(0, 0), (1, 1)}]) != []
    assert ta.extract_phrases(pairs, [[]]) == ta.extract_phrases([], []) == []


@pytest.mark.parametrize(
    ("links", "longest", "message"),
    [
        ([[(0, 0)], [(0, 1)]], 7, r"links\[1\]: the link 0-1 is outside its pair of 1 and 1"),
        ([[(0, 0)]], 7, "links for 1 pairs, but the corpus has 2"),
        ([[], [], []], 7, "links for 3 pairs"),
        ([(0, 0), (0, 0)], 7, "for each pair, a list of positions"),
        ([[(-1, 0)], []], 7, "from 0"),
        ([[], []], 0, "longest must be a whole number from 1 to 30"),
    ],
)
def test_bad_arguments(links, longest, message):
    with pytest.raises(ta.InputError, match=message):
        ta.extract_phrases([("a b", "x y"), ("a", "x")], links, longest=longest)


@pytest.mark.parametrize("memory", [1, 20_000, 10**8])
def test_sorting_within_any_budget(memory, monkeypatch):
    monkeypatch.setattr(sorting, "LEAST_MEMORY", 600)
    monkeypatch.setattr(sorting, "FAN_IN", 4)
    rng, expected, files = np.random.default_rng(0), Counter(), []
    blocks = [rng.integers(0, 9, (rng.integers(40), 4), np.uint64) for _ in range(100)]
    for block in blocks:
        block[:, 0] <<= np.uint64(60)
        for *key, count in block.tolist():
            expected[tuple(key)] += count
    store, opened = Store(memory), Store.file
    monkeypatch.setattr(store, "file", lambda: files.append(opened(store)) or files[-1])
    found = np.concatenate([*sorting.sorted_rows(blocks, store)])
    assert found.tolist() == [[*key, count] for key, count in sorted(expected.items())]
    assert bool(files) == (memory < 10**8) and all(x.closed for x in files)


def test_numbers_are_spelt_as_c_spells_them():
    kernels, rng = load("phrase_lines", "cpu"), np.random.default_rng(0)
    edges = [
        1,
        0.5,
        0.9999996,
        0.9999994,
        1e-4,
        9.999996e-5,
        1e-5,
        0.1,
        1 / 1024,
        1.5e-7,
        1e-300,
        0.01,
    ]
    scores = np.append(edges, 10 ** -rng.exponential(4, 4000)).reshape(-1, 4)
    counts = 10 ** rng.integers(0, 12, (len(scores), 3)) - rng.integers(0, 2, (len(scores), 3))
    ones, words = np.ones((len(scores), 1), np.int32), kernels.Spellings.of([b"", b"a "])
    assert kernels.spell(ones, ones, ones, scores, counts, (words, words)).decode() == "".join(
        "a ||| a ||| {:g} {:g} {:g} {:g} ||| 0-0 ||| {} {} {} ||| |||\n".format(*x, *y)
        for x, y in zip(scores, counts, strict=True)
    )
