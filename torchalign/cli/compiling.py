"""``torchalign compile``."""

import contextlib
import io
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import click

from torchalign.cli.command import Command
from torchalign.errors import InputError
from torchalign.progress import counted

PARTS = "exact", "losses", "float64", "models"
_SENTENCES = [
    (f"the {a} sees a {b} .", f"le {x} voit un {y} .")
    for a, x in (("cat", "chat"), ("dog", "chien"), ("wolf", "loup"))
    for b, y in (("rat", "rat"), ("lion", "lion"), ("bear", "ours"), ("fish", "poisson"))
]
FILES = {
    "pairs": "kat\tcat\nkoat\tcoat\nteh\tthe\ndgo\tdog\n",
    "phones": "cat\tK AE T\ncoat\tK OW T\ndog\tD AO G\n",
    "words": "cat\ncoat\ndog\n",
    "text": "teh cat sees a dog\na dog sees the koat\n" + "the cat sees the dog\n" * 3,
    "tagged": "the\tD\ndog\tN\n\na\tD\ncat\tN\n",
    "corpus": "".join(f"{x} ||| {y}\n" for x, y in _SENTENCES),
    "english": "".join(f"{x}\n" for x, _ in _SENTENCES),
    "french": "".join(f"{y}\n" for _, y in _SENTENCES),
}
COMMANDS = [
    "train edit pairs -o edit",
    "align edit pairs",
    "decode edit words --lexicon words",
    "train chunks pairs -o chunks",
    "align chunks pairs",
    "train ibm1 corpus -o ibm1",
    "align ibm1 corpus",
    "word-align corpus",
    "word-align corpus --model fast_align",
    "word-align corpus --model ibm5 --symmetrize grow-diag-final-and",
    "filter corpus --rejected rejected",
    "phrases corpus",
    "train g2p phones -o g2p",
    "decode g2p words --nbest 3 --lexicon words",
    "train g2p phones -o neural --neural --epochs 1 --width 4",
    "train speller pairs --lexicon words -o speller",
    "train speller text -o raw",
    "decode speller text --text",
    "train ngram text -o ngram",
    "train hmm text --states 2 -o hmm",
    "decode hmm text",
    "train tagger tagged -o tagger",
    "decode tagger tagged",
    "sentence-align english french --probabilities",
    "sentence-align english french --longest 12",
]
"""Running these on the files above compiles the kernels. Later ones use earlier ones' models."""


@click.command("compile", cls=Command)
@click.option(
    "--only",
    type=click.Choice(PARTS),
    multiple=True,
    help="Exact alignment; the losses and lattices in float32; those in float64; or the models. "
    "It may be given several times.  [default: all]",
)
@click.pass_context
def compile_kernels(context: click.Context, only: tuple[str, ...]) -> None:
    """Compile the CPU kernels now, so that later runs seldom wait. It takes some minutes.

    They are kept beside the package, or in NUMBA_CACHE_DIR, and suit this kind of processor.
    """
    from torchalign.kernels.cpu.runtime.jit import can_keep

    if not can_keep():
        raise InputError("the kernels cannot be kept: set NUMBA_CACHE_DIR to a writable folder")
    calls = [x for part in only or PARTS for x in _calls(part, context)]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name, text in FILES.items():
            Path(folder, name).write_text(text, "utf-8")
        for k in counted(range(len(calls)), "compiling", "jobs"):
            with contextlib.chdir(folder), contextlib.redirect_stderr(io.StringIO()):
                calls[k]()


def _calls(part: str, context: click.Context) -> Iterator[Callable[[], object]]:
    import torch

    from torchalign.kernels import startup
    from torchalign.tasks import warm_up

    def compiled(call: Callable[[], object]) -> None:
        with startup.short_lived(0):
            call()

    if part == "models":
        main = context.find_root().command
        for line in COMMANDS:
            words = [*line.split(), *["-o", "output"] * (" -o " not in line)]
            yield partial(main.main, words, standalone_mode=False)
        yield from warm_up.models()
    elif part == "exact":
        yield from (partial(compiled, x) for x in warm_up.exact())
    else:
        yield from warm_up.lattices(torch.float64 if part == "float64" else torch.float32)
