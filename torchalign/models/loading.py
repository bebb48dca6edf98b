"""Opens a model file of any kind."""

import os
from typing import Any

import torch

from torchalign.data.layout import PathLike
from torchalign.errors import InputError
from torchalign.models.base import Model
from torchalign.models.chunks import ChunkModel
from torchalign.models.decoding.speller import Speller
from torchalign.models.decoding.transducer import Transducer
from torchalign.models.edit import EditModel
from torchalign.models.markov.hmm import HMM
from torchalign.models.markov.tagger import Tagger
from torchalign.models.ngram.model import NGramModel
from torchalign.models.translation.aligner import WordAligner
from torchalign.models.translation.model1 import IBMModel1
from torchalign.training import checkpoints, files

KINDS: dict[str, type[Model]] = {
    x.kind: x
    for x in (
        EditModel,
        ChunkModel,
        IBMModel1,
        WordAligner,
        NGramModel,
        Transducer,
        Speller,
        HMM,
        Tagger,
    )
}


def load(path: PathLike, device: torch.device | str = "cpu") -> Any:
    """The model that ``save`` wrote to a file. Nothing in the file is run as code.

    >>> import pathlib, tempfile, torchalign as ta
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.safetensors")
    ...     ta.IBMModel1().fit([("the dog", "le chien")]).save(path)
    ...     ta.load(path)
    IBMModel1(null=True)
    """
    saved = files.read(path)
    if saved.kind == checkpoints.KIND:
        raise InputError(f"{os.fspath(path)} is a checkpoint: finish its training with --resume")
    if saved.kind not in KINDS:
        raise InputError(
            f"{os.fspath(path)} holds a model of the kind {saved.kind!r}, which this torchalign "
            "does not know: upgrade torchalign"
        )
    try:
        model = KINDS[saved.kind]._restore(saved)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"the model {os.fspath(path)} is damaged: {cause}") from None
    return model.to(device)
