"""How far the times of scripts/examples/word_times.py lie from known word boundaries.

espeak-ng says each word alone. Its silence is trimmed, and the words are joined with known gaps
into one recording. It needs espeak-ng and the speech extra.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import measuring

measuring.one_thread()
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from examples import word_times as example
from scipy.io import wavfile

TEXT = """
The ferry leaves the harbour at 7 every morning, long before the shops have opened. Most of the
passengers work on the island, and they sit in the same seats all year. A teacher marks her papers
by the window while two brothers argue about football. The captain has made this crossing for 23
years, and says that he could steer it with his eyes shut. In winter the wind comes from the north,
and the waves break over the deck. Then nobody reads, and the coffee stays in the pot. Last January
the engine failed in the middle of the channel, and 140 people waited for hours in the fog. A
fishing boat found them at last and pulled them slowly home. Since then the company has promised a
new ship, but the money always goes somewhere else. The village itself has a church, a school and 3
narrow streets that climb toward the lighthouse. Visitors come in summer to watch the birds, which
nest in thousands on the western cliffs. They buy cheese and smoked fish, take photographs of the
sheep, and ask whether life here is lonely. The answer depends on whom they ask. Old people remember
the storm of 1987, when the roof of the school flew into the sea. Young people talk about the city,
where the buses run all night and strangers do not know your name. About 60 of them have left, and
12 have come back with children of their own. In the evening the ferry returns with flour, letters
and medicine. Someone throws a rope, someone else catches it, and the lamps are lit along the water.
By 9 the streets are empty again, and only the great light keeps turning above the dark houses.
"""
GAPS = {"50 to 300 ms": (0.05, 0.3), "none": (0, 0)}
SILENCE = 0.01
"""A word runs from its first to its last sample above this share of its peak."""


def say(word: str, path: Path) -> tuple[int, np.ndarray]:
    subprocess.run(["espeak-ng", "-v", "en-us", "-w", path, word.strip(".,")], check=True)
    rate, samples = wavfile.read(path)
    level = abs(samples.astype(float))
    loud = np.flatnonzero(level > SILENCE * level.max())
    return rate, samples[loud[0] : loud[-1] + 1]


def record(words: list[str], gaps: tuple[float, float], path: Path) -> np.ndarray:
    """Write the recording, and return each word's start and end in seconds."""
    random, parts = np.random.default_rng(0), []
    for word in words:
        rate, samples = say(word, path)
        parts += [np.zeros(round(rate * random.uniform(*gaps)), samples.dtype), samples]
    wavfile.write(path, rate, np.concatenate(parts))
    return np.cumsum([len(x) for x in parts]).reshape(-1, 2) / rate


def main() -> None:
    network, letters = example.load_model(measuring.device())
    words = TEXT.split()
    numbers = np.array([x[0].isdigit() for x in words])
    errors = [f"{x}: {y}" for x in ("Start", "End") for y in ("mean error", "bias")]
    measuring.table("Gaps", "Seconds", "Words", *errors, "Worst error")
    for name, gaps in GAPS.items():
        with tempfile.TemporaryDirectory() as folder:
            truth = record(words, gaps, path := Path(folder, "speech.wav"))
            log_probs = example.listen(network, example.read_audio(path))
        found = np.array([(x.start, x.end) for x in example.time_words(log_probs, TEXT, letters)])
        for kind, chosen in ("spelled", ~numbers), ("numbers", numbers):
            late = 1000 * (found - truth)[chosen]
            cells = [y for x in late.T for y in (f"{abs(x).mean():.0f} ms", f"{x.mean():+.0f} ms")]
            count, worst = f"{len(late)} {kind}", f"{abs(late).max():.0f} ms"
            measuring.row(name, round(truth[-1, 1]), count, *cells, worst)


if __name__ == "__main__":
    if not shutil.which("espeak-ng"):
        sys.exit("This check needs the program espeak-ng.")
    main()
