"""Each command refuses what is past its limit, and its advice can be followed."""

import re
import tracemalloc
from pathlib import Path

import pytest

import torchalign as ta
from torchalign.data.formats import tables, tagged
from torchalign.data.io import text
from torchalign.models.markov import hmm, tagger
from torchalign.models.translation import cascade
from torchalign.tasks import links

READERS = [
    "train g2p long -o model",
    "train ngram long -o model",
    "train ngram long --from-arpa -o model",
    "train tagger long -o model",
    "train tagger long --segment -o model",
    "train hmm long --labelled -o model",
    "train speller long -o model",
    "train speller --lexicon long -o model",
    "sentence-align long long",
    "symmetrize long long",
    "triangulate long long long",
    "distance long long --nearest 1",
    "diff long long --units word",
    "pairwise long long",
    "wer long long",
    *(f"evaluate {x} long long" for x in ("links", "beads", "tags")),
]


def write(**files):
    for name, content in files.items():
        Path(name).write_text(content, "utf-8")


@pytest.mark.parametrize("command", READERS)
def test_every_reader_has_a_longest_line(run, monkeypatch, command):
    for module in text, tables, tagged:
        monkeypatch.setattr(module, "ANY_LINE", 1000)
    write(long="a" * 1001)
    message = "Error: long, line 1: it has more than 1,000 characters. Split it\n"
    assert run(command, fails=True).stderr == message


def test_a_huge_line_is_skipped_without_being_held(run, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1 << 14)
    write(long="a\tb\n" + "a" * 20_000_000 + "\nc\td\n")
    ta.read_corpus("corpus.txt")  # compiles
    tracemalloc.start()
    try:
        with pytest.warns(ta.TorchalignWarning, match=r"too long \(1\): 2"):
            assert len(ta.read_corpus("long", max_line=10_000, skip_bad_lines=True)) == 3
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


def test_a_line_is_measured_in_nfc_wherever_its_blocks_end(run, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 7)
    write(pairs="a\t" + "e\u0301" * 48 + "\r\n")
    assert [*ta.read_corpus("pairs", max_line=50)] == [(["a"], ["é" * 48])]
    with pytest.raises(ta.InputError, match="more than 49 characters"):
        ta.read_corpus("pairs", max_line=49)


@pytest.mark.parametrize(
    ("command", "cells"),
    [
        ("distance a b", 25),
        ("distance a b --units word", 9),
        ("distance a b --nearest 1", 25),
        ("distance a b --show table", 25),
        ("wer a b", 9),
        ("wer a b --units char", 25),
        ("diff a b --units word", 9),
        ("pairwise c c --match 1 --mismatch -1", 16),
        ("pairwise c c --match 1 --mismatch -1 --paired", 16),
    ],
)
def test_exact_alignment_has_a_limit_that_can_be_raised(run, command, cells):
    write(a="x y z\n", b="z x y\n", c=">short\nA\n>long\nACGT\n")
    message = run(f"{command} --max-cells {cells - 1}", fails=True).stderr
    assert f"more than {cells - 1} cells. Split it, or raise --max-cells" in message
    assert run(f"{command} --max-cells {cells}").stdout == run(command).stdout


@pytest.mark.parametrize(
    ("command", "line", "message"),
    [
        ("pairwise a a --match 1 --mismatch -1", ">x\n" + "A" * 1_000_001, "1,000,001 × 1,000,001"),
        ("wer a a --units char", "a" * 1_000_001, "utterance 1 has 1,000,001 × 1,000,001"),
        ("wer a a --sclite", "{ a / b } " * 16_000, "utterance 1 has 32,000 × 32,000"),
        ("distance a a --show table", "a" * 4000, "pair 1 has 4,000 × 4,000"),
        ("train hmm a --labelled -o m", "".join(f"N\t{k}x\n" for k in range(10_001)), "10,001"),
    ],
    ids=range(5),
)
def test_the_default_limits(run, command, line, message):
    write(a=line)
    assert message in run(command, fails=True).stderr


@pytest.mark.parametrize(
    ("kind", "flags", "most"), [("translit", "", 500_000), ("edit", "--lexicon words", 100_000)]
)
def test_the_longest_input_to_decode(run, kind, flags, most):
    write(long="a" * (most + 1), words="cat\n")
    run(f"train {kind} typos.tsv -o model")
    assert f"the limit is {most:,}" in run(f"decode model long {flags}", fails=True).stderr


def test_the_longest_sequence_of_a_markov_model(run, monkeypatch):
    monkeypatch.setattr(hmm, "MOST_VALUES", 12)
    monkeypatch.setattr(tagger, "LONGEST_SENTENCE", 4)
    write(short="a b c d\n", long="a b c d a\nabcda\n", tagged="a\tX\n")
    for kind in "hmm short --states 3", "tagger tagged", "tagger short --segment":
        run(f"train {kind} -o model")
        flags = "--text" * (kind == "tagger tagged")
        assert run(f"decode model short {flags}").stdout
        message = run(f"decode model long {flags}", fails=True).stderr
        assert "has 5 symbols, and the limit is 4" in message
    assert "fewer than 3 states" in run("train hmm long --states 3 -o model", fails=True).stderr
    run("train hmm long --states 2 -o model")


def test_scoring_single_lines_obeys_its_flags(run):
    write(lines="a b\n" + "a " * 600_000 + "\n")
    run("train ngram lines -o model")
    scores = run("score model lines").stdout.split()
    assert "raise --max-line" in run("score model lines --max-line 99", fails=True).stderr
    result = run("score model lines --max-line 99 --skip-bad-lines")
    assert result.stdout.split() == [scores[0], f"{ta.load('model').score(['']).item():.6f}"]
    assert "too long (1): 2" in result.stderr


def test_a_pair_too_long_to_climb_can_be_left_out(run, monkeypatch):
    monkeypatch.setattr(cascade, "MOST_CELLS", 8)
    write(pairs="a b ||| x y\na b c ||| x y z\n")
    message = run("word-align pairs --model ibm3", fails=True).stderr
    assert "3 × 3 symbols" in message
    flags = " ".join(re.findall(r"--[a-z-]+(?: 8)?", message))
    assert "too many cells (1): 2" in run(f"word-align pairs --model ibm3 {flags}").stderr


def test_too_many_links_to_grow(run, monkeypatch):
    monkeypatch.setattr(links, "MOST_GROWN", 2)
    write(a="0-0\n0-0 1-1 2-2\n")
    message = run("symmetrize a a", fails=True).stderr
    assert "pair 2 of a has 3 links" in message
    assert run("symmetrize a a " + message.partition("pass")[2]).stdout == Path("a").read_text()


def test_chunks_stay_short_enough_for_a_large_alphabet(run):
    letters = [chr(0x4E00 + k) for k in range(3000)]
    pairs = [("ab", "".join(letters[k : k + 2])) for k in range(0, 3000, 2)]
    with pytest.warns(ta.TorchalignWarning, match=r"left out \(20\)"):
        model = ta.Transducer(target_units="char").fit(pairs + [("a", letters[0] * 6)] * 20)
    assert len(model.decode(["ab"])[0][0][0]) == 2
