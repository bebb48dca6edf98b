"""Results on public data. They run when TORCHALIGN_DATA is set."""

from itertools import islice, pairwise

import torchalign as ta
from torchalign.data.links import read_links
from torchalign.data.pairs import read_pairs
from torchalign.tasks.metrics import score_links


def test_model1_on_hansards(data):
    corpus, gold = data / "words/hansards/corpus.txt.gz", data / "words/hansards/gold.txt"
    model, sentences = ta.IBMModel1().fit(ta.read_corpus(corpus)), list(read_links(gold))
    links = model.align(islice(read_pairs(corpus), len(sentences)))
    assert score_links(sentences, links).aer <= 0.30
    assert model.top("house")[0][0] == "chambre"


def test_the_edit_model_on_typos(data):
    train, dev = (list(read_pairs(data / f"spelling/codespell-{x}.tsv")) for x in ("train", "dev"))
    plain = ta.EditModel(smoothing=0).fit(train, tolerance=0)
    assert all(a <= b for a, b in pairwise(plain.history))
    assert plain.prob("e", given="a") > 10 * plain.prob("t", given="a")  # vowel for vowel
    untrained, trained = (ta.EditModel().fit(train, k).score(dev).mean() for k in (0, 20))
    assert trained > untrained
