"""Self-checks of word alignment. ``warps`` is the size of the programs that are to be checked."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchalign.kernels import kernel
from torchalign.kernels.self_checks.comparing import as_computed, ragged, tensor
from torchalign.kernels.specs import word_align as specs
from torchalign.kernels.specs.batch import SOURCE_BITS, Batch
from torchalign.kernels.specs.lane_assignment import PLACES, WARPS

WORDS, CLASSES = 12, 3


def model1(device: torch.device, dtype: torch.dtype) -> list[Any]:
    """Model 1's links and an iteration, with a table that lacks some keys."""
    module, batch, results = kernel("model1", device), ragged(30, 40, device, (40, 35)), []
    keys = module.cooccurrences([batch], True)[::2].contiguous()
    for null in True, False:
        probs = tensor(np.random.default_rng(0).integers(1, 9, len(keys)) / 8, device).to(dtype)
        results += module.decode(keys, probs, batch, null)
        trainer = module.trainer(keys, probs, null, 30)
        counts = trainer.new_counts()
        likelihood = trainer.expect(trainer.prepare(batch), counts)
        trainer.maximize(counts)
        results += as_computed([likelihood, counts[0], probs])
    return results


def directed(device: torch.device, dtype: torch.dtype, warps: int, hmm: bool) -> list[Tensor]:
    """Both directions, with a table that lacks some keys."""
    random, cells, results = _Random(device, dtype), _cells(device, warps, 2), []
    module = kernel("directed", device)
    for reverse in False, True:
        table = specs.Translations(random.values(WORDS**2), random.values(WORDS), reverse)
        if hmm:
            jumps = random.jumps()
            counts = torch.zeros_like(jumps.weights)
            results += [*module.hmm(table, cells, jumps, counts), counts]
        else:
            count, height, width = cells.batch.shape()
            priors = random.values((height + 1) * (width + 1) + count)
            counts = torch.zeros_like(priors)
            results += [*module.mixture(table, cells, priors, cells.indices, counts), counts]
    return as_computed(results)


def agreement(device: torch.device, dtype: torch.dtype, warps: int, hmm: bool) -> list[Tensor]:
    """An E step, and decoding."""
    random, cells = _Random(device, dtype), _cells(device, warps, 1)
    sides = [specs.Side(random.values(WORDS, 2 * specs.VIEWS + 2), random.jumps()) for _ in "st"]
    evidence = specs.Evidence(random.values(WORDS**2, specs.VIEWS + 1), sides[0], sides[1], hmm)
    own = (random.values(len(cells.entries)) * (specs.WHOLE / 2)).short()
    counts = sides[0].words.new_zeros(2, CLASSES, CLASSES, specs.JUMPS)
    module = kernel("agreement", device)
    logs = module.expect(evidence, cells, own, counts)
    return [x.float() for x in (logs, own / specs.WHOLE, counts, *module.decode(evidence, cells))]


def tension(device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    values = _Random(device, dtype).values
    rows = (
        (values(700) * 20).floor() - 1,
        values(700),
        values(700),
        values(1)[0] * 50,
        values(1)[0] * 1000,
    )
    return as_computed([kernel("directed", device).tension(specs.Diagonal(*rows), values(1)[0])])


def locating(device: torch.device, dtype: torch.dtype) -> Tensor:
    return _cells(device, 1, 2).entries


def adding(
    device: torch.device, dtype: torch.dtype, index: torch.dtype, kind: torch.dtype
) -> Tensor:
    """Entries of the dtype ``index``, and values of the dtype ``kind``."""
    random, counts = np.random.default_rng(0), torch.zeros(9, dtype=dtype, device=device)
    entries, values = (tensor(random.integers(-1, 9, 300), device).to(x) for x in (index, kind))
    kernel("tables", device).add(counts, entries, values)
    return counts


def normalising(device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    keys, tables, results = _keys(device, 1), kernel("tables", device), []
    for reverse in False, True:
        counts = _Random(device, dtype).values(len(keys))
        results += [tables.totals(keys, reverse, counts, WORDS), torch.empty_like(counts)]
        tables.divide(keys, reverse, counts, *results[-2:])
    return results


def choosing(device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    cells = _cells(device, 1, 1)
    posteriors = _Random(device, dtype).values(len(cells.entries)) / 8
    return [kernel("tables", device).best(posteriors, cells, x) for x in (False, True)]


def spelling(device: torch.device, dtype: torch.dtype) -> Tensor:
    batch = ragged(5, 5, device, (specs.SPELLING, specs.SPELLING), WORDS)
    sides = [specs.Spellings(*x) for x in (batch[1::2], batch[2::2])]
    return kernel("tables", device).common_letters(_keys(device, 1), *sides)


class _Random:
    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self._random, self._device, self._dtype = np.random.default_rng(0), device, dtype

    def values(self, *shape: int) -> Tensor:
        return tensor(self._random.integers(1, 9, shape) / 8, self._device).to(self._dtype)

    def jumps(self) -> specs.Jumps:
        classes = tensor(self._random.integers(1, CLASSES, WORDS, np.int32), self._device)
        weights = self.values(CLASSES, CLASSES, specs.JUMPS)
        return specs.Jumps(weights, classes, self.values(specs.REACH + 1), 0.25)


def _keys(device: torch.device, step: int) -> Tensor:
    words = np.arange(WORDS)
    return tensor((words[:, None] << SOURCE_BITS | words).ravel()[::step].copy(), device)


def _cells(device: torch.device, warps: int, step: int) -> specs.Cells:
    """Many short pairs, or one that is just too long for a smaller program."""
    batch = ragged(WORDS, WORDS, device, (40, 26))
    if warps > 1:
        lengths = 32 * PLACES * WARPS[WARPS.index(warps) - 1] + 9, 3
        ids = [np.arange(x, dtype=np.int32)[None] % (WORDS - 1) + 1 for x in lengths]
        batch = Batch(*(tensor(x, device) for x in ([0], *ids, *np.array(lengths)[:, None])))
    return kernel("tables", device).locate(_keys(device, step), batch)
