import json
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rapidfuzz.distance import Indel


def write(**files):
    for name, text in files.items():
        Path(name).write_bytes(text.encode() if isinstance(text, str) else text)


def test_distance(run):
    assert run("distance typos.tsv").stdout == "1\n0\n1\n1\n"
    write(costs="ck\tck\t0.25\nt\t\t0.5\n", a="a b\n", b="b a\n")
    assert run("distance typos.tsv --costs costs").stdout == "0.25\n0.0\n0.25\n0.5\n"
    assert run("distance a b --units word --transpose 1").stdout == "1\n"
    assert run("distance a b --units word --show count").stdout == "2\t3\n"
    assert run("distance a b --units word --show all").stdout.count("\n\n") == 3
    assert run("distance a b --units word --show alignment").stdout == "2\na b\nb a\nS S\n\n"
    assert "↖↑←2" in run("distance a b --units word --show table").stdout


def test_all_against_all(run):
    write(a="graffe\n\n", b="grail\ngiraffe\ngraf\n")
    assert run("distance a b --all-pairs").stdout == "3\t1\t2\n5\t7\t4\n"
    assert run("distance a b --nearest 1").stdout == "graffe\tgiraffe\t1\n\tgraf\t4\n"


def test_limits_shares_and_cigar_strings(run):
    write(a="graffe\nzebra\n", b="grail\ngiraffe\n")
    assert run("distance a b --max-distance 3").stdout == "3\n4\n"
    assert run("distance a b --normalize --max-distance 0.6").stdout == "0.5\n1.0\n"
    found = run("distance a b --nearest 2 --max-distance 2").stdout
    assert found == "graffe\tgiraffe\t1\nzebra\t\t\n"
    assert run("distance typos.tsv --show cigar").stdout.startswith("1\t1X2=\n0\t*\n")
    assert "--show" in run("distance a b --normalize --show all", fails=True).stderr


FILES = st.lists(
    st.sampled_from([b"a\n", b"b\n", b"a\r\n", b"\n", b"\xe9", b"e\xcc\x81\n"]), max_size=25
)


@pytest.mark.skipif(not shutil.which("patch"), reason="needs patch")
@given(old=FILES, new=FILES, context=st.integers(0, 3))
def test_patch_applies_the_shortest_diff(run, old, new, context):
    old, new = b"".join(old), b"".join(new)
    write(**{"old file": old, "new": new})
    run(f"diff 'old file' new -U {context} -o changes --exit-code", fails=old != new)
    lines = Path("changes").read_bytes().split(b"\n")[2:]
    expected = Indel.distance(old.splitlines(True), new.splitlines(True))
    assert sum(x.startswith((b"+", b"-")) for x in lines) == expected
    subprocess.run(["patch", "--binary", "-sF0", "old file", "changes"], check=True)
    assert Path("old file").read_bytes() == new


def test_diff_of_words(run):
    write(a="well the old cat\nsat down\n", b="the young cat\nsat right down\n", c="")
    expected = "[-well-] the [-old-]{+young+} cat\nsat {+right+} down\n"
    assert run("diff a b --units word").stdout == expected
    assert run("diff a a --units word").stdout == ""
    assert run("diff a c --units word").stdout == "[-well the old cat\nsat down-]\n"


@pytest.mark.parametrize(
    ("layout", "reference", "hypothesis"),
    [
        ("plain", "a b c\n\nd e\n", "a x c\ny\nd\n"),
        ("kaldi", "u1 a b c\nu2\n\nu3 d e\n", "u3\td\nu1 a x c\nu2 y\n"),
        ("trn", ";; note\na b c (u1)\n(u2)\nd e (u3)\n", "y (u2)\nd (u3)\na x c (u1)\n"),
    ],
)
def test_wer_reads_each_layout(run, layout, reference, hypothesis):
    write(ref=reference, hyp=hypothesis)
    report = json.loads(run("wer ref hyp --json --show alignment --confusions 1").stdout)
    assert (report["format"], report["rate"], report["insertions"]) == (layout, 0.6, 1)
    assert [x["errors"] for x in report["utterances"]] == [1, 1, 1]
    assert report["utterances"][0]["alignment"][1] == ["substitute", "b", "x"]
    text = run("wer ref hyp --show alignment --confusions 1").stdout
    assert all(x in text for x in ("a b c\na x c\n= S =", "1\tsubstitute\tb\tx", "WER\t60.00"))


def test_a_missing_id_is_reported(run):
    write(ref="u1 a\nu2 b c\n", hyp="u1 a\nu9 z\n")
    result = run("wer ref hyp")
    assert "deletions\t2" in result.stdout
    assert "count as deleted (1): 'u2'" in result.stderr
    assert "left out (1): 'u9'" in result.stderr
    assert "WER\t0.00" in run("wer ref hyp --sclite").stdout


def test_the_recorded_error_counts(run, data):
    for name, expected in json.loads((data / "wer/expected.json").read_text("utf-8")).items():
        files = [
            str(data / "wer" / x) for x in (expected.get("ref", name.replace("hyp", "ref")), name)
        ]
        report = json.loads(run(["wer", *files, "--sclite", "--json"]).stdout)
        names = "substitutions", "deletions", "insertions"
        assert [report[x] for x in names] == expected["sclite"]
        if "jiwer" in expected:
            assert json.loads(run(["wer", *files, "--json"]).stdout)["errors"] == sum(
                expected["jiwer"]
            )


def test_pairwise(run):
    write(
        a=">q first\ngatt\naca\n", b=">s\nCCGATACACC\n>t\nGATTACA\n", m="# x\n A B\nA 2 -1\nB 0 3\n"
    )
    assert run("pairwise a b --mode infix --gap-open 2").stdout.splitlines()[1:] == [
        "q\ts\t28\t0\t7\t2\t8\t0.8571\t2=1I4=",
        "q\tt\t35\t0\t7\t0\t7\t1.0000\t7=",
    ]
    assert (
        "GATTACA\n|| ||||\nGA-TACA"
        in run("pairwise a b --gap-open 2 --mode local --show alignment").stdout
    )
    scores = run("pairwise b b --paired --show score --match 1 --mismatch -1").stdout
    assert scores == "a\tb\tscore\ns\ts\t10\nt\tt\t7\n"
    write(a=">x\nAB\n", b=">y\nBB\n")
    assert run("pairwise a b --matrix m --show score").stdout.endswith("x\ty\t2\n")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("distance typos.tsv --costs typos.tsv", "typos.tsv, line 1: expected source"),
        ("distance typos.tsv --nearest 2", "need two files"),
        ("distance typos.tsv --insert nan", "nan"),
        ("diff absent typos.tsv", "cannot read absent"),
        ("wer fasta typos.tsv", "2 lines but typos.tsv has 4"),
        ("wer typos.tsv typos.tsv --input-format trn", "line 1: a trn line"),
        ("wer ids fasta", "no kaldi id in common"),
        ("pairwise fasta fasta --match 1 --mismatch -1e30", "within"),
        ("wer twice twice", "line 3: the id 'u1' occurs twice"),
        ("pairwise fasta typos.tsv", "typos.tsv, line 1: a FASTA record"),
        ("pairwise fasta fasta", "fasta: odd has the letter 'U' at position 2"),
        ("pairwise fasta fasta --matrix BLOSUM63", "Did you mean 'BLOSUM6"),
        ("pairwise fasta fasta --matrix typos.tsv", "NCBI's format"),
    ],
)
def test_bad_input_is_named(run, command, message):
    write(fasta=">odd\nMUK\n", ids="u1 a\nu2 b\n", twice="u1 a\nu2 b\nu1 c\n")
    assert message in run(command, fails=True).stderr


def test_all_pairs_need_a_target(run):
    Path("a").write_text("word\ncat\n")
    Path("b").write_text("word\n")
    assert "b has no sequences" in run("distance a b --all-pairs --header", fails=True).stderr


@pytest.mark.parametrize(("last", "warned"), [("tea", False), ("tea\tn/a", True)])
def test_one_word_without_a_count_does_not_make_the_counts_text(run, last, warned):
    Path("query").write_text("tan\n")
    Path("words").write_text(f"the\t9e+02\nten\t30\n{last}\n")
    done = run("distance query words --nearest 1")
    assert (done.stdout, "line 3" in done.stderr) == ("tan\tten\t1\n", warned)
    assert "\tten\t" not in run("distance query words --nearest 1 --input-format plain").stdout
