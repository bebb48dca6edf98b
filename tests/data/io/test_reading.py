import bz2
import gzip
import lzma
import unicodedata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchalign as ta
from torchalign.data.corpus.encoded import encode
from torchalign.data.formats.pairs import read_pairs
from torchalign.data.io import text
from torchalign.kernels.specs.batch import by_length

TEXT = "un été ||| a summer\n\n中文 ||| x\n"
PAIRS = [("un été", "a summer"), ("", ""), ("中文", "x")]


@pytest.fixture
def file(tmp_path):
    def write(content, name="pairs.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize("block", [5, 1 << 20])
@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.rstrip(),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" ||| ", "|||"),
        TEXT.replace(" ||| ", "\t"),
        TEXT.replace(" ||| ", " \t").replace("\n", "\t\t\n"),
        TEXT.replace("中", "\ufeff中"),
        unicodedata.normalize("NFD", TEXT),
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32")),
        *(module.compress(TEXT.encode()) for module in (gzip, bz2, lzma)),
    ],
    ids=lambda _: "",
)
def test_every_way_of_saving_a_file_reads_the_same(file, monkeypatch, content, block):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    assert list(read_pairs(file(content))) == PAIRS


def test_only_line_feeds_end_lines_and_only_ascii_space_ends_words(file):
    corpus = ta.read_corpus(file("a\rb\u2028c 10\u00a0000\x85 ||| x\ty\n"))
    assert len(corpus) == 1
    assert corpus.source.symbols(0) == ["a", "b\u2028c", "10\u00a0000\x85"]
    assert corpus.target.symbols(0) == ["x", "y"]


def test_bars_are_ordinary_characters_in_a_file_of_characters(file):
    corpus = ta.read_corpus(file("a|||\t_ }\n"), source_units="char")
    assert (corpus.source.symbols(0), corpus.target.symbols(0)) == (list("a|||"), ["_", "}"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "pairs.txt is empty"),
        ("\ufeff", "pairs.txt is empty"),
        ("a ||| b\nc d\n", r"pairs.txt, line 2: .*'\|\|\|'.*no separators in 'c d'"),
        ("a ||| b\n\nc ||| d ||| e\n", "line 3: .*2 separators"),
        ("a\tb\tc\n", "line 1: .*tab.*2 separators"),
        ("a b\n", r"line 1: .*tab or '\|\|\|'"),
        (
            "a\tb\nété\tb\n".encode("cp1252"),
            "line 2: the byte 0xe9 is not valid UTF-8.*encoding='cp1252'",
        ),
        ("a\tb\nc\té".encode()[:-1], "line 2: .*cut short"),
        ("a\tb\n".encode("utf-16-le"), "line 1: .*UTF-16"),
        *((x.compress(TEXT.encode())[:-9], "truncated or damaged") for x in (gzip, bz2, lzma)),
    ],
    ids=lambda _: "",
)
def test_bad_files_are_named(file, content, message):
    with pytest.raises(ta.InputError, match=message):
        ta.read_corpus(file(content))


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(ta.InputError, match=r"cannot read .*absent.txt: No such file"):
        ta.read_corpus(tmp_path / "absent.txt")
    with pytest.raises(ta.InputError, match="cannot read"):
        ta.read_corpus(tmp_path)


def test_two_files(file):
    source = file("un été\n\n中文\n", "source")
    assert list(read_pairs(source, file("a summer\n\nx", "target"))) == PAIRS
    with pytest.raises(ta.InputError, match=r"source has 3 lines but .*short has 1"):
        ta.read_corpus(source, file("x\n", "short"))


WORDS = st.lists(st.text("aéÿ中😀\u00a0|\0", min_size=1, max_size=3), max_size=4)


@given(st.lists(st.tuples(WORDS, st.booleans()), max_size=8))
def test_encoding_keeps_every_symbol(items):
    pairs = [(words if listed else " ".join(words), "".join(words)) for words, listed in items]
    corpus = encode(pairs, "word", "char")
    assert [corpus.source.symbols(k) for k in range(len(corpus))] == [words for words, _ in items]
    assert ["".join(corpus.target.symbols(k)) for k in range(len(corpus))] == [y for _, y in pairs]


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (("ab", "cd"), "item 0 is 'ab'"),
        ([("a", "b"), ("a", "b", "c")], "item 1"),
        ([{"source": "a", "target": "b"}], "item 0"),
        ([([1, 2], "b")], "a string or a list of strings"),
        ([(None, "b")], "a string or a list of strings"),
        ([(["a", ""], "b")], "empty string"),
    ],
)
def test_bad_pairs_are_named(pairs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        encode(pairs, "char", "char")


@given(
    st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), min_size=1), st.integers(1, 2000)
)
def test_batches_hold_every_pair_once_within_the_budget(lengths, cells):
    n, m = np.array(lengths).T
    groups = list(by_length(n, m, cells))
    assert sorted(np.concatenate(groups)) == list(range(len(n)))
    for group in groups:
        assert len(group) == 1 or len(group) * (n[group].max() + 1) * (m[group].max() + 1) <= cells


def test_batches_can_be_bounded_on_each_side():
    n, m = np.array([(2, 2)] * 600 + [(2, 1000)]).T
    assert [len(x) for x in by_length(n, m, 1 << 21)] == [601]
    for sides in (n, m), (m, n):
        assert [len(x) for x in by_length(*sides, 1 << 21, 1 << 23)] == [600, 1]


def test_batches_are_full_and_of_like_lengths():
    lengths = np.tile([3, 19], 50)
    groups = list(by_length(lengths, lengths, 800))
    assert [lengths[group].tolist() for group in groups] == [[3] * 50, *[[19, 19]] * 25]


def test_a_corpus_must_be_in_the_models_units(tmp_path):
    (tmp_path / "pairs").write_text("cat\tkat\n")
    corpus = ta.read_corpus(tmp_path / "pairs")
    assert list(corpus) == [(["cat"], ["kat"])]
    with pytest.raises(ta.InputError, match="give read_corpus source_units='char'"):
        ta.EditModel().fit(corpus)
    with pytest.raises(TypeError, match="read_corpus"):
        ta.EditModel().fit(tmp_path / "pairs")
