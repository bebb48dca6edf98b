"""Each command on a small input: with no compiled kernel yet, and again."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import measuring

FILES = {
    "pairs": "kat\tcat\nkoat\tcoat\nteh\tthe\ndgo\tdog\n",
    "phones": "cat\tK AE T\ncoat\tK OW T\ndog\tD AO G\n",
    "words": "cat\ncoat\ndog\n",
    "text": "teh cat sees a dog\na dog sees the koat\n" + "the cat sees the dog\n" * 3,
    "tagged": "the\tD\ndog\tN\n\na\tD\ncat\tN\n",
    "fasta": ">a\nMKVLAAGIW\n>b\nMKILAGGW\n",
}
COMMANDS = [
    "train edit pairs -o edit",
    "align edit pairs",
    "decode edit words --lexicon words",
    "train chunks pairs -o chunks",
    "train ibm1 corpus -o ibm1",
    "word-align corpus",
    "word-align corpus --model ibm5 --symmetrize grow-diag-final-and",
    "train g2p phones -o g2p",
    "decode g2p words --nbest 3 --lexicon words",
    "train speller pairs --lexicon words -o speller",
    "train speller text -o raw",
    "decode speller text --text",
    "train ngram text -o ngram",
    "train hmm text --states 2 -o hmm",
    "train tagger tagged -o tagger",
    "decode tagger tagged",
    "sentence-align english french --probabilities",
    "sentence-align english french --longest 12",
    "distance pairs --show alignment",
    "diff english french",
    "wer english french --sclite",
    "pairwise fasta fasta --mode local",
    "doctor",
]


def main() -> None:
    measuring.one_thread()
    shutil.copy(Path(__file__).parents[2] / "configs/samples/phrases.txt", "corpus")
    sides = zip(
        *(x.split(" ||| ") for x in Path("corpus").read_text("utf-8").splitlines()), strict=True
    )
    documents = dict(zip(("english", "french"), map("\n".join, sides), strict=True))
    for name, text in (FILES | documents).items():
        Path(name).write_text(text, "utf-8")
    measuring.table("command", "first run, seconds", "second")
    for k, command in enumerate(COMMANDS):
        os.environ["NUMBA_CACHE_DIR"] = os.path.abspath(f"cache{k}")
        output = ["-o", "output"] * (" -o " not in command)
        runs = (measuring.process("-m", "torchalign", *command.split(), *output) for _ in range(2))
        measuring.row(f"`{command}`", *(f"{x.seconds:.1f}" for x in runs))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
