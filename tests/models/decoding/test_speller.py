import math
import random
from functools import cache

import numpy as np
import pytest

import torchalign as ta
from torchalign.kernels.specs.automata import Beam
from torchalign.models.decoding import error_model, rewrite_rules

WORDS = {"the": 900, "for": 500, "a": 700, "cat": 20, "sleeps": 5, "naive": 2, "Paris": 9}
WORDS |= {"don't": 40, "well": 60, "known": 30, "café": 3}


def best(speller, *words, **options):
    return [ranked[0][0] for ranked in speller.decode(words, **options)]


def test_an_unlimited_beam_equals_brute_force(monkeypatch):
    for name in "SCOUT", "BEAM":
        monkeypatch.setattr(rewrite_rules, name, Beam(3000, math.inf, 5))
    words = {"abc": 5, "cab": 2, "bb": 9, "acca": 1, "c": 4}
    speller = ta.Speller(words).fit([("bac", "abc"), ("aca", "acca"), ("cb", "cab")] * 3)
    letters = speller._vocabularies["letters"].symbols
    rules = [(x, x, 1.0) for x in letters[1:]] + [
        ("".join(letters[k] for k in x), "".join(letters[k] for k in y), math.exp(log))
        for x, y, log in zip(*speller._rules, strict=True)
    ]

    @cache
    def likelihood(word, typo):
        fitting = ((x, y, p) for x, y, p in rules if word.startswith(x) and typo.startswith(y))
        rest = sum(p * likelihood(word[len(x) :], typo[len(y) :]) for x, y, p in fitting)
        return rest + (word == typo == "")

    for typo in "ba", "acb", "ccab":
        found = dict(speller.decode([typo], 10)[0])
        logs = [math.log(n**0.6 * likelihood(f"\0{x}\0", f"\0{typo}\0")) for x, n in words.items()]
        differences = np.array([found[x] for x in words]) - logs
        assert differences == pytest.approx(differences[0], abs=1e-4)
        assert sum(map(math.exp, found.values())) == pytest.approx(1)


def test_capitals_and_punctuation_are_kept():
    typed = "Fr", "TEH", "(teh),", "pairs", "dont", "teh  cta", "", "12", "the", "cafe"
    meant = ["For", "THE", "(the),", "Paris", "don't", "the  cat", "", "12", "the", "café"]
    assert best(ta.Speller(WORDS), *typed) == meant
    typed = "well-knwon", "cat/teh", "U.S.A.", "cta's"
    assert best(ta.Speller(WORDS), *typed) == ["well-known", "cat/the", "U.S.A.", "cat's"]


def test_turkish_capitals():
    words = "için", "\u0131ş\u0131k"
    assert best(ta.Speller(words), "İÇİN", "IŞIK", "İÇN") == ["İÇİN", "IŞIK", "İÇİN"]


def test_a_string_near_no_word_is_marked():
    with pytest.warns(UserWarning, match="no word of the list near"):
        assert ta.Speller(WORDS).decode(["w" * 40]) == [[("w" * 40, -math.inf)]]


def test_abbreviations_and_fragments_stay():
    text = "Fr. A. F Cat's CATs, TE cat 's cat&teh;cat slee-\neps"
    assert ta.Speller(WORDS).correct(text) == text


def test_swapped_pairs_are_noticed():
    with pytest.warns(UserWarning, match="typo must come first"):
        ta.Speller(WORDS).fit([("the", "teh")])


def test_unknown_letters_are_named():
    with pytest.warns(UserWarning, match="'ï' as 'i'"):
        assert best(ta.Speller(WORDS), "naïve", "Naïev") == ["naive", "Naive"]


def test_running_text_changes_only_in_its_typos():
    speller = ta.Speller(WORDS)
    text = "  Teh\twell-knwon cat,\r\n\r\nSLEPES http://teh.org/fro tehCat 4teh don\u2019t\u2028"
    fixed = text.replace("Teh", "The").replace("knwon", "known").replace("SLEPES", "SLEEPS")
    assert speller.correct(text) == fixed
    assert speller.correct("the rhinoceroses") == "the rhinoceroses"
    with pytest.warns(UserWarning, match=r"left as they are \(1\): 'кот'"):
        assert speller.correct("teh кот") == "the кот"


def test_context_chooses_among_words():
    speller = ta.Speller({"the": 90, "cat": 20, "car": 20, "purrs": 5, "drives": 5})
    model = ta.NGramModel(2).fit(["the cat purrs", "the car drives"] * 20)
    corrected = speller.correct("The cav purrs.\nThe cav drives.", language_model=model)
    assert corrected == "The cat purrs.\nThe car drives."
    assert best(speller, "ca purrs", "ca drives", language_model=model) == [
        "cat purrs",
        "car drives",
    ]


def dialect(count):
    """Random words, and typos in which a k has become a q. A t would be as near."""
    choose = random.Random(0).choices
    stems = sorted({"".join(choose("abdefgilmnopq", k=7)) for _ in range(count)})
    words = {x[:3] + "k" + x[3:]: 1 for x in stems}
    words |= {x[:3] + "t" + x[3:]: 3 for x in stems[:10]}
    return words, [x[:3] + "q" + x[3:] for x in stems]


def test_bare_typos_teach_the_channel():
    words, typos = dialect(200)
    untrained, trained = ta.Speller(words), ta.Speller(words).fit(typos[10:])
    assert {x[3] for x in best(untrained, *typos[:10])} == {"t"}
    assert {x[3] for x in best(trained, *typos[:10])} == {"k"}
    assert trained.history[-1] > trained.history[0]
    assert trained.top("k", 1)[0][0] == "q"


def test_raw_text_gives_the_words_too():
    speller = ta.Speller().fit(["The cat sleeps, and the dog barks."] * 50 + ["Teh dog slepes."])
    assert set(speller.lexicon) == {"the", "cat", "sleeps", "and", "dog", "barks"}
    assert speller.correct("Teh dgo barks") == "The dog barks"


def test_another_word_list_may_have_other_letters():
    assert best(ta.Speller(WORDS), "кто", "teh", lexicon=["кот", "ten"]) == ["кот", "ten"]


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda: ta.Speller([]), ta.InputError, "needs words"),
        (lambda: ta.Speller({"a": 0}), ta.InputError, "above 0"),
        (lambda: ta.Speller().fit([]), ta.InputError, "nothing to train on"),
        (lambda: ta.Speller().fit([("a", "")]), ta.InputError, "pair 1"),
        (lambda: ta.Speller().fit([("a", "12")]), ta.InputError, "are numbers"),
        (lambda: ta.Speller().fit(["too few words"]), ta.InputError, "give more text"),
        (lambda: ta.Speller(WORDS).fit("text"), TypeError, "one string"),
        (lambda: ta.Speller(WORDS).decode("teh"), ta.InputError, "list of words"),
    ],
)
def test_bad_input_is_named(use, error, message):
    with pytest.raises(error, match=message):
        use()


def test_few_pairs_teach_the_rules_that_the_compiled_lattice_gives(monkeypatch):
    rng = random.Random(0)
    pairs = [
        tuple("".join(rng.choices("abc", k=rng.randint(1, 6))) for _ in "xy") for _ in range(99)
    ]
    plain = ta.Speller(y for _, y in pairs).fit(pairs)._rules
    monkeypatch.setattr(error_model, "FEW_CELLS", 0)
    assert all(map(np.array_equal, plain, ta.Speller(y for _, y in pairs).fit(pairs)._rules))


def test_words_and_phrases_that_repeat_get_lists_of_their_own():
    found = ta.Speller(WORDS).decode(["teh", "teh cta", "teh", "teh cta"], 2)
    assert found[:2] == found[2:]
    assert len({*map(id, found)}) == 4


def test_a_unit_after_a_number_stays():
    speller = ta.Speller({"of": 900, "keg": 900, "the": 900, "cat": 50, "get": 80, "ten": 40})
    assert speller.correct("the kg of 5 kg") == "the keg of 5 kg"


def test_pairs_from_a_corpus_or_an_array(tmp_path):
    pairs = [("alot", "a lot"), ("teh", "the")]
    (tmp_path / "pairs").write_text("".join(f"{x}\t{y}\n" for x, y in pairs))
    for given in ta.read_corpus(tmp_path / "pairs"), np.array(pairs):
        assert ta.Speller().fit(given).lexicon == ta.Speller().fit(pairs).lexicon
