"""A text encoder as evidence: the vectors of a model's tokens, or else those of whole sentences."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import normalize

from torchalign.errors import InputError
from torchalign.kernels.specs.recurrence import Step
from torchalign.models.pretrained import loading
from torchalign.models.translation.encoder import Encoder
from torchalign.progress import on_terminal, progress
from torchalign.tasks.sentences.window_batch import WindowBatch, bead_gains, runs

SENTENCES, UNRELATED = 10.0, 0.15
"""The weight of the cosine of two sides, and the one that speaks neither for nor against them."""
TOKENS, FURTHER_LINE = 4.5, -1.9
"""The weight of a line's matches, and the penalty for each line of a bead after its first two."""
ALONE, FEW_TOKENS, MANY_TOKENS = 1.4, 9, 40
"""The weight of an unpaired line's log-length, which is 0 for few tokens and greatest for many."""
DEPTH = 0.75
"""The share of an encoder's depth at which languages are most alike."""
USUAL_MATCH, USUAL_LINES = 0.2, 5
"""A token's best cosine in an unrelated line, and the lines that this counts for."""
MOST_LINES = 50_000
"""Beyond this, the tokens' vectors would take too much memory."""
ENCODED, MOST_CELLS = 128, 1 << 22
"""The lines that are encoded at once, and the cosines that are held at once."""


class Sentences:
    """A group's vector is the sum of its lines', so that each line is embedded only once."""

    def __init__(self, embed: Callable[[list[str]], Any], sides: list[list[str]]) -> None:
        self._vectors = [_sentence_vectors(embed, x) for x in sides]

    def gains(self, frame: WindowBatch, shapes: list[Step]) -> dict[Step, Tensor]:
        source, target = (
            {k: normalize(runs(own, k), dim=2) for k in {x[axis] for x in shapes}}
            for axis, own in enumerate(map(frame.lines, (0, 1), self._vectors))
        )
        return {
            (a, b): (source[a] @ target[b].mT - UNRELATED) * (SENTENCES * math.sqrt((a + b) / 2))
            for a, b in shapes
        }


class Tokens:
    """Each token gains by its best match on the bead's other side, as in BERTScore.

    Unlike one vector for a side, this notices a clause that has been left out.
    """

    def __init__(self, encoder: Encoder, sides: list[list[str]]) -> None:
        self._vectors = [_centred(_token_vectors(encoder, x)) for x in sides]
        self._counts = [np.array([*map(len, x)]) for x in self._vectors]

    def gains(self, frame: WindowBatch, shapes: list[Step]) -> dict[Step, Tensor]:
        size = len(frame.windows), max(map(max, shapes))
        found = [torch.zeros(*size, *frame.size[::k], device=frame.device) for k in (1, -1)]
        for k, (i, j, stop, end) in enumerate(frame.windows.tolist()):
            if i < stop and j < end:
                sides = self._vectors[0][i:stop], self._vectors[1][j:end]
                for out, (best, lines) in zip(found, _matches(sides, frame.device), strict=True):
                    usual = (best.sum(0) + USUAL_LINES * USUAL_MATCH) / (len(best) + USUAL_LINES)
                    best = group = best - usual
                    for n, own in enumerate(out[k]):
                        group = group[:-1].maximum(best[n:]) if n else best
                        own[: len(group)].index_add_(1, lines, group)
        # The tokens of a line are far from independent.
        source, target = (frame.lines(k, x.clip(1)) for k, x in enumerate(self._counts))
        forward = found[0].mul_(TOKENS * target.rsqrt()[:, None, None])
        reverse = found[1].mul_(TOKENS * source.rsqrt()[:, None, None])
        gains = bead_gains(forward, reverse, shapes)
        return {x: gain.add_(FURTHER_LINE * (sum(x) - 2)) for x, gain in gains.items()} | {
            gap: ALONE * (x.clamp(max=MANY_TOKENS) / FEW_TOKENS).log()
            for gap, x in (((1, 0), source), ((0, 1), target))
        }


Embedded = Sentences | Tokens


def embedder(model: Any, device: torch.device) -> Callable[[list[list[str]]], Embedded]:
    """From a name, a folder, a model, or a function of a list of sentences."""
    if isinstance(model, str | os.PathLike):
        with loading(name := os.fspath(model), "sentence-transformers") as library:
            model = library.SentenceTransformer(name, device=str(device))
        function: Any = partial(model.encode, show_progress_bar=on_terminal())
    elif not callable(function := getattr(model, "encode", model)):
        raise TypeError(f"embeddings must be a model, its name or a function, got {model!r:.40}")
    modules = model.modules() if isinstance(model, nn.Module) else ()
    encoders = [x for x in modules if isinstance(getattr(x, "auto_model", None), nn.Module)]

    def embedded(sides: list[list[str]]) -> Embedded:
        if encoders and sum(map(len, sides)) <= MOST_LINES:
            own = encoders[0].auto_model, encoders[0].tokenizer
            return Tokens(Encoder(*own, layers=(DEPTH, DEPTH)), sides)
        return Sentences(function, sides)

    return embedded


def _sentence_vectors(embed: Callable[[list[str]], Any], sentences: list[str]) -> NDArray:
    """Without what the sentences of this side have in common. A longer one weighs more."""
    places = {x: k for k, x in enumerate(dict.fromkeys(sentences))}
    found = torch.as_tensor(embed([*places])).detach().to("cpu", torch.float32)
    if found.dim() != 2 or len(found) != len(places) or not found.isfinite().all():
        raise InputError(
            f"the embeddings of {len(places):,} sentences must be as many finite vectors, "
            f"but have the shape {list(found.shape)}"
        )
    found = normalize(found)
    found = normalize(found - found.sum(0) / (len(found) + 10))
    weights = np.sqrt([len(x) for x in sentences], dtype=np.float32)
    return found.numpy()[[places[x] for x in sentences]] * weights[:, None]


def _token_vectors(encoder: Encoder, sentences: list[str]) -> list[Tensor]:
    """Each line's, of length 1."""
    lines = sorted(dict.fromkeys(sentences), key=len)
    found: dict[str, Tensor] = {}
    with progress("encoding", len(lines), "lines") as bar:
        for start in range(0, len(lines), ENCODED):
            own = lines[start : start + ENCODED]
            vectors = encoder.subword_vectors(own)
            joined = normalize(torch.cat(vectors)).half().cpu()  # one copy from a GPU
            found.update(zip(own, joined.split([*map(len, vectors)]), strict=True))
            bar.update(len(own))
    return [found[x] for x in sentences]


def _centred(lines: list[Tensor]) -> list[Tensor]:
    """Without what the tokens of this side have in common."""
    mean = sum(x.float().sum(0) for x in lines) / (sum(map(len, lines)) + 10)
    return [normalize(x.float() - mean).half() for x in lines]


def _matches(
    sides: tuple[list[Tensor], list[Tensor]], device: torch.device
) -> list[tuple[Tensor, Tensor]]:
    """Each target token's best cosine in each source line, with its own line; and the reverse."""
    source, target = (torch.cat(x).to(device).float() for x in sides)
    rows, columns = (
        torch.repeat_interleave(torch.tensor([*map(len, x)])).to(device) for x in sides
    )
    forward = source.new_zeros(len(sides[0]), len(target))
    reverse = source.new_zeros(len(source), len(sides[1]))
    step = MOST_CELLS // (len(target) + 1) + 1
    for part, lines, out in zip(*(x.split(step) for x in (source, rows, reverse)), strict=True):
        cosines = part @ target.T
        forward.scatter_reduce_(0, lines[:, None].expand_as(cosines), cosines, "amax")
        out.scatter_reduce_(1, columns.expand_as(cosines), cosines, "amax")
    return [(forward, columns), (reverse.T, rows)]
