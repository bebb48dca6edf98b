"""Loading a pretrained model through the libraries of the ``embeddings`` extra."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from torchalign.errors import InputError, from_extra
from torchalign.progress import on_terminal


@contextmanager
def loading(name: str, library: str) -> Iterator[Any]:
    """Gives the library's module. Within the block it is quiet, and its errors name the model."""
    if not os.path.isdir(name) and (name.startswith((".", os.sep)) or os.path.exists(name)):
        raise InputError(f"there is no folder {name} with a {library} model")
    module = from_extra(library.replace("-", "_"), "embeddings", "using embeddings")
    try:
        # Weights that the files lack are drawn at random, which must not move the user's generator.
        with _quiet(), torch.random.fork_rng([]):
            yield module
    except (torch.OutOfMemoryError, MemoryError):
        raise
    except Exception as error:  # damaged files raise many kinds, a bare Exception among them
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"cannot load the {library} model {name!r}: {cause}") from None


@contextmanager
def _quiet() -> Iterator[None]:
    """No reports from transformers, and its bars only on a terminal."""
    from huggingface_hub import utils as hub
    from transformers.utils import logging as library

    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("transformers", "huggingface_hub")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        if library.is_progress_bar_enabled() and not on_terminal():
            if hub.are_progress_bars_disabled():  # the library's switch works the hub's too
                stack.callback(hub.disable_progress_bars)
            stack.callback(library.enable_progress_bar)
            library.disable_progress_bar()
        yield
