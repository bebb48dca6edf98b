"""Scratch files, blocks, limits and skipped lines."""

import gzip
import os
import pickle
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch

import torchalign as ta
from tests.cli.conftest import run as run
from tests.training.conftest import text as text
from torchalign.data.corpus import encoded, store
from torchalign.data.corpus.cache import BatchCache
from torchalign.data.corpus.encoded import encode
from torchalign.data.io import text as reader
from torchalign.kernels.specs.batch import Batch
from torchalign.kernels.specs.word_align import Cells


@pytest.mark.parametrize("kind", ["edit", "ibm1", "words", "words --model fast_align"])
def test_scratch_files_and_blocks_change_nothing(run, text, monkeypatch, kind):
    run(f"train {kind} text -o model")
    expected = [run(f"{verb} model text").stdout for verb in ("align", "score")]
    Path("scratch").mkdir()
    spills, spilled = [], store.Store.spilled
    monkeypatch.setattr(store.Store, "spilled", lambda *x: spills.append(1) or spilled(*x))
    monkeypatch.setattr(store, "SLAB_BYTES", 4096)
    run(
        f"train {kind} - -o other --memory 0 --scratch scratch",
        stdin=gzip.compress(Path("text").read_bytes()),
    )
    assert spills and not os.listdir("scratch")
    assert Path("other").read_bytes() == Path("model").read_bytes()
    monkeypatch.setattr(encoded, "BLOCK_PAIRS", 30)
    monkeypatch.setattr(reader, "BLOCK_BYTES", 500)
    run(f"train {kind} text -o other --memory 3K")
    assert [run(f"{verb} other text").stdout for verb in ("align", "score")] == expected


def test_what_is_beyond_the_budget_is_mapped(run, text):
    def mapped(memory):
        return not ta.read_corpus("text", memory=memory).source.ids.flags.owndata

    assert mapped("1K") and not mapped("1 MiB")
    with pytest.raises(ta.InputError, match="as in 500M or 8G"):
        mapped("lots")


def test_a_mapped_corpus_can_be_pickled(run, text):
    corpus = ta.read_corpus("text", memory=0)
    assert [*pickle.loads(pickle.dumps(corpus))] == [*corpus]


def test_with_no_temporary_folder_a_corpus_stays_in_memory(run, text, monkeypatch):
    expected = run("word-align text").stdout
    monkeypatch.setattr(store, "MEMORY", 0)
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.setattr(tempfile, "_candidate_tempdir_list", list)
    assert run("word-align text").stdout == expected


def test_cached_batches_keep_what_was_changed_on_another_device(monkeypatch):
    batch = Batch(*torch.zeros(5, 2, dtype=torch.int64))
    item = Cells(batch, torch.zeros(3), torch.zeros(4), torch.zeros(4))
    cache = BatchCache(store.Store(0), torch.device("cpu"), [item])
    monkeypatch.setattr(torch.Tensor, "to", lambda x, device: x.clone())
    for _ in range(2):
        for cells in cache:
            cells.own.add_(1)
    assert next(iter(cache)).own.tolist() == [2] * 4


def test_scratch_that_cannot_be_written_is_named(run, text, monkeypatch):
    assert "nowhere does not exist" in run("word-align text --scratch nowhere", True).stderr
    if os.path.exists("/dev/full"):
        monkeypatch.setattr(store.Store, "file", lambda _: open("/dev/full", "wb", 0))  # noqa: SIM115
        assert (
            "No space left on device. Name another"
            in run("word-align text --memory 0", True).stderr
        )


def test_results_come_before_the_end_is_read(run, text, monkeypatch):
    run("train ibm1 text -o model")
    monkeypatch.setattr(encoded, "BLOCK_PAIRS", 30)
    monkeypatch.setattr(reader, "BLOCK_BYTES", 500)
    result = run("align model -", fails=True, stdin=Path("text").read_bytes() + b"bad\n")
    assert "line 242" in result.stderr
    assert result.stdout.count("\n") > 180 and run("align model text").stdout.startswith(
        result.stdout
    )


BAD = [
    (b"no separator", "found no separators", "without exactly one '|||'"),
    (b"caf\xe9 ||| x", "the byte 0xe9 is not valid", "that are not valid text"),
    (b"a\0 ||| x", "a NUL byte", "that are not valid text"),
    (b"w" * 5000 + b" ||| x", "more than 100 characters.*max_line", "that are too long"),
    (b"w" * 95 + b" ||| x", "more than 100 characters", "that are too long"),
    (
        b"p q r s t ||| u v w x y",
        "5 × 5 symbols make more than 24 cells.*max_cells",
        "with too many cells",
    ),
]


@pytest.mark.parametrize("block", [64, 1 << 20])
@pytest.mark.parametrize(("line", "message", "kind"), BAD, ids=range(len(BAD)))
def test_bad_lines_are_refused_or_listed(run, monkeypatch, block, line, message, kind):
    monkeypatch.setattr(reader, "BLOCK_BYTES", block)
    good = b"a bb ||| a bb"
    Path("bad").write_bytes(b"\n".join([good, line, good, line, good, line]))
    with pytest.raises(ta.InputError, match=f"bad, line 2: .*{message}.*skip_bad_lines=True"):
        ta.read_corpus("bad", max_line=100, max_cells=24)
    options = "--max-line 100 --max-cells 24 --skip-bad-lines"
    for command in f"word-align bad --save model {options}", f"align model bad {options}":
        result = run(command)
        assert result.stdout == "0-0 1-1\n\n" * 3
        assert result.stderr == f"Warning: bad: skipped lines {kind} (3): 2, 4, 6\n"
    assert ta.load("model").source_symbols == ("", "a", "bb")


def test_a_bad_line_in_one_of_two_files_blanks_its_pair(run):
    Path("a").write_bytes(b"x\ny\nz\n")
    Path("b").write_bytes(b"x\n\xff\nz\n")
    with pytest.warns(UserWarning, match=r"b: skipped lines .* \(1\): 2"):
        pairs = list(ta.read_corpus("a", "b", skip_bad_lines=True))
    assert pairs == [(["x"], ["x"]), ([], []), (["z"], ["z"])]


def test_an_endless_line_is_refused_without_being_held(run):
    Path("endless").write_bytes(gzip.compress(b"word " * (1 << 21), 1) * 30)
    ta.read_corpus("corpus.txt")
    tracemalloc.start()
    try:
        with pytest.raises(ta.InputError, match="line 1: it has more than 1,000,000 characters"):
            ta.read_corpus("endless")
        assert tracemalloc.get_traced_memory()[1] < 30 << 20  # of 300 MB
    finally:
        tracemalloc.stop()


def test_many_symbols_get_ids_in_order_of_appearance():
    words = [f"{k * 7919 % 5000:x}é" for k in range(20000)]
    source = encode(
        [(" ".join(words[k : k + 8]), "") for k in range(0, 20000, 8)], "word", "word"
    ).source
    assert source.vocabulary.symbols == ("", *dict.fromkeys(words))
    assert np.array(source.vocabulary.symbols)[source.ids].tolist() == words
