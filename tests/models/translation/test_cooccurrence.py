"""Tables that are pruned to fit the memory."""

from collections import Counter
from pathlib import Path

import pytest
import torch

import torchalign as ta
from tests.cli.conftest import run as run
from tests.models.translation.test_aligner import translated
from torchalign.data.corpus import encoded
from torchalign.models.translation import cooccurrence
from torchalign.models.translation.cooccurrence import cooccurrences, expected_entries
from torchalign.training import em

PAIRS, LINKS = translated(1500, words=200)
CPU = torch.device("cpu")


@pytest.fixture
def corpus(run, monkeypatch):
    monkeypatch.setattr(cooccurrence, "FEWEST_ENTRIES", 1)
    monkeypatch.setattr(cooccurrence, "ENTRIES_PER_WORD", 1)
    Path("pairs").write_text("".join(f"{' '.join(x)}\t{' '.join(y)}\n" for x, y in PAIRS), "utf-8")
    return ta.read_corpus("pairs")


def by_the_definition(pairs):
    sources, targets = (Counter(x for pair in pairs for x in pair[k]) for k in (0, 1))
    weights = {(e, f): 1 for x, y in pairs for e in x for f in y}
    for _ in range(2):
        counts = Counter()
        for source, target in pairs:
            for f in target:
                total = sum(weights[e, f] for e in source)
                counts.update({(e, f): weights[e, f] / total for e in source})
        weights = {(e, f): x / (sources[e] + 10) for (e, f), x in counts.items()}
    return {(e, f): x / targets[f] ** 0.5 for (e, f), x in counts.items()}


@pytest.mark.parametrize("most", [300, 5000])
def test_the_strongest_pairs_are_kept(corpus, most):
    ranks = by_the_definition(PAIRS)
    with pytest.warns(ta.TorchalignWarning, match=f"of the {len(ranks):,} pairs of words"):
        keys, pruned = cooccurrences(corpus, False, CPU, most)
    sources, targets = corpus.source.vocabulary.symbols, corpus.target.vocabulary.symbols
    kept = {(sources[x & 0xFFFFFFFF], targets[x >> 32]) for x in keys.tolist()}
    assert pruned and 0.99 * most <= len(kept) <= most and (keys.diff() > 0).all()
    rounding = 2 ** (1 / 64)
    assert min(ranks[x] for x in kept) * rounding >= max(ranks[x] for x in ranks.keys() - kept)


def test_a_table_that_fits_is_whole_whatever_was_expected(corpus, monkeypatch):
    keys, pruned = cooccurrences(corpus, True, CPU, 1 << 30)
    assert not pruned and expected_entries(corpus).sum() == pytest.approx(len(keys), rel=0.1)
    monkeypatch.setattr(cooccurrence, "expected_entries", lambda x: 5 * expected_entries(x))
    again = cooccurrences(corpus, True, CPU, len(keys))
    assert torch.equal(again.keys, keys) and not again.pruned


def test_equal_ranks_are_not_all_dropped():
    corpus = encoded.encode([[[f"{x}{k}" for k in range(90)] for x in "ab"]], "word", "word")
    with pytest.warns(ta.TorchalignWarning):
        assert 800 < len(cooccurrences(corpus, False, CPU, 1000).keys) <= 1000


@pytest.mark.parametrize("model", ["agreement", "ibm1", "hmm", "ibm3"])
def test_a_pruned_model_still_finds_the_links(run, corpus, monkeypatch, model):
    monkeypatch.setattr("torchalign.kernels.cpu.word_align.tables.BATCH_CELLS", 9000)
    result = run(f"word-align pairs --model {model} --memory 100K --save model")
    assert "to stay within --memory, the table keeps" in result.stderr
    assert result.stdout == "".join(" ".join(f"{i}-{j}" for i, j in x) + "\n" for x in LINKS)
    assert run("align model pairs").stdout == result.stdout
    assert len(ta.load("model").table.values()) <= 100 * 1024 / 32


def test_new_text_is_decoded_alike_in_pieces(corpus, monkeypatch):
    aligner = ta.WordAligner().fit(PAIRS[:200])
    monkeypatch.setattr("torchalign.kernels.cpu.word_align.tables.BATCH_CELLS", 9000)
    small = ta.read_corpus("pairs", memory="20K")
    assert aligner.align(small, probabilities=True) == aligner.align(corpus, probabilities=True)


@pytest.mark.parametrize("kind", ["ibm1", "words", "words --model fast_align"])
@pytest.mark.parametrize(("before", "after"), [("100K", "1G"), ("1G", "100K")])
def test_a_resumed_run_keeps_its_table(run, corpus, monkeypatch, kind, before, after):
    command, iterate, calls = f"train {kind} pairs --tolerance 0", em._iterate, []
    run(f"{command} -o whole --memory {before}")

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return iterate(*arguments)

    monkeypatch.setattr(em, "_iterate", interrupted)
    run(f"{command} -o model --memory {before}", fails=True)
    assert "resumed" in run(f"{command} -o model --memory {after} --resume -v").stderr
    assert Path("model").read_bytes() == Path("whole").read_bytes()


def test_no_budget_prunes_a_small_table(run):
    assert cooccurrence.most_entries(ta.read_corpus("corpus.txt", memory=0), 36) == 1 << 20
