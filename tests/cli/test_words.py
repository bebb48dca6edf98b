from pathlib import Path

import pytest

import torchalign as ta
from tests.models.translation.test_aligner import LINKS, PAIRS
from torchalign.data.formats.links import format_a3, format_links


@pytest.fixture
def expected(run):
    lines = [f"{' '.join(source)}|||{' '.join(target)}" for source, target in PAIRS]
    Path("text").write_text("\n".join(["", "1a |||", *lines, ""]), "utf-8")
    return "\n\n" + "".join(f"{format_links(x)}\n" for x in LINKS)


@pytest.mark.parametrize(
    "options", ["", "--model fast_align --symmetrize reverse", "--model ibm2", "--model ibm4"]
)
def test_every_way_gives_the_same(run, expected, options):
    result = run(f"word-align text --save saved {options}")
    assert (result.stdout, result.stderr) == (expected, "")
    run(f"train words text -o trained {options}")
    assert Path("saved").read_bytes() == Path("trained").read_bytes()
    first = run(f"word-align text --probabilities --scores a {options}").stdout
    assert first == run("align saved text --probabilities --scores b").stdout
    assert Path("a").read_text() == Path("b").read_text() == run("score saved text").stdout
    assert Path("a").read_text().startswith("-inf\n-inf\n")


def test_reports_dictionary_and_picture(run, expected):
    result = run("word-align text -v --save m --save-dictionary words.tsv --plot p.svg --line 3")
    assert "hmm iteration 4: log-likelihood" in result.stderr and " entries\n" in result.stderr
    assert f"\n3a\t{chr(0x4E03)}\t" in "\n" + Path("words.tsv").read_text("utf-8")
    assert "<svg" in Path("p.svg").read_text("utf-8")
    assert "\n7\thmm\t" in run("inspect m --save-dictionary again.tsv").stdout
    assert Path("again.tsv").read_bytes() == Path("words.tsv").read_bytes()


def test_the_a3_format(run, expected):
    run("train words text --model ibm3 --symmetrize union -o model")
    new = f"\n2a 1a ||| {chr(0x4E01)} {chr(0x4E02)} {chr(0x4E01)}\n"
    forward, reverse = (
        run(f"align model - --format a3 --symmetrize {x}", stdin=new).stdout.splitlines()
        for x in ("forward", "reverse")
    )
    assert forward[0].endswith("length 0 alignment score : 0")
    assert forward[1:3] == ["", "NULL ({ })"] and len(forward) == len(reverse) == 6
    head, _, score = forward[3].rpartition(" : ")
    assert head == "# Sentence pair (2) source length 2 target length 3 alignment score"
    assert 0 < float(score) < 1e-3
    assert forward[4:] == ["丁 丂 丁", "NULL ({ }) 2a ({ 2 }) 1a ({ 1 3 })"]
    assert reverse[4] == "2a 1a" and " 丂 ({ 1 }) 丁 " in reverse[5]
    assert run("word-align text --format a3").stdout.count("# Sentence pair") == len(PAIRS) + 2
    assert (
        "cannot hold --probabilities"
        in run("word-align text --format a3 --probabilities", fails=True).stderr
    )
    tiny = format_a3(1, ["a"], ["b"], [], -1000.0)
    assert tiny.endswith("score : 5.07596e-435\nb\nNULL ({ 1 }) a ({ })")


def test_fertilities_classes_and_the_limit(run, expected):
    Path("classes").write_text("".join(f"{k}a\tC{k % 3}\n\n" for k in range(25)))
    result = run("train words text --model ibm4 --source-classes classes --max-fertility 1 -o m")
    assert result.stderr == "" and ta.load("m")._parameters["source_classes"].max() == 3
    assert run("inspect m 3a --top 1").stdout.endswith("\t| fertility 1: 1.00\n")
    for verb in "align", "score":
        assert "of hmm (2 of them)" in run(f"{verb} m -", stdin="1a ||| x y z\n" * 2).stderr
    assert "have no effect" in run("word-align text --source-classes classes").stderr
    for text, message in ("a 1\nb\n", "line 2: expected word"), ("a 1\na 2\n", "already has"):
        Path("classes").write_text(text)
        assert message in run("word-align text --model ibm4 --target-classes classes", True).stderr


def test_two_files_and_a_no_break_space(run):
    Path("a").write_text("10\xa0km today\n", "utf-8")
    Path("b").write_text("today 10\xa0km\n", "utf-8")
    assert run("word-align a b --model ibm1").stdout == "0-0 1-1\n"
    Path("b").write_text("x\ny\n")
    assert "a has 1 lines but b has 2" in run("word-align a b", fails=True).stderr


def test_symmetrize_and_triangulate(run):
    for name, text in {"f": "0-0 1-1\n\n", "r": "0-0 2-1\n\n"}.items():
        Path(name).write_text(text)
    assert run("symmetrize f r").stdout == "0-0 1-1 2-1\n\n"
    assert run("symmetrize f - --method intersect", stdin="1-1\n0-0\n").stdout == "1-1\n\n"
    assert run("triangulate f r f").stdout == "0-0:3 1-1:2 2-1:1\n\n"
    assert run("triangulate f r f --level 2").stdout == "0-0 1-1\n\n"
    assert "standard input has them for 1" in run("symmetrize f -", True, "0-0\n").stderr


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("word-align corpus.txt --plot p.png --line 9", "the corpus has 4 lines"),
        ("word-align corpus.txt --plot p.png --line 2", "line 2 has an empty side"),
        ("word-align corpus.txt --plot p.doc", "unknown picture format"),
        ("word-align corpus.txt -o x --scores x", "two results would be written to x"),
        ("word-align corpus.txt --save corpus.txt", "would overwrite its input"),
        ("word-align corpus.txt --schedule ibm2:3", "choose the model ibm2"),
        ("symmetrize corpus.txt corpus.txt", "line 1: 'dangerous' is not a link"),
        ("triangulate a b", "each pivot needs two files"),
    ],
)
def test_mistakes_are_named(run, command, message):
    assert message in run(command, fails=True).stderr


def test_a_saved_model_chooses_links_in_other_ways(run, expected):
    run("train words text -o m --iterations 1")
    for options in "--symmetrize reverse", "--threshold 0":
        found = run(f"align m text {options}").stdout
        assert found == run(f"word-align text --iterations 1 {options}").stdout
    assert found != expected
    run("train words text -o m --model ibm1")
    assert "only its forward direction" in run("align m text --symmetrize union", True).stderr


def test_a_flag_with_no_effect_is_pointed_out(run):
    assert "--tension has no effect" in run("word-align corpus.txt --tension 9").stderr
    assert run("word-align corpus.txt --tension 9 --model fast_align").stderr == ""


def test_a_bad_first_line_does_not_decide_the_separator(run):
    result = run("word-align - --skip-bad-lines", stdin="a\tb\tc\nd\nword ||| word\n")
    assert result.stdout == "\n\n0-0\n"
    assert "without exactly one '|||' (2): 1-2" in result.stderr


@pytest.mark.parametrize("flag", ["-o", "--scores", "--save-dictionary"])
def test_no_result_replaces_the_initial_model(run, flag):
    run("train words corpus.txt -o model")
    assert "overwrite" in run(f"word-align corpus.txt --init model {flag} model", fails=True).stderr
    assert ta.load("model").kind == "words"


def test_line_needs_a_plot_with_any_model(run):
    run("train edit typos.tsv -o model")
    assert "--line has no effect" in run("align model typos.tsv --line 2").stderr
