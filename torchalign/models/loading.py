"""Opens a model file of any kind."""

import importlib
import os
from typing import Any

import torch

from torchalign.data.io.layout import PathLike
from torchalign.errors import InputError, option
from torchalign.models.base import Model
from torchalign.training import checkpoints, files

KINDS = {
    "edit": "edit.EditModel",
    "chunks": "chunks.ChunkModel",
    "ibm1": "translation.model1.IBMModel1",
    "words": "translation.aligner.WordAligner",
    "ngram": "ngram.model.NGramModel",
    "transducer": "decoding.transducer.Transducer",
    "speller": "decoding.speller.Speller",
    "hmm": "markov.hmm.HMM",
    "tagger": "markov.tagger.Tagger",
}
"""Each model's ``kind``, and where its class is in this package."""


def class_of(kind: str) -> type[Model]:
    module, _, name = KINDS[kind].rpartition(".")
    return getattr(importlib.import_module(f"torchalign.models.{module}"), name)


def load(path: PathLike, device: torch.device | str = "cpu") -> Any:
    """Read a model that ``save`` wrote. Nothing in the file is run as code.

    Args:
        path: the file.
        device: where to put the model.

    Returns:
        The model, of the class that was saved.

    >>> import pathlib, tempfile, torchalign as ta
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.safetensors")
    ...     ta.IBMModel1().fit([("the dog", "le chien")]).save(path)
    ...     ta.load(path)
    IBMModel1(null=True)
    """
    saved = files.read(path)
    if saved.kind == checkpoints.KIND:
        advice = f"finish its training with {option('resume', True)}"
        raise InputError(f"{os.fspath(path)} is a checkpoint: {advice}")
    if saved.kind not in KINDS:
        raise InputError(
            f"{os.fspath(path)} holds a model of the kind {saved.kind!r}, which this torchalign "
            "does not know. If a later release wrote it, upgrade torchalign"
        )
    try:
        model = class_of(saved.kind)._restore(saved)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"the model {os.fspath(path)} is damaged: {cause}") from None
    return model.to(device)
