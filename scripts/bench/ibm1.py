"""Five iterations of IBM Model 1 on Hansards, whole process, one thread, against sil-thot."""

import gzip
import subprocess
import sys
import tempfile

import measuring
from measuring import process as run

ITERATIONS = 5


def thot(corpus: str, model: str) -> None:
    from thot.alignment import Ibm1AlignmentModel

    aligner = Ibm1AlignmentModel()
    with gzip.open(corpus, "rt", encoding="utf-8") as lines:
        for line in lines:
            aligner.add_sentence_pair(*(side.split() for side in line.split("|||")))
    aligner.start_training()
    for _ in range(ITERATIONS):
        aligner.train()
    aligner.end_training()
    aligner.print(model)


def main() -> None:
    measuring.one_thread()
    corpus, gold = (
        str(measuring.data(f"words/hansards/{x}")) for x in ("corpus.txt.gz", "gold.txt")
    )
    with tempfile.TemporaryDirectory() as folder:
        model, links = f"{folder}/model.safetensors", f"{folder}/links.txt"
        train = "-m", "torchalign", "train", "ibm1", corpus, "-o", model
        train += "--iterations", str(ITERATIONS), "--tolerance", "0", "--device", measuring.device()
        run(*train)  # compiles the kernels, if nothing has yet
        before, theirs, after = (
            run(*train),
            run(__file__, "thot", corpus, f"{folder}/thot"),
            run(*train),
        )
        ours = (before[0] + after[0]) / 2, max(before[1], after[1])
        measuring.table("train ibm1", "seconds", "peak MB")
        for name, (seconds, megabytes) in ("sil-thot", theirs[:2]), ("torchalign", ours):
            measuring.row(name, f"{seconds:.1f}", f"{megabytes:.0f}")
        measuring.row("ratio", f"{theirs[0] / ours[0]:.1f}×", "")
        print(f"\nalign: {run('-m', 'torchalign', 'align', model, corpus, '-o', links)[0]:.1f} s")
        evaluate = [sys.executable, "-m", "torchalign", "evaluate", "links", gold, links]
        print(subprocess.check_output(evaluate, text=True))


if __name__ == "__main__":
    if sys.argv[1:2] == ["thot"]:
        thot(*sys.argv[2:])
    else:
        main()
