"""Sentence alignment, on made-up languages whose beads are known."""

import math
import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchalign as ta
from torchalign.data.formats.beads import Bead
from torchalign.kernels.cpu.word_align import bead_scores
from torchalign.tasks.metrics import score_beads
from torchalign.tasks.sentences import search
from torchalign.tasks.sentences.align import METHODS
from torchalign.tasks.sentences.features import unnumbered

RNG = random.Random(0)
LATIN = ["".join(RNG.choices("abcdefghijklmnop", k=RNG.randint(2, 8))) for _ in range(300)]
HAN = [chr(0x4E00 + k) for k in range(300)]
SHAPES = [(1, 1)] * 12 + [(2, 1), (1, 2), (3, 1)]


def book(beads, seed=0, shapes=SHAPES):
    """Words in Latin letters against Chinese characters, so that only learning can link them."""
    rng, source, target, gold = random.Random(seed), [], [], []
    for a, b in rng.choices(shapes, k=beads):
        size = max(a, b) * rng.randint(4, 16)
        ids = np.array(rng.choices(range(300), [1 / (k + 3) for k in range(300)], k=size))
        gold.append(
            Bead([*range(len(source), len(source) + a)], [*range(len(target), len(target) + b)])
        )
        source += [" ".join(LATIN[k] for k in x) + "." for x in np.array_split(ids, a)]
        target += ["".join(HAN[k] for k in x) + "。" for x in np.array_split(ids, b)]
    return source, target, gold


def f1(gold, found):
    return score_beads([(gold, found)])[0].f1


def assert_covers(found, source, target):
    for axis, lines in enumerate((source, target)):
        assert [k for x in found for k in x.sides[axis]] == [*range(len(lines))]
    assert all(0 <= x.confidence <= 1 and any(x.sides) for x in found)


def test_words_are_learned_and_beat_lengths():
    source, target, gold = book(400)
    scores = [f1(gold, ta.align_sentences(source, target, method=x)) for x in METHODS]
    assert scores[0] > 0.99 > max(scores[1:])
    assert min(scores) > 0.7


@pytest.mark.parametrize("missing", [100, 450])
def test_a_missing_chapter(missing):
    source, target, _ = book(800, shapes=[(1, 1)])
    found = ta.align_sentences(source[:200] + source[200 + missing :], target)
    right = sum(
        x.target == [x.source[0] + missing * (x.source[0] >= 200)] for x in found if x.source
    )
    assert right >= 0.98 * (800 - missing)


LINES = st.lists(
    st.sampled_from(["", " ", "<p>", "1", "a b.", "Zürich 1956", "word " * 30]), max_size=30
)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:only .* paired")
@given(source=LINES, target=LINES)
def test_every_line_is_in_one_bead(method, source, target):
    assert_covers(ta.align_sentences(source, target, method=method), source, target)


@pytest.mark.filterwarnings("ignore:only .* paired")
def test_unrelated_documents_are_covered_even_if_windows_never_meet(monkeypatch):
    monkeypatch.setattr(search, "MOST_CELLS", 0)
    source, target = book(500)[0], book(200, 1)[1]
    for method in METHODS:
        assert_covers(ta.align_sentences(source, target, method=method), source, target)


class Given:
    """Scores that are cut from those of the whole lattice."""

    device = torch.device("cpu")

    def __init__(self, moves):
        self.moves = moves

    def scores(self, boxes):
        height, width = (boxes[:, 2:] - boxes[:, :2]).max(0)
        found = {}
        for (a, b), x in self.moves.items():
            x = torch.nn.functional.pad(x[0], (0, width, 0, height))
            parts = [x[i:, j:][: height + 1 - a, : width + 1 - b] for i, j, _, _ in boxes]
            found[a, b] = (
                torch.stack(parts)
                if a and b
                else torch.full((len(boxes), height * a + width * b), -3.0)
            )
        return found


def test_windows_widen_until_they_agree_with_the_whole_lattice():
    pair = torch.randn(1, 300, 300) - 7
    pair[0, range(40, 240), range(100, 300)] += 9  # far from the coarse path
    pair[0, range(40), range(40)] += 9
    moves = {(1, 1): pair, (1, 0): pair, (0, 1): pair}
    (path,) = search.search(Given(moves), [np.arange(301)[:, None].repeat(2, 1)])
    whole = ta.Lattice(pair, -3, -3).marginals().pair[0]
    i, j = path.nodes[:-1][path.steps.all(1)].T
    assert {*zip(i, j, strict=True)} >= {*map(tuple, (whole > 0.6).nonzero().tolist())}
    assert path.confidences[path.steps.all(1)] == pytest.approx(whole[i, j], abs=1e-3)


def test_gains_equal_the_formula():
    rng = np.random.default_rng(0)
    ratios, rests = rng.random((6, 5)) * (rng.random((6, 5)) < 0.4), rng.uniform(0.1, 1, 6)
    e, f = np.nonzero(ratios)
    table = bead_scores.Ratios(e.searchsorted(range(7)), f.copy(), ratios[e, f], rests)
    inputs = bead_scores.Bags(rng.integers(0, 6, 9, np.int32), np.array([0, 2, 3, 7, 9]))
    outputs = bead_scores.Bags(rng.integers(0, 5, 80, np.int32), np.array([0, 3, 75, 80]))
    found = bead_scores.gains(table, inputs, outputs, np.array([[1, 1, 4, 3]]), 2)
    for size, i, j in np.ndindex(2, 2, 2):
        group = inputs.ids[inputs.offsets[1 + i] : inputs.offsets[2 + i + size]]
        words = outputs.ids[outputs.offsets[1 + j] : outputs.offsets[2 + j]]
        expected = sum(math.log((ratios[group, x] + rests[group]).mean()) for x in words)
        assert found[0, size, i, j] == pytest.approx(expected, rel=1e-5)


def same_lengths():
    """Nothing but outside knowledge tells that the source lacks line 5."""
    ids = np.arange(96).reshape(12, 8)
    target = ["".join(HAN[k] for k in x) for x in ids]
    source = [
        " ".join(f"{LATIN[k][:2]}{chr(97 + k % 26)}{chr(97 + k // 26)}" for k in x) for x in ids
    ]
    return source[:5] + source[6:], target, [*zip(" ".join(source).split(), HAN, strict=False)]


@pytest.mark.parametrize("kind", ["dictionary", "word_model", "embeddings"])
def test_outside_evidence(kind):
    source, target, words = same_lengths()
    places = {x: k for k, pair in enumerate(words) for x in pair}

    def embed(lines):
        return torch.eye(96)[[places[(x.split() if " " in x else x)[0]] for x in lines]]

    given = {
        "dictionary": dict(words),
        "word_model": ta.IBMModel1().fit(words),
        "embeddings": embed,
    }
    assert ta.align_sentences(source, target, longest=1)[5].confidence < 0.5
    found = ta.align_sentences(source, target, longest=1, **{kind: given[kind]})
    assert (found[5].sides, found[5].confidence > 0.5) == (([], [5]), True)


@pytest.mark.parametrize("method", METHODS)
def test_paragraphs_are_anchors(method):
    source, target, _ = same_lengths()
    source[5:5], target[6:6] = [""], ["<p>"]
    found = [x.sides for x in ta.align_sentences(source, target, method=method)]
    assert found[-7:] == [([k], [k + 1]) for k in range(5, 12)]


def test_line_numbers_are_not_evidence():
    source, target, _ = book(60)
    numbered = ([f"{k}. {x}" for k, x in enumerate(side, 1)] for side in (source, target))
    assert ta.align_sentences(*numbered) == ta.align_sentences(source, target)
    assert unnumbered(["1956 was dry.", "It rained.", "12 men left."])[0] == "1956 was dry."


def test_twelve_lines_for_one():
    source, target, gold = book(100, shapes=[(1, 1)] * 15 + [(12, 1), (1, 9)])
    assert f1(gold, ta.align_sentences(source, target, longest=12)) > 0.97


def test_fixed_beads_are_kept_and_aligned_around():
    source, target, gold = book(200, shapes=[(1, 1)])
    fixed = [([50, 51], [50, 51]), ([120], []), ([], [120]), ([150, 152], [150]), ([151], [])]
    found = ta.align_sentences(source, target, fixed=fixed)
    assert all(Bead(*x) in found for x in fixed)
    assert [sorted(k for x in found for k in x.sides[n]) for n in (0, 1)] == [[*range(200)]] * 2
    assert f1(gold, found) > 0.95


@pytest.mark.filterwarnings("ignore:only .* paired")
def test_documents_share_what_is_learned():
    documents = [book(12, seed, [(1, 1), (2, 1), (1, 2)]) for seed in range(30)]
    sources, targets, gold = zip(*documents, strict=True)
    together = ta.align_sentences([*sources, []], [*targets, ["alone"]])
    assert together.pop() == [Bead([], [0], 1.0)]
    alone = map(ta.align_sentences, sources, targets)
    scores = [score_beads(zip(gold, x, strict=True))[0].f1 for x in (together, alone)]
    assert scores[0] > max(scores[1], 0.98)


def test_strict_and_lax_scores():
    gold = [Bead([0], [0]), Bead([1, 2], [1]), Bead([], [2]), Bead([3], [3])]
    found = [Bead([0], [0]), Bead([1], [1]), Bead([2], []), Bead([], [2]), Bead([3], [3])]
    strict, lax = score_beads([(gold, found)])
    assert (strict[1:], lax[1:]) == ((3 / 5, 2 / 3), (4 / 5, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": [([0], [2]), ([1], [1])]}, r"\[0\]:\[2\] and \[1\]:\[1\] cross"),
        ({"fixed": [([0], [0]), ([0, 1], [1])]}, "overlap in the source"),
        ({"fixed": [([0], [3])]}, "outside the target"),
        ({"fixed": [(0, 0)]}, "two lists of line numbers"),
        ({"longest": 13}, "from 1 to 12"),
        ({"method": "length", "dictionary": {}}, "uses no dictionary"),
        ({"dictionary": ["ab"]}, "pairs of strings"),
        ({"word_model": ta.EditModel()}, "words or ibm1"),
        ({"embeddings": lambda x: torch.ones(1, 4)}, "as many finite vectors"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ta.InputError, TypeError), match=message):
        ta.align_sentences(["a", "b", "c"], ["x", "y", "z"], **options)
