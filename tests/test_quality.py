"""Results on public data. They run when TORCHALIGN_DATA is set.

Each limit is just short of the figure in docs/benchmarks.md.
"""

from functools import partial
from itertools import islice, pairwise

import pytest

import torchalign as ta
from torchalign.data.formats.beads import read_documents
from torchalign.data.formats.links import read_links
from torchalign.data.formats.pairs import read_pairs
from torchalign.data.formats.tagged import read_tagged
from torchalign.data.formats.word_lists import read_word_list
from torchalign.data.io.text import read_lines
from torchalign.tasks.metrics import score_beads, score_links


def test_model1_on_hansards(data):
    corpus, gold = data / "words/hansards/corpus.txt.gz", data / "words/hansards/gold.txt"
    model, sentences = ta.IBMModel1().fit(ta.read_corpus(corpus)), list(read_links(gold))
    links = model.align(islice(read_pairs(corpus), len(sentences)))
    assert score_links(sentences, links).aer <= 0.263
    assert model.top("house")[0][0] == "chambre"


def test_the_edit_model_on_typos(data):
    train, dev = (list(read_pairs(data / f"spelling/codespell-{x}.tsv")) for x in ("train", "dev"))
    plain = ta.EditModel(smoothing=0).fit(train, tolerance=0)
    assert all(a <= b for a, b in pairwise(plain.history))
    assert plain.prob("e", given="a") > 10 * plain.prob("t", given="a")  # vowel for vowel
    untrained, trained = (ta.EditModel().fit(train, k).score(dev).mean() for k in (0, 20))
    assert trained > untrained


def error_rate(folder, corpus, model):
    path, gold = folder / corpus, list(read_links(folder / "gold.txt"))
    links = model.fit(ta.read_corpus(path)).align(islice(read_pairs(path), len(gold)))
    return 100 * score_links(gold, links).aer


@pytest.mark.parametrize(("corpus", "most"), [("corpus.txt.gz", 3.9), ("corpus-10k.txt.gz", 5.2)])
def test_the_word_aligner_on_hansards(data, corpus, most):
    assert error_rate(data / "words/hansards", corpus, ta.WordAligner()) <= most


@pytest.mark.slow
def test_the_word_aligner_on_a_gpu_is_as_good_as_on_the_cpu(data, gpu):
    models = ta.WordAligner().to("cuda"), ta.WordAligner()
    found, expected = (error_rate(data / "words/hansards", "corpus-10k.txt.gz", x) for x in models)
    assert found == pytest.approx(expected, abs=0.1)
    assert models[0].history == pytest.approx(models[1].history, rel=1e-5)


def test_the_word_aligner_on_xlwa(data):
    eflomal = {"es": 19.7, "hu": 34.6, "nl": 12.7, "ru": 21.7}
    found = {
        x: error_rate(data / f"words/xlwa-{x}", "corpus.txt", ta.WordAligner()) for x in eflomal
    }
    assert sum(found.values()) / 4 <= 17.9
    assert all(found[x] < eflomal[x] for x in eflomal)


@pytest.mark.parametrize("name", ["xlwa-es", "xlwa-hu", "xlwa-nl", "xlwa-ru"])
def test_going_on_from_a_model_is_nearly_as_good_as_training_on_everything(data, name):
    pairs, gold = [*read_pairs(data / f"words/{name}/corpus.txt")], data / f"words/{name}/gold.txt"
    links = [*read_links(gold)]
    new, old = pairs[: len(links)], pairs[len(links) :]
    models = ta.WordAligner().fit(new, init=ta.WordAligner().fit(old)), ta.WordAligner().fit(pairs)
    found, together = (100 * score_links(links, x.align(new)).aer for x in models)
    assert found <= together + 1


@pytest.mark.parametrize(("how", "theirs"), [("forward", 16.9), ("grow-diag-final-and", 14.1)])
def test_the_fast_align_model_on_hansards(data, how, theirs):
    model = ta.WordAligner("fast_align", symmetrize=how)
    assert error_rate(data / "words/hansards", "corpus.txt.gz", model) == pytest.approx(
        theirs, abs=0.5
    )


def test_models_4_and_5_on_hansards(data):
    models = (ta.WordAligner(x, symmetrize="grow-diag-final-and") for x in ("ibm4", "ibm5"))
    four, five = (error_rate(data / "words/hansards", "corpus-10k.txt.gz", x) for x in models)
    assert four <= 11.2 and five <= 11.4


@pytest.mark.filterwarnings("ignore:.*(left out|not seen|decoded freely)")
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("cmudict", 23.7),
        ("sigmorphon-dut", 18.3),
        ("sigmorphon-fre", 10.1),
        ("sigmorphon-kor", 18.0),
        ("sigmorphon-vie_hanoi", 5.9),
        ("katakana", 25),
    ],
)
def test_the_transducer(data, name, most):
    train, test = (list(read_pairs(data / f"g2p/{name}/{x}.tsv")) for x in ("train", "test"))
    listed = name == "katakana"
    model, words = ta.Transducer(target_units="char" if listed else "word").fit(train), dict(test)
    found = model.decode(
        words, lexicon=read_word_list(data / "spelling/words.tsv") if listed else None
    )
    right = {(word, ranked[0][0]) for word, ranked in zip(words, found, strict=True)} & set(test)
    assert 100 * (1 - len(right) / len(words)) < most


def spelling_accuracy(speller, path):
    pairs = set(read_pairs(path))
    typos = sorted(dict(pairs))
    found = zip(typos, speller.decode(typos), strict=True)
    return 100 * sum((x, ranked[0][0]) in pairs for x, ranked in found) / len(typos)


def test_the_speller(data):
    words = read_word_list(data / "spelling/words.tsv")
    speller = ta.Speller(words).fit(read_pairs(data / "spelling/codespell-train.tsv"))
    for name, least in ("codespell", 89.4), ("wikipedia", 95.1), ("norvig", 91.3):
        assert spelling_accuracy(speller, data / f"spelling/{name}-test.tsv") >= least


def test_the_speller_learns_from_bare_typos(data):
    speller, path = ta.Speller(read_word_list(data / "spelling/words.tsv")), data / "spelling"
    before = spelling_accuracy(speller, path / "codespell-dev.tsv")
    speller.fit((x for x, _ in read_pairs(path / "codespell-train.tsv")), 1)
    assert spelling_accuracy(speller, path / "codespell-dev.tsv") > before + 1.7


def sentence_f1(stems, suffixes, alone=False, **options):
    sides = [[[*read_lines(f"{x}.{y}")] for x in stems] for y in suffixes]
    align = partial(ta.align_sentences, **options)
    found = map(align, *sides) if alone else align(*sides)
    gold = (read_documents(f"{x}.gold")[0] for x in stems)
    return score_beads(zip(gold, found, strict=True))[0].f1


def test_sentence_alignment(data):
    stems = [data / f"sentences/textberg/test{k}" for k in range(7)]
    assert sentence_f1(stems, ("de", "fr")) >= 0.898
    assert sentence_f1(stems, ("de", "fr"), alone=True) >= 0.879
    assert sentence_f1(stems, ("de", "fr"), method="gale-church") >= 0.799
    assert sentence_f1([data / "sentences/orwell/book"], ("hu", "en")) >= 0.991


@pytest.mark.slow
def test_sentence_alignment_with_embeddings(data):
    pytest.importorskip("sentence_transformers")
    stems = [data / f"sentences/textberg/test{k}" for k in range(7)]
    model = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
    assert sentence_f1(stems, ("de", "fr"), embeddings=model) >= 0.911


@pytest.mark.parametrize(("tags", "least"), [("upos", 0.914), ("xpos", 0.912)])
def test_tagging(data, tags, least):
    train, test = ([*read_tagged(data / f"tagging/ewt-{x}.{tags}.tsv")] for x in ("dev", "test"))
    found = (
        ta.Tagger().fit([*zip(*x[:2], strict=True)] for x in train).decode(x.words for x in test)
    )
    right = [
        a == b for x, y in zip(test, found, strict=True) for a, b in zip(x.tags, y, strict=True)
    ]
    assert sum(right) / len(right) >= least
