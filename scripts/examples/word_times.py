"""Find when each word of an English text is spoken in a recording. Needs the speech extra.

Prints each word with its start and end in seconds and a confidence from 0 to 1, as TSV.
"""

import argparse
import math
import re
import sys
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

import torchalign as ta

NO_EXTRA = 'This example needs the speech extra: pip install ".[speech]"'
try:
    from matplotlib.figure import Figure
    from scipy.io import wavfile
    from scipy.signal import resample_poly
except ImportError:
    sys.exit(NO_EXTRA)

MODEL = "facebook/wav2vec2-base-960h"
RATE, HOP = 16_000, 320  # the model's samples in a second, and from one frame to the next
WINDOW, CONTEXT = 20 * RATE, 2 * RATE
BLANK, SPACE = "<pad>", "|"
Network = Callable[[Tensor], Tensor]


class Word(NamedTuple):
    text: str
    start: float
    end: float
    confidence: float


def read_audio(path: Path) -> Tensor:
    """One channel at the model's rate, with a peak of about 1."""
    rate, samples = wavfile.read(path)
    if len(samples) < rate / 10:
        raise ValueError("the recording is shorter than 0.1 seconds")
    mono = samples.reshape(len(samples), -1).mean(1, dtype=np.float32)
    mono -= mono.mean()  # 8-bit samples have no sign
    return torch.from_numpy(resample_poly(mono / (abs(mono).max() or 1), RATE, rate)).float()


def load_model(device: str) -> tuple[Network, dict[str, int]]:
    """A function from samples to logits [frames, classes], and the class of each letter."""
    try:
        from transformers import AutoModelForCTC, AutoProcessor, logging
    except ImportError:
        sys.exit(NO_EXTRA)
    logging.set_verbosity_error()  # it would warn of a weight that only training uses
    processor = AutoProcessor.from_pretrained(MODEL)
    model = AutoModelForCTC.from_pretrained(MODEL).to(device)

    @torch.no_grad()
    def network(samples: Tensor) -> Tensor:
        inputs = processor(samples.numpy(), sampling_rate=RATE, return_tensors="pt")
        return model(inputs.input_values.to(device)).logits[0]

    return network, processor.tokenizer.get_vocab()


def listen(network: Network, audio: Tensor) -> Tensor:
    """Log-probabilities [frames, classes]. Each window is heard with context on both sides."""
    parts = []
    for start in trange(0, len(audio), WINDOW, unit="window", leave=False, disable=None):
        before = min(start, CONTEXT)
        logits = network(audio[start - before : start + WINDOW + CONTEXT])
        parts.append(logits[before // HOP : (before + WINDOW) // HOP])
    return torch.cat(parts).log_softmax(1)


def spell(word: str, letters: dict[str, int], wildcard: int) -> list[int]:
    """The labels of a word: none for bare punctuation, and the wildcard if a letter is unknown."""
    plain = unicodedata.normalize("NFKD", word).upper().replace("\u2019", "'")
    plain = "".join(x for x in plain if not unicodedata.combining(x))
    parts = re.findall(r"\w+(?:'\w+)*|[&%@#+=$€£]", plain)  # these signs are read aloud
    labels = [letters.get(x, wildcard) for x in SPACE.join(parts)]
    return [wildcard] if wildcard in labels else labels


def time_words(log_probs: Tensor, text: str, letters: dict[str, int]) -> list[Word]:
    wildcard = log_probs.shape[1]
    targets, places = [], []
    for word in text.split():
        if labels := spell(word, letters, wildcard):
            places.append((word, len(targets), len(targets) + len(labels)))
            targets += [*labels, letters[SPACE]]
    if not places:
        raise ValueError("the text has no words")

    found = ta.forced_align(
        log_probs[None],
        torch.tensor([targets[:-1]], device=log_probs.device),
        blank=letters[BLANK],
        wildcard=wildcard,
    )
    if found.score[0] == -math.inf:
        raise ValueError("the text is too long for the recording")
    times, confidence = (
        (found.spans[0].cpu().double() * HOP / RATE).tolist(),
        found.confidence.cpu(),
    )
    return [
        Word(word, times[first][0], times[stop - 1][1], confidence[0, first:stop].mean().item())
        for word, first, stop in places
    ]


def draw(audio: Tensor, words: list[Word], seconds: int = 4, most_rows: int = 15) -> Figure:
    """The waveform under the words' spans, a few seconds to a row. Doubtful words are orange."""
    rows = min(math.ceil(len(audio) / RATE / seconds), most_rows)
    figure = Figure(figsize=(10, 0.3 + 1.4 * rows), layout="constrained")
    for row, axes in enumerate(figure.subplots(rows, squeeze=False)[:, 0]):
        left, right = row * seconds, (row + 1) * seconds
        samples = audio[left * RATE : right * RATE].numpy()
        axes.plot(left + np.arange(len(samples)) / RATE, samples, color="0.3", linewidth=0.4)
        axes.set(xlim=(left, right), ylim=(-1, 1.5), yticks=[])
        for text, start, end, confidence in words:
            if start < right and end > left:
                color = "tab:blue" if confidence > 0.5 else "tab:orange"
                axes.axvspan(start, end, color=color, alpha=0.25, linewidth=0)
                middle = (max(start, left) + min(end, right)) / 2
                axes.text(middle, 1.15, text, ha="center", parse_math=False)
    axes.set_xlabel("seconds")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, help="a WAV file")
    parser.add_argument("text", type=Path, help="a UTF-8 file of what is said")
    parser.add_argument("--picture", type=Path, help="draw the first minute to this file")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    try:
        audio, text = read_audio(options.recording), options.text.read_text("utf-8-sig")
        network, letters = load_model(options.device)
        words = time_words(listen(network, audio), text, letters)
        print("word\tstart\tend\tconfidence")
        for word in words:
            print(f"{word.text}\t{word.start:.2f}\t{word.end:.2f}\t{word.confidence:.2f}")
        if options.picture:
            draw(audio, words).savefig(options.picture, dpi=90)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
