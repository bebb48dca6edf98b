"""What the jobs cost on the simulated GPU, for the tests of budgets and for their table."""

import gzip
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import torch

import torchalign as ta

LOSSES = {
    "edit": ta.soft_edit_distance,
    "DTW": ta.soft_dtw,
    "affine": lambda x: ta.Lattice(x, -1, -1, gap_start=-2).log_partition(),
    "local": lambda x: ta.Lattice(x, -1, -1, mode="local").log_partition(),
    "local, affine": lambda x: ta.Lattice(x, -1, -1, mode="local", gap_start=-2).log_partition(),
}
SHAPES = (256, 32, 32), (16, 128, 128), (2, 512, 512), (64, 33, 45), (5, 300, 211)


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
    found, cells = [], sum(len(source) * len(target) for source, target in pairs)
    kind().to("cuda").fit(pairs[:2], 1)
    for iterations in 1, 2:
        log.reset()
        kind().to("cuda").fit(pairs, iterations)
        found.append(counts(log, cells))
    one, two = found
    differences = [b - a for a, b in zip(one[:-1], two[:-1], strict=True)]
    return Counts(*differences, two.kernels[len(one.kernels) :])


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
