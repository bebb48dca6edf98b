"""A text encoder as evidence: the vectors of a model's tokens, or else those of whole sentences."""

import math
import os
import sys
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
from torchalign.progress import progress
from torchalign.tasks.sentences.window_batch import WindowBatch, bead_gains, runs

SENTENCES, UNRELATED = 10.0, 0.15
"""The weight of the cosine of two sides, and the one that speaks neither for nor against them."""
TOKENS, FURTHER_LINE = 4.5, -1.9
"""The weight of a line's matches. More lines offer more, so each beyond a bead's first two pays."""
ALONE, FEW_TOKENS, MANY_TOKENS = 1.4, 9, 40
"""The weight of an unpaired line's log-length, which is 0 for few tokens and greatest for many."""
DEPTH, WINDOW = 0.75, 256
"""The share of an encoder's depth at which languages are most alike, and the tokens it reads."""
USUAL_MATCH, USUAL_LINES = 0.2, 5
"""A token's best cosine in an unrelated line, and the lines that this counts for."""
MOST_LINES = 50_000
"""Beyond this, the tokens' vectors would take too much memory."""
ENCODED, MOST_CELLS = 32, 1 << 22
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

    def __init__(self, encoder: Any, sides: list[list[str]]) -> None:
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
        shown = sys.stderr is not None and sys.stderr.isatty()
        function: Any = partial(model.encode, show_progress_bar=shown)
    elif not callable(function := getattr(model, "encode", model)):
        raise TypeError(f"embeddings must be a model, its name or a function, got {model!r:.40}")
    modules = model.modules() if isinstance(model, nn.Module) else ()
    encoders = [x for x in modules if isinstance(getattr(x, "auto_model", None), nn.Module)]

    def embedded(sides: list[list[str]]) -> Embedded:
        if encoders and sum(map(len, sides)) <= MOST_LINES:
            return Tokens(encoders[0], sides)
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


@torch.no_grad()
def _token_vectors(encoder: Any, sentences: list[str]) -> list[Tensor]:
    """Each line's, of length 1, from the Transformer module of a sentence-transformers model."""
    model, lines = encoder.auto_model.eval(), sorted(dict.fromkeys(sentences), key=len)
    found: dict[str, Tensor] = {}
    most = min(WINDOW, getattr(model.config, "max_position_embeddings", WINDOW + 2) - 2)
    options = {"padding": True, "truncation": True, "max_length": most, "return_tensors": "pt"}
    with progress("encoding", len(lines), "lines") as bar:
        for start in range(0, len(lines), ENCODED):
            own = lines[start : start + ENCODED]
            batch = encoder.tokenizer(own, return_special_tokens_mask=True, **options)
            words = batch.pop("special_tokens_mask") == 0
            layers = model(**batch.to(model.device), output_hidden_states=True).hidden_states
            states = normalize(layers[round(DEPTH * (len(layers) - 1))].float(), dim=2)
            if not states.isfinite().all():
                raise InputError("the embeddings of the tokens are not finite")
            found |= {x: y[z] for x, y, z in zip(own, states.half().cpu(), words, strict=True)}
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
