import math
import random
from collections import Counter

import pytest
from torch.testing import assert_close

import torchalign as ta


def sentences(count, seed=0):
    rng = random.Random(seed)
    weights = [1 / k**1.3 for k in range(1, 41)]
    return [
        rng.choices([f"w{k}" for k in range(40)], weights, k=rng.randrange(7)) for _ in range(count)
    ]


def kneser_ney(text, order):
    """P(word | context) by the formulas, with "<" and "" for a sequence's start and end."""
    padded = [["<", *x, ""] for x in text]
    raw = Counter(
        tuple(x[k : k + n])
        for x in padded
        for n in range(1, order + 1)
        for k in range(len(x) - n + 1)
    )
    del raw["<",]
    left = Counter(gram[1:] for gram in raw)
    counts = {x: c if len(x) == order or x[0] == "<" else left[x] for x, c in raw.items()}

    def discount(gram):
        n, c = Counter(c for x, c in counts.items() if len(x) == len(gram)), min(counts[gram], 3)
        if not all(n[k] for k in (1, 2, 3, 4)):
            return c / 2
        found = [k - (k + 1) * n[1] / (n[1] + 2 * n[2]) * n[k + 1] / n[k] for k in (1, 2, 3)]
        return found[c - 1] if min(found) > 0 else c / 2

    def prob(word, context):
        lower = prob(word, context[1:]) if context else 1 / (len({*sum(text, [])}) + 2)  # noqa: RUF017
        seen = {x[-1]: (c, discount(x)) for x, c in counts.items() if x[:-1] == context}
        count, taken = seen.get(word, (0, 0))
        total, freed = (sum(x[k] for x in seen.values()) for k in (0, 1))
        return (count - taken + freed * lower) / total if seen else lower

    return prob


@pytest.mark.parametrize(("order", "count"), [(1, 60), (2, 3), (3, 60), (9, 10)])
def test_equals_the_formulas_and_sums_to_one(order, count):
    text = sentences(count)
    model, expected = ta.NGramModel(order).fit(text), kneser_ney(text, order)
    new = [*text[:2], *sentences(2, seed=1), ["w0", "new", "w1"]]
    for sentence, score in zip(new, model.score(new).tolist(), strict=True):
        logs = []
        for k, word in enumerate([*sentence, ""]):
            assert sum(
                model.prob(x, sentence[:k]) for x in (*model.symbols, "new")
            ) == pytest.approx(1, 1e-5)
            logs.append(math.log(expected(word, ("<", *sentence[:k])[max(k + 2 - order, 0) :])))
        assert score == pytest.approx(sum(logs), 1e-5)


@pytest.mark.parametrize("units", ["word", "char"])
def test_arpa_round_trip(tmp_path, units):
    text, new = ([" ".join(x) for x in sentences(50, seed)] for seed in (0, 1))
    model = ta.NGramModel(4, units=units).fit(text)
    model.to_arpa(tmp_path / "arpa")
    loaded = ta.NGramModel.from_arpa(tmp_path / "arpa", units=units)
    assert_close(loaded.score([*new, "é"]), model.score([*new, "é"]), rtol=1e-5, atol=0)
    assert loaded.perplexity(text) < loaded.perplexity(new)


@pytest.mark.parametrize("order", [1, 3])
def test_text_with_unk_is_written_with_one_unknown_word(tmp_path, order):
    text = [["<unk>" if word == "w1" else word for word in x] for x in sentences(50)]
    model = ta.NGramModel(order).fit(text)
    model.to_arpa(tmp_path / "arpa")
    loaded = ta.NGramModel.from_arpa(tmp_path / "arpa")
    for context in [], ["w0"], ["<unk>"], ["w0", "<unk>"], ["w0", "w0"], ["w9", "w2"]:
        both = model.prob("<unk>", context) + model.prob("new", context)
        found = [loaded.prob(x, context) for x in ("<unk>", "new", *loaded.symbols)]
        expected = [both, both, *(model.prob(x, context) for x in loaded.symbols)]
        assert found == pytest.approx(expected, 1e-5)
        assert sum(found[1:]) == pytest.approx(1, 1e-5)


ARPA = """A header.
\\data\\
ngram 1=4
ngram 2=2

\\1-grams:
-99 <s> -0.5
-0.3 b -0.25
-0.6 a
-1 </s>

\\2-grams:
-0.1 <s> a
-0.2 a b

\\end\\
"""


def test_a_foreign_arpa_file(tmp_path):
    (tmp_path / "arpa").write_text(ARPA)
    scores = ta.NGramModel.from_arpa(tmp_path / "arpa").score(["a b", "b a", "c"]) / math.log(10)
    assert scores.tolist() == pytest.approx([-0.1 - 0.2 - 1.25, -0.8 - 0.85 - 1, -math.inf])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\\end\\", "", "cut short"),
        ("\\data\\", "", "not in the ARPA format"),
        ("2=2", "2=3", r"announces \[4, 3\]"),
        ("-0.2 a b", "-0.2 a", "line 14: expected"),
        ("-0.2 a b", "-0.2 c b", "line 14: its context"),
    ],
)
def test_bad_arpa_files_are_named(tmp_path, old, new, message):
    (tmp_path / "arpa").write_text(ARPA.replace(old, new))
    with pytest.raises(ta.InputError, match=message):
        ta.NGramModel.from_arpa(tmp_path / "arpa")
