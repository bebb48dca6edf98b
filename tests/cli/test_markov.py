from pathlib import Path

import pytest

TAGGED = "the\tD\ndog\tN\n\n#\tS\na\tD\ncat\tN\n"
CONLLU = """# text = du chat
1-2\tdu\t_\t_\t_\t_\t_\t_\t_\t_
1\tde\tde\tADP\tp\t_\t_\t_\t_\t_
2\tle\tle\tDET\td\t_\t_\t_\t_\t_
2.1\tx\t_\t_\t_\t_\t_\t_\t_\t_
3\tchat\tchat\tNOUN\tn\t_\t_\t_\t_\t_

"""


@pytest.fixture(autouse=True)
def files(run):
    for name, text in ("tagged", TAGGED), ("conllu", CONLLU), ("text", "the cat\n\na dog\n"):
        Path(name).write_text(text)


def test_an_hmm_from_labels_and_then_from_text(run):
    run("train hmm tagged --labelled -o first")
    run("train hmm text --init first --keep 1 -o second")
    rows = [x.split("\t") for x in run("decode second text").stdout.splitlines()]
    assert [x[:2] for x in rows] == [["the cat", "D N"], ["", ""], ["a dog", "D N"]]
    first, second = (
        [*map(float, run(f"score {x} text").stdout.split())] for x in ("first", "second")
    )
    assert first[1] == 0 > second[0] > first[0]
    assert run("inspect second D --top 1 --plot moves.png").stdout.startswith("D goes to\tN 0.9")


def test_an_hmm_tags_the_files_that_it_learns_from(run):
    run("train hmm tagged --labelled -o model")
    assert run("decode model tagged --labelled").stdout == TAGGED


def test_a_file_of_the_other_layout_is_pointed_out(run):
    run("train tagger tagged -o tagger")
    assert "line 1 has a space, but" in run("decode tagger text").stderr
    for command in (
        "train hmm tagged --states 2 -o model",
        "decode model tagged",
        "score model conllu",
        "train tagger tagged --segment -o model",
    ):
        assert "looks like a word and its tag" in run(command).stderr
    Path("short").write_text(CONLLU.replace("du\t_", "du", 1))
    assert "line 2: expected the ten columns" in run("decode tagger short", fails=True).stderr
    Path("joined").write_text(CONLLU[:-1] * 2)
    assert "line 9: a blank line must" in run("decode tagger joined", fails=True).stderr


def test_an_hmm_from_nothing(run):
    log = run("train hmm text --states 3 --units char --restarts 2 --hard -o model -v").stderr
    assert "run 2 iteration 1" in log
    assert "states: 3\nunits: char" in run("inspect model").stdout


def test_a_tagger_keeps_blank_lines(run):
    run("train tagger tagged -o model")
    assert run("decode model tagged").stdout == TAGGED
    assert run("decode model -", stdin="\nthe\ncat\n\n\n").stdout == "\nthe\tD\ncat\tN\n\n\n"
    assert run("decode model text --text").stdout == "the\tD\ncat\tN\n\n\na\tD\ndog\tN\n\n"
    assert run("inspect model dog --top 1").stdout.startswith("dog\tN 0.")
    Path("found").write_text(TAGGED.replace("S", "N"))
    assert (
        run("evaluate tags tagged found").stdout
        == "accuracy\t0.8000\nsentence accuracy\t0.5000\nwords\t5\n"
    )


def test_conllu(run):
    run("train tagger conllu --tagset xpos -o model")
    run("decode model conllu -o found")
    assert Path("found").read_text() == "de\tp\nle\td\nchat\tn\n\n"
    assert "accuracy\t1.0000" in run("evaluate tags conllu found --tagset xpos").stdout


def test_segmenting(run):
    run("train tagger text --segment -o model")
    assert run("decode model -", stdin="thedog\n\nacat\n").stdout == "the dog\n\na cat\n"
    assert "F1\t0.5714" in run("evaluate tags text - --segment", stdin="thecat\n\na dog\n").stdout


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train hmm text -o model", "give one of --states"),
        ("train hmm tagged --labelled --hard -o model", "do not go with them"),
        ("train hmm tagged --labelled --units char -o model", "must be one character"),
        ("train tagger text -o model", "text, line 1: expected a word, a tab and its tag"),
        ("evaluate tags tagged conllu", "tagged, line 1 has 'the', but conllu has 'de' on line 3"),
        ("evaluate tags text tagged --segment", "differ in more than spaces"),
    ],
)
def test_bad_input_is_named(run, command, message):
    assert message in run(command, fails=True).stderr


def test_swapped_columns_are_pointed_out_and_the_advice_works(run):
    Path("tagged").write_text("".join(f"{'NV'[k % 2]}\tword{k}\n" for k in range(200)))
    warning = run("train tagger tagged -o model").stderr
    assert "200 distinct tags, but only 2 words" in warning
    assert "--columns 2,1" in warning
    assert not run("train tagger tagged -o model --columns 2,1").stderr
    assert "tags: N V" in run("inspect model").stdout


def test_line_limits_do_not_go_with_labels(run):
    Path("tagged").write_text("the\tD\ndog\tN\n")
    assert not run("train hmm tagged --labelled -o model").stderr
    assert "no effect" in run("train hmm tagged --labelled --skip-bad-lines -o model").stderr
