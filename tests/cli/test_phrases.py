import random
from pathlib import Path

import pytest

import torchalign as ta
from tests.tasks.test_phrases import plain_table, random_corpus
from torchalign.data.corpus.store import Store
from torchalign.data.formats.links import format_links
from torchalign.tasks.phrases import sorting, terms, usage

LINKED = "phrases corpus.txt --links links.txt"


def write(pairs, links):
    lines = (f"{' '.join(x)} ||| {' '.join(y)}\n" for x, y in pairs)
    Path("corpus.txt").write_text("".join(lines), "utf-8")
    Path("links.txt").write_text("".join(f"{format_links(x)}\n" for x in links))


def test_the_table_has_moses_format_and_order(run):
    pairs, links = random_corpus(0, words=["a", "a!", "ab", "é", "~", "NULL"])
    write(pairs, links)
    found = run(f"{LINKED} --longest 4").stdout.splitlines()
    assert found == sorted(found, key=str.encode)
    expected = {x[:2]: x for x in plain_table(pairs, links, 4)}
    for line in found:
        source, target, scores, inner, counts, end = line.split(" ||| ")
        own = expected.pop((source, target))
        assert [*map(float, scores.split())] == pytest.approx(own[2:6], rel=5.001e-6, abs=0)
        assert inner == format_links(sorted(own.links, key=lambda x: x[::-1]))
        assert (counts, end) == ("{} {} {}".format(*own[7:]), "|||")
    assert not expected
    common = [x for x in found if int(x.split()[-3]) >= 3]
    assert run(f"{LINKED} --longest 4 --min-count 3").stdout.splitlines() == common != []
    assert run(f"{LINKED} --min-count 9999").stdout == ""


def test_the_budget_does_not_change_the_table(run, monkeypatch):
    write(*random_corpus(1, 2000, "abcdefg", 12))
    whole, folders, opened = run(LINKED).stdout, [], Store.file
    monkeypatch.setattr(sorting, "LEAST_MEMORY", 1 << 16)
    monkeypatch.setattr(Store, "file", lambda x: folders.append(x.folder) or opened(x))
    Path("scratch").mkdir()
    assert run(f"{LINKED} --memory 1K --scratch scratch").stdout == whole
    assert len(folders) > 8 and {*folders} == {"scratch"} and not [*Path("scratch").iterdir()]


def test_text_stays_text(run):
    Path("a.txt").write_text("""|||\n""")
    Path("b.txt").write_text("""<a>&['"]\n""")
    Path("links.txt").write_text("0-0\n")
    command = "phrases a.txt b.txt --links links.txt"
    assert run(command).stdout == (
        "&#124;&#124;&#124; ||| &lt;a&gt;&amp;&#91;&apos;&quot;&#93; ||| 1 1 1 1 ||| 0-0 ||| "
        "1 1 1 ||| |||\n"
    )
    assert "must be escaped" in run(f"{command} --no-escape", fails=True).stderr
    Path("a.txt").write_text("&apos;s\n")
    assert "pass --no-escape" in run(command).stderr
    assert run(f"{command} --no-escape").stdout.startswith("&apos;s ||| <a>&")


def test_links_come_from_training_a_model_or_a_file(run):
    run("word-align corpus.txt -o links.txt --save words.model")
    table = run(LINKED).stdout
    assert "\ndog ||| chien ||| " in table
    assert run("phrases corpus.txt").stdout == table
    assert run("phrases corpus.txt --word-model words.model").stdout == table
    assert "either" in run(f"{LINKED} --word-model words.model", fails=True).stderr
    ta.EditModel().fit([("a", "b")], 1).save("edit.model")
    assert "train words" in run("phrases corpus.txt --word-model edit.model", fails=True).stderr


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("", "links.txt has 5,000 lines, but the corpus has 5,001"),
        ("\n" * 5000, "links.txt has 10,000 lines"),
        ("0-2\n", "links.txt, line 5001: the link 0-2 is outside its pair of 1 and 2 words"),
        ("0:0\n", "links.txt, line 5001: '0:0' is not a link"),
    ],
    ids=["few", "many", "outside", "no link"],
)
def test_links_that_do_not_fit_leave_no_table(run, last, message):
    Path("corpus.txt").write_text("a ||| x y\n" * 5001)
    Path("links.txt").write_text("0-0\n" * 5000 + last)
    assert message in run(f"{LINKED} -o table.txt", fails=True).stderr
    assert not Path("table.txt").exists()


def planted():
    """Word-for-word translations, in which one term recurs among function words and noise."""
    rng, pairs = random.Random(0), []
    small = [("of", "de"), ("the", "la"), ("in", "en"), (",", ","), ("1984", "1984")]
    for k in range(600):
        words = []
        for _ in range(5):
            name = "".join(rng.choices("klmnprst", k=3))
            words += [*rng.sample(small, rng.randint(1, 2)), (f"so{name}", f"ta{name}")]
        if k % 12 == 0:
            term = [("the", "la"), ("House", "Chambre"), ("of", "de"), ("Commons", "communes")]
            words += [(x.upper(), y.upper()) if k % 48 == 0 else (x, y) for x, y in term]
            words += rng.sample(small, 2)
        pairs.append([*zip(*words, strict=True)])
    write(pairs, [[(i, i) for i in range(len(x))] for x, _ in pairs])


def test_a_term_comes_once_and_whole_in_its_usual_case(run, monkeypatch):
    planted()
    text = run(f"{LINKED} --terms").stdout
    header, *rows = (x.split("\t") for x in text.splitlines())
    assert header == ["source", "target", "count", "score"]
    assert rows[0][:3] == ["House of Commons", "Chambre de communes", "50"]
    assert not [x for x in rows[1:100] if "house" in x[0].lower() or "commons" in x[0].lower()]
    for words in (x[0].lower().split() for x in rows):
        assert not {words[0], words[-1]} & {"of", "the", "in"} and not {",", "1984"} & {*words}
    scores = [float(x[3]) for x in rows]
    assert scores == sorted(scores, reverse=True)
    monkeypatch.setattr(sorting, "LEAST_MEMORY", 1 << 12)
    monkeypatch.setattr(usage, "BLOCK_WORDS", 1000)
    assert run(f"{LINKED} --terms --memory 1K").stdout == text


def test_too_many_terms_or_none_is_said(run, monkeypatch):
    planted()
    assert "no terms occur 999 times" in run(f"{LINKED} --terms --min-count 999").stderr
    monkeypatch.setattr(terms, "MOST", 10)
    result = run(f"{LINKED} --terms")
    assert "at least" in result.stderr and 1 < len(result.stdout.splitlines()) <= 11
    write([([], [])], [[]])
    assert "no terms" in run(f"{LINKED} --terms").stderr


def test_terms_of_hansards(run, data):
    lines = run(["phrases", str(data / "words/hansards/corpus-10k.txt.gz"), "--terms"]).stdout
    top = [tuple(x.split("\t")[:2]) for x in lines.splitlines()[1:101]]
    assert ("prime minister", "premier ministre") in top
    assert ("employment insurance", "assurance - emploi") in top
    assert not {y for x, _ in top for y in (x.split()[0], x.split()[-1])} & {"the", "of", "is", "a"}
