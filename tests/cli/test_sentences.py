import csv
import json
import shutil
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

from torchalign.data.formats.pairs import read_pairs

GERMAN = ["Er kam 1956 <b>nach</b> Nepal & blieb.", "", "Es\tregnete ||| \x01.", "Niemand wartete."]
FRENCH = [
    "Il arriva <b>au</b> Népal en 1956 & resta.",
    "",
    "Il pleuvait ||| , personne n'attendait.",
]
BEADS = "[0]:[0]\n[1]:[1]\n[2, 3]:[2]\n"


@pytest.fixture(autouse=True)
def documents(run):
    for name, lines in ("a.de", GERMAN), ("a.fr", FRENCH), ("b.de", GERMAN), ("empty", []):
        Path(name).write_text("\n".join(lines), "utf-8")


def test_beads_can_be_evaluated_and_corrected(run):
    assert run("sentence-align a.de a.fr").stdout == BEADS
    Path("gold").write_text(BEADS)
    Path("fixed").write_text("# mine\n[2]:[]\n")
    run("sentence-align a.de a.fr --fixed fixed --probabilities -o found")
    assert "[2]:[]:1.0000\n[3]:[2]:" in Path("found").read_text()
    scores = run("evaluate beads gold found").stdout
    assert "strict precision\t0.5000" in scores
    assert "lax recall\t1.0000" in scores
    result = run("sentence-align a.de a.fr --threshold 1")
    assert "[2, 3]" not in result.stdout
    assert "below the threshold" in result.stderr


def test_several_documents(run):
    run("sentence-align a.de a.fr b.de a.fr --output-dir out")
    assert [Path(f"out/{x}.beads").read_text() for x in "ab"] == [BEADS] * 2
    assert (
        run("sentence-align a.de a.fr b.de a.fr").stdout
        == f"# documents: a.de a.fr\n{BEADS}# documents: b.de a.fr\n{BEADS}"
    )


def test_documents_in_one_file_stay_apart(run):
    Path("fixed").write_text("# documents: 1\n[2]:[]\n# documents: 2\n[3]:[]\n")
    run("sentence-align a.de a.fr b.de a.fr --fixed fixed -o both.gz")
    Path("one").write_text("[0]:[0]\n[1]:[1]\n[2]:[]\n[3]:[2]\n")
    Path("gold").write_text(2 * f"# documents:\n{Path('one').read_text()}")
    assert "strict precision\t0.7500" in run("evaluate beads gold both.gz").stdout
    assert "1 documents, but" in run("evaluate beads one both.gz", fails=True).stderr


def test_text_stays_text(run):
    table = run("sentence-align a.de a.fr --format tsv").stdout
    assert [x.split("\t")[1:] for x in table.splitlines()] == [[FRENCH[0]], [FRENCH[2]]]
    run("sentence-align a.de a.fr --format corpus -o corpus")
    assert len(run("word-align corpus").stdout.splitlines()) == 2
    run("sentence-align a.de a.fr -o out.tmx")
    variants = ElementTree.parse("out.tmx").findall("body/tu/tuv")
    assert [[*x.attrib.values()] for x in variants] == [["de"], ["fr"]] * 2
    third = "Es\tregnete ||| ␁. Niemand wartete."
    assert [x.findtext("seg") for x in variants] == [GERMAN[0], FRENCH[0], third, FRENCH[2]]
    parser, texts = HTMLParser(), []
    parser.handle_data = texts.append
    parser.feed(run("sentence-align a.de a.fr --format html").stdout)
    assert {GERMAN[0], FRENCH[0], "[2, 3]:[2]"} <= {*texts}


def test_a_dictionary_and_a_model(run):
    Path("words").write_text("regnete\tpleuvait\t0.9\n\npersonne @ niemand\nkam arriva\n", "utf-8")
    run("train words corpus.txt -o model")
    sure = (
        float(run(f"sentence-align a.de a.fr --probabilities {x}").stdout.rpartition(":")[2])
        for x in ("", "--dictionary words --word-model model")
    )
    assert next(sure) < next(sure)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("a.de empty", "empty is empty"),
        ("a.de a.fr b.de", "in pairs"),
        ("a.de a.fr --fixed crossing", "[0]:[2] and [2]:[0] cross"),
        ("a.de a.fr --fixed b.de", "b.de, line 1: expected a bead"),
        ("a.de a.fr --dictionary b.de", "b.de, line 1: expected source<TAB>target"),
        ("a.de a.fr a.de a.fr --output-dir out", "written twice"),
        ("a.de a.fr -o a.fr", "overwrite its input"),
    ],
)
def test_bad_input_is_named(run, command, message):
    Path("crossing").write_text("[0]:[2]\n[2]:[0]\n")
    assert message in run(f"sentence-align {command}", fails=True).stderr


def test_tables_give_the_sentences_back(run):
    lines = ['"Stop," she said.', "=1+1 is two, they say."]
    for name in "a", "b":
        Path(name).write_text("\n".join(lines))
    for name in "out.tsv", "out.csv", "out.jsonl":
        run(f"sentence-align a b --method gale-church -o {name}")
    tables = {x: Path(f"out.{x}").read_text().splitlines() for x in ("tsv", "csv", "jsonl")}
    assert [*csv.reader(tables["tsv"], delimiter="\t")] == [[x, x] for x in lines]
    assert [*read_pairs("out.tsv")] == [(x, x) for x in lines]
    assert [x for x, _ in csv.reader(tables["csv"])] == ["source", lines[0], "'" + lines[1]]
    assert [json.loads(x)["target"] for x in tables["jsonl"]] == lines
    assert ".xlf is not written" in run("sentence-align a b -o out.xlf", fails=True).stderr


def test_folders_are_paired_by_name(run):
    for name in "x/de/1.txt", "x/fr/1.txt", "y/de/1.de.txt", "y/fr/1.fr.txt", "y/de/2", "y/fr/2":
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("One sentence.\n")
    assert "y/de/1.de.txt y/fr/1.fr.txt" in run("sentence-align y/de y/fr").stdout
    shutil.copytree("x", "z")
    run("sentence-align x/de x/fr z/de/1.txt z/fr/1.txt --output-dir out")
    assert sorted(map(str, Path("out").rglob("*.beads"))) == [
        "out/x/de/1.beads",
        "out/z/de/1.beads",
    ]
    assert "only one of" in run("sentence-align x/de y/fr", fails=True).stderr


def test_raw_documents(run):
    texts = {
        "r.de": "skip\n  Er kam 😀 1956 nach\nNepal. Es regnete. Niemand\nwartete.\n\nEnde.\n",
        "r.fr": "skip\nIl arriva au Népal en 1956. Il pleuvait, et personne n'attendait.\nFin.\n",
    }
    for name, text in texts.items():
        Path(name).write_text(text, "utf-8")
    command = "sentence-align r.de r.fr --raw --skip-lines 1"
    result = run(command)
    assert (result.stdout, result.stderr) == ("[0]:[0]\n[1, 2]:[1]\n[3]:[2]\n", "")
    records = [*map(json.loads, run(f"{command} --format jsonl").stdout.splitlines())]
    assert records[1]["source"] == "Es regnete. Niemand wartete."
    for side, text in zip(("source", "target"), texts.values(), strict=True):
        for record in records:
            pieces = (text[a:b] for a, b in record[f"{side}_offsets"])
            assert " ".join(pieces).replace("\n", " ") == record[side]
    Path("fixed").write_text("[2]:[]\n")
    assert run(f"{command} --fixed fixed").stdout.endswith("1]\n[2]:[]\n[3]:[2]\n")


def test_paragraphs_on_lines_name_raw(run):
    Path("p.zh").write_text("他来了。下雨了。没人等他。", "utf-8")
    Path("p.en").write_text("He came, it rained, and nobody waited.")
    assert "--raw" in run("sentence-align p.zh p.en").stderr
    assert not run("sentence-align a.de a.fr").stderr
    Path("fixed").write_text("[0, 1, 2]:[0]\n")
    table = run("sentence-align p.zh p.en --raw --fixed fixed --format tsv").stdout
    assert table.startswith("他来了。下雨了。没人等他。\tHe came")


@pytest.mark.parametrize(
    ("sources", "targets"),
    [
        (["1.en.txt", "2.en.txt"], ["1.pt-BR.txt", "2.pt-BR.txt"]),
        (["part-ii.txt", "part-iv.txt"], ["part-ii.txt", "part-iv.txt"]),
    ],
)
def test_names_with_a_region_or_with_no_language(run, sources, targets):
    pairs = [(Path("a", x), Path("b", y)) for x, y in zip(sources, targets, strict=True)]
    for path in (x for pair in pairs for x in pair):
        path.parent.mkdir(exist_ok=True)
        path.write_text("One sentence.\n")
    found = run("sentence-align a b").stdout
    assert all(f"{x} {y}" in found for x, y in pairs)


def test_ndjson_is_json_lines(run):
    Path("a").write_text("One sentence.\n")
    run("sentence-align a a -o out.ndjson")
    assert json.loads(Path("out.ndjson").read_text())["target"] == "One sentence."
