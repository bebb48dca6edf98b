"""What a model keeps for each cell of the corpus, as a file in a checkpoint.

A record has int64 ``count, pairs[count], sizes[count]``, and then int16 values padded to 8 bytes.
Records name their pairs, so that they do not depend on how a later run forms its batches.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchalign.data.corpus.ranges import ranges
from torchalign.data.io.output import replacing
from torchalign.errors import InputError


def write_cells(path: Path, cells: Iterable[Any], durable: bool) -> None:
    """``cells`` are batches with a tensor ``own``."""
    with replacing(path, durable) as file:
        for batch in cells:
            head = batch.indices.new_full((1,), len(batch.indices))
            file.write(torch.cat([head, batch.indices, batch.offsets.diff()]).cpu().numpy().data)
            file.writelines([batch.own.cpu().numpy().data, bytes(-batch.own.nbytes % 8)])


def read_cells(path: Path, cells: Iterable[Any], size: int) -> None:
    """Fill the batches of a corpus of so many pairs."""
    try:
        words = np.memmap(path, np.int64, "r") if os.path.getsize(path) else np.zeros(0, np.int64)
        starts, at = np.full(size, -1), 0
        while at < len(words):
            count = int(words[at])
            pairs, sizes = words[at + 1 : at + 1 + 2 * count].reshape(2, max(count, 1))
            at += 1 + 2 * count
            starts[pairs] = 4 * at + sizes.cumsum() - sizes
            at += -(-int(sizes.clip(0).sum()) // 4)
        if at > len(words) or (starts < 0).any():
            raise ValueError("it is cut short")
        for batch in cells:
            places = ranges(starts[batch.indices.cpu().numpy()], batch.offsets.diff().cpu().numpy())
            batch.own.copy_(torch.from_numpy(words.view(np.int16)[places]))
    except (OSError, ValueError, IndexError) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise InputError(f"cannot resume from {path}: {cause}") from None
