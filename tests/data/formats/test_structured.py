"""Corpora in TMX, XLIFF, JSON lines and Parquet."""

import gzip
import io
import json
import lzma
import sys
import tracemalloc
import unicodedata
from xml.sax.saxutils import escape

import pytest

import torchalign as ta
from tests.cli.conftest import run as run
from torchalign.data.formats.pairs import BARS, read_pair_blocks, read_pairs
from torchalign.data.io import text as text_io
from torchalign.data.io.limits import Limits

PAIRS = [("the café", "le café"), ("a <b> & c", '"x" ||| y'), ("good", "bon à savoir")]


def tu(**texts):
    variants = (f'<tuv xml:lang="{x}"><seg>{y}</seg></tuv>' for x, y in texts.items())
    return f"<tu>{''.join(variants)}</tu>"


def tmx(*units, source="en", prolog='<?xml version="1.0" encoding="UTF-8"?>'):
    """The first unit is on line 3."""
    head = f'{prolog}\n<tmx version="1.4"><header srclang="{source}"/><body>'
    return "\n".join([head, *units, "</body></tmx>\n"])


def xliff(*units):
    head = '<xliff version="1.2" xmlns="urn:oasis:names:tc:xliff:document:1.2">\n'
    head += '<file source-language="en-US" target-language="fr-FR"><body>'
    body = (f'<trans-unit id="{k}">{x}</trans-unit>' for k, x in enumerate(units))
    return "\n".join([head, *body, "</body></file></xliff>\n"])


def xliff2(*units):
    head = '<xliff version="2.0" srcLang="en" trgLang="fr">\n<file id="f">'
    body = (f'<unit id="u{k}">{x}</unit>' for k, x in enumerate(units))
    return "\n".join([head, *body, "</file></xliff>\n"])


def sides(source, target):
    return f"<source>{source}</source><target>{target}</target>"


def mark(number, text):
    return f'<mrk mtype="seg" mid="{number}">{text}</mrk>'


def jsonl(*records):
    return "".join(json.dumps(x, ensure_ascii=False) + "\n" for x in records)


def parquet(*records, **options):
    arrow, file = pytest.importorskip("pyarrow"), io.BytesIO()
    table = arrow.Table.from_pylist([*records])
    pytest.importorskip("pyarrow.parquet").write_table(table, file, **options)
    return file.getvalue()


def records(pairs):
    return [{"id": str(k), "translation": {"en": x, "fr": y}} for k, (x, y) in enumerate(pairs)]


SEGMENTED = (
    f'<source><g id="1">One. Two.</g></source><seg-source><g id="1">{mark(1, "One.")} '
    f"{mark(2, 'Two.')}</g></seg-source><target>{mark(2, 'Deux.')} {mark(1, 'Un.')}</target>"
)
TEXTS = {
    "tmx": lambda pairs: tmx(*(tu(fr=escape(y), en=escape(x)) for x, y in pairs)),
    "xliff": lambda pairs: xliff(*(sides(*map(escape, x)) for x in pairs)),
    "xliff 2": lambda pairs: xliff2(
        *(f"<segment>{sides(*map(escape, x))}</segment>" for x in pairs)
    ),
    "jsonl": lambda pairs: jsonl(*records(pairs)),
    "json": lambda pairs: json.dumps(records(pairs), indent=1, ensure_ascii=False),
}
WRITERS = TEXTS | {"parquet": lambda pairs: parquet(*records(pairs), row_group_size=2)}
SAVINGS = {
    "marked": lambda x: x.encode("utf-8-sig"),
    "UTF-16": lambda x: x.encode("utf-16"),
    "UTF-32": lambda x: x.encode("utf-32"),
    "CRLF": lambda x: x.replace("\n", "\r\n").encode(),
    "CR": lambda x: x.replace("\n", "\r").encode(),
    "NFD": lambda x: unicodedata.normalize("NFD", x).encode(),
    "no last end": lambda x: x.rstrip().encode(),
    "xz": lambda x: lzma.compress(x.encode()),
}


def as_bytes(content):
    return content if isinstance(content, bytes) else content.encode()


@pytest.fixture
def file(tmp_path):
    def write(content, name="corpus"):
        (tmp_path / name).write_bytes(as_bytes(content))
        return str(tmp_path / name)

    return write


@pytest.fixture
def read(file):
    return lambda content, **options: ta.read(file(content), "pairs", **options)


def skipping(path, max_line=1000):
    """The pairs with their numbers, and the one warning."""
    limits = Limits(max_line, skip=True)
    found = [x for b in read_pair_blocks(path, None, BARS, limits) for x in zip(*b, strict=True)]
    with pytest.warns(ta.TorchalignWarning) as caught:
        limits.report()
    (warning,) = caught
    return found, str(warning.message)


@pytest.mark.parametrize("block", [7, 1 << 21])
@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("kind", TEXTS)
def test_however_it_was_saved(read, monkeypatch, kind, saving, block):
    monkeypatch.setattr(text_io, "BLOCK_BYTES", block)
    assert read(SAVINGS[saving](TEXTS[kind](PAIRS))) == PAIRS


@pytest.mark.parametrize("kind", WRITERS)
def test_every_way_in(file, read, run, kind):
    content = as_bytes(WRITERS[kind](PAIRS))
    named = {"xliff 2": "xliff", "json": "jsonl"}.get(kind, kind)
    assert read(content, input_format=named) == PAIRS
    assert read(content, columns=["fr", "en"]) == [x[::-1] for x in PAIRS]
    assert ta.read(file(content), "dictionary") == [(*x, 1) for x in PAIRS]
    assert len(ta.read_corpus(file(content))) == 3
    plain = run("distance -", stdin="".join(f"{x}\t{y}\n" for x, y in PAIRS)).stdout
    assert run("distance -", stdin=gzip.compress(content)).stdout == plain
    same = run(f"distance {file(content)} {file(content, 'other')} --columns fr").stdout
    assert same.split() == ["0"] * 3
    with pytest.raises(ta.InputError, match=r"'de'.* are .*fr"):
        read(content, columns=["en", "de"])
    with pytest.raises(ta.InputError, match="must name 2, but names 1"):
        read(content, columns=["en"])


@pytest.mark.filterwarnings("ignore::torchalign.TorchalignWarning")
@pytest.mark.parametrize("flags", ["", "--probabilities --languages en fr"])
@pytest.mark.parametrize("suffix", ["tmx", "jsonl", "csv"])
def test_what_sentence_align_writes_is_read_back(file, run, suffix, flags):
    pairs = [*PAIRS, ("- Yes,  12.", "- Oui,  12.")]
    source, target = (file("\n".join(x[k] for x in pairs), f"side{k}") for k in range(2))
    run(f"sentence-align {source} {target} --method gale-church {flags} -o out.{suffix}")
    assert ta.read(f"out.{suffix}", "pairs") == pairs
    assert ta.read(f"out.{suffix}", "pairs", columns=[2, 1]) == [x[::-1] for x in pairs]


@pytest.mark.parametrize(
    "source", ["{ a }", "{}", '["a" b]', "[1]", "<b> a", "<tu>", "<!-- a -->", "PAR1", '[["a"]]']
)
@pytest.mark.parametrize("separator", [" ||| ", "\t"])
def test_lines_that_only_begin_like_these_are_still_lines(read, source, separator):
    assert read(f"{source}{separator}x\n") == [(source, "x")]


def test_one_of_two_files_may_begin_with_a_reference(file):
    path = file('[1]\n"a"\n')
    assert [*read_pairs(path, path)] == [("[1]", "[1]"), ('"a"', '"a"')]


@pytest.mark.parametrize("kind", ["tmx", "xliff", "jsonl", "parquet"])
def test_a_long_text_is_refused_or_skipped(file, kind):
    path = file(WRITERS[kind]([("a", "b"), ("c" * 1001, "d"), ("e", "f")]))
    first, unit = (3 if kind in ("tmx", "xliff") else 1), "row" if kind == "parquet" else "line"
    with pytest.raises(ta.InputError, match=f"{unit} {first + 1}: .*1,000 char.*skip_bad_lines"):
        ta.read_corpus(path, max_line=1000)
    found, warning = skipping(path)
    assert found == [("a", "b", first), ("", "", first + 1), ("e", "f", first + 2)]
    assert warning.endswith(f"skipped {unit}s that are too long (1): {first + 1}")


@pytest.mark.filterwarnings("ignore::torchalign.TorchalignWarning")
@pytest.mark.parametrize(
    ("before", "after"),
    [
        tmx(tu(en="a", fr="b"), tu(en="@", fr="b")).split("@"),
        tmx("<!--@-->").split("@"),
        tmx('<tu id="@"/>').split("@"),
        ('{"en": "', '", "fr": "b"}'),
        ('[{"en": "', '", "fr": "b"}]'),
    ],
)
def test_a_giant_is_never_held(file, monkeypatch, before, after):
    monkeypatch.setattr(text_io, "BLOCK_BYTES", 1 << 19)
    path = file(gzip.compress(before.encode() + b"a" * (40 << 20) + after.encode(), 1))
    tracemalloc.start()
    try:
        with pytest.raises(ta.InputError, match=r"line \d.* more than"):
            ta.read(path, "pairs")
        assert tracemalloc.get_traced_memory()[1] < 25 << 20
    finally:
        tracemalloc.stop()


class TestFields:
    @pytest.mark.parametrize("write", [jsonl, parquet])
    @pytest.mark.parametrize(
        ("record", "columns"),
        [
            ({"id": "x1", "en": "a b", "fr": "c", "score": 0.5, "url": "u"}, None),
            ({"tgt": "c", "src": "a b", "other": "d"}, None),
            ({"remarks": "r", "de": "a b", "en-GB": "c"}, None),
            ({"source": "europarl", "english": ["a", "b"], "french": ["c"]}, None),
            ({"correction": "c", "typo": "a b"}, None),
            ({"source": {"lang": "en", "text": "a b"}, "target": {"lang": "f", "text": "c"}}, None),
            ({"id": "1", "topic": "t", "translation": {"en": "a b", "id": "c"}}, None),
            ({"id": "1", "translation": {"id": "c", "en": "a b"}}, ["en", "id"]),
            ({"translation": {"de": "d", "en_US": "a b", "fr": "c"}}, ["en", "translation.fr"]),
            ({"x": {"text": "c"}, "y.z": "a b"}, ["y.z", 1]),
        ],
    )
    def test_the_choice(self, read, write, record, columns):
        assert read(write(record), columns=columns) == [("a b", "c")]

    @pytest.mark.parametrize("write", [jsonl, parquet])
    @pytest.mark.parametrize(
        ("record", "columns", "message"),
        [
            ({"en": "a", "fr": "b", "de": "c"}, None, r"'en', 'fr', 'de'. .*columns=\['en', 'fr'"),
            ({"id": "1", "text": "a"}, None, "the fields are 'id', 'text'"),
            ({"a": {"t": "a"}, "b": {"t": "b"}}, ["t", "b.t"], "any of 'a.t', 'b.t'"),
            ({"a": "a", "b": [True]}, ["a", "b"], "(line|row) 1: expected text"),
        ],
    )
    def test_doubt(self, read, write, record, columns, message):
        with pytest.raises(ta.InputError, match=message):
            read(write(record), columns=columns)

    @pytest.mark.parametrize("write", [jsonl, parquet])
    def test_null_and_missing(self, read, write):
        found = [{"t": {"en": "a", "fr": None}}, {"t": None}, {"t": {"en": "b\nc", "fr": "d"}}]
        with pytest.warns(ta.TorchalignWarning, match=r"\(2\): (line|row)s 1, 2"):
            assert read(write(*found)) == [("a", ""), ("", ""), ("b c", "d")]


class TestJSON:
    def test_a_key_missing_from_the_first_record_does_not_turn_the_pairs(self, read):
        with pytest.warns(ta.TorchalignWarning, match="lack a side"):
            assert read(jsonl({"fr": "b"}, {"en": "c", "fr": "d"})) == [("", "b"), ("c", "d")]

    def test_keys_in_varying_order(self, read):
        with pytest.warns(ta.TorchalignWarning, match="'en' is taken for the source"):
            found = read(jsonl({"en": "a", "fr": "b"}, {"fr": "d", "en": "c"}))
        assert found == [("a", "b"), ("c", "d")]

    @pytest.mark.parametrize(
        "content",
        [
            '["a b", "1.50"]\n["\\n\u0303", "e"]',
            '[["a", "b"], ["1.50"]]\n[["\u0303"], ["e"]]',
            '[["a b", 1.50], ["\u0303", "e"]]',
            '{\n "x": "a b",\n "y": 1.50\n}\n{\n "x": "\u0303",\n "y": "e"\n}',
        ],
    )
    def test_other_shapes(self, read, content):
        assert read(content) == [("a b", "1.50"), ("\u0303", "e")]

    def test_blank_lines_keep_their_place_and_a_title_does_not(self, read):
        content = "Our corpus\n\n" + jsonl(["a", "b"]) + " \n"
        assert read(content, skip_lines=1) == [("", ""), ("a", "b"), ("", "")]

    @pytest.mark.parametrize(
        ("bad", "message"),
        [
            ('["\\ud83d", "b"]', "half a surrogate"),
            ('["a", "b"', "not valid JSON"),
            ("17", "expected an object"),
            ("[" * 101 + "]" * 101, "nested more than 100"),
        ],
    )
    def test_a_bad_line(self, file, read, bad, message):
        content = f'["a", "b"]\n{bad}\n["\\ud83d\\ude00{"[" * 101}", "d"]\n'
        with pytest.raises(ta.InputError, match=f"line 2: .*{message}"):
            read(content)
        expected = [("a", "b", 1), ("", "", 2), ("😀" + "[" * 101, "d", 3)]
        assert skipping(file(content))[0] == expected

    def test_an_array_that_is_cut_short(self, read):
        with pytest.raises(ta.InputError, match="line 3: this is not valid JSON"):
            read('[\n["a", "b"],\n')

    def test_a_long_record_in_an_array(self, file):
        with pytest.raises(ta.InputError, match="line 2: its record has more than 12"):
            ta.read_corpus(file('[["a", "b"],\n["long", "long"]]'), max_line=12)


class TestParquet:
    def test_only_the_chosen_columns_are_read(self, file, read):
        content = parquet({"en": "a", "fr": "b", "de": "SPOILT"}, compression="none")
        start = content.index(b"\x06\0\0\0SPOILT")
        content = content[: start - 12] + b"\xff" * 16 + content[start + 4 :]
        assert read(content, columns=["en", "fr"]) == [("a", "b")]
        with pytest.raises(ta.InputError, match="from row 1 as Parquet"):
            read(content, columns=["en", "de"])

    def test_a_row_that_is_not_utf8(self, file):
        content = parquet(*records([("a", "b"), ("SPOILT", "c")]), compression="none")
        found, _ = skipping(file(content.replace(b"SPOILT", b"\xff" * 6)))
        assert found == [("a", "b", 1), ("", "", 2)]

    def test_cut_short_or_without_pyarrow(self, read, monkeypatch):
        content = parquet(*records(PAIRS))
        with pytest.raises(ta.InputError, match=r"cannot read .* as Parquet"):
            read(content[:-20])
        monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
        with pytest.raises(ta.InputError, match=r"torchalign\[parquet\]"):
            read(content)


@pytest.mark.parametrize(
    "content",
    [
        '{"translation": {"language": ["en", "fr"], "translation": ["a dog", "un chien"]}}',
        '{"en": ["a dog", "a cat"], "fr": ["un chien", "un chat"]}',
    ],
)
def test_lists_of_sentences_are_not_taken_for_tokens(file, content):
    with pytest.raises(ta.InputError, match=r"line 1: .* found 2 texts in a list"):
        ta.read(file(content), "pairs")


@pytest.mark.parametrize(
    ("content", "weight"),
    [
        ('{"dog": ["chien", "bon toutou"], "cat": "chat"}', 1),
        ('{\n"dog": ["chien", "bon toutou"],\n"cat": "chat"\n}', 1),
        (
            '{"source": "dog", "target": ["chien", "bon toutou"]}\n'
            '{"source": "cat", "target": "chat", "weight": 0.25}',
            0.25,
        ),
    ],
)
def test_dictionaries_have_alternatives_and_weights(file, content, weight):
    expected = [("dog", "chien", 1), ("dog", "bon toutou", 1), ("cat", "chat", weight)]
    assert ta.read(file(content), "dictionary") == expected
