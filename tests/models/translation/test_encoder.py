"""Word alignment with a text encoder. The quick tests make a tiny one."""

import json
import logging
import math
import random
import shutil
import sys
from itertools import islice, product
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchalign as ta
from tests.cli.conftest import run as run
from tests.models.translation.test_aligner import LINKS, PAIRS
from tests.training.conftest import start as start
from tests.training.test_ranks import launch, succeed
from torchalign.cli import word_output
from torchalign.data.formats.links import format_links, read_links
from torchalign.errors import InputError
from torchalign.models.translation import encoder, similarity
from torchalign.tasks.metrics import score_links

transformers = pytest.importorskip("transformers")

WORDS, WINDOW = 40, 20
"""The aligner is trained on 25 of the words. A window has so many subwords, without its frame."""
SOURCES, TARGETS = [f"{k}a" for k in range(WORDS)], [chr(0x4E00 + k) for k in range(WORDS)]
SIZES = {"hidden_size": 64, "num_hidden_layers": 12, "num_attention_heads": 2}
SIZES |= {"intermediate_size": 16, "max_position_embeddings": WINDOW + 4}


def with_new_words(count):
    """Pairs that end in two words that only the encoder knows, in either order, and their links."""
    rng, pairs, links = random.Random(0), [], []
    for k in range(count):
        ids = rng.sample(range(25), rng.randint(5, 9)) + rng.sample(range(25, WORDS), 2)
        order = [*range(len(ids) - 2), *[len(ids) - 2, len(ids) - 1][:: 1 if k % 2 else -1]]
        pairs.append(([SOURCES[x] for x in ids], [TARGETS[ids[i]] for i in order]))
        links.append(sorted((i, j) for j, i in enumerate(order)))
    return pairs, links


NEW, NEW_LINKS = with_new_words(24)


@pytest.fixture(scope="module")
def parts():
    """A random BERT, in which a word and its translation begin as the same vector."""
    torch.manual_seed(0)
    others = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "[", "]", "SEP", "a", "A", "##a"]
    ids = {x: k for k, x in enumerate([*SOURCES, *TARGETS, *others])}
    config = transformers.BertConfig(vocab_size=len(ids), pad_token_id=ids["[PAD]"], **SIZES)
    model = transformers.BertModel(config).eval()
    vectors = model.get_input_embeddings().weight.data.mul_(3)
    vectors[WORDS : 2 * WORDS] = vectors[:WORDS]
    return model, transformers.BertTokenizer(vocab=ids, do_lower_case=False)


@pytest.fixture(scope="module")
def folder(parts, tmp_path_factory):
    path = tmp_path_factory.mktemp("encoder")
    for part in parts:
        part.save_pretrained(path)
    return path


@pytest.fixture(scope="module")
def aligner():
    return ta.WordAligner().fit(PAIRS)


def plain_vectors(model, tokenizer, words):
    """From the whole model, run on one window at a time."""
    options = {"is_split_into_words": True, "split_special_tokens": True}
    found = tokenizer(words, add_special_tokens=False, **options)
    ids, owners, states = found["input_ids"], found.word_ids(), {}
    last = max(len(ids) - WINDOW, 0)
    starts = [x for x in range(last + 1) if x % (WINDOW // 2) == 0 or x == last]
    for first in starts:
        framed = [tokenizer.cls_token_id, *ids[first : first + WINDOW], tokenizer.sep_token_id]
        layers = model(torch.tensor([framed]), output_hidden_states=True).hidden_states
        states[first] = (layers[7] + layers[8])[0, 1:-1].detach()
    known = {}
    for k in (k for k, x in enumerate(ids) if x != tokenizer.unk_token_id):
        first = min(starts[::-1], key=lambda x: abs(x + WINDOW / 2 - k - 0.75))
        known.setdefault(owners[k], []).append(states[first][k - first])
    vectors = torch.zeros(len(words), model.config.hidden_size)
    for k, own in known.items():
        every = [x for word in known.values() for x in word]
        vectors[k] = torch.stack(own).mean(0) - torch.stack(every).mean(0)
    return vectors


def test_vectors_are_those_of_the_plain_model(parts, monkeypatch):
    monkeypatch.setattr(encoder, "CPU_SUBWORDS", 50)
    odd = ["A", "a", "aaa", "unknown", "\u200b", "[SEP]", "a?a", "".join(TARGETS[:3])]
    sentences = [odd, [], ["unknown"], ["a" * 45, "3a"], *(SOURCES[:n] for n in (20, 21, 30, 37))]
    found = encoder.Encoder(*parts).vectors(sentences)
    for vectors, words in zip(found, sentences, strict=True):
        assert_close(vectors[: len(words)], plain_vectors(*parts, words), atol=1e-4, rtol=0)
        assert not vectors[len(words) :].any()
    assert found[0, :8].any(1).tolist() == [True] * 3 + [False] * 2 + [True] * 3
    assert found[-1].any(1).all()


def test_subword_vectors_are_those_of_the_plain_model(parts):
    model, tokenizer = parts
    lines = ["3a aaa unknown", "", "".join(TARGETS[:30])]
    short, empty, long = encoder.Encoder(*parts, layers=(0.75, 0.75)).subword_vectors(lines)

    def plain(line):
        layers = model(**tokenizer(line, return_tensors="pt"), output_hidden_states=True)
        return layers.hidden_states[9][0, 1:-1].detach()

    assert_close(short, plain(lines[0]), atol=1e-4, rtol=0)
    assert len(empty) == 0
    windows = [plain(lines[2][:WINDOW])[:15], plain(lines[2][-WINDOW:])[-15:]]
    assert_close(long, torch.cat(windows), atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", ["XLMRoberta", "Albert", "Electra", "T5"])
def test_other_architectures(parts, kind):
    sizes = {"d_model": 16, "d_kv": 4, "d_ff": 8, "num_layers": 3} if kind == "T5" else SIZES
    config = getattr(transformers, f"{kind}Config")(vocab_size=len(parts[1]), **sizes)
    loaded = encoder.Encoder(transformers.AutoModel.from_config(config), parts[1])
    both = loaded.vectors([SOURCES, SOURCES[5:8]])
    assert both[0].any(1).all()
    assert_close(both[1, :3], loaded.vectors([SOURCES[5:8]])[0], atol=1e-4, rtol=0)


def plain_posteriors(source, target, forward, reverse):
    """The formulas of one pair, a link at a time. All grids are [source, target]."""
    squares = torch.cat([source, target]).square().sum(0)
    scale = (squares + squares.sort().values[len(squares) // 2]).sqrt()
    cosine = torch.cosine_similarity((source / scale)[:, None], target / scale, 2)
    known, own = cosine != 0, (forward + reverse) / 2
    mean = float((forward * reverse * cosine).sum() / ((forward * reverse)[known].sum() + 1e-3))
    weights = (14 * cosine.where(known, mean * own)).exp().double()
    floors = [0.2 * min(1, 40 / n) ** 2 for n in cosine.shape]
    a, b = (weights * (x + y) ** 0.75 for x, y in zip((forward, reverse), floors, strict=True))
    a, b = a / a.sum(0), b / b.sum(1, True)
    cells, first = [*product(*map(range, own.shape))], (a + b) / 2
    p = dict(zip(cells, first.flatten().tolist(), strict=True))
    near = {(1, 0): 2.05, (0, 1): 2.05, (-1, 0): 1.1, (0, -1): 1.1, (1, -1): 1.05, (-1, 1): 1.05}
    for i, j in (x for x in cells if known[x]):
        z = -1.2 + 0.22 * math.log(a[i, j] * b[i, j]) + 2.7 * p[i, j] + 1.86 * own[i, j]
        z += sum(weight * p.get((i + x, j + y), 0) for (x, y), weight in near.items())
        z -= 3.45 * min(first[i].sum() - p[i, j], 1) * min(first[:, j].sum() - p[i, j], 1)
        own[i, j] += min(max(mean / 0.2 - 1, 0), 1) * (z.sigmoid() - own[i, j])
    return own


def test_posteriors_follow_the_formulas(parts, aligner, monkeypatch):
    monkeypatch.setattr(similarity, "CPU_WORDS", 300)
    pairs = [*NEW[:4], (SOURCES + SOURCES[:9], TARGETS[:12]), (SOURCES[:5], TARGETS[3:9])]
    pairs += [(["1a", "unknown", "2a", "3a"], [TARGETS[1], "\u200b", *TARGETS[2:4]])]
    pairs += [(SOURCES[:8], TARGETS[:k] + TARGETS[30 : 38 - k]) for k in (1, 2, 3)]
    for pair, found in zip(pairs, aligner.posteriors(pairs, embeddings=parts), strict=True):
        (decoded,) = aligner._method().decode(aligner._encode([pair]))
        directions = (x.float().view(len(pair[1]), -1).T for x in decoded.posteriors.values())
        expected = plain_posteriors(*(plain_vectors(*parts, x) for x in pair), *directions)
        assert_close(found, expected, atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    ("model", "how"),
    [("agreement", None), ("agreement", "grow-diag"), ("hmm", "reverse"), ("ibm4", None)],
)
def test_the_encoder_links_words_that_the_aligner_never_saw(parts, model, how):
    aligner = ta.WordAligner(model, symmetrize=how).fit(PAIRS)
    before = aligner.align(NEW)
    assert aligner.align(NEW, embeddings=parts) == NEW_LINKS != before
    assert aligner.align(NEW) == before


def test_pairs_on_which_the_encoder_has_nothing_to_say(parts, aligner):
    pairs = [("", ""), ("1a " * 30, ""), ("", "a"), ("1a", "丁 七"), ("x y\ud800", "丁 七")]
    for some in [], pairs[:1], pairs[:3], pairs:
        expected = aligner.align(some, probabilities=True)
        assert aligner.align(some, probabilities=True, embeddings=parts) == expected
    assert aligner.align([*pairs[:3], NEW[0]], embeddings=parts) == [[], [], [], NEW_LINKS[0]]


def test_an_encoder_that_does_not_know_the_languages_is_ignored(parts, aligner):
    stranger = transformers.BertModel(parts[0].config)
    stranger.get_input_embeddings().weight.data.mul_(3)
    with pytest.warns(ta.TorchalignWarning, match="may not know these languages"):
        found = aligner.align(PAIRS[:60], embeddings=(stranger, parts[1]))
    assert found == LINKS[:60]


def test_a_loaded_model_is_shared_and_left_as_it_was(parts, aligner):
    model, ran = transformers.BertForMaskedLM(parts[0].config), set()
    model.bert.load_state_dict(parts[0].state_dict(), strict=False)
    for k, layer in enumerate(model.bert.encoder.layer):
        layer.register_forward_hook(lambda *_, k=k: ran.add(k))
    assert aligner.align(NEW, embeddings=(parts[1], model)) == NEW_LINKS
    assert ran == {*range(8)}
    assert model.bert.training and len(model.bert.encoder.layer) == 12
    shared = encoder.Encoder(model, parts[1])._model.get_input_embeddings().weight
    assert shared is model.get_input_embeddings().weight


def test_a_sentence_transformer(folder, aligner):
    loaded = pytest.importorskip("sentence_transformers").SentenceTransformer(str(folder))
    assert aligner.align(NEW, embeddings=loaded) == NEW_LINKS


def test_a_folder_is_loaded_once_and_quietly(folder, tmp_path, capfd):
    def state():
        bars = transformers.utils.logging.is_progress_bar_enabled()
        return bars, logging.getLogger("transformers").level, torch.get_rng_state().tolist()

    aligner, copy = ta.WordAligner().fit(PAIRS), shutil.copytree(folder, tmp_path / "copy")
    before = state()
    assert aligner.align(NEW, embeddings=copy) == NEW_LINKS
    assert state() == before and capfd.readouterr() == ("", "")
    copy.rename(tmp_path / "moved")
    assert aligner.align(NEW, embeddings=str(copy)) == NEW_LINKS


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("config.json", None, "cannot load the transformers model"),
        ("model.safetensors", "damaged", "cannot load the transformers model"),
        ("tokenizer.json", None, "tokenizer"),
        ("config.json", {"num_hidden_layers": 13}, "lacks weights"),
        ("config.json", {"model_type": "own", "auto_map": {"AutoConfig": "own.C"}}, "custom code"),
    ],
)
def test_bad_folders(folder, tmp_path, aligner, file, content, message):
    path = shutil.copytree(folder, tmp_path / "copy") / file
    path.with_name("own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    if isinstance(content, dict):
        content = json.dumps(json.loads(path.read_text()) | content)
    path.unlink() if content is None else path.write_text(content)
    with pytest.raises(InputError, match=message):
        aligner.align(NEW, embeddings=path.parent)
    assert not (tmp_path / "ran").exists()


def test_other_things_are_refused(parts, aligner):
    for given in parts[0], (parts[0], None), len:
        with pytest.raises(TypeError, match=r"\(model, tokenizer\)"):
            aligner.align(NEW, embeddings=given)


@pytest.fixture
def corpus(run, folder):
    """Writes `text` and `new`, and links `encoder` to its folder."""
    for name, pairs in ("text", [*PAIRS[:80], ([], []), *NEW[:4]]), ("new", NEW):
        Path(name).write_text("".join(f"{' '.join(x)} ||| {' '.join(y)}\n" for x, y in pairs))
    Path("encoder").symlink_to(folder)
    return [format_links(x) for x in [*LINKS[:80], [], *NEW_LINKS[:4]]]


def test_commands(run, corpus, monkeypatch):
    monkeypatch.setattr(word_output, "ENCODED_PAIRS", 30)
    plain = run("word-align text --scores before").stdout
    found = run("word-align text --embeddings encoder --save model --scores after")
    assert found.stdout.splitlines() == corpus != plain.splitlines() and not found.stderr
    assert run("align model text").stdout == plain
    assert Path("after").read_text() == Path("before").read_text()
    lines = run("align model new --embeddings encoder --format jsonl").stdout.splitlines()
    assert [[*map(tuple, json.loads(x)["links"])] for x in lines] == NEW_LINKS
    again = run("word-align new --init model --embeddings encoder --raw --format a3 --plot a.png")
    assert again.stdout.count("# Sentence pair") == len(NEW) and Path("a.png").exists()


def test_commands_say_what_is_wrong(run, corpus, monkeypatch):
    def error(command):
        return run(command, fails=True).stderr

    assert "there is no folder ./none" in error("word-align text --embeddings ./none --save model")
    assert "cannot load" in error("word-align text --embeddings not/a/name --save model")
    assert not Path("model").exists()
    run("train ibm1 text -o model")
    assert "is for models of the kind words" in error("align model text --embeddings encoder")
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert "torchalign[embeddings]" in error("word-align text --embeddings encoder")
    run("word-align text")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_ranks(corpus, start):
    script = "from torchalign.cli import main, word_output as x; x.ENCODED_PAIRS = 21; main()"
    outputs = succeed(launch(start, 2, "-c", script, "word-align", "text", "--embeddings=encoder"))
    assert outputs[0][0].splitlines() == corpus


@pytest.mark.slow
def test_on_a_gpu(folder, gpu, monkeypatch):
    # The simulated device is a subclass of Tensor, which assigning to `data` would lose.
    monkeypatch.setattr(torch.__future__, "_overwrite_module_params_on_conversion", True)
    found = ta.WordAligner().to("cuda").fit(PAIRS[:100]).align(NEW[:4], embeddings=folder)
    assert found == NEW_LINKS[:4]


@pytest.mark.slow
def test_quality_with_multilingual_bert(data):
    corpus = ta.read_corpus(data / "words/xlwa-ru/corpus.txt")
    gold = [*read_links(data / "words/xlwa-ru/gold.txt")]
    name = "google-bert/bert-base-multilingual-cased"
    links = ta.WordAligner().fit(corpus).align(islice(corpus, len(gold)), embeddings=name)
    assert 100 * score_links(gold, links).aer <= 12.5
