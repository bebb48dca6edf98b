"""Saving and loading, for every kind of model."""

import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from safetensors import safe_open

import torchalign as ta
from torchalign.models.loading import KINDS, class_of
from torchalign.training.files import FORMAT_VERSION

SAVED = Path(__file__).parent / "saved"
SCORES = {"agreement": 1.59132, "ibm2": 1.89852, "fast_align": 0.95657, "hmm": 1.60405}
SCORES |= {"ibm3": 1.63483, "ibm4": 1.41805, "ibm5": 1.89684}
TABLES = "probs", "table", "counts", "logs", "forward_logs", "emission"
PAIRS = [("a b", "x é"), ("bb", 'é "\\')]


def trained(kind):
    if kind == "tagger":
        return ta.Tagger().fit([PAIRS])
    return class_of(kind)().fit([x for x, _ in PAIRS] if kind in ("ngram", "hmm") else PAIRS)


def behaviour(model):
    if model.kind == "tagger":
        return model.decode(["bb a"])
    if model.kind in ("ngram", "hmm"):
        return model.score(["a b", "c" if model.kind == "ngram" else "bb"]).tolist()
    if model.kind in ("transducer", "speller"):
        return model.decode(["b a", "ab"], 3)
    return model.score(PAIRS).tolist(), model.align(PAIRS)


@pytest.fixture(params=KINDS)
def path(request, tmp_path):
    trained(request.param).save(tmp_path / "model")
    return tmp_path / "model"


def shorten_vocabulary(_, tensors):
    name = next(x for x in ("target_symbols", "own_symbols", "words_symbols") if x in tensors)
    tensors[name] = torch.tensor(list(b'[""]')).byte()


def rewrite(path, change):
    with safe_open(path, "pt") as file:
        metadata = file.metadata() | {"format_version": "1"}
    del metadata["crc32"]  # to reach the checks that come after it
    tensors = safetensors.torch.load(path.read_bytes())
    change(metadata, tensors)
    safetensors.torch.save_file(tensors, path, metadata)


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_comes_back_whole_and_saves_to_the_same_bytes(kind, tmp_path):
    model = trained(kind)
    model.save(tmp_path / "new" / "first")
    loaded = ta.load(tmp_path / "new" / "first")
    assert (repr(loaded), loaded.perplexities) == (repr(model), model.perplexities)
    assert behaviour(loaded) == behaviour(model)
    loaded.save(tmp_path / "second")
    assert (tmp_path / "second").read_bytes() == (tmp_path / "new" / "first").read_bytes()


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_files_of_every_format_version_open(version):
    """They hold the textbook examples, after one and two iterations."""
    edit = ta.load(SAVED / f"edit-{version}.safetensors")
    assert (edit.init, edit.smoothing, len(edit.history)) == ("uniform", 0, 1)
    assert [edit.prob("b", given="a"), edit.prob("", given="")] == pytest.approx([3 / 10, 5 / 6])
    assert edit.align([("a", "b")])[0].links == [(0, 0)]
    ibm1 = ta.load(SAVED / f"ibm1-{version}.safetensors")
    assert (ibm1.null, len(ibm1.history)) == (False, 2)
    assert ibm1.prob("méchant", given="dangerous") == pytest.approx(4 / 7)
    assert ibm1.align([("small dog", "petit chien")]) == [[(0, 0), (1, 1)]]


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize(("model", "score"), SCORES.items())
def test_word_aligners_of_every_format_version_open(version, model, score):
    """They were trained on configs/samples/phrases.txt, and gave these scores when saved."""
    aligner = ta.load(SAVED / f"words-{model}-{version}.safetensors")
    pairs = [("a small dog drinks", "un petit chien boit")]
    assert aligner.align(pairs) == [[(k, k) for k in range(4)]]
    assert aligner.score(pairs).item() == pytest.approx(score, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda meta, _: meta.update(format_version="99"), "version 99, which is newer.*upgrade"),
        (lambda meta, _: meta.update(kind="parser"), "kind 'parser'.*upgrade"),
        (lambda meta, _: meta.clear(), "not a torchalign model"),
        (lambda meta, _: meta.update(settings=json.dumps({"x": 1})), "is damaged"),
        (lambda _, tensors: tensors.pop("history"), "is damaged: it lacks 'history'"),
        (shorten_vocabulary, "is damaged"),
        (
            lambda _, x: next(x[k] for k in TABLES if k in x).neg_(),
            "damaged.*(probabilities|negative|above 0)",
        ),
    ],
)
def test_foreign_and_damaged_files_are_named(path, change, message):
    rewrite(path, change)
    with pytest.raises(ta.InputError, match=message):
        ta.load(path)


def test_no_flipped_bit_goes_unnoticed(tmp_path):
    trained("ibm1").save(path := tmp_path / "model")
    content = path.read_bytes()
    for at, byte in enumerate(content):
        path.write_bytes(content[:at] + bytes([byte ^ 1 << at % 8]) + content[at + 1 :])
        with pytest.raises(ta.InputError):
            ta.load(path)


def test_a_model_that_stays_on_the_cpu_still_checks_its_device():
    with pytest.raises(RuntimeError, match="nonsense"):
        ta.Tagger().to("nonsense")


def test_short_and_missing_files_are_named(path):
    content = path.read_bytes()
    for size, message in (len(content) - 1, "truncated"), (40, "truncated"), (0, "is empty"):
        path.write_bytes(content[:size])
        with pytest.raises(ta.InputError, match=message):
            ta.load(path)
    with pytest.raises(ta.InputError, match="No such file"):
        ta.load(path.with_name("absent"))


def test_a_failed_save_leaves_the_old_model(path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(ta.InputError, match=r"cannot write .*model: No space left"):
        ta.IBMModel1().fit([("c", "d")]).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_models_of_strings_of_every_format_version_open(version):
    chunks, transducer, ngram = (
        ta.load(SAVED / f"{kind}-{version}.safetensors")
        for kind in ("chunks", "transducer", "ngram")
    )
    assert chunks.align([("ax", "AE K S")]) == [[("a", "AE"), ("x", "K S")]]
    speller = ta.load(SAVED / f"speller-{version}.safetensors")
    assert speller.lexicon == {"phase": 1, "case": 2}
    assert speller.decode(["fase"])[0][0][0] == "phase"
    assert transducer.decode(["bax"])[0][0][0] == "B AE K S"
    # Of "a b" and "a": half of each count is shared among a, b, the end and the unknown word.
    assert ngram.prob("a") == pytest.approx(1 / 5 + 1 / 8)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_markov_models_of_every_format_version_open(version):
    hmm, tagger, segmenter = (
        ta.load(SAVED / f"{x}-{version}.safetensors") for x in ("hmm", "tagger", "segmenter")
    )
    assert (hmm.states, hmm.transition[0].tolist()) == (("D", "N"), [0.5 / 3, 2.5 / 3])
    assert hmm.fit(["a cow"], keep=1).decode(["the cow"])[0][0] == ["D", "N"]
    assert tagger.decode(["birds chirped"]) == [["N", "V"]]
    assert segmenter.decode(["他喜欢北京"]) == [["他", "喜欢", "北京"]]
