"""Every reader of rows, on files as spreadsheets and editors save them."""

import csv
import io
import unicodedata
import warnings
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchalign as ta
from tests.data.io.test_reading import file as file
from torchalign import read_transcripts
from torchalign.data.formats import lexicons, tables, word_lists
from torchalign.data.formats.cost_tables import read_costs
from torchalign.data.formats.pairs import read_pairs
from torchalign.data.formats.tagged import read_tagged
from torchalign.data.io import text
from torchalign.data.io.layout import Described, Layout

PAIRS = [["un été, oui", 'a "summer"'], [], ["seul", ""], ["a;b\u2028c", "x"]]
WORDS = [["été", "3"], ["a,b", "1"], ["c", "2.5"]]
READERS = {
    "pairs": (read_pairs, ["Source text", "Target text"], PAIRS),
    "word list": (lambda x: word_lists.read_word_list(x).items(), ["Wort", "Anzahl"], WORDS),
    "phones": (lexicons.read_pronunciations, ["word", "phones"], [["é", "e t"], ["b", "b e"]]),
    "typos": (lexicons.read_typos, ["typo", "correction"], [["teh", "the"], ["ete", "été"]]),
    "inputs": (lexicons.first_column, ["input", "notes"], [["é", "x"], [], ["b", "y"]]),
    "dictionary": (lexicons.read_dictionary, ["fr", "en"], [["été", "summer"], ["a", "has"]]),
    "classes": (lambda x: lexicons.read_classes(x).items(), ["word", "class"], WORDS),
    "costs": (
        lambda x: read_costs(x, "char").items(),
        ["source", "target", "cost"],
        [["é", "e", "0.5"], ["", "h", "2"]],
    ),
    "tags": (
        lambda x: (y[:2] for y in read_tagged(x)),
        ["word", "tag"],
        [["été", "N"], [",", ","], [], ['"', "Q"]],
    ),
    "transcripts": (
        lambda x: read_transcripts(x, x)[1:4],
        ["id", "text"],
        [["utt_1", "oui, été"], ["utt_2", "non"]],
    ),
}
every_reader = pytest.mark.parametrize(("read", "header", "rows"), READERS.values(), ids=READERS)


def plain(rows):
    return "".join("\t".join(row) + "\n" for row in rows)


def exported(rows, **dialect):
    out, width = io.StringIO(), max(map(len, rows))
    csv.writer(out, **dialect).writerows(row + [""] * (width - len(row)) for row in rows)
    return out.getvalue()


@every_reader
def test_every_way_of_saving_reads_as_the_clean_file(file, read, header, rows):
    clean = plain(rows)
    expected = [*read(file(clean))]
    saved = [
        *(clean.encode(x) for x in ("utf-8-sig", "utf-16")),
        *(clean.replace("\n", x) for x in ("\r\n", "\r")),
        clean[:-1],
        unicodedata.normalize("NFD", clean),
        "sep=|\n" + exported([header, *rows], delimiter="|"),
    ]
    for mark in ",;":
        for quoting in csv.QUOTE_MINIMAL, csv.QUOTE_ALL:
            sheet = exported([header, *rows], delimiter=mark, quoting=quoting)
            saved += [sheet, sheet.encode("utf-16"), sheet.replace("\r", "  \r")]
    for content in saved:
        for name in "file.txt", "file.CSV":
            if name == "file.txt" or content in saved[6:]:
                assert [*read(file(content, name))] == expected, (name, content)


@every_reader
def test_a_title_and_a_code_page_are_named_with_their_arguments(file, read, header, rows):
    rows = [[x.replace("\u2028", "") for x in row] for row in rows]
    expected = [*read(file(plain(rows)))]
    path = file(exported([["Rapport d'été"], [], header, *rows]).encode("cp1252"), "a.csv")
    with pytest.raises(ta.InputError, match=r"line 1: the byte 0xe9.*encoding='cp1252'"):
        [*read(path)]
    with pytest.raises(ta.InputError, match=r"line 1: .*title.*skip_lines=2"):
        [*read(Described.of(path, Layout("cp1252")))]
    assert [*read(Described.of(path, Layout("cp1252", skip_lines=2)))] == expected


@pytest.mark.parametrize("save", [exported, plain])
def test_extra_columns_are_named_and_can_be_chosen(file, save):
    path = file(save([["id", "fr", "en"], ["1", "oui", "yes"], ["2", "non", "no"]]))
    with pytest.raises(ta.InputError, match=r"line 1\b.*columns=\[2, 3\]"):
        ta.read_corpus(path)
    for columns in ["en", "fr"], [3, 2]:
        found = ta.read_corpus(path, columns=columns, header=True)
        assert [*found] == [(["yes"], ["oui"]), (["no"], ["non"])]
    for columns, message in (["eng", "fr"], "Did you mean 'en'"), ([1, 4], "no column 4"):
        with pytest.raises(ta.InputError, match=message):
            ta.read_corpus(path, columns=columns)


@pytest.mark.parametrize("save", [exported, plain])
@pytest.mark.parametrize("name", ["id", "Sentence ID", ""])
def test_ids_are_not_taken_for_inputs(file, save, name):
    path = file(
        save([[name, "typo", "correction"], ["7", "teh", "the"], ["3", "adn", "and"]]), "a.csv"
    )
    with pytest.raises(
        ta.InputError, match=r"line 1 .*ids. Pass columns=\[2\], or columns=\[1\] if"
    ):
        [*lexicons.first_column(path)]
    with pytest.raises(ta.InputError, match=r"line 1 .*ids. Pass columns=\[2, 3\], or"):
        [*lexicons.read_dictionary(path)]
    assert [*lexicons.first_column(Described.of(path, Layout(columns=(2,))))] == ["teh", "adn"]


def test_a_hint_fits_its_cause(file):
    with pytest.raises(ta.InputError, match=r"line 2: .*last column, pass columns=\[1, 2\]$"):
        [*lexicons.read_dictionary(file("source,target,notes\na,b,rare\n"))]
    with pytest.raises(ta.InputError, match="must name 2, but names 1"):
        ta.read_corpus(file("a\tb\n"), columns=[2])
    with pytest.raises(ta.InputError, match="Export the sheet as CSV"):
        ta.read_corpus(file(b"PK\3\4\x14\0\0\0"))


def test_models_take_the_path_of_a_word_list_or_dictionary(file):
    assert ta.Speller(file("the\t3\nten\n")).lexicon == {"the": 3, "ten": 1}
    documents, pairs = (["a dog", "a cat"], ["un chien", "un chat"]), [("dog", "chien")]
    found = [ta.align_sentences(*documents, dictionary=x) for x in (file(plain(pairs)), pairs, [])]
    assert found[0] == found[1] != found[2]


@pytest.mark.parametrize(
    ("content", "warning", "pairs"),
    [
        ("en\tfr\ncat\tchat\n", "first row of data.*header=True", 2),
        ("teh,the\nadn,and\n", "first row of data.*header=True", 2),
        ("word,mot\ncat,chat\n", "taken for a header.*header=False", 1),
        ("source\ttarget\na\tb\n", "taken for a header.*header=False", 1),
    ],
)
def test_a_doubtful_header_is_pointed_out(file, content, warning, pairs):
    with pytest.warns(UserWarning, match=f"line 1: .*{warning}"):
        assert len(ta.read_corpus(file(content))) == pairs
    assert [len(ta.read_corpus(file(content), header=x)) for x in (True, False)] == [1, 2]


def test_swapped_columns_decimal_commas_and_a_title_above_plain_text(file):
    path = file("correction;typo\nthe;teh\n")
    with pytest.raises(ta.InputError, match=r"line 1: .*wrong way round.*columns=\[2, 1\]"):
        ta.read_corpus(path)
    assert [*ta.read_corpus(path, columns=[2, 1])] == [(["teh"], ["the"])]
    assert read_costs(file("source;target;cost\n,;a;0,5\n"), "char")["substitute"] == {
        (",", "a"): 0.5
    }
    with pytest.warns(UserWarning, match=r"'My words' looks like a title.*skip_lines=2"):
        word_lists.read_word_list(file("My words\n\n" + "a\t1\n" * 5))


def test_text_with_commas_and_quotes_stays_text(file):
    for content in "yes, please\nno, thanks\n", "1,000\n2,000\n", "word\nother\n", '"a\nb,c\n':
        assert [*lexicons.first_column(file(content))] == content.splitlines()
    assert [*tables.read_texts(file("a,b\nc,d\n"))] == ["a,b", "c,d"]
    assert [*tables.read_texts(file('text\n"a, b"\n\nc\n', "a.csv"))] == ["a, b", "", "c"]


def test_errors_have_the_line_numbers_of_the_file(file):
    start = 'source,target\n"two\nlines",x\n' + "a,b\n" * 200
    with pytest.raises(ta.InputError, match=r"line 204: .*2 separators"):
        ta.read_corpus(file(start + "a,b,c\n"))
    with pytest.raises(ta.InputError, match=r"line 204: .*not valid CSV.*delimiter='none'"):
        ta.read_corpus(file(start + '"a,b\n'))
    with pytest.warns(UserWarning, match=r"not valid text \(1\): 204"):
        corpus = [*ta.read_corpus(file(start.encode() + b"\xff,b\nc,d"), skip_bad_lines=True)]
    assert [corpus[0], *corpus[-2:]] == [(["two", "lines"], ["x"]), ([], []), (["c"], ["d"])]


@pytest.mark.parametrize("encoding", ["cp1251", "utf-16-le", "shift_jis", "iso2022_jp", "utf-8"])
def test_an_encoding_serves_only_files_that_need_one(file, monkeypatch, encoding):
    monkeypatch.setattr(text, "BLOCK_BYTES", 16)
    path = file(("a\tb\n" * 8 + "да\t" + "нет").encode(encoding))
    read = partial(ta.read_corpus, encoding="cp1252" if encoding == "utf-8" else encoding)
    assert [*read(path)][-1] == (["да"], ["нет"])


CELLS = st.text('ab ,;"|é\u2028', max_size=5).map(lambda x: x.strip(" "))


@given(st.lists(st.lists(CELLS, min_size=2, max_size=2), max_size=6), st.sampled_from(",;"))
def test_any_cells_come_back_from_a_spreadsheet(file, rows, mark):
    path = file(exported([["source", "target"], *rows], delimiter=mark), "a.csv")
    with warnings.catch_warnings(action="error"):
        assert [[*x] for x in read_pairs(path)] == [
            x if "".join(x).strip() else ["", ""] for x in rows
        ]
