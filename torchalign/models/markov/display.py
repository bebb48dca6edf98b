"""What the commands ``inspect`` and ``decode`` write for an HMM."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from torchalign.data.formats.tables import read_texts
from torchalign.data.formats.tagged import UNLABELLED, warn_if_tagged
from torchalign.data.io.blocks import in_blocks
from torchalign.errors import choose
from torchalign.models import display
from torchalign.terminal import visible

if TYPE_CHECKING:
    from torchalign.models.markov.hmm import HMM


def table_lines(model: "HMM", symbols: Sequence[str], top: int) -> Iterator[str]:
    """The symbols are names of states."""

    def row(label: str, probs: Tensor, names: Sequence[str]) -> str:
        order = probs.argsort(descending=True, stable=True)[:top].tolist()
        return display.row(label, [(names[k], float(probs[k])) for k in order if probs[k] > 0])

    if not symbols:
        yield f"symbols: {len(model.symbols)}"
        yield from model._training_report()
        yield row("\nstarts in", model.start, model.states)
    for state in symbols or model.states:
        k = model.states.index(choose("state", state, model.states))
        yield row(f"{visible(state)} goes to", model.transition[k], model.states)
        yield row(f"{visible(state)} emits", model.emission[k], model.symbols)


def heat_map(model: "HMM", symbols: Sequence[str], top: int) -> display.HeatMap:
    names = [*map(visible, model.states)]
    return display.HeatMap(model.transition.tolist(), names, names, "P(column | row)")


def decoded_lines(model: "HMM", path: str, labelled: bool = False) -> Iterator[str]:
    def tag(sentences: list[list[str]]) -> list[list[str]]:
        found = zip(sentences, model.decode(sentences), strict=True)
        return [states or ["_"] * len(words) for words, (states, _) in found]

    if labelled:
        yield from display.tagged_lines(path, False, tag)
        return
    warn_if_tagged(path, UNLABELLED)
    for lines in in_blocks(read_texts(path)):
        for line, (states, log) in zip(lines, model.decode(lines), strict=True):
            yield "\t".join([line.replace("\t", " "), " ".join(states), f"{log + 0.0:.4f}"])
