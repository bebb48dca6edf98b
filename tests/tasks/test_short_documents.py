"""Sentence alignment of one short document, which has little to learn from."""

import random

import numpy as np
import pytest
import torch

import torchalign as ta
from tests.tasks.test_sentences import HAN, LATIN, book, f1, same_lengths
from torchalign.data.formats.beads import Bead
from torchalign.tasks.sentences.features import Text
from torchalign.tasks.sentences.lexical import Lexicon
from torchalign.tasks.sentences.window_batch import WindowBatch


def free_translation(beads, seed):
    """Each side drops words and adds its own, and the target splits most sentences."""
    rng, source, target, gold = random.Random(seed), [], [], []

    def words(count):
        return rng.choices(range(300), [1 / (k + 3) for k in range(300)], k=count)

    for k, b in enumerate(rng.choices([1, 2, 3, 4], [9, 7, 3, 1], k=beads)):
        meant = words(b * rng.randint(5, 14))
        x, y = (
            [w for w in meant if rng.random() < 0.8] + words(rng.randint(b, 5 * b)) for _ in "xy"
        )
        gold.append(Bead([k], [*range(len(target), len(target) + b)]))
        source.append("".join(HAN[w] for w in x) + "。")
        target += [" ".join(LATIN[w] for w in part) + "." for part in np.array_split(y, b)]
    return source, target, gold


def test_a_free_translation_is_aligned_and_its_confidences_are_honest():
    right, sure = [], []
    for seed in range(3):
        source, target, gold = free_translation(150, seed)
        found = ta.align_sentences(source, target)
        assert f1(gold, found) > 0.7
        right += [x.sides in [y.sides for y in gold] for x in found]
        sure += [x.confidence for x in found]
    assert np.mean(sure) == pytest.approx(np.mean(right), abs=0.1)


def learned_gains(source, target, *windows):
    """[B, H, W] for each direction, after learning that line k goes with line k."""
    none = np.zeros(0, int)
    texts, k = [Text.of(x, none, none) for x in (source, target)], np.arange(len(source))
    lexicon = Lexicon(texts[0].words, texts[1].words, [])
    lexicon.learn(np.stack([k, k, k + 1, k + 1], 1), np.ones(len(k)))
    forward, reverse = lexicon.gains(texts, WindowBatch(np.array(windows), torch.device("cpu")), 1)
    return forward[:, 0], reverse[:, 0].mT


def test_wrong_beads_do_not_confirm_themselves():
    source, target, _ = book(100, 0, [(1, 1)])
    for gains in learned_gains(source, target, (0, 0, 100, 100)):
        assert gains[0].diag().mean() > gains[0].mean() + 3
    for gains in learned_gains(source, target[::-1], (0, 0, 100, 100)):
        assert gains[0].diag().mean() < gains[0].mean() + 0.3


def test_a_line_has_the_same_fold_in_every_window():
    windows = (0, 0, 60, 60), (5, 11, 30, 24), (42, 39, 45, 41)
    for gains in learned_gains(*book(60, 0, [(1, 1)])[:2], *windows):
        for own, (i, j, stop, end) in zip(gains, windows, strict=True):
            torch.testing.assert_close(own[: stop - i, : end - j], gains[0, i:stop, j:end])


def test_quotations_tell_which_line_is_missing():
    source, target, _ = same_lengths()
    source[4], target[4] = f"'{source[4]}'", f"「{target[4]}」"
    source[5], target[6] = f"'{source[5]}'", f"「{target[6]}」"
    assert ta.align_sentences(source, target, longest=1)[5].sides == ([], [5])


def test_unrelated_documents_are_called_doubtful():
    with pytest.warns(ta.TorchalignWarning, match="doubtful"):
        ta.align_sentences(book(80)[0], book(80, 1)[1])


def test_embeddings_that_are_noise_are_not_used():
    source, target, _ = free_translation(150, 0)
    with pytest.warns(ta.TorchalignWarning, match="embeddings are not used"):
        found = ta.align_sentences(source, target, embeddings=lambda x: torch.randn(len(x), 8))
    assert found == ta.align_sentences(source, target)


@pytest.mark.slow
def test_an_encoders_tokens_tell_which_line_is_missing(tmp_path):
    pytest.importorskip("sentence_transformers")
    from transformers import BertConfig, BertModel, BertTokenizer

    source, target, pairs = same_lengths()
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *(x for pair in pairs for x in pair)]
    sizes = {"hidden_size": 64, "intermediate_size": 8, "max_position_embeddings": 12}
    model = BertModel(
        BertConfig(vocab_size=200, num_attention_heads=1, num_hidden_layers=2, **sizes)
    )
    vectors = model.embeddings.word_embeddings.weight.data
    vectors[5:197] = torch.randn(96, 64).repeat_interleave(2, 0)
    model.save_pretrained(tmp_path)
    (tmp_path / "vocab.txt").write_text("\n".join(words), "utf-8")
    BertTokenizer.from_pretrained(tmp_path).save_pretrained(tmp_path)
    # The last lines have no token, and more tokens than the model reads.
    source, target = [*source, "\u200b", source[0] * 3], [*target, "\u200b", target[0] * 3]
    found = ta.align_sentences(source, target, embeddings=tmp_path)
    assert (found[5].sides, found[5].confidence > 0.5) == (([], [5]), True)
