"""Models 3, 4 and 5. `test_aligner` runs them too."""

import math
import random
from collections import Counter
from itertools import pairwise, product

import pytest
import torch
from torch.testing import assert_close

import torchalign as ta
from tests.models.translation.test_aligner import LINKS, PAIRS
from torchalign.data.corpus.encoded import encode
from torchalign.kernels.specs.batch import Batch
from torchalign.kernels.specs.fertility import AFTER, DISPLACEMENTS, SPAN, Results, Search
from torchalign.models.translation import classes, fertility


def total_probability(aligner, source):
    """Of every target over the model's words, with every alignment."""
    method, most, n = aligner._method(), aligner.settings["max_fertility"], len(source)
    total = math.prod(aligner.fertilities(x)[0].item() for x in source)  # the empty target
    for m in range(1, 2 * n * most + 1):
        alignments = [
            a
            for a in product(range(n + 1), repeat=m)
            if 2 * a.count(0) <= m and all(a.count(i + 1) <= most for i in range(n))
        ]
        targets = torch.tensor([*product(range(1, len(aligner.target_symbols)), repeat=m)]).int()
        links = torch.tensor(alignments).repeat_interleave(len(targets), 0)
        size = len(links)
        sides = aligner._vocabulary("source").lookup(source), targets
        sides = (x.repeat(size // len(torch.atleast_2d(x)), 1) for x in sides)
        batch = Batch(torch.arange(size), *sides, torch.full((size,), n), torch.full((size,), m))
        cells = method.tables.locate(method.parameters["keys"], batch)
        start = (links[:, :, None] == torch.arange(1, n + 1)).flatten()
        results = Results(*(torch.zeros(x).double() for x in (len(start), (size, m), size)))
        how = Search(int(aligner.settings["model"][-1]), least=math.inf, climb=False)
        total += method.search("forward", cells, how, start, results)[1].best.exp().sum().item()
    return total


@pytest.mark.parametrize(("source", "most"), [("ab", 2), ("bab", 1)])
def test_only_model_5_gives_all_its_probability_to_strings(source, most):
    rng = random.Random(0)
    pairs = [(rng.choices("ab", k=3), rng.choices("xy", k=rng.randint(1, 6))) for _ in range(50)]
    three, four, five = (
        total_probability(
            ta.WordAligner(model, max_fertility=most, concentration=0, prune=0).fit(pairs), source
        )
        for model in ("ibm3", "ibm4", "ibm5")
    )
    assert 0.1 < three < 0.99 and 0.1 < four < 0.99
    assert five == pytest.approx(1, abs=1e-9)


def test_fertilities_and_insertions_are_learned():
    rng, pairs = random.Random(0), []
    gives = {"not": ["ne", "pas"], "do": [], **{f"e{k}": [f"f{k}"] for k in range(12)}}
    for _ in range(3000):
        source = rng.sample([*gives], 5)
        target = [x for e in source for f in gives[e] for x in [f, *["de"] * (rng.random() < 0.1)]]
        pairs.append((source, target))
    aligner = ta.WordAligner("ibm5").fit(pairs)
    for word in "not", "do", "e3":
        assert aligner.fertilities(word)[len(gives[word])] > 0.85
    assert aligner.top("", 1)[0][0] == "de"
    assert aligner._parameters["forward_insertion"].item() == pytest.approx(0.1, abs=0.01)
    assert aligner.fertilities("new").argmax() == 1
    with pytest.raises(ta.InputError, match="only ibm3"):
        ta.WordAligner("hmm").fit(PAIRS[:5]).fertilities("1a")


def test_null_cannot_take_ever_more_words_in_the_deficient_models():
    pairs = [(x, [*y, "de", "de"]) for x, y in PAIRS]
    four, five = (ta.WordAligner(x, null=0.1).fit(pairs)._parameters for x in ("ibm4", "ibm5"))
    assert four["forward_insertion"] == 0.05 < five["forward_insertion"]


def test_model_5_finds_the_weights_of_shifts_that_are_seldom_open():
    true, weights = torch.tensor([1.0, 2, 4]).double() / 7, torch.ones(3).double()
    offers = torch.tensor([[1.0, 1, 0]] * 9 + [[1, 1, 1]]).double()
    taken, chances = torch.zeros(2, AFTER + 1, 1, DISPLACEMENTS).double()
    own = slice(SPAN, SPAN + 3)
    taken[AFTER, 0, own] = 1e6 * (offers * true / (offers @ true)[:, None]).sum(0)
    for _ in range(40):
        chances[AFTER, 0, own] = 1e6 * (offers / (offers @ weights)[:, None]).sum(0)
        weights = fertility.displacements(taken, chances)[AFTER, 0, own]
    assert_close(weights / weights.sum(), true, rtol=0, atol=0.02)


@pytest.mark.parametrize(
    "schedule",
    [
        "ibm1:3,ibm2:2,ibm3:2",
        "fast_align:3,ibm5:2",
        "ibm1:3,ibm4:2,ibm3:2",
        "ibm1:2,ibm3:1,ibm4:1,hmm:2",
        "ibm1:2,ibm3:2,ibm2:1,ibm3:0,ibm4:2",
        "ibm3:6",
    ],
)
def test_any_schedule_trains_and_saves(schedule, tmp_path):
    stages = [x.split(":") for x in schedule.split(",")]
    aligner = ta.WordAligner(stages[-1][0], schedule=schedule).fit(PAIRS, tolerance=0)
    assert [x[0] for x in aligner.iterations] == [x for x, n in stages for _ in range(int(n))]
    aligner.save(tmp_path / "model")
    assert ta.load(tmp_path / "model").align(PAIRS) == aligner.align(PAIRS) == LINKS


def test_a_stage_begins_with_the_alignments_of_the_model_before():
    def history(schedule):
        aligner = ta.WordAligner(schedule[-6:-2], schedule=schedule, concentration=0)
        return aligner.fit(PAIRS[:60]).history

    assert history("ibm2:2,ibm3:1") == history("ibm2:3")
    assert history("ibm2:2,ibm3:2,ibm4:1") == history("ibm2:2,ibm3:3")
    assert history("ibm2:2,ibm4:2,ibm5:1") == history("ibm2:2,ibm4:3")


@pytest.mark.parametrize(("how", "count"), [("forward", 1), ("union", 2)])
def test_pairs_beyond_the_limit_keep_the_links_of_the_seed_model(how, count):
    source, target = max(PAIRS, key=lambda x: len(x[0]))
    odd = [(source[:2], target), (source, target[:2])][:count]
    with pytest.warns(UserWarning, match=rf"max_fertility of 2 keep .* of hmm \({count} of"):
        aligner = ta.WordAligner("ibm4", max_fertility=2, symmetrize=how).fit(PAIRS + odd)
    with pytest.warns(UserWarning, match="keep the links"):
        found = aligner.align(odd[:1], probabilities=True, symmetrize="forward")
    seed_model = ta.WordAligner("hmm", symmetrize=how).fit(PAIRS + odd)
    expected = seed_model.align(odd[:1], probabilities=True, symmetrize="forward")
    assert [x[:2] for x in found[0]] == [x[:2] for x in expected[0]] != []
    if how == "forward":
        assert found == expected


def test_threads_and_batches_change_no_link(threads, monkeypatch):
    rng, found = random.Random(0), []
    pairs = [(x + x[:2], rng.sample(y, len(y)) + y[:1]) for x, y in PAIRS * 12]
    for count, cells in (1, 1 << 22), (3, 1 << 22), (1, 20_000):
        threads(count)
        monkeypatch.setattr("torchalign.kernels.cpu.word_align.tables.BATCH_CELLS", cells)
        found.append(ta.WordAligner("ibm5").fit(pairs).align(pairs))
    assert found[0] == found[1] == found[2]


def likelihood(sentences, kinds):
    """Of the bigram model of classes."""
    pairs = Counter(x for s in sentences for x in pairwise([None, *map(kinds.get, s), None]))
    sizes = Counter(kinds[x] for s in sentences for x in s)
    return sum(n * math.log(n) for n in pairs.values()) - 2 * sum(
        n * math.log(n) for n in sizes.values()
    )


def induced(sentences, count):
    corpus = encode([(x, x) for x in sentences], "word", "word")
    found = classes.induced(corpus, "source", count).tolist()
    return dict(zip(corpus.source.vocabulary.symbols[1:], found[1:], strict=True))


def test_classes_are_parts_of_speech():
    rng, parts = random.Random(0), ["abc", "defgh", "ijkl"]
    kinds = induced([[rng.choice(parts[k]) for k in (0, 1, 2, 0, 1)] for _ in range(200)], 3)
    assert sorted("".join(sorted(x for x in kinds if kinds[x] == k)) for k in (1, 2, 3)) == parts


@pytest.mark.parametrize("seed", range(3))
def test_no_exchange_improves_the_classes(seed):
    rng = random.Random(seed)
    sentences = [rng.choices("aaabbcdefghij", k=rng.randint(1, 7)) for _ in range(40)]
    kinds = induced([[], *sentences, []], 4)
    best = max(likelihood(sentences, kinds | {x: k}) for x in kinds for k in (1, 2, 3, 4))
    assert best == pytest.approx(likelihood(sentences, kinds), abs=1e-6)


def test_given_classes_explain_the_word_order():
    """Adjectives and nouns change places, and adjectives and verbs do not."""
    rng, words = random.Random(0), [f"{x}{k}" for x in "ANV" for k in range(6)]
    pairs = []
    for _ in range(2000):
        first, last, second = rng.choice(words[:6]), *rng.sample(words[6:], 2)
        source = [first, second, last]
        pairs.append((source, [second, first, last] if second[0] == "N" else source))
    kinds = {x: x[0] for x in words}
    given = ta.WordAligner("ibm4").fit(pairs, source_classes=kinds, target_classes=kinds)
    none = ta.WordAligner("ibm4", classes=1).fit(pairs)
    assert given.perplexities[-1] < 0.8 * none.perplexities[-1]
    with pytest.warns(
        UserWarning, match=r"target words with no class are put into one class together \(17\)"
    ):
        ta.WordAligner("ibm4").fit(pairs, target_classes={"A1": 1})
    with pytest.raises(ta.InputError, match=r"none of the corpus's source words.*'B'"):
        ta.WordAligner("ibm4").fit(pairs, source_classes={"B": 1})
