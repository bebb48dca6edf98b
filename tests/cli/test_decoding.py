from pathlib import Path

import pytest

import torchalign as ta

TSV = "cat\tK AE T\nbat\tB AE T\ntab\tT AE B\nbat\tB AA T\nat\tAE T\n"
CMUDICT = (
    ";;; a comment\ncat  K AE T\nbat  B AE T\ntab T AE B # a note\n\nbat(2)  B AA T\nat AE T\n"
)


def test_pronunciation(run):
    run("train g2p - -o model", stdin=TSV)
    run("train g2p - -o other", stdin=CMUDICT)
    assert Path("model").read_bytes() == Path("other").read_bytes()
    rows = [
        x.split("\t")[:2]
        for x in run("decode model - --nbest 2", stdin="cab\tx\n\n").stdout.splitlines()
    ]
    assert (rows[0], rows[1][0], rows[2:]) == (["cab", "K AE B"], "cab", [["", ""]])
    assert "order: 9" in run("inspect model").stdout
    assert "cannot align" in run("align model typos.tsv", fails=True).stderr
    assert "line 2: expected a word" in run("train g2p - -o m", True, "a A\nb\n").stderr


def test_transliteration_with_a_word_list(run):
    run("train translit typos.tsv -o model")
    Path("words").write_text("cat\t5\ncoat\n")
    assert run("decode model - --lexicon words", stdin="koatt").stdout == "koatt\tcoat\t0.0000\n"
    assert "overwrite its input" in run("decode model - --lexicon words -o words", True).stderr
    Path("words").write_text("the big cat 5\nthe old coat 1\n")
    assert "put a tab before each count" in run("decode model - --lexicon words", True).stderr
    Path("words").write_text("cat\tmany\n")
    assert "words, line 1" in run("decode model typos.tsv --lexicon words", True).stderr


def test_chunks(run):
    run("train chunks - -o model --shapes 1:1,1:2 --target-units word", stdin="ax\tAE K S\na\tAE\n")
    result = run("align model -", stdin="ax\tAE K S\n\nx\tAE\n")
    assert result.stdout == "a x\tAE K␣S\n\n\n"
    assert "(1, the first on line 3)" in result.stderr
    assert run("inspect model x --top 1").stdout.startswith("x\tK␣S ")
    assert "one of the two" in run("decode model typos.tsv", fails=True).stderr
    run("train ngram - --units char -o letters", stdin="ax\nxa\n")
    found = run("decode model - --language-model letters", stdin="K S AE").stdout
    assert found.startswith("K S AE\txa\t")
    assert "looks like 1:1" in run("train chunks typos.tsv -o m --shapes 1", fails=True).stderr


def test_spelling(run):
    Path("words").write_text("cat\t5\ncoat\nthe\t90\n")
    for data, stdin in ("", ""), ("typos.tsv", ""), ("-", "Teh caat.\n"), ("- --text", "a\tcta"):
        run(f"train speller {data} --lexicon words -o model", stdin=stdin)
        rows = run("decode model -", stdin="Teh\tx\n\ncaot\n").stdout.splitlines()
        assert [x.split("\t")[:2] for x in rows] == [["Teh", "The"], ["", ""], ["caot", "coat"]]
    text = run("decode model - --text", stdin="Teh\tcat,\n\n TEH CAOT \n").stdout
    assert text == "The\tcat,\n\n THE COAT \n"
    assert run("decode model - --text", stdin="Thecat, co at\n").stdout == "The cat, coat\n"
    assert run("decode model - --text --keep-spaces", stdin="cta t he\n").stdout == "cat t the\n"
    assert "words: 3" in run("inspect model").stdout
    assert "needs DATA" in run("train speller -o model", fails=True).stderr
    assert "line 2: expected a typo" in run("train speller - -o m", True, "a\tb\nc\n").stderr
    assert "put a tab, not ','" in run("train speller - -o m", True, "teh,the\n").stderr


def test_ngram(run):
    run("train ngram - -o model --save-arpa model.arpa", stdin="a b\n\nb a b\n")
    run("train ngram model.arpa --from-arpa -o other")
    expected = ta.NGramModel().fit(["a b", "b a b"]).score(["a b", ""]).tolist()
    for name in "model", "other":
        found = run(f"score {name} -", stdin="a b\n\n").stdout.split()
        assert [*map(float, found)] == pytest.approx(expected, abs=1e-5)


def test_evaluate_strings(run):
    Path("gold").write_text("a\tX Y\na\tX\nb\tP Q R\nc\tS\n")
    Path("found").write_text("c\t\t0\na\tX\t-0.1\na\tZ\t-2\nb\tP NEW R\n")
    assert (
        run("evaluate strings gold found").stdout
        == "word error\t66.67\nsymbol error\t40.00\ninputs\t3\n"
    )
    assert "the first is 'b'" in run("evaluate strings gold -", True, "a\tX\n").stderr
