"""Chains on a GPU. The reference back end says what each function gives.

Sweeps are in the dtype of the scores, and totals in float64.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchalign.kernels.cuda.chain import counts, layout, operands, paths, sweeps
from torchalign.kernels.cuda.chain.sweeps import Mode, Plan
from torchalign.kernels.cuda.runtime import launch
from torchalign.kernels.cuda.runtime.first_use import verified
from torchalign.kernels.cuda.runtime.source import LANES
from torchalign.kernels.cuda.word_align.tables import add
from torchalign.kernels.reference.chain import engine as reference
from torchalign.kernels.self_checks import SelfCheck
from torchalign.kernels.self_checks import chains as checks
from torchalign.kernels.specs.chains import Chains, Counts

RUNS = 1 << 16
"""The most partial sums of a matrix of counts that all sequences share."""


def precision(scores: Tensor) -> torch.dtype:
    return scores.dtype


def total(chains: Chains) -> Tensor:
    if not _usable(checks.total, chains):
        return reference.total(_precise(chains))
    return _Sweep(chains).forward(keep=False)


def tables(chains: Chains) -> tuple[Tensor, Tensor]:
    if not _usable(checks.tables, chains):
        return reference.tables(_precise(chains))
    real = torch.arange(chains.rows.shape[1], device=chains.rows.device) < chains.lengths[:, None]
    turned, found = Chains(chains.end, chains.transition.mT, chains.start, *chains[3:]), []
    for reverse, own in enumerate([chains, turned]):
        sweep = _Sweep(own, Mode.LOGS)
        sweep.forward(reverse=reverse)
        sums = sweep.arguments["incoming"].add_(sweep.arguments["offsets"][..., None])
        sums = sums if reverse else sums.add_(chains.table[chains.rows])
        found.append(sums.where(real[..., None], -math.inf))
    return found[0], found[1]


def expect(chains: Chains, weights: Tensor, apart: bool = False) -> tuple[Tensor, Counts]:
    if not _usable(checks.expect, chains):
        return reference.expect(_precise(chains), weights.double(), apart)
    sweep = _Sweep(chains)
    return sweep.forward(), sweep.backward(weights, apart)


def vjp(chains: Chains) -> tuple[Tensor, Callable[[Tensor], Counts]]:
    if not _usable(checks.expect, chains):
        return reference.total(_precise(chains)), lambda weights: expect(chains, weights)[1]
    sweep = _Sweep(chains)
    return sweep.forward(), partial(sweep.backward, apart=False)


def hessian_product(chains: Chains, tangents: list[Tensor]) -> Counts:
    if not _usable(checks.hessian_product, chains):
        return reference.hessian_product(_precise(chains), [x.double() for x in tangents])
    sweep = _Sweep(chains, Mode.TANGENTS)
    sweep.arguments |= operands.scores(*tangents, prefix="d_")  # type: ignore[arg-type,misc]
    sweep.forward()
    return sweep.backward(chains.table.new_ones(len(chains.rows)), True)


def best(chains: Chains) -> tuple[Tensor, Tensor]:
    if not _usable(checks.best, chains):
        return reference.best(_precise(chains))
    sweep = _Sweep(chains, Mode.BEST if chains.transition.dim() == 3 else Mode.BEST_BY_STEP)
    return sweep.forward(), sweep.walk(None)[:, 0]


def sample(chains: Chains, noise: Tensor) -> tuple[Tensor, Tensor]:
    if not _usable(checks.sample, chains):
        return reference.sample(_precise(chains), noise)
    sweep = _Sweep(chains)
    return sweep.forward()[:, None].repeat(1, noise.shape[1]), sweep.walk(noise)


def topk(chains: Chains, k: int) -> tuple[Tensor, Tensor]:
    if not _usable(checks.topk, chains):
        return reference.topk(_precise(chains), k)
    (batch, size), like, states = chains.rows.shape, chains.table, chains.table.shape[1]
    own = {"scores": like.new_empty(batch, k), "paths": chains.rows.new_empty(batch, k, size)}
    own["values"] = like.new_empty(batch, 2, states, k)
    own["heads"] = like.new_empty(batch, states, LANES, dtype=torch.int32)
    own["pointers"] = like.new_empty(batch, size, states, k, dtype=torch.int32)
    launch.start(
        paths.ranking(like.dtype), batch, 1, like.device, **operands.of(chains), **own, k=k
    )
    return own["scores"], own["paths"]


def path(chains: Chains, states: Tensor) -> Tensor:
    if not _usable(checks.path, chains):
        return reference.path(_precise(chains), states)
    totals = states.new_empty(states.shape[:-1], dtype=torch.float64)
    _follow(chains, states, False, totals=totals)
    return totals


def count_path(chains: Chains, states: Tensor, weights: Tensor, counts: Counts) -> None:
    """Atomic sums vary in order, which matters only where different weights meet."""
    apart = (
        states.dim() == 2 and not chains.shared and {len(x) for x in counts[:3]} == {len(states)}
    )
    varies = torch.are_deterministic_algorithms_enabled() and not apart
    if varies or counts.table.dtype != chains.table.dtype or not _usable(checks.path, chains):
        reference.count_path(chains, states, weights.to(counts.table.dtype), counts)
    else:
        own = weights.to(counts.table.dtype).contiguous()
        _follow(chains._replace(**counts._asdict()), states, True, weights=own)


def _follow(chains: Chains, states: Tensor, counting: bool, **own: Any) -> None:
    if (len(states), states.shape[-1]) != chains.rows.shape:
        raise ValueError(f"states {states.shape} do not fit chains {chains.rows.shape}")
    own |= {"paths": states.contiguous(), "draws": states.shape[1:-1].numel()}
    kernel, programs = paths.following(chains.table.dtype, counting), states.shape[:-1].numel()
    launch.start(kernel, programs, 1, states.device, **operands.of(chains), **own)


def _usable(check: Callable[..., Any], chains: Chains) -> bool:
    """Sweeps are compiled for their layout, and so are checked with as many states."""
    states, dtype = chains.table.shape[1], torch.float32 if chains.rough else chains.table.dtype
    options = () if check in (checks.path, checks.topk) else (states, chains.transition.dim() == 4)
    fits = states <= layout.MOST_STATES or not options
    return fits and verified(SelfCheck(check, dtype, options), chains.table.device)


def _precise(chains: Chains) -> Chains:
    return operands.converted(chains, torch.float64)


class _Sweep:
    """By default it sums, in the fastest mode that its transitions allow."""

    def __init__(self, chains: Chains, mode: Mode | None = None) -> None:
        self.chains, self.stepwise = chains, chains.transition.dim() == 4
        (self.batch, self.size), self.states = chains.rows.shape, chains.table.shape[1]
        self.arguments = operands.of(operands.rounded(chains))
        self.like: Tensor = self.arguments["table"]
        mode = mode or (Mode.LOGS if self.stepwise else Mode.SCALED)
        self.plan = Plan(
            mode,
            self.like.dtype,
            layout.choose(self.states, self.like.dtype),
            self.states * mode.prepared,
        )
        self.arguments |= operands.prepared(self.arguments, self.plan)
        self.prefixes = ("", "d_")[: 1 + (mode is Mode.TANGENTS)]

    def forward(self, keep: bool = True, reverse: int = 0) -> Tensor:
        steps = self.batch * keep, self.size
        self._new(("values", "incoming")[: 2 - self.plan.mode.hard], *steps, self.states)
        self._new(["offsets"] * (self.plan.mode is Mode.LOGS), *steps)
        totals = self.arguments["totals"] = self.like.new_empty(self.batch, dtype=torch.float64)
        programs = math.ceil(self.batch / self.plan.layout.sequences)
        self._start(sweeps.forward(self.plan), programs, keep=int(keep), reverse=reverse)
        return totals

    def backward(self, weights: Tensor, apart: bool) -> Counts:
        """The counts or, with tangents, their derivatives."""
        self._new(["posteriors"], self.batch, self.size, self.states)
        for prefix in self.prefixes:
            # One launch can sum both, but an operator's results must not share their memory.
            new = partial(self.like.new_empty, self.batch, self.states)
            ends: Any = [new(), new()] if apart else self.like.new_empty(2, self.batch, self.states)
            self.arguments |= {f"{prefix}firsts": ends[0], f"{prefix}lasts": ends[1]}
        self.arguments["unsafe"] = self.like.new_empty(self.batch, dtype=torch.int32)
        programs = math.ceil(self.batch / self.plan.layout.sequences)
        self._start(
            sweeps.backward(self.plan), programs, weights=weights.to(self.like.dtype).contiguous()
        )
        chains, table = self.chains, self.arguments[f"{self.prefixes[-1]}posteriors"].flatten(0, 1)
        dtype, own = chains.table.dtype, [apart or len(x) != 1 for x in chains[:3]]
        pairs = self._pairs(own[1])
        pairs = pairs if own[1] else pairs.sum(0, True, dtype=dtype)
        sums = ends if own[0] and own[2] else ends.sum(1, True, dtype=dtype)
        if chains.shared:
            steps, table = table, chains.table.new_zeros(chains.table.shape)
            add(table, chains.rows.flatten(), steps)
        found = (ends if own[0] else sums)[0], pairs, (ends if own[2] else sums)[1], table
        return Counts(*(x.to(dtype) for x in found))

    def walk(self, noise: Tensor | None) -> Tensor:
        draws = 1 if noise is None else noise.shape[1]
        found = self.chains.rows.new_empty(self.batch, draws, self.size)
        if noise is not None and (noise.shape, noise.dtype) != (found.shape, torch.float64):
            raise ValueError(
                f"the noise must be float64 [B, n, T], got {noise.dtype} {noise.shape}"
            )
        own = {"paths": found, "draws": draws, "count": self.batch * draws}
        own |= {} if noise is None else {"noise": noise.contiguous()}
        kernel = paths.walk(self.like.dtype, noise is not None)
        self._start(kernel, math.ceil(self.batch * draws / LANES), **own)
        return found

    def _pairs(self, apart: bool) -> Tensor:
        """Unless they are kept apart, partial sums take no more room than the posteriors."""
        runs, steps = self.batch, (max(self.size - 1, 0),) * self.stepwise
        if not (apart or self.stepwise):
            runs = min(runs, RUNS, runs * self.size // self.states + 1)
        pairs = self.like.new_empty(runs, *steps, self.states, self.states)
        for outer in (True, False)[self.plan.mode is not Mode.SCALED :]:
            tile = counts.tile(outer, self.like.dtype, self.states)
            tiles, run = math.ceil(self.states / tile.padded), math.ceil(self.batch / max(runs, 1))
            kernel = counts.counts(
                self.plan._replace(layout=tile, states=self.states * outer), outer, self.stepwise
            )
            programs = math.ceil(runs / tile.sequences) * tiles * tiles
            self._start(kernel, programs, pairs=pairs, runs=runs, run=run)
        return pairs

    def _new(self, names: Any, *shape: int) -> None:
        self.arguments |= {x + y: self.like.new_empty(shape) for x in self.prefixes for y in names}

    def _start(self, kernel: Any, programs: int, **own: Any) -> None:
        launch.start(kernel, programs, 1, self.like.device, **self.arguments, **own)
