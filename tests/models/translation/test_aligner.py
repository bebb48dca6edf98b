import math
import random
from collections import Counter
from itertools import pairwise

import pytest
import torch
from torch.testing import assert_close

import torchalign as ta
from torchalign.kernels.reference.chain import jumps
from torchalign.models.translation.settings import MODELS
from torchalign.models.translation.spelling import latin

every_model = pytest.mark.parametrize("model", MODELS)


def translated(count, words=25, seed=0):
    """Pairs in which every word has one translation and some neighbours swap, and their links."""
    rng, pairs, links = random.Random(seed), [], []
    for _ in range(count):
        ids = rng.sample(range(words), rng.randint(2, 9))
        order, k = list(range(len(ids))), rng.randrange(len(ids) - 1)
        order[k], order[k + 1] = order[k + 1], order[k]
        pairs.append(([f"{x}a" for x in ids], [chr(0x4E00 + ids[i]) for i in order]))
        links.append(sorted((i, j) for j, i in enumerate(order)))
    return pairs, links


PAIRS, LINKS = translated(300)


@every_model
@pytest.mark.parametrize("how", [None, "reverse", "grow-diag-final-and", "posterior"])
def test_finds_the_true_links_in_old_and_new_text(model, how):
    aligner = ta.WordAligner(model, symmetrize=how).fit(PAIRS)
    pairs, links = translated(20, seed=1)
    assert aligner.align(PAIRS + pairs) == LINKS + links
    assert aligner.top("3a", 1)[0][0] == chr(0x4E03)
    unrelated = [(a[0], b[1]) for a, b in pairwise(pairs) if not {*a[1]} & {*b[1]}]
    assert aligner.score(pairs).min() > 0 > aligner.score(unrelated).max()


@every_model
def test_the_cpu_agrees_with_the_reference(model):
    pairs = [*translated(30, words=40)[0], ([], ["x"]), (["y"], [])]
    new = [*pairs[:3], (["1a", "new", "2a"], ["neu", chr(0x4E01)])]

    def results():
        aligner = ta.WordAligner(model, symmetrize="union").fit(pairs, 2)
        return aligner.history, aligner.score(new), aligner.posteriors(new)

    found = results()
    with ta.backend("reference"):
        # Under agreement, float32 decides on which side of 1 / 32767 a few counts fall.
        tolerance = 1e-3 if model == "agreement" else 1e-9
        assert_close(found, results(), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("model", ["agreement", "fast_align"])
def test_threads_and_batches_change_no_bit_of_the_table(model, threads, monkeypatch):
    pairs, found = translated(8000, words=900)[0], []
    for count, cells in (1, 1 << 22), (3, 1 << 22), (2, 5000):
        threads(count)
        monkeypatch.setattr("torchalign.kernels.cpu.word_align.tables.BATCH_CELLS", cells)
        aligner = ta.WordAligner(model, learn_tension=False).fit(pairs)
        found.append((aligner.table.values(), aligner.align(pairs, probabilities=True)))
    assert_close(found[1:], found[:1] * 2, rtol=0, atol=0)


@pytest.mark.parametrize("swapped", [False, True])
def test_one_long_side_does_not_pad_the_jumps_of_short_pairs(monkeypatch, swapped):
    pairs = [("a b", "x y")] * 600 + [("a b", "x y " * 100)]
    pairs, hmm, sizes = [x[::-1] if swapped else x for x in pairs], jumps.hmm, []

    def watched(sentences, *rest):
        batch, _, inputs = sentences.weights.shape
        sizes.append(batch * inputs**2)
        return hmm(sentences, *rest)

    monkeypatch.setattr(jumps, "hmm", watched)
    with ta.backend("reference"):
        found = ta.WordAligner().fit(pairs, iterations=1).align(pairs)
    assert max(sizes) == 200**2
    assert found[:600] == ta.WordAligner().fit(pairs, iterations=1).align(pairs)[:600]


def test_the_first_stage_is_model_1():
    found = ta.WordAligner("ibm1", prune=0).fit(PAIRS, 3)
    expected = ta.IBMModel1().fit(PAIRS, 3)
    assert found.history == pytest.approx(expected.history, rel=1e-12)
    assert_close(found.table.to_dense()[1:], expected.table.to_dense()[1:])
    assert found.top("") == [(x, pytest.approx(p)) for x, p in expected.top("")]


def test_model_2_equals_the_textbook_loop():
    pairs, t, a, history = PAIRS[:20], {}, {}, []
    for _ in range(3):
        counts, totals, log = Counter(), Counter(), 0
        for source, target in pairs:
            for j, f in enumerate(target):
                places = [(i, (j, len(source), len(target))) for i in range(len(source) + 1)]
                events = [((f, e), x) for e, x in zip(["", *source], places, strict=True)]
                weights = [t.get(x, 1 / 25) * a.get(y, 1 / len(places)) for x, y in events]
                log += math.log(sum(weights))
                for both, weight in zip(events, weights, strict=True):
                    for event in both:
                        counts[event] += weight / sum(weights)
                        totals[event[1]] += weight / sum(weights)
        t = a = {event: count / totals[event[1]] for event, count in counts.items()}
        history.append(log)
    aligner = ta.WordAligner("ibm2", schedule="ibm2:3", prune=0).fit(pairs)
    assert aligner.history == pytest.approx(history, rel=1e-10)
    source, target = pairs[0]
    weights = [
        t[target[0], e] * a[i, (0, len(source), len(target))] for i, e in enumerate(["", *source])
    ]
    expected = [x / sum(weights) for x in weights[1:]]
    assert aligner.posteriors(pairs)[0][:, 0].tolist() == pytest.approx(expected, abs=1e-6)


def test_the_diagonal_prior():
    aligner = ta.WordAligner("fast_align", tension=3, null=0.1).fit([("a a a", "x x")], 0)
    weights = torch.tensor([[math.exp(-3 * abs(i / 3 - j / 2)) for j in (1, 2)] for i in (1, 2, 3)])
    assert_close(aligner.posteriors([("a a a", "x x")])[0], 0.9 * weights / weights.sum(0))


def test_the_tension_follows_the_word_order():
    rng = random.Random(0)
    shuffled = [(source, rng.sample(target, len(target))) for source, target in PAIRS]
    loose, tight = (ta.WordAligner("fast_align").fit(x) for x in (shuffled, PAIRS))
    assert loose._parameters["forward_tension"] < 2 < tight._parameters["forward_tension"]


def test_each_stage_goes_on_from_the_last_and_is_reported():
    aligner = ta.WordAligner("hmm", schedule="ibm1:2, ibm2:2, hmm:9", concentration=0, prune=1e-3)
    stages, perplexities, entries = zip(*aligner.fit(PAIRS, 2).iterations, strict=True)
    assert stages == ("ibm1", "ibm1", "ibm2", "ibm2", "hmm", "hmm")
    assert perplexities[2] == pytest.approx(ta.IBMModel1().fit(PAIRS, 3).perplexities[2], 1e-3)
    assert perplexities[-1] < perplexities[-2] < perplexities[1]
    assert entries[0] > entries[-1] == len(aligner.table.values())
    assert aligner.table.values().min() >= 1e-3


def test_new_words_are_aligned_by_their_beginning_or_their_spelling():
    pairs = [("walked home", "maison marchait"), ("walked", "marchait"), ("home", "maison")] * 5
    aligner = ta.WordAligner().fit(pairs + PAIRS)
    new = [("Homes walking", "marchons maisons"), ("Paris London 1999", "1999 Лондон Париж")]
    assert aligner.align(new) == [[(0, 1), (1, 0)], [(0, 2), (1, 1), (2, 0)]]
    assert [latin(x) for x in ("Élève", "Философия", "φύση", "٤٢")] == [
        "eleve",
        "filosofii",
        "fuse",
        "42",
    ]


@every_model
def test_empty_sides_and_long_sentences(model, tmp_path):
    short = translated(2000, words=400)[0]
    long = [[word for pair in short[:250] for word in pair[side]][:1100] for side in (0, 1)]
    pairs = [("", ""), ("1a", ""), ("", "x"), long, *short]
    aligner = ta.WordAligner(model, symmetrize="grow-diag").fit(pairs, 2)
    links, scores = aligner.align(pairs), aligner.score(pairs)
    assert links[:3] == aligner.align(pairs[:3]) == [[], [], []]
    assert len(links[3]) > 900
    assert scores[:3].tolist() == [-math.inf] * 3 and scores[3:].isfinite().all()
    assert [x.shape for x in aligner.posteriors(pairs[:3])] == [(0, 0), (1, 0), (0, 1)]
    assert (aligner.align([]), aligner.posteriors([]), len(aligner.score([]))) == ([], [], 0)
    aligner.save(tmp_path / "model")
    assert ta.load(tmp_path / "model").align(pairs) == links


@every_model
def test_probabilities_and_the_lexicon(model):
    aligner = ta.WordAligner(model).fit(PAIRS[:30], 1)
    (links,), (posteriors,) = (
        aligner.align(PAIRS[:1], probabilities=True),
        aligner.posteriors(PAIRS[:1]),
    )
    assert links and all(posteriors[i, j] == p for i, j, p in links)
    entries = list(aligner.dictionary(0))
    assert all(aligner.prob(f, given=e) == pytest.approx(p) for e, f, p, _ in entries[:20])
    assert sum(q for _, f, _, q in entries if f == entries[0][1]) == pytest.approx(1)
    assert 0 < len(list(aligner.dictionary(0.2))) < len(entries)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "fastalign"}, "Did you mean 'fast_align'"),
        ({"schedule": "hmm"}, "a schedule looks like"),
        ({"schedule": "imb1:2"}, "Did you mean 'ibm1'"),
        ({"schedule": "ibm2:2"}, "choose the model ibm2"),
        ({"schedule": "hmm:2,ibm1:2"}, "ends in hmm"),
        ({"model": "hmm", "schedule": "ibm1:2"}, "ends in ibm1"),
        ({"symmetrize": "grow-diagonal"}, "Did you mean 'grow-diag"),
        ({"model": "ibm4", "schedule": "hmm:2,ibm3:2"}, "ends in ibm3"),
        ({"max_fertility": 0}, "max_fertility must be a whole number from 1"),
        ({"classes": 2.5}, "classes must be a whole number"),
        ({"null": 1}, "null must be from 0 to below 1"),
        ({"threshold": math.nan}, "threshold must be"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ta.InputError, match=message):
        ta.WordAligner(**settings)


def test_there_must_be_a_pair_with_two_sides():
    with pytest.raises(ta.InputError, match="no pair has words on both sides"):
        ta.WordAligner().fit([("a", ""), ("", "b")])
