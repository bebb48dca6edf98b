"""Lexicons, corpora and gold standards, as other tools write them."""

import io
import re
import tarfile
from pathlib import Path

import pytest

import torchalign as ta
from tests.cli.conftest import run as run
from torchalign.data.formats.beads import read_documents
from torchalign.data.formats.biology import read_fasta
from torchalign.data.formats.lexicons import read_pronunciations
from torchalign.data.formats.pairs import read_pairs
from torchalign.data.formats.tagged import entities, read_tagged
from torchalign.data.formats.word_lists import read_word_list

pytestmark = pytest.mark.filterwarnings("ignore::torchalign.TorchalignWarning")
TOKEN = "{}\t{}\t_\tX\t_\t_\t0\t_\t_\t_\n"


@pytest.fixture
def file(tmp_path):
    def write(text, name="file"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "text",
    [
        "cat 1.0 K AE T\ntab 0.5 T AE B\n",
        "cat\t0.99\tK AE T\ntab\t1\tT AE B\n",
        "cat\t0.99\t0.1\t1.2\t0.9\tK AE T\ntab\t1.0\t0.2\t1.0\t1.0\tT AE B\n",
    ],
)
def test_weights_are_no_phones(file, text):
    with pytest.warns(ta.TorchalignWarning, match="weights"):
        assert [*read_pronunciations(file(text))] == [("cat", "K AE T"), ("tab", "T AE B")]


def test_printed_pronunciations(file):
    text = "cat\t/kʰat/, /\u02c8ka\u02d0t/\nchin\t[t͡ʃɛ̃˧˥]\n"
    expected = [("cat", "kʰ a t"), ("cat", "\u02c8k a\u02d0 t"), ("chin", "t͡ʃ ɛ̃ ˧˥")]
    assert [*read_pronunciations(file(text))] == expected
    assert [*read_pronunciations(file("she\tʃi\nbe\tbi\n"))] == [("she", "ʃ i"), ("be", "b i")]


@pytest.mark.parametrize("text", ["妈\tmā\n马\tmǎ\n", "one\t1 a\ntwo\t2 b\n"])
def test_syllables_and_tones_stay_phones(file, text):
    assert [*read_pronunciations(file(text))] == [(*x.split("\t"),) for x in text.splitlines()]


@pytest.mark.parametrize(
    "text",
    [
        "house 900\nmouse 7\n",
        "word count\nhouse 900\nmouse 7\n",
        "Wort Anzahl\nhouse 900\nmouse 7\n",
        "# from a corpus\nhouse 900\nmouse 7\n",
        "    900 house\n      7 mouse\n",
    ],
)
def test_counts_after_spaces(file, run, text):
    path = file(text)
    assert read_word_list(path) == {"house": 900, "mouse": 7}
    found = run(["distance", str(file("hous\n", "typos")), str(path), "--nearest", "1"]).stdout
    assert found == "hous\thouse\t1\n"


@pytest.mark.parametrize("text", ["the\t7.731\nof\t7.400\n", "word;count\nthe;7,731\nof;7,4\n"])
def test_counts_with_three_decimals(file, text):
    assert read_word_list(file(text)) == {"the": 7.731, "of": 7.4}


def test_a_row_of_totals_is_no_word(file):
    with pytest.warns(ta.TorchalignWarning, match="line 3 sums the counts"):
        assert read_word_list(file("a\t5\nb\t2\nTotal\t7\n")) == {"a": 5, "b": 2}
    assert read_word_list(file("a\t5\nb\t2\ntotal\t1\n"))["total"] == 1


@pytest.mark.parametrize("phones", ["k a t", "k\xa0a\xa0t", "/kat/"])
def test_phones_before_their_words(file, phones):
    path = file(f"{phones.replace(chr(160), ' ')}\tcat\n")
    with pytest.warns(ta.TorchalignWarning, match=r"before the words.*columns=\[2, 1\]"):
        ta.read(path, "pronunciations")
    assert ta.read(file(f"{phones}\tcat\n"), "pronunciations", columns=[2, 1]) == [("cat", "k a t")]


def test_hunspell_stems(file):
    assert [*read_word_list(file("3\nhouse/MDS\nmouse\nand\\/or/X\n"))] == [
        "house",
        "mouse",
        "and/or",
    ]


def test_hunspell_flags_without_the_line_of_size(file):
    assert [*read_word_list(file("house/MDS\nmouse/S\nof\n"))] == ["house", "mouse", "of"]
    assert [*read_word_list(file("AC/DC\nand/or\n"))] == ["AC/DC", "and/or"]


@pytest.mark.parametrize("text", ["1\thouse\t900\n2\tmouse\t7\n", "house,900\nmouse,7\n"])
def test_the_advice_for_a_table_of_nearest_words_works(file, run, text):
    file("hous\n", "query"), file(text, "words")
    command = "distance query words --nearest 1"
    advice = re.search(r"--columns \d( --apply-to \w+)?", run(command, fails=True).stderr)[0]
    assert run(f"{command} {advice}").stdout == "hous\thouse\t1\n"


def test_numbered_names_are_no_counts(file, run):
    paths = file("Room 11\n", "query"), file("Room 101\nRoom 202\n")
    assert run(["distance", *map(str, paths), "--nearest", "1"]).stdout == "Room 11\tRoom 101\t1\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from;12.500\n", "put a tab before each count"),
        ("from;12.500\nto;800\n", "thousands"),
        ("from;12.500\nto;11.000\n", "thousands"),
        ("from\t12.500\nto\t800\n", "thousands"),
        ('{"house": 900, "mouse": 7}', "looks like JSON"),
        ('["house", "mouse"]', "looks like JSON"),
        ('<?xml version="1.0"?>\n<words/>\n', "looks like XML"),
    ],
)
def test_what_is_no_word_list(file, text, message):
    with pytest.raises(ta.InputError, match=message):
        read_word_list(file(text))


def test_json_as_text_when_it_is_meant(run):
    Path("lines").write_text('{"a": 1}\n{"a": 2}\n')
    assert "--input-format plain" in run("train ngram lines -o model", fails=True).stderr
    run("train ngram lines -o model --input-format plain")


def test_ids_beside_pairs(file):
    with pytest.raises(ta.InputError, match=r"column 1 \('17'\) seems to hold ids"):
        list(read_pairs(file("17\ta b ||| c d\n18\te ||| f\n")))


@pytest.mark.parametrize("header", ["en-US\tfr-FR", "en\tzh-Hans", "pt_BR\tes-419"])
def test_locales_are_a_header(file, header):
    assert [*read_pairs(file(f"{header}\na b\tc d\n"))] == [("a b", "c d")]


def test_conll_2003(file, run):
    text = "-DOCSTART- -X- -X- O\n\nNew NNP B-NP B-LOC\nYork NNP I-NP I-LOC\n"
    gold = file(text + "and CC O O\nRome NNP B-NP B-LOC\n")
    assert [x[:2] for x in read_tagged(gold) if x.words] == [
        (["New", "York", "and", "Rome"], ["B-LOC", "I-LOC", "O", "B-LOC"])
    ]
    guess = file("New\tB-LOC\nYork\tO\nand\tO\nRome\tB-LOC\n", "guess")
    assert "entity F1\t0.5000" in run(["evaluate", "tags", str(gold), str(guess)]).stdout
    tags = ["I-A", "B-A", "I-B", "O", "S-A", "B-A", "E-A"]
    assert entities(tags) == {(0, 1, "A"), (1, 2, "A"), (2, 3, "B"), (4, 5, "A"), (5, 7, "A")}
    assert entities(["NOUN"]) is None


def test_conllu_with_a_tab_in_a_comment_and_to_segment(file, run):
    path = file("# text = a\tb\n" + TOKEN.format(1, "北京") + TOKEN.format(2, "好") + "\n")
    assert next(read_tagged(path)).words == ["北京", "好"]
    run(["train", "tagger", str(path), "--segment", "-o", "model"])
    assert ta.load("model").decode(["北京好"]) == [["北京", "好"]]


@pytest.mark.parametrize("text", ['"\t"\nhi\tUH\n"\t"\n', "\"\t``\nhi\tUH\n\"\t''\n"])
def test_a_quotation_mark_is_a_token(file, text):
    expected = [x.split("\t")[0] for x in text.splitlines()]
    assert next(read_tagged(file(text))).words == expected
    assert next(read_tagged(file(text, "tabs.csv"))).words == expected
    assert next(read_tagged(file(text.replace("\t", ","), "commas.csv"))).words == expected
    assert next(read_tagged(file("\n".join(expected)), None)).words == expected


def test_arpa_in_capitals_and_rounded(file):
    text = "\\data\\\nngram 1=4\n\n\\1-grams:\n-99 <s>\n-1 </s>\n1e-7 a\n-2 <UNK>\n\n\\end\\\n"
    model = ta.NGramModel.from_arpa(file(text))
    assert [model.prob("a"), model.prob("new")] == pytest.approx([1, 0.01])


def test_fastq(file):
    text = "@one note\nACGT\n+\n@III\n@two\nGG\n+two\nII\n"
    assert read_fasta(file(text)) == (["one", "two"], ["ACGT", "GG"])


def test_gold_links_from_1(run):
    Path("gold").write_text("1-1 2-2\n")
    Path("found").write_text("0-0 1-1\n")
    assert "--one-based" in run("evaluate links gold found").stderr
    assert "AER\t0.00" in run("evaluate links gold found --one-based").stdout
    assert "does not count from 1" in run("evaluate links found found --one-based", True).stderr


def test_a_ladder(file):
    (beads,) = read_documents(file("0\t0\t0.3\n1\t2\t-0.1\n1\t3\t1\n3\t4\t0\n"))
    assert [x.sides for x in beads] == [([0], [0, 1]), ([], [2]), ([1, 2], [3])]


def test_a_tar_archive_is_named(tmp_path):
    with tarfile.open(tmp_path / "corpus.tar.gz", "w:gz", format=tarfile.GNU_FORMAT) as archive:
        member = tarfile.TarInfo("corpus")
        member.size = 8
        archive.addfile(member, io.BytesIO(b"a ||| b\n"))
    with pytest.raises(ta.InputError, match=r"tar archive.*that it holds$"):
        ta.read_corpus(tmp_path / "corpus.tar.gz")


def test_several_outputs_on_a_line_to_transliterate(run):
    Path("pairs").write_text("ab\t/ab/\nba\t/ba/, /bb/\n")
    run("train translit pairs -o model")
    assert {x for x, _ in ta.load("model").decode(["ba"], 2)[0]} == {"/ba/", "/bb/"}


def test_huge_pairs_are_refused_at_once(run):
    Path("pairs").write_text("a" * 40_000 + "\t" + "b" * 40_000)
    assert "pair 1 has 40,000 × 40,000" in run("train translit pairs -o model", fails=True).stderr
    assert "raise --max-cells" in run("distance pairs --show count", fails=True).stderr


def test_a_corpus_may_begin_with_many_blank_lines(tmp_path):
    (tmp_path / "corpus").write_text("\n" * 100 + "a ||| b\n")
    assert [*ta.read_corpus(tmp_path / "corpus")] == [([], [])] * 100 + [(["a"], ["b"])]
