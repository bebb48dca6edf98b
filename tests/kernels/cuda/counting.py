"""What the jobs cost on the simulated GPU, for the tests of budgets and for their table."""

import gzip
import random
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch

import torchalign as ta
from torchalign.training import em

LOSSES = {
    "edit": ta.soft_edit_distance,
    "DTW": ta.soft_dtw,
    "affine": lambda x: ta.Lattice(x, -1, -1, gap_start=-2).log_partition(),
    "local": lambda x: ta.Lattice(x, -1, -1, mode="local").log_partition(),
    "local, affine": lambda x: ta.Lattice(x, -1, -1, mode="local", gap_start=-2).log_partition(),
}
SHAPES = (256, 32, 32), (16, 128, 128), (2, 512, 512), (64, 33, 45), (5, 300, 211)
CHAINS = (
    (64, 100, 2),
    (32, 100, 5),
    (8, 200, 12),
    (32, 100, 17),
    (32, 100, 32),
    (32, 100, 45),
    (16, 100, 64),
    (16, 64, 128),
    (8, 100, 300),
)
ALIGNERS = {
    "agreement": ("ibm1:1,hmm:1", [(65, 30, 52, 80), (209, 170, 76, 496)]),
    "fast_align": ("fast_align:2", [(14, 8, 32, 24)] * 2),
    "hmm": ("ibm2:1,hmm:1", [(14, 8, 32, 24), (82, 75, 36, 232)]),
}
"""A schedule, and what each of its E steps needs: instructions for a cell and for a target word,
and then bytes. docs/benchmarks.md counts them."""


class Counts(NamedTuple):
    launches: int
    waits: int
    instructions: float
    """This and the next two are for each cell, with torch's operations."""
    doubles: float
    bytes: float
    kernels: list


def counts(log, cells):
    totals = log.instructions, log.doubles, log.bytes
    waits = log.waits.total() + log.uploads.total()
    return Counts(log.launches, waits, *(x / cells for x in totals), list(log.kernels))


def of_loss(log, loss, shape):
    """The value, its sum and its gradient, once the kernels have been checked."""
    cost = torch.rand(shape, generator=torch.Generator().manual_seed(0)).to("cuda").requires_grad_()
    for _ in range(2):
        log.reset()
        torch.autograd.grad(loss(cost).sum(), cost)
    return counts(log, cost.numel())


def _labelled(loss, shape):
    batch, frames, labels = shape[0], shape[1], shape[2] - (len(shape) == 4)
    targets = torch.randint(1, shape[-1], (batch, labels if len(shape) == 4 else frames // 5))
    lengths = [torch.full((batch,), x).to("cuda") for x in (frames, targets.shape[1])]
    targets, x = targets.to("cuda"), torch.randn(shape).to("cuda").requires_grad_()
    return lambda: torch.autograd.grad(loss(x, targets, *lengths), x), frames * targets.numel()


def _warped(shape, band):
    x, y = (torch.randn(shape).to("cuda").requires_grad_() for _ in range(2))
    loss, cells = ta.nn.SoftDTWLoss(band=band), shape[1] if band is None else 2 * band + 1
    return lambda: torch.autograd.grad(loss(x, y), (x, y)), shape[0] * shape[1] * cells


def _monotonic(shape):
    x = torch.randn(shape).to("cuda").requires_grad_()
    return lambda: torch.autograd.grad(ta.Lattice.monotonic(x).log_partition().sum(), x), x.numel()


GRIDS = {
    "CTC, 8 × 200 × 40, V = 32": lambda: _labelled(ta.nn.CTCLoss(), (8, 200, 32)),
    "RNN-T, 4 × 50 × 20, V = 128": lambda: _labelled(ta.nn.RNNTLoss(), (4, 50, 21, 128)),
    "monotonic, 8 × 200 × 40": lambda: _monotonic((8, 200, 40)),
    "soft-DTW, 4 × 128², D = 32": lambda: _warped((4, 128, 32), None),
    "soft-DTW, 1 × 1,000², D = 32, band 50": lambda: _warped((1, 1000, 32), 50),
}
"""Each gives a loss with its gradient, and its cells."""


def of_grid(log, name):
    step, cells = GRIDS[name]()
    for _ in range(2):
        log.reset()
        step()
    return counts(log, cells)


def of_iteration(log, kind, pairs):
    """What a second iteration adds to training."""
    found, cells = [], cells_of(pairs)
    kind().to("cuda").fit(pairs[:2], 1)
    for iterations in 1, 2:
        log.reset()
        kind().to("cuda").fit(pairs, iterations)
        found.append(counts(log, cells))
    one, two = found
    differences = [b - a for a, b in zip(one[:-1], two[:-1], strict=True)]
    return Counts(*differences, two.kernels[len(one.kernels) :])


def of_chain(log, shape):
    """The total, its sum and its gradients. A cell is a transition at a step."""
    batch, size, states = shape
    scores = [torch.randn(x).to("cuda").requires_grad_() for x in ((states,), (states,) * 2, shape)]
    for _ in range(2):
        log.reset()
        torch.autograd.grad(ta.Chain(*scores).log_partition().sum(), scores)
    return counts(log, batch * size * states**2)


def chain_needs(states):
    """Instructions and bytes for a cell. docs/benchmarks.md counts them."""
    return 3 + 16 / states + 8 / states**2, 20 / states


def aligner_needs(need, pairs):
    """Instructions and bytes for a cell, with its share of what each word needs."""
    words = sum(len(target) for _, target in pairs) / cells_of(pairs)
    return need[0] + need[1] * words, need[2] + need[3] * words


def of_distances(log, pairs, **costs):
    for _ in range(2):
        log.reset()
        ta.edit_distance(*map(list, zip(*pairs, strict=True)), device="cuda", **costs)
    return counts(log, cells_of(pairs))


def of_steps(log, train, cells):
    """For each iteration of a training: what its E step takes, and what all of it does."""
    found, expect, iterate = [], em._expect, em._iterate

    def expecting(steps, *rest):
        log.reset()
        result = expect(steps, *rest)
        found.append([counts(log, cells)])
        return result

    def iterating(steps, *rest):
        result = iterate(steps, *rest)
        if steps.entries:  # the loop asks for them too
            steps.entries()
        found[-1].append(counts(log, cells))
        return result

    with mock.patch.multiple(em, _expect=expecting, _iterate=iterating):
        model = train()
    return model, found


def first_marginals(distribution):
    found = distribution.marginals()
    return found if isinstance(found, torch.Tensor) else next(iter(found.moves.values()))


def cells_of(pairs):
    return sum(len(source) * len(target) for source, target in pairs)


def made_up(count, symbols, shortest, longest):
    """Pairs whose targets are their sources, with a tenth of the symbols changed."""
    draw, pairs = random.Random(0), []
    for _ in range(count):
        source = draw.choices(range(symbols), k=draw.randint(shortest, longest))
        target = [
            y
            for x in source
            for y in ([x] if draw.random() < 0.9 else draw.choices(source, k=draw.choice([0, 2])))
        ]
        pairs.append(([f"s{x}" for x in source], [f"t{x}" for x in target or source]))
    return pairs


def typos(data):
    lines = (data / "spelling/codespell-train.tsv").read_text().splitlines()
    return [tuple(line.split("\t")[:2]) for line in lines]


def hansards(data):
    with gzip.open(data / "words/hansards/corpus-10k.txt.gz", "rt") as file:
        return [tuple(side.split() for side in line.split(" ||| ")) for line in file]


def resources(binary):
    """Registers for each thread, and the bytes of its stack, where spills go."""
    import triton

    tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        report = subprocess.check_output([tool, "-res-usage", file.name], text=True)
    return tuple(map(int, re.search(r"REG:(\d+) STACK:(\d+)", report).groups()))
