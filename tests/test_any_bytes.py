"""Whatever a file holds, reading it gives a result or our own error."""

import gzip
import random
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchalign as ta
from tests.cli.test_markov import CONLLU
from tests.data.formats.test_structured import SEGMENTED, TEXTS, tmx, tu, xliff
from tests.data.formats.test_tables import READERS, exported, plain
from torchalign import read_transcripts
from torchalign.cli.recipes import read_recipe
from torchalign.cli.train import train
from torchalign.data.corpus.link_table import LinkTable
from torchalign.data.formats.beads import read_documents
from torchalign.data.formats.biology import read_fasta, read_matrix
from torchalign.data.formats.links import read_links
from torchalign.data.formats.tagged import read_tagged
from torchalign.data.io.layout import Described, Layout

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ARPA = "\\data\\\nngram 1=3\nngram 2=1\n\\1-grams:\n-99 <s> -1\n-1 a -1\n-1 </s>\n"
PARSERS = {
    **{name: (read, plain(rows)) for name, (read, _, rows) in READERS.items()},
    **{f"{name}, CSV": (x, exported([head, *rows])) for name, (x, head, rows) in READERS.items()},
    "corpus": (ta.read_corpus, "a b ||| x y\n\nc ||| z\n"),
    "two files": (lambda x: ta.read_corpus(x, x, skip_bad_lines=True), "a b\n\nc\n"),
    "code page": (lambda x: ta.read_corpus(Described.of(x, Layout("shift_jis"))), "a\tb\n"),
    "columns": (lambda x: ta.read_corpus(x, columns=["b", 1], skip_lines=1), "t\na,b\n1,2\n"),
    "TMX": (ta.read_corpus, tmx(tu(en="a<ph>b</ph>&#233;", fr="c"))),
    "XLIFF": (ta.read_corpus, xliff(SEGMENTED)),
    **{x: (ta.read_corpus, TEXTS[x]([("a", "b"), ("c", "d")])) for x in ("jsonl", "json")},
    "CoNLL-U": (read_tagged, CONLLU),
    "trn": (lambda x: read_transcripts(x, x), ";; c\na { b / c } (u_1)\nd (u_2)\n"),
    "links": (read_links, "0-0 1p2 3-4:0.5 ||| -1.5\n\n"),
    "link table": (LinkTable.read, "0-0 1-2\n\n3-4\n"),
    "beads": (read_documents, "# documents: a b\n[0, 1]:[0]\n[]:[1]:0.5\n"),
    "FASTA": (read_fasta, ">a first\nACGT\nAC\n>b\nGG\n"),
    "FASTQ": (read_fasta, "@a first\nACGT\n+\n@III\n@b\nGG\n+b\nII\n"),
    "ladder": (read_documents, "0\t0\t0.3\n1\t2\t-0.1\n3\t4\t0\n"),
    "CoNLL-2003": (read_tagged, "-DOCSTART- -X- -X- O\n\nRome NNP B-NP B-LOC\nfell VBD B-VP O\n"),
    "Hunspell": (lambda x: ta.read(x, "words"), "3\nhouse/MDS po:noun\nmouse\nand\\/or/X\n"),
    "bars": (lambda x: read_transcripts(x, x), '"id"|"text"\n"a_1"|"b c"\n"a_2"|""\n'),
    "matrix": (read_matrix, "# c\n  A C\nA 1 -1\nC -1 1\n"),
    "ARPA": (ta.NGramModel.from_arpa, ARPA + "\\2-grams:\n-1 <s> a\n\\end\\\n"),
    "recipe": (lambda x: read_recipe(x, train.commands), 'kind = "ibm1"\niterations = 3\n'),
}
PIECES = [
    *(
        x.encode()
        for x in [*'\t\n\r ,;"|#>-09a[]=\\²\u2028\ufeff', "nan", "inf", "1e999", "9" * 30]
    ),
    *(b"\0", b"\xff\xfe", b"\xc3", b"\x1f\x8b", b"9" * 5000),
]
EDITS = st.lists(
    st.tuples(st.integers(0, 300), st.integers(0, 4), st.sampled_from(PIECES) | st.binary()),
    max_size=4,
)


def outcome(read, path, content):
    path.write_bytes(content)
    with suppress(ta.InputError):
        found = read(str(path))
        return [*found] if isinstance(found, Iterator) else found


@pytest.mark.parametrize(("read", "sample"), PARSERS.values(), ids=PARSERS)
def test_a_file_cut_short_anywhere(tmp_path, read, sample):
    for whole in sample.encode(), sample.encode("utf-16"), gzip.compress(sample.encode(), mtime=0):
        found = [outcome(read, tmp_path / "file", whole[:k]) for k in range(len(whole) + 1)]
        assert found[-1] is not None


@pytest.mark.parametrize(("read", "sample"), PARSERS.values(), ids=PARSERS)
@settings(max_examples=60)
@given(edits=EDITS, anew=st.booleans(), name=st.sampled_from(["file", "file.csv"]))
def test_a_file_with_any_bytes_in_it(tmp_path, read, sample, edits, anew, name):
    content = b"" if anew else sample.encode()
    for place, length, new in edits:
        at = place % (len(content) + 1)
        content = content[:at] + new + content[at + length :]
    outcome(read, tmp_path / name, content)


SAVED = sorted((Path(__file__).parent / "models/saved").iterdir())


@pytest.mark.parametrize("saved", SAVED, ids=lambda x: x.stem)
def test_a_model_cut_short_or_damaged(tmp_path, saved):
    whole, rng, path = saved.read_bytes(), random.Random(0), tmp_path / "model"
    assert outcome(ta.load, path, whole) is not None
    for _ in range(20):
        assert outcome(ta.load, path, whole[: rng.randrange(len(whole))]) is None
        assert outcome(ta.load, path, rng.randbytes(rng.randrange(99))) is None
    header = 8 + int.from_bytes(whole[:8], "little")
    for _ in range(150):
        at = rng.randrange(rng.choice([header, len(whole)]))
        byte = rng.choice([rng.randbytes(1), b"0", b"9", b"\xff"])
        outcome(ta.load, path, whole[:at] + byte + whole[at + 1 :])
