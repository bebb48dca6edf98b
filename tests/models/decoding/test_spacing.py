"""Missing and stray spaces in running text."""

import math
import random
import unicodedata
from itertools import accumulate, pairwise, product
from pathlib import Path

import pytest

import torchalign as ta
from torchalign.data.formats.pairs import read_pairs
from torchalign.data.formats.word_lists import read_word_list
from torchalign.models.decoding import spacing
from torchalign.models.decoding.candidates import WordList

WORDS = {"the": 9000, "a": 7000, "in": 5000, "to": 5000, "with": 2000, "he": 900, "out": 700}
WORDS |= {"without": 200, "into": 300, "part": 200, "apart": 20, "past": 200, "lot": 200}
WORDS |= {"spelling": 30, "achieve": 30, "chive": 1, "don't": 90, "know": 90, "café": 30}
WORDS |= {"they": 900, "axis": 9, "band": 30, "and": 5000, "term": 20, "long": 90, "along": 600}


def enumerated(counts, words, scores):
    """Every way to cut the letters into words of the list and words as typed, best first."""
    logs = {x: math.log(n / sum(counts.values())) for x, n in counts.items()}
    text, ends = "".join(words), [0, *accumulate(map(len, words))]
    typed, found = dict(zip(pairwise(ends), scores, strict=True)), []
    for chosen in product([False, True], repeat=len(text) - 1):
        cuts = [0, *(k for k, cut in enumerate(chosen, 1) if cut), len(text)]
        score = sum(typed.get((a, b), logs.get(text[a:b], -math.inf)) for a, b in pairwise(cuts))
        for a, b in pairwise(cuts):
            if b not in ends:
                score += spacing.MISSING if a in ends else spacing.RUN_ON
        for k, pair in enumerate(pairwise(words)):
            if (ends[k], ends[k + 2]) in pairwise(cuts) and set(pair) <= counts.keys():
                rare, common = sorted(logs[x] for x in pair)
                score += 0.25 * common + 0.75 * rare - math.log(spacing.JOINED)
            elif ends[k + 1] not in cuts:
                score += spacing.STRAY
                if (ends[k], ends[k + 2]) in pairwise(cuts) and pair[0] in counts:
                    score += spacing.NAMED * (len(pair[1]) == 1)
        found.append((score, " ".join(text[a:b] for a, b in pairwise(cuts))))
    return sorted(found, reverse=True)


def test_the_readings_are_the_best_of_all_segmentations():
    draw, changed = random.Random(0), 0

    def strings(count):
        return ["".join(draw.choices("ab", k=draw.randint(1, 4))) for _ in range(count)]

    for _ in range(150):
        counts = {x: math.exp(6 * draw.random()) for x in strings(14)}
        words = strings(draw.randint(1, 3))
        scores = [-20 * draw.random() for _ in words]
        every = enumerated(counts, words, scores)
        best = [x for x, _ in every[: spacing.READINGS] if x >= every[0][0] - spacing.MARGIN]
        options = [[x] for x in zip(words, scores, strict=True)]
        found = spacing.Spacing(WordList(counts)).readings(words, options)
        texts = ["".join(row[0][0] for row in reading) for reading in found]
        assert [sum(row[0][1] for row in reading) for reading in found] == pytest.approx(best)
        assert [next(x for x, y in every if y == text) for text in texts] == pytest.approx(best)
        changed += texts[0] != " ".join(words)
    assert 30 < changed < 120


@pytest.fixture(scope="module", params=["list", "pairs", "text", "context"])
def correct(request):
    speller, model = ta.Speller(WORDS), None
    if request.param == "pairs":
        speller.fit([("teh", "the"), ("wiht", "with"), ("pasts", "past")])
    elif request.param == "text":
        speller = ta.Speller().fit([" ".join([x] * 3 * n) for x, n in WORDS.items()] + ["teh"])
    elif request.param == "context":
        model = ta.NGramModel(2).fit(["he and they know the band", "a part", "they know a lot"])
    return lambda text, **options: speller.correct(text, language_model=model, **options)


def test_spaces_are_mended(correct):
    mended = {"thepast": "the past", "alot": "a lot", "with out": "without", "t he": "the"}
    mended |= {"spel ling": "spelling", "th epast": "the past", "inthepast": "in the past"}
    mended |= {"sp ell ing": "spelling", "acheive": "achieve", "teh alot": "the a lot"}
    mended |= {"don\u2019tknow": "don\u2019t know", "thecafe\u0301": "the cafe\u0301"}
    for typed, meant in mended.items():
        for case in str, str.capitalize:
            assert correct(case(typed)) == case(meant)
        frame = "\tThey know  ({}), and\r\n{}!\n"
        assert correct(frame.format(typed, typed)) == frame.format(meant, meant)
    assert correct("THEPAST, SPEL LING, WITH OUT") == "THE PAST, SPELLING, WITHOUT"


@pytest.mark.parametrize(
    "text",
    [
        "a part, in to, a long-term band, the B and a T",
        "with  out, with\tout, with\nout, with, out, with\u00a0out, with Out, with (out)",
        "thePast the_past thepast2 #thepast --thepast thepast() <thepast> `thepast` .thepast",
        "http://thepast.in/alot thepast@in.to $alot a=thepast",
        "thepast" * 40,
    ],
)
def test_what_stays(correct, text):
    assert correct(text) == text


def test_spaces_can_be_kept(correct):
    assert correct("with out teh t he", keep_spaces=True) == "with out the t he"


def test_context_overrules_the_counts():
    speller = ta.Speller(WORDS)
    model = ta.NGramModel(2).fit(["they know a long term", "he and the band part into a lot"] * 30)
    text = "They know a long term. The band part in to a lot."
    assert speller.correct(text) == text.replace("a long", "along")
    assert speller.correct(text, language_model=model) == text.replace("in to", "into")


def test_a_list_without_counts_never_joins_its_own_words():
    speller = ta.Speller([*WORDS])
    assert speller.correct("a part, with out spel ling") == "a part, with out spelling"


def test_a_list_with_compounds_expects_more():
    draw = random.Random(0)
    stems = ["".join(draw.choices("abdefghilmnoprstuz", k=6)) for _ in range(3000)]
    words = dict.fromkeys(stems, 10) | {"berg": 1500, "spitze": 1500, "die": 120_000}
    compounds = ["berg" + x for x in stems[:100]] + [x + "spitze" for x in stems[:100]]
    text = "Bergspitze, diespitze"
    assert ta.Speller(words).correct(text) == "Berg spitze, die spitze"
    speller = ta.Speller(words | dict.fromkeys(compounds, 10))
    assert speller.correct(text) == "Bergspitze, die spitze"


def test_acronyms_stay_among_lower_case(correct):
    text = "the PASTA and ALOT, WITH OUT a BANDS"
    assert correct(text) == correct(text, keep_spaces=True) == text
    assert correct("the WIHT\nTHE WIHT") == "the WIHT\nTHE WITH"


def test_a_left_out_apostrophe_beats_a_split_and_a_commoner_word():
    speller = ta.Speller(WORDS | {"he'd": 1, "head": 5000, "it's": 1, "it": 900, "s": 900})
    assert speller.correct("Hed know its part") == "He'd know it's part"
    assert speller.correct("hed", language_model=ta.NGramModel(2).fit(["a band"])) == "he'd"
    assert speller.correct("its", lexicon={"its": 1, "it's": 900}) == "its"


def test_a_lone_letter_is_slow_to_join_the_word_before_it():
    speller = ta.Speller(WORDS | {"parts": 50, "bands": 90})
    assert speller.correct("part s, band s") == "part s, bands"


def test_a_small_list_that_lacks_much_does_not_split():
    draw = random.Random(0)
    rare = ["".join(draw.choices("abdefghilmnoprstuvz", k=6)) for _ in range(500)]
    for count, meant in (3, "zuvor"), (0.03, "zu vor"):
        speller = ta.Speller(dict.fromkeys(rare, count) | {"die": 300, "zu": 60, "vor": 30})
        assert speller.correct("zuvor, d ie") == f"{meant}, die"


def test_other_scripts():
    words = ["我们", "喜欢", "我们的", "的", "בית", "ספר", "גדול", "나는", "학교에", "간다"]
    speller = ta.Speller({x: 10 + k for k, x in enumerate(words)})
    assert speller.correct("我们喜欢, 我们 的") == "我们喜欢, 我们 的"
    assert speller.correct("ביתספר גד ול") == "בית ספר גדול"
    for form in "NFC", "NFD":
        typed, meant = (unicodedata.normalize(form, x) for x in ("나는학교 에", "나는 학교에"))
        assert speller.correct(typed) == meant


@pytest.mark.parametrize("version", [1, 2])
def test_a_saved_speller_mends_spaces(version):
    speller = ta.load(Path(__file__).parents[1] / f"saved/speller-{version}.safetensors")
    assert speller.correct("pha se, casephase") == "phase, case phase"
    assert speller.correct("thepast", lexicon=WORDS) == "the past"


def test_english(data):
    words = read_word_list(data / "spelling/words.tsv")
    pairs = [*read_pairs(data / "spelling/codespell-train.tsv")][::20]
    typed = "Alot was lost in thepast with out t he will to acheive it, atleastforaday."
    meant = "A lot was lost in the past without the will to achieve it, at least for a day."
    right = "Any one may be a part of a round table, or come in to see the y axis every day."
    right += " I I I saw a swarm on github."
    right += " Type s to stop a priori: it aint stdout, FASTA, HTTPS, JSON, YAML or MYSQL."
    typed, meant = f"{typed} Youre right, it isnt.", f"{meant} You're right, it isn't."
    typed, meant = f"{typed} It is ABSOLUTLY not SQLITE.", f"{meant} It is ABSOLUTELY not SQLITE."
    for speller in ta.Speller(words), ta.Speller(words).fit(pairs):
        assert speller.correct(f"{typed} {right}") == f"{meant} {right}"
