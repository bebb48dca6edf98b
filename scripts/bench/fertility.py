"""IBM Models 3 to 5 against sil-thot, and what a fertility stage adds to the default aligner."""

import contextlib
import sys
import tempfile
from pathlib import Path

import measuring
from words import CORPORA, aer, command, unpacked

BOTH = "--symmetrize", "grow-diag-final-and"
SMALL = [name for name in CORPORA if name != "Hansards"]


def thot(corpus: str, *outputs: str) -> None:
    """The schedule ibm1:5,hmm:5,ibm3:3,ibm4:3 in both directions. It is given no word classes."""
    from thot import alignment

    with open(corpus, encoding="utf-8") as lines:
        pairs = [[side.split() for side in line.split("|||")] for line in lines]
    for step, output in zip((1, -1), outputs, strict=True):
        model = alignment.Ibm1AlignmentModel()
        for pair in pairs:
            model.add_sentence_pair(*pair[::step])
        for name, iterations in ("Ibm1", 5), ("Hmm", 5), ("Ibm3", 3), ("Ibm4", 3):
            model = model if name == "Ibm1" else getattr(alignment, f"{name}AlignmentModel")(model)
            model.start_training()
            for _ in range(iterations):
                model.train()
            model.end_training()
        with open(output, "w") as file:
            for _, found in model.get_best_alignments(*[*zip(*pairs, strict=True)][::step]):
                links = zip(*found.to_numpy().nonzero()[::step], strict=True)
                print(*(f"{i}-{j}" for i, j in links), file=file)


def against_thot() -> None:
    corpus, gold = unpacked("Hansards 10k")
    theirs = measuring.process(__file__, corpus, "forward", "reverse")
    measuring.process("-m", "torchalign", "symmetrize", "forward", "reverse", "-o", "links")
    measuring.row("sil-thot, Model 4", aer(gold, "links"), *costs(theirs), "")
    for model in "hmm", "ibm3", "ibm4", "ibm5":
        ours = measuring.process(*command(corpus, "links", "--model", model, *BOTH))
        ratio = f"{theirs.cpu_seconds / ours.cpu_seconds:.1f}×" * (model == "ibm4")
        measuring.row(model, aer(gold, "links"), *costs(ours), ratio)


def costs(usage: measuring.Usage) -> tuple[str, str]:
    return f"{usage.cpu_seconds:.1f}", f"{usage.megabytes:.0f}"


def after_agreement(default, corpus, model: str, own_table: bool):
    """A cascade of one stage, seeded by the default aligner. It knows only this corpus."""
    import torch

    import torchalign as ta
    from torchalign.kernels.reference.word_align import tables as reference
    from torchalign.models.translation.cascade import Cascade

    batches = {int(x.cells.indices[0]): x for x in default._method().decode(corpus)}

    class Seeded(Cascade):
        def _infer(self, direction, chooser, cells, counts, prefix=""):
            decoded = batches[int(cells.indices[0])]
            links, reverse = decoded.posteriors[direction].double(), direction == "reverse"
            _, outputs, _, m = cells.sides(reverse)
            linked = reference.padded(links, cells, reverse)[0].sum(2)
            unlinked = (1 - linked).clamp(min=0) * (torch.arange(outputs.shape[1]) < m[:, None])
            self.seed_model = links.clamp(min=1e-6), unlinked.clamp(min=1e-6)
            return links, unlinked, decoded.logs[direction].double()

        def _sentences(self, direction, cells, start):
            sentences = super()._sentences(direction, cells, start)
            if own_table:
                return sentences
            return sentences._replace(weights=self.seed_model[0], null=self.seed_model[1])

    class Aligner(ta.WordAligner):
        def _method(self):
            return Seeded(self._settings, self._parameters, self._vocabularies, self._dtype)

    return Aligner(model, schedule=f"{model}:3", symmetrize="posterior").fit(corpus)


def on_dev(name: str) -> list[float]:
    """The AER of the default aligner and of each stage after it."""
    import torchalign as ta
    from torchalign.data.formats.links import format_links

    path, gold = unpacked(name)
    corpus, skip = ta.read_corpus(path), len(gold.read_text().splitlines())

    def error(aligner) -> float:
        lines = map(format_links, aligner.align(corpus)[skip:])
        Path("links").write_text("".join(f"{line}\n" for line in lines))
        return aer(gold.with_name("gold_dev.txt"), "links")

    default = ta.WordAligner().fit(corpus)
    stages = [(model, own) for own in (True, False) for model in ("ibm3", "ibm4")]
    return [error(default), *(error(after_agreement(default, corpus, *x)) for x in stages)]


def main() -> None:
    measuring.one_thread()
    corpus, _ = unpacked("XL-WA es")
    measuring.process(*command(corpus, "links", "--model", "ibm5", *BOTH))  # compiles the kernels
    measuring.table("Hansards 10k", "AER", "CPU seconds", "peak MB", "ratio")
    against_thot()
    own, kept = ([f"{x}, {y}" for x in ("ibm3", "ibm4")] for y in ("own table", "posteriors"))
    measuring.table("development links", "default", *own, *kept)
    rows = [on_dev(name) for name in SMALL]
    means = [sum(column) / len(rows) for column in zip(*rows, strict=True)]
    for name, row in zip([*SMALL, "mean"], [*rows, means], strict=True):
        measuring.row(name, *(f"{x:.1f}" for x in row))


if __name__ == "__main__":
    if len(sys.argv) == 4:
        thot(*sys.argv[1:])
    else:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            main()
