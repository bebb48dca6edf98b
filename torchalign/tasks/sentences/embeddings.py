"""Sentence vectors, from a sentence-transformers model."""

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchalign.errors import InputError


def embedder(model: Any, device: torch.device) -> Callable[[list[str]], Any]:
    """From a name, a folder, a model, or a function of a list of sentences."""
    if isinstance(model, str | os.PathLike):
        return partial(_load(os.fspath(model), device).encode, show_progress_bar=_on_terminal())
    if not callable(function := getattr(model, "encode", model)):
        raise TypeError(f"embeddings must be a model, its name or a function, got {model!r:.40}")
    return function


def vectors(embed: Callable[[list[str]], Any], sentences: list[str]) -> NDArray:
    """Of length 1, and without what the sentences of this side have in common."""
    places = {x: k for k, x in enumerate(dict.fromkeys(sentences))}
    found = torch.as_tensor(embed([*places])).detach().to("cpu", torch.float32)
    if found.dim() != 2 or len(found) != len(places) or not found.isfinite().all():
        raise InputError(
            f"the embeddings of {len(places):,} sentences must be as many finite vectors, "
            f"but have the shape {list(found.shape)}"
        )
    found = torch.nn.functional.normalize(found)
    found = torch.nn.functional.normalize(found - found.sum(0) / (len(found) + 10))
    return found.numpy()[np.array([places[x] for x in sentences])]


def _load(name: str, device: torch.device) -> Any:
    if name.startswith((".", os.sep)) and not os.path.isdir(name):
        raise InputError(f"there is no folder {name} with a sentence-transformers model")
    try:
        from sentence_transformers import SentenceTransformer
        from transformers.utils import logging
    except ImportError:
        raise InputError('embeddings need an extra: pip install "torchalign[embeddings]"') from None
    hidden = logging.is_progress_bar_enabled() and not _on_terminal()
    try:
        if hidden:
            logging.disable_progress_bar()
        return SentenceTransformer(name, device=str(device))
    except (OSError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"cannot load the sentence-transformers model {name!r}: {cause}") from None
    finally:
        if hidden:
            logging.enable_progress_bar()


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
