"""A model that knows nothing of the commands gets them all from one line of registration."""

import sys
from pathlib import Path

import torch

import torchalign as ta
from tests.cli.conftest import run as run
from torchalign.models import loading
from torchalign.models.base import Model


class Lengths(Model):
    """A geometric distribution over the lengths of lines."""

    kind = "lengths"

    @property
    def settings(self):
        return {}

    def fit(self, lines):
        self._parameters = {"stop": torch.tensor(len(lines) / sum(len(x) + 1 for x in lines))}
        return self

    def score(self, lines):
        stop = self._parameters["stop"]
        return torch.tensor([len(x) for x in lines]) * (1 - stop).log() + stop.log()

    def decode(self, lines, nbest=1):
        return [[(x[:k], float(self.score([x[:k]]))) for k in range(1, nbest + 1)] for x in lines]

    def _check(self):
        if not 0 < self._parameters["stop"] <= 1:
            raise ValueError("it holds no probability")


def test_it_is_saved_inspected_scored_and_decoded(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchalign.models.lengths", sys.modules[__name__])
    monkeypatch.setitem(loading.KINDS, "lengths", "lengths.Lengths")
    Lengths().fit(["a"]).save("toy")
    Path("lines").write_text("ab\n")
    assert isinstance(ta.load("toy"), Lengths)
    assert run("inspect toy").stdout == "kind: lengths\n"
    assert run("score toy lines").stdout == "-2.079442\n"
    assert run("decode toy lines --nbest 2").stdout == "ab\ta\t-1.3863\nab\tab\t-2.0794\n"
    refused = run("decode toy lines --text", fails=True).stderr
    assert "--text is for models of the kind speller, tagger, but toy is lengths" in refused
