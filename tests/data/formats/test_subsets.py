"""A subset of a corpus file has the kept records as they came, and reads as their pairs."""

import gzip
import io
import os
import sys
from itertools import compress, product
from pathlib import Path

import pytest

import torchalign as ta
from tests.data.formats.test_structured import (
    PAIRS,
    SEGMENTED,
    TEXTS,
    WRITERS,
    mark,
    parquet,
    sides,
    tmx,
    tu,
    xliff,
    xliff2,
)
from tests.data.formats.test_structured import file as file
from torchalign.data.formats.pairs import read_pairs
from torchalign.data.formats.subsets import records, rereadable, write_subset
from torchalign.data.io import text as text_io
from torchalign.data.io.layout import described


@pytest.fixture(params=[5, 1 << 21])
def subset(request, file, monkeypatch):
    monkeypatch.setattr(text_io, "BLOCK_BYTES", request.param)

    def copy(content, kept, side=False, **layout):
        write_subset(described(file(content), **layout), output := file("", "out"), kept, side=side)
        return Path(output).read_bytes()

    return copy


@pytest.mark.parametrize("kind", WRITERS)
def test_every_subset_reads_as_its_pairs(file, subset, kind):
    for kept in [*product([False, True], repeat=3)][1:]:
        found = subset(WRITERS[kind](PAIRS), kept)
        assert ta.read(file(found), "pairs") == [*compress(PAIRS, kept)]


@pytest.mark.parametrize("kind", ["tmx", "xliff", "xliff 2", "jsonl"])
def test_the_rest_of_the_file_is_untouched(subset, kind):
    pairs = [("a", "b"), (" e\u0301 ", "d"), ("e", "f")]
    lines = TEXTS[kind](pairs).replace("\n", "\r\n").splitlines(keepends=True)
    expected = "".join(x for x in lines if ">b<" not in x and '"b"' not in x)
    assert subset("".join(lines), [False, True, True]) == expected.encode()


@pytest.mark.parametrize(
    ("head", "rows", "layout"),
    [
        ("", [" e\u0301  ||| b \r\n", "\r\n", "c ||| d"], {}),
        ("", ["a\tb\r", "c\td\r", "e\tf\r"], {}),
        ("", ["a\tb\n", "no separator\n", "\udcff\tf\n"], {}),
        (
            "Title\nid;en;fr\n",
            ['1;"a\nb";c\n', "2;d;e\n", '3;f;"g\n\nh"\n'],
            {"skip_lines": 1, "columns": ["en", "fr"]},
        ),
    ],
)
def test_lines_come_as_they_were(file, subset, head, rows, layout):
    def raw(own):
        return "".join([head, *own]).encode("utf-8", "surrogateescape")

    for kept in product([False, True], repeat=3):
        assert subset(raw(rows), kept, **layout) == raw(compress(rows, kept))
    found = [*records(described(file(raw(rows)), **layout))]
    assert [x for _, x in found] == [x.rstrip("\r\n").replace("\n", " ") for x in rows]
    assert [k for k, _ in found] == ([3, 5, 6] if head else [1, 2, 3])


def test_one_of_two_files(subset):
    assert subset("source,target\nb\tc\n", [False, True], side=True) == b"b\tc\n"


def test_xml_becomes_utf8_and_says_so(subset):
    units = tu(en="é", fr="b"), "<tu/>", "<tu ></tu >", tu(en="&#1;", fr="c")
    content = tmx(*units).replace("UTF-8", "UTF-16").encode("utf-16")
    assert subset(content, [True, False, False, True]) == tmx(units[0], units[3]).encode()


def test_part_of_a_unit(subset):
    expected = (
        f'<source><g id="1"> Two.</g></source><seg-source><g id="1"> {mark(2, "Two.")}</g>'
        f"</seg-source><target>{mark(2, 'Deux.')} </target>"
    )
    assert subset(xliff(SEGMENTED), [False, True]) == xliff(expected).encode()
    first, second = (f"<segment>{sides(*x)}</segment>" for x in ("ab", "cd"))
    assert subset(xliff2(first + second), [True, False]) == xliff2(first).encode()


@pytest.mark.parametrize("kept", [[False, True], [False, False]])
def test_parquet_keeps_its_schema(subset, kept):
    rows = [{"n": k, "en": "a", "fr": "b", "more": {"tags": ["c"]}} for k in range(2)]
    content, read = parquet(*rows), pytest.importorskip("pyarrow.parquet").read_table
    found = read(io.BytesIO(subset(content, kept)))
    assert found.schema == read(io.BytesIO(content)).schema
    assert found.to_pylist() == [*compress(rows, kept)]


@pytest.mark.parametrize("kind", WRITERS)
def test_flags_that_do_not_fit_leave_the_old_file(file, kind):
    path, output = file(WRITERS[kind](PAIRS)), file("old", "out")
    for count in 2, 4:
        with pytest.raises(ta.InputError, match="has changed"):
            write_subset(path, output, [True] * count)
    assert Path(output).read_text() == "old"


@pytest.mark.parametrize("kind", WRITERS)
def test_from_standard_input_to_standard_output(file, monkeypatch, capsysbinary, kind):
    content = Path(file(WRITERS[kind](PAIRS))).read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(content))))
    with rereadable(described("-", columns=["fr", "en"])) as path:
        assert text_io.display_name(path) == "standard input"
        assert [*read_pairs(path)] == [x[::-1] for x in PAIRS]
        assert ["savoir" in x for _, x in records(path)] == [False, False, True]
        write_subset(path, None, [True, False, False])
        write_subset(path, packed := file("", "out.gz"), [True, False, False])
    assert not os.path.exists(path)
    written = capsysbinary.readouterr().out
    assert gzip.decompress(Path(packed).read_bytes()) == written
    assert ta.read(file(written), "pairs") == PAIRS[:1]
