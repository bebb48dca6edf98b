"""A first path for the windows to follow, from aligning blocks of lines by their words.

The blocks are searched in the same way, along a coarse path from blocks of blocks.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchalign.kernels.specs.recurrence import Step
from torchalign.tasks.sentences import search
from torchalign.tasks.sentences.features import Text
from torchalign.tasks.sentences.log_odds import LogOdds
from torchalign.tasks.sentences.methods import GAPS, Method
from torchalign.tasks.sentences.window_batch import WindowBatch, bead_gains

BLOCK = 8
GAP = -2.0
WEIGHT = 0.25


class _Blocks:
    """Only pairs and single gaps are possible. The other moves are there to share the kernels."""

    def __init__(self, method: LogOdds, texts: tuple[Text, Text]) -> None:
        self._method, self._texts, self.device = method, texts, method.device

    def scores(self, boxes: NDArray) -> dict[Step, Tensor]:
        frame, moves = WindowBatch(boxes, self.device), {}
        gains = bead_gains(*self._method.lexicon.gains(self._texts, frame, 1), [(1, 1)])[1, 1]
        for step in [*self._method.shapes, *GAPS]:
            shape = [max(size + 1 - x, 0) for size, x in zip(frame.size, step, strict=True) if x]
            score = gains.new_full((), GAP if sum(step) == 1 else -torch.inf)
            moves[step] = score.expand(len(boxes), *shape)
        # Blocks seldom begin together, so a gain counts against those of its row and its column.
        means = [gains.sum(k, True) / (gains != 0).sum(k, True).clamp(min=1) for k in (1, 2)]
        return moves | {(1, 1): WEIGHT * (gains - (means[0] + means[1]) / 2)}


def coarse_paths(method: Method, texts: tuple[Text, Text], pieces: NDArray) -> list[NDArray]:
    """For each piece (i, j, stop, end), nodes from its first to its last, a line or so apart."""
    sizes = pieces[:, 2:] - pieces[:, :2]
    totals = [np.append(0, x.lengths.cumsum()) for x in texts]
    masses = np.hstack([np.diff(x[pieces[:, k::2]]) for k, x in enumerate(totals)])
    # Blocks hold equally much text. If the two sides nearly do, the blocks are equally many.
    shares = masses / [1, method.ratio] + 1e-9
    shares = shares / shares.max(1, keepdims=True)
    shares[shares > 0.8] = 1
    most = np.where(sizes.prod(1) > search.WHOLE_CELLS, sizes.max(1) / BLOCK, 1)
    counts = np.ceil(most[:, None] * shares).astype(np.int64)
    rows, columns = (_cuts(x, pieces[:, k::2], counts[:, k]) for k, x in enumerate(totals))
    boxes = np.hstack([counts.cumsum(0) - counts, counts.cumsum(0)])
    if isinstance(method, LogOdds) and counts.max() > 1:
        merged = texts[0].merged(rows), texts[1].merged(columns)
        paths = search.search(_Blocks(method, merged), coarse_paths(method, merged, boxes), False)
        coarse = [x.nodes for x in paths]
    else:
        coarse = [_filled(x.reshape(2, 2)) for x in boxes]
    return [_filled(np.stack([rows[x[:, 0]], columns[x[:, 1]]], 1)) for x in coarse]


def _cuts(totals: NDArray, spans: NDArray, counts: NDArray) -> NDArray:
    """Each span in so many blocks, of about the same length."""
    wanted = [np.linspace(a, b, n + 1)[1:] for (a, b), n in zip(totals[spans], counts, strict=True)]
    places = np.interp(np.concatenate([[0], *wanted]), totals, np.arange(len(totals)))
    return places.round().astype(np.int64)


def _filled(nodes: NDArray) -> NDArray:
    along = np.append(0, np.diff(nodes, axis=0).max(1).cumsum())
    places = np.arange(along[-1] + 1)
    return np.stack([np.interp(places, along, x) for x in nodes.T], 1).round().astype(np.int64)
