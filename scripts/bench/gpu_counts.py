"""What the GPU's kernels cost, counted on the simulator for sm_80. These are counts, not times."""

import os
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

from tests.gpusim import building

if cause := building.load_device_guard():
    raise SystemExit(cause)

import measuring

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


if __name__ == "__main__":
    launches.install()
    columns = "Launches, waits", "Instructions a cell", "Bytes a cell", "Warps", "Longest warp"
    measuring.table("Work", "Size", *columns, "Registers, spills")
    with device.gpu() as log:
        for name, loss in counting.LOSSES.items():
            for shape in counting.SHAPES if name in ("edit", "DTW") else counting.SHAPES[:3]:
                row(name, " × ".join(map(str, shape)), counting.of_loss(log, loss, shape))
        row("edit", "1 × 512 × 512", counting.of_loss(log, ta.soft_edit_distance, (1, 512, 512)))
        for name in counting.GRIDS:
            work, _, size = name.partition(", ")
            row(work, size, counting.of_grid(log, name))
        if "TORCHALIGN_DATA" in os.environ:
            data = measuring.data("")
            pairs = counting.typos(data)[:4000]
            row("`EditModel`", "4,000 typos", counting.of_iteration(log, ta.EditModel, pairs))
            pairs = counting.hansards(data)[:2000]
            row("`IBMModel1`", "2,000 pairs", counting.of_iteration(log, ta.IBMModel1, pairs))
