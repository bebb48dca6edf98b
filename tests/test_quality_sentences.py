"""Sentence alignment of one public document at a time. It runs when TORCHALIGN_DATA is set.

Each limit is just short of the figure in docs/benchmarks.md.
"""

import numpy as np
import pytest

import torchalign as ta
from torchalign.data.formats.beads import read_documents
from torchalign.data.io.text import read_lines
from torchalign.tasks.metrics import score_beads

SETS = {"mac": ("dev", 6, "zh", "en"), "textberg": ("test", 7, "de", "fr")}


def aligned(data, name, **options):
    """The gold and the predicted beads of each document."""
    stem, count, *languages = SETS[name]
    for path in (data / f"sentences/{name}/{stem}{k}" for k in range(count)):
        sides = ([*read_lines(f"{path}.{x}")] for x in languages)
        yield read_documents(f"{path}.gold")[0], ta.align_sentences(*sides, **options)


def f1(*documents):
    return score_beads(documents)[0].f1


@pytest.mark.parametrize(("name", "pooled", "worst"), [("mac", 0.88, 0.8), ("textberg", 0.9, 0.84)])
def test_each_document_alone(data, name, pooled, worst):
    documents = [*aligned(data, name)]
    assert f1(*documents) >= pooled
    assert min(map(f1, documents)) >= worst
    sure = np.array([x.confidence for _, found in documents for x in found])
    right = [x.sides in [y.sides for y in gold] for gold, found in documents for x in found]
    errors = np.bincount((10 * sure).clip(0, 9).astype(int), sure - right)
    assert np.abs(errors).sum() / len(sure) <= 0.07


@pytest.mark.slow
def test_chinese_chapters_with_embeddings(data):
    library = pytest.importorskip("sentence_transformers")
    name = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
    model = library.SentenceTransformer(name, device="cpu")
    assert f1(*aligned(data, "mac", embeddings=model)) >= 0.93
