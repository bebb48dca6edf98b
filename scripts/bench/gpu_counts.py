"""What the GPU's kernels cost, counted on the simulator for sm_80. These are counts, not times."""

import os
import sys
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

from tests.gpusim import building

if cause := building.load_device_guard():
    raise SystemExit(cause)

import measuring
import torch

import torchalign as ta
from tests.gpusim import device, launches
from tests.kernels.cuda import counting


def row(name: str, size: str, counts: counting.Counts) -> None:
    kernels = counts.kernels
    registers, spills = zip(*(counting.resources(x.binary) for x in kernels), strict=True)
    measuring.row(
        name,
        size,
        f"{counts.launches}, {counts.waits}",
        f"{counts.instructions:.0f}",
        f"{counts.bytes:.1f}",
        ", ".join(f"{x.warps:,}" for x in kernels),
        ", ".join(f"{x.longest:,}" for x in kernels),
        f"{max(registers)}, {max(spills)}",
    )


def beside(name: str, counts: counting.Counts, needs: tuple[float, float] | None) -> None:
    found = counts.instructions, counts.bytes
    cells = [
        (
            f"{x:.3g}" if x < 100 else f"{x:.0f}",
            f"{needs[k]:.3g} ({x / needs[k]:.1f}x)" if needs else "",
        )
        for k, x in enumerate(found)
    ]
    measuring.row(name, f"{counts.launches}, {counts.waits}", *cells[0], *cells[1])


def sweeps(log: device.Log, data: Path | None) -> None:
    columns = "Launches, waits", "Instructions a cell", "Bytes a cell", "Warps", "Longest warp"
    measuring.table("Work", "Size", *columns, "Registers, spills")
    for name, loss in counting.LOSSES.items():
        for shape in counting.SHAPES if name in ("edit", "DTW") else counting.SHAPES[:3]:
            row(name, " × ".join(map(str, shape)), counting.of_loss(log, loss, shape))
    row("edit", "1 × 512 × 512", counting.of_loss(log, ta.soft_edit_distance, (1, 512, 512)))
    for name in counting.GRIDS:
        work, _, size = name.partition(", ")
        row(work, size, counting.of_grid(log, name))
    if data:
        typos, sentences = counting.typos(data)[:4000], counting.hansards(data)[:2000]
        for kind in ta.EditModel, ta.ChunkModel:
            row(f"`{kind.__name__}`", "4,000 typos", counting.of_iteration(log, kind, typos))
        row("`IBMModel1`", "2,000 pairs", counting.of_iteration(log, ta.IBMModel1, sentences))
        row("`edit_distance`", "4,000 typos", counting.of_distances(log, typos))
        row("the same, `transpose=1`", "", counting.of_distances(log, typos, transpose=1))
        row("the same, `substitute=2`", "", counting.of_distances(log, typos, substitute=2))


def chains(log: device.Log, data: Path | None) -> None:
    columns = "Launches, waits", "Instructions a cell", "Needed", "Bytes a cell", "Needed"
    measuring.table("Work", *columns)
    for shape in counting.CHAINS:
        name = "`Chain`, " + " × ".join(map(str, shape))
        beside(name, counting.of_chain(log, shape), counting.chain_needs(shape[2]))
    for name, (schedule, needs) in counting.ALIGNERS.items() if data else ():
        pairs = counting.hansards(data)[:2000]
        model = ta.WordAligner(name, schedule=schedule).to("cuda").fit(pairs)
        steps = counting.of_steps(log, partial(model.fit, pairs), counting.cells_of(pairs))[1]
        stages = zip(model.iterations, steps, needs, strict=True)
        for stage, ((step, whole), need) in {x[0]: rest for x, *rest in stages}.items():
            label = f"`{name}`, the E step of its stage `{stage}`"
            beside(label, step, counting.aligner_needs(need, pairs))
            beside("the whole iteration", whole, None)


def calls(log: device.Log) -> None:
    """The launches of each verb."""
    shapes = (3, 9, 5), (5,), (5, 5)
    x, start, transition = (torch.randn(k).to("cuda").requires_grad_() for k in shapes)
    labels = torch.randint(1, 5, (3, 4)).to("cuda")
    structures = {
        "`Chain`": lambda: ta.Chain(start, transition, x),
        "`Lattice`": lambda: ta.Lattice(x, -1, -1),
        "local, affine": lambda: ta.Lattice(x, -1, -1, mode="local", gap_start=-2),
        "CTC": lambda: ta.Lattice.ctc(x, labels),
        "DTW of vectors": lambda: ta.Lattice.dtw(x, x),
    }
    verbs = {
        "`log_partition`": lambda y, _: torch.autograd.grad(y.log_partition().sum(), x),
        "`marginals`": lambda y, _: y.marginals(),
        "`entropy`": lambda y, _: y.entropy(),
        "`best`": lambda y, _: y.best(),
        "`topk`": lambda y, _: y.topk(3),
        "`sample`": lambda y, _: y.sample(3),
        "`log_prob`": lambda y, paths: y.log_prob(paths),
        "second": lambda y, _: torch.autograd.grad(counting.first_marginals(y).square().sum(), x),
    }
    measuring.table("Work", *verbs)
    for name, make in structures.items():
        paths, found = make().best(), []
        for verb in verbs.values():
            verb(make(), paths)
            log.reset()
            verb(make(), paths)
            found.append(str(log.launches))
        measuring.row(name, *found)


if __name__ == "__main__":
    launches.install()
    folder = measuring.data("") if "TORCHALIGN_DATA" in os.environ else None
    with device.gpu() as simulated:
        sweeps(simulated, folder)
        chains(simulated, folder)
        calls(simulated)
