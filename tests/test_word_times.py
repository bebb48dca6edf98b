"""scripts/examples/word_times.py, with a stub for its model."""

import importlib
import string
import sys

import numpy as np
import pytest
import torch
from scipy.io import wavfile

from scripts.examples import word_times as example

LETTERS = {x: k for k, x in enumerate(["<pad>", "|", "'", *string.ascii_uppercase])}


def heard(frames):
    """Logits that are sure of each character. A dot is a blank."""
    return 20 * torch.eye(len(LETTERS))[[LETTERS.get(x, 0) for x in frames]]


@pytest.mark.parametrize(
    ("word", "spelling"),
    [
        ("Café,", "CAFE"),
        ("\u2018don\u2019t\u2019", "DON'T"),
        ("well-known", "WELL|KNOWN"),
        ("—", ""),
        *[(x, "*") for x in ("1987", "B2", "&", "€", "北京")],
    ],
)
def test_spelling(word, spelling):
    assert example.spell(word, LETTERS, 99) == [LETTERS.get(x, 99) for x in spelling]


@pytest.mark.parametrize("extra", [-1, 0, 1, 399, 400, example.CONTEXT + 7])
def test_windows_give_each_frame_once(extra):
    def network(samples):  # with wav2vec2's width and stride
        return samples.unfold(0, 400, example.HOP)[:, :2]

    audio = torch.randn(2 * example.WINDOW + extra)
    torch.testing.assert_close(example.listen(network, audio), network(audio).log_softmax(1))


@pytest.mark.parametrize(
    ("rate", "channels", "dtype", "zero", "peak"),
    [(8000, 1, "uint8", 128, 100), (44100, 2, "int16", 0, 30000), (48000, 6, "float32", 0, 0.1)],
)
def test_any_wav_gives_the_same_samples(tmp_path, rate, channels, dtype, zero, peak):
    def tone(rate):
        return np.sin(2 * np.pi * 220 * np.arange(rate) / rate)

    samples = np.tile(zero + peak * tone(rate)[:, None], channels).astype(dtype)
    wavfile.write(tmp_path / "a.wav", rate, samples)
    error = example.read_audio(tmp_path / "a.wav").numpy() - tone(example.RATE)
    assert abs(error[50:-50]).max() < 0.02


@pytest.mark.parametrize(("text", "message"), [("...", "no words"), ("far too long", "too long")])
@pytest.mark.filterwarnings("ignore:some transcripts")
def test_a_text_that_cannot_be_aligned(text, message):
    with pytest.raises(ValueError, match=message):
        example.time_words(heard("..HI.").log_softmax(1), text, LETTERS)


def test_from_files_to_a_table_and_a_picture(tmp_path, monkeypatch, capsys):
    logits = heard("..AT.|..TE.N.|.O'CLOCK...")
    monkeypatch.setattr(example, "load_model", lambda device: (lambda samples: logits, LETTERS))
    monkeypatch.setattr(sys, "argv", ["word_times.py", "a.wav", "a.txt", "--picture", "a.png"])
    monkeypatch.chdir(tmp_path)
    wavfile.write("a.wav", 8000, np.zeros(4100, np.int16))
    (tmp_path / "a.txt").write_text("At 10 - o'clock.\n")
    example.main()
    assert capsys.readouterr().out.splitlines() == [
        "word\tstart\tend\tconfidence",
        "At\t0.04\t0.08\t1.00",
        "10\t0.16\t0.24\t0.50",
        "o'clock.\t0.30\t0.44\t1.00",
    ]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(SystemExit, match="speech extra"):
        example.load_model("cpu")
    monkeypatch.setitem(sys.modules, "scipy.signal", None)
    monkeypatch.delitem(sys.modules, example.__name__)
    with pytest.raises(SystemExit, match="speech extra"):
        importlib.import_module(example.__name__)
