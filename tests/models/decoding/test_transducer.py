import math
import random
from collections import Counter
from itertools import product

import numpy as np
import pytest

import torchalign as ta
from tests.models.test_edit import random_pairs
from torchalign.kernels.cpu.decoding import automata, beam_search, letter_classifier
from torchalign.kernels.specs.automata import Automaton, Beam
from torchalign.models.decoding import joint_ngrams
from torchalign.models.ngram.counts import START, estimate

WORDS = {
    "cat": "K AE T",
    "bat": "B AE T",
    "tab": "T AE B",
    "tax": "T AE K S",
    "été": "E T E",
    "bit": "B I T",
}


def weight(automaton, ids):
    return automata.score(automaton, START, np.array(ids, np.int32), np.array([0, len(ids)]))[0]


@pytest.mark.parametrize("listed", [False, True])
def test_an_unlimited_beam_equals_brute_force(monkeypatch, listed):
    model = ta.Transducer(order=3, target_units="char").fit(
        [x for x in random_pairs(40) if 0 < len(x[1]) <= 2 * len(x[0])]
    )
    for name in "BEAM", "LISTED_BEAM":
        monkeypatch.setattr(joint_ngrams, name, Beam(4000, math.inf))
    monkeypatch.setattr(joint_ngrams, "UNFOUND", 1e9)
    reads, writes, vocabularies = model._tables.reads, model._tables.writes, model._vocabularies
    lexicon = {"ab": 3, "x": 40, "yab": 1, "bxa": 7, "zz": 9} if listed else None
    for word in "ab", "cb", "c":
        letters = np.int32([vocabularies["source"].ids[x] for x in word])
        logs = letter_classifier.predict(
            model._tables.arrays["windows"], letters, np.array([0, len(word)]), np.bincount(reads)
        )
        sums = {"forward": Counter(), "reverse": Counter()}
        for path in product(
            *(np.flatnonzero(reads == vocabularies["source"].ids[x]) for x in word)
        ):
            output = "".join(vocabularies["target"].symbols[k] for k in writes[list(path)].flat)
            bias = 0.5 * logs[range(len(word)), path - reads.searchsorted(letters)].sum()
            for direction, ids in ("forward", path), ("reverse", path[::-1]):
                sums[direction][output] += math.exp(
                    weight(model._tables.automata[direction], ids) + bias
                )
        expected = {x: math.sqrt(p * sums["reverse"][x]) for x, p in sums["forward"].items()}
        if listed:
            ids, outputs = vocabularies["target"].ids, model._tables.automata["output"]
            expected = {
                x: p * lexicon[x] ** 0.85 / math.exp(1.4 * weight(outputs, [ids[y] for y in x]))
                for x, p in expected.items()
                if x in lexicon
            }
        (found,) = model.decode([word], 1000, lexicon=lexicon)
        total = sum(expected.values())
        assert dict(found) == pytest.approx(
            {x: math.log(p / total) for x, p in expected.items()}, abs=1e-4
        )
        assert [log for _, log in found] == sorted((log for _, log in found), reverse=True)


def test_chunks_may_read_several_symbols():
    chunks = estimate(np.array([1, 2, 3, 1, 3]), np.array([0, 2, 5]), 4, 2).automaton()
    writes, choices = (
        np.int32([[0, 0], [1, 0], [2, 0], [1, 2]]),
        np.int32([[[1, 2], [3, 4]], [[2, 3], [0, 0]]]),
    )
    query = beam_search.Query(
        chunks,
        START,
        writes,
        Automaton.free(3),
        np.array([0]),
        np.array([0, 2]),
        choices,
        np.zeros((2, 1), np.float32),
    )
    found = beam_search.search(query, Beam(9, math.inf), 2)
    assert found.symbols[0, 0].tolist() == [1, 2, 0, 0]
    both = np.logaddexp(weight(chunks, [1, 2]), weight(chunks, [3]))
    assert found.scores[0].tolist() == pytest.approx([both, -math.inf])


def test_case_accents_spaces_and_unknown_letters():
    model = ta.Transducer().fit(WORDS.items())

    def best(*words):
        return [ranked[0][0] for ranked in model.decode(words)]

    assert best("Cat", "CAT", "e\u0301te\u0301", "cat  tax", "") == [
        "K AE T",
        "K AE T",
        "E T E",
        "K AE T T AE K S",
        "",
    ]
    with pytest.warns(UserWarning, match="'ï' as 'i', '5' as nothing"):
        assert best("bït", "5", "ca5t") == ["B I T", "", "K AE T"]
    assert len(best("cat" * 500)[0].split()) == 1500


def test_hangul_and_odd_symbols_are_trained_on():
    pairs = [
        ("한", "h a n"),
        ("난", "n a n"),
        ("하", "h a"),
        ("_}", "| _"),
        ("w", "D AH B AH L Y UW"),
    ]
    with pytest.warns(UserWarning, match=r"left out \(1\).* they are 5"):
        model = ta.Transducer().fit(pairs)
    assert [x[0][0] for x in model.decode(["나", "_}"])] == ["n a", "| _"]
    with pytest.warns(UserWarning, match="'w' as nothing"):
        assert model.decode(["w"]) == [[("", -math.inf)]]


def test_a_word_outside_the_lexicon_still_gets_an_output():
    with pytest.warns(UserWarning, match=r"decoded freely \(1\)"):
        found = ta.Transducer().fit(WORDS.items()).decode(["cat", "bit"], lexicon=["K AE T"])
    assert [x[0][0] for x in found] == ["K AE T", "B I T"]


def test_windows_learn_from_the_letters_after():
    """Letter 1 takes its second chunk only before a 3."""
    words = np.random.default_rng(0).integers(1, 4, (400, 5)).astype(np.int32)
    answers = (words == 1) & (np.pad(words, ((0, 0), (0, 1)))[:, 1:] == 3)
    counts = np.array([1, 2, 1, 1])
    weights = letter_classifier.fit(
        words.ravel(), 5 * np.arange(401), answers.ravel().astype(int), counts
    )
    probs = np.exp(
        letter_classifier.predict(weights, np.int32([1, 3, 1, 2]), np.array([0, 4]), counts)
    )
    assert probs[0, 1] > 0.9 and probs[2, 0] > 0.9
    assert probs[[0, 2]].sum(1) == pytest.approx(1, 1e-5)


def test_a_few_long_outputs_do_not_widen_the_chunks_of_all():
    rng, letters = random.Random(0), "abcdefghijklmnopqrst"
    words = ["".join(rng.choices(letters, k=rng.randint(4, 8))) for _ in range(700)]
    pairs = [(x, f"/{x.upper()}/") for x in words]
    noisy = [(x, "; ".join([y] * 4) if k % 40 == 0 else y) for k, (x, y) in enumerate(pairs[:600])]
    with pytest.warns(ta.TorchalignWarning, match="left out"):
        found = ta.Transducer(target_units="char").fit(noisy).decode(words[600:])
    assert [x[0][0] for x in found] == [y for _, y in pairs[600:]]
