import random
import re
import shutil
import subprocess

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from rapidfuzz.distance import Levenshtein

import torchalign as ta

SENTENCES = st.lists(st.sampled_from(["a", "b", "cd", "é"]), max_size=9)


def counts(*arguments, **options):
    found = ta.error_rate(*arguments, **options)
    return found.substitutions, found.deletions, found.insertions


def test_known_answers(backend):
    assert (
        ta.error_rate("HE SAW THE PIE IN THE STORE", "HE WORE TIES IN THE OLD STORE").rate == 4 / 7
    )
    assert f"{ta.error_rate('HELLO', 'HE WROTE'):.0%}" == "200%"
    assert float(ta.error_rate(["a\tb", "a\u00a0b", "e\u0301"], ["a b", "a b", "é"])) == 0
    assert counts("a b c d e", "d e x y z") == (5, 0, 0)
    assert counts("a b c d e", "d e x y z", sclite=True) == (0, 3, 3)
    assert ta.error_rate(" ab  c", "abc", units="char").rate == 1 / 4


def test_empty_references_keep_rates_finite():
    found = ta.error_rate(["a b c d", ""], ["a b c d", "x y"])
    assert (found.rate, found.rates.tolist()) == (0.5, [0, 2])
    assert (ta.error_rate([""], ["x"]).rate, ta.error_rate([], []).rate) == (1, 0)


@given(st.lists(st.tuples(SENTENCES, SENTENCES), min_size=1, max_size=20))
def test_counts_alignments_and_confusions_agree(pairs):
    found = ta.error_rate(*([" ".join(x) for x in side] for side in zip(*pairs, strict=True)))
    assert found.counts[:, 1:].sum(1).tolist() == [Levenshtein.distance(*x) for x in pairs]
    assert found.length == sum(len(x) for x, _ in pairs)
    assert [found.alignment(k) for k in range(len(pairs))] == [ta.align(*x) for x in pairs]
    errors = [x for pair in pairs for x in ta.align(*pair).operations if x.kind != "match"]
    assert dict(found.confusions(None)) == {x: errors.count(x) for x in errors}


@pytest.mark.any_device
def test_token_tensors(backend):
    references, hypotheses = (
        torch.tensor([[5, 6, 7], [8, -100, -100]]),
        torch.tensor([[5, 7], [9, 8]]),
    )
    found = ta.error_rate(references, hypotheses, reference_lengths=(references >= 0).sum(1))
    assert found.counts.tolist() == [[2, 0, 1, 0], [1, 0, 0, 1]]
    assert found.counts.device == references.device
    assert found.confusions(1) == [(("delete", 6, ""), 1)]


def test_alternations():
    found = ta.error_rate("I { um / @ } { do not / don't } KNOW", "i do not now", sclite=True)
    assert str(found.alignment(0)) == "i do not know\ni do not now\n= =  =   S"
    with pytest.raises(ta.InputError, match="not closed"):
        ta.error_rate("{ a / b", "a", sclite=True)


@pytest.mark.skipif(not shutil.which("sctk"), reason="needs NIST's SCTK")
def test_random_networks_against_sclite(tmp_path):
    rng = random.Random(0)

    def text(depth=0):
        return " ".join(
            "{ " + " / ".join(rng.choice(["@", text(depth + 1)]) for _ in range(2)) + " }"
            if depth < 2 and rng.random() < 0.15
            else rng.choice([*"abcAéÉ", "a;", "b;x", "a*", "\\c"])
            for _ in range(rng.randint(1, 2) if depth else rng.randint(0, 7))
        )

    sides = [[text() for _ in range(500)] for _ in "rh"]
    for name, side in zip("rh", sides, strict=True):
        (tmp_path / name).write_text("".join(f"{x} (s_{k})\n" for k, x in enumerate(side)), "utf-8")
    command = "sctk sclite -r r trn -h h trn -i spu_id -o pra stdout"
    report = subprocess.check_output(command.split(), cwd=tmp_path, encoding="utf-8")
    expected = [[*map(int, x.split())] for x in re.findall(r"#I\) (.*)", report)]
    assert ta.error_rate(*sides, sclite=True).counts.tolist() == expected
