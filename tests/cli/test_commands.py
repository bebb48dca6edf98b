import os
import subprocess
import sys
from pathlib import Path

import pytest

import torchalign as ta

ROOT = Path(__file__).parents[2]


def test_edit_model(run):
    assert run("train edit typos.tsv -o model --threads 1").output == ""
    expected = ta.EditModel().fit([("kat", "cat"), ("koat", "coat"), ("catt", "cat")])
    assert ta.load("model").history == expected.history
    lines = run("align model typos.tsv").stdout.splitlines()
    assert lines[:3] == ["k a t\tc a t\tS = =", "", "k o a t\tc o a t\tS = = ="]
    assert run("align model - --format links", stdin="catt\tcat").stdout == "0-0 1-1 3-2\n"
    assert run("align model - --format rows", stdin="kat\tcat").stdout == "k a t\nc a t\nS = =\n\n"
    scores = [float(line) for line in run("score model typos.tsv").stdout.splitlines()]
    assert len(scores) == 4
    assert scores[0] == pytest.approx(expected.score([("kat", "cat")]).item(), abs=1e-6)
    assert "smoothing: 0.01" in run("inspect model").stdout
    assert run("inspect model k --top 1").stdout == f"k\tc {expected.prob('c', given='k'):.4f}\n"
    warned = run("score model -", stdin="kit\tcat")
    assert warned.stderr == "Warning: source symbols not seen in training (1): 'i'\n"


def test_model1(run):
    trained = run("train ibm1 corpus.txt -o out/model --no-null --iterations 2 -v")
    assert "iteration 1: log-likelihood -4.39, perplexity 3\n" in trained.stderr
    run("align out/model corpus.txt -o links")
    assert Path("links").read_text() == "0-1 1-0\n\n0-0 1-1\n\n"
    assert run("inspect out/model small").stdout == "small\tpetit 0.5714\tchien 0.4286\n"
    Path("source").write_text("small dog\n")
    assert run("align out/model source -", stdin="chien petit\n").stdout == "0-1 1-0\n"


@pytest.mark.parametrize("train", ["edit typos.tsv", "ibm1 corpus.txt"])
def test_inspect_draws_the_table(run, train):
    run(f"train {train} -o model")
    run("inspect model --plot table.png")
    assert Path("table.png").read_bytes().startswith(b"\x89PNG")


def test_evaluate_links(run):
    Path("gold").write_text("0-0 1-1 2p2\n0-0 1?0\n")
    Path("links").write_text("9-9\n0-0 2-2 3-3\n1-0 1-0\n5-5\n")
    # 4 guesses and 3 sure links: 1 guess is sure, and 3 are possible.
    found = run("evaluate links gold links --offset 1").stdout
    assert found == "AER\t42.86\nprecision\t75.00\nrecall\t33.33\nsentences\t2\n"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train edit absent.tsv -o new", "cannot read absent.tsv: No such file"),
        ("train ibm1 bad -o new", "bad, line 2: expected a source"),
        ("train ibm1 blank -o new", "blank: there is nothing to train on"),
        ("train edit typos.tsv -o typos.tsv", "would overwrite its input"),
        ("train edit typos.tsv -o .", "it is a folder"),
        ("train edit typos.tsv -o bad/new", "not a writable folder"),
        ("train edit typos.tsv -o new --device cuda:99", "cannot use --device cuda:99"),
        ("train edit typos.tsv -o new --smoothing nan", "smoothing must be finite"),
        ("align corpus.txt model", "corpus.txt is truncated, damaged or not a model file"),
        ("align model bad -o new", "bad, line 2"),
        ("align model corpus.txt --format rows", "whose kind has links"),
        ("inspect model dgo", "no source symbol 'dgo'. Did you mean 'dog'?"),
        ("inspect model --plot new.xyz", "unknown picture format 'xyz'"),
        ("evaluate links bad bad", "bad, line 1: 'a' is not a link"),
        ("evaluate links blank blank", "no sure link"),
        (
            "evaluate links blank blank --offset 1",
            "blank has 2 lines, but blank covers lines 2 to 3",
        ),
    ],
)
def test_bad_input_ends_with_one_message(run, command, message):
    run("train ibm1 corpus.txt -o model")
    Path("bad").write_text("a ||| b\nc\n")
    Path("blank").write_text("\n\n")
    result = run(command, fails=True)
    assert message in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert not list(Path().glob("*new*"))


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    return subprocess.run(command, capture_output=True, text=True, check=True, env=environment)


def test_help_does_not_import_torch():
    result = python("-X", "importtime", "-m", "torchalign", "train", "edit", "--help")
    modules = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "--smoothing" in result.stdout
    assert "click" in modules
    assert not modules & {"torch", "numba", "numpy"}


def test_a_second_run_compiles_nothing(run):
    run("train edit typos.tsv -o model")
    run("align model typos.tsv")
    script = """if True:
        from numba.core import event
        from torchalign.cli import main
        with event.install_recorder("numba:run_pass") as passes:
            main("train edit typos.tsv -o model".split(), standalone_mode=False)
            main("align model typos.tsv -o links".split(), standalone_mode=False)
        print(len(passes.buffer))"""
    assert python("-c", script).stdout == "0\n"


def test_kernels_run_where_no_cache_can_be_written(run):
    """The one place allowed for the cache lies inside a file."""
    environment = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    environment["NUMBA_CACHE_DIR"] = "typos.tsv/cache"
    python("-m", "torchalign", "train", "edit", "typos.tsv", "-o", "model", **environment)
    assert ta.load("model").top("k")[0][0] == "c"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_progress_shows_on_a_terminal(monkeypatch):
    import pty

    from torchalign.progress import progress

    assert progress("training", 1, "pairs").disable
    reader, writer = pty.openpty()
    with open(reader, "rb"), open(writer, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        with progress("training", 1, "pairs") as bar:
            assert not bar.disable


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ('"kat"\t"cat"\na\ta\n', "line 1: the quotes are read as text"),
        ("kat\tcat\nkoat\t\n\tcot\n", "an empty side (2) are learned as insertions or deletions"),
    ],
)
def test_likely_slips_of_a_spreadsheet_are_pointed_out(run, text, warning):
    assert run("train edit - -o model", stdin=text).stderr.count(warning) == 1


@pytest.mark.parametrize(
    "command", ["score m typos.tsv -o m", "align m typos.tsv -o ./typos.tsv", "inspect m --plot m"]
)
def test_no_command_overwrites_its_input(run, command):
    run("train edit typos.tsv -o m")
    before = Path("m").read_bytes(), Path("typos.tsv").read_bytes()
    assert "would overwrite its input" in run(command, fails=True).stderr
    assert (Path("m").read_bytes(), Path("typos.tsv").read_bytes()) == before


def test_inspect_takes_symbols_as_it_shows_them(run):
    run("train edit - -o m", stdin="a b\ta b")
    assert run("inspect m ␣ --top 1").stdout.startswith("␣\t␣ ")
