"""Compile the Triton kernels for sm_80 and sm_90, and list their registers. It needs no GPU."""

import argparse
import os
import re
import subprocess
import tempfile
from itertools import product
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

os.environ["TRITON_INTERPRET"] = "0"

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchalign import kernels
from torchalign.kernels import trials
from torchalign.kernels.cuda import launch
from torchalign.lattice import recurrences
from torchalign.lattice.recurrences import DELETE, INSERT, PAIR, TRANSPOSE, name_of

EDITS = PAIR, DELETE, INSERT
LATTICES = {"dtw": "dtw", "chunks": name_of("global", (PAIR, (2, 1), (1, 3), (2, 0), INSERT))} | {
    mode + "-affine" * affine + "-transpose" * swap: name_of(
        mode, (PAIR, *[TRANSPOSE] * swap, DELETE, INSERT), affine
    )
    for mode, affine, swap in product(recurrences.FREE_GAPS, (False, True), (False, True))
}
TRIALS = {
    **{x: (trials.lattice, recurrences.recurrence(name)) for x, name in LATTICES.items()},
    "edit": (trials.edit,),
    "model1": (trials.model1,),
}


def compiled(variant: str, dtype: torch.dtype, architecture: int) -> list[Any]:
    """The binaries that a variant's trial would launch, through Triton's own specialisation."""
    driver = SimpleNamespace(
        get_current_device=lambda: architecture,  # Triton keeps its binaries by device
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )
    triton.runtime.driver.set_active(driver)
    found = {}

    def start(kernel: Any, programs: int, warps: int, device: Any, **arguments: Any) -> None:
        binary = kernel.warmup(grid=(programs,), num_warps=warps, **arguments)
        if found.setdefault(binary.name, binary) is not binary:
            raise SystemExit(f"{variant}: {binary.name} has more than one binary")

    run, *options = TRIALS[variant]
    with (
        mock.patch.object(launch, "start", start),
        mock.patch.object(kernels, "backend_name", lambda device: "cuda"),
    ):
        run(torch.device("cpu"), dtype, *options)
    return list(found.values())


def resources(binary: Any) -> list[str]:
    """Registers for each thread, and the bytes of its stack, where spills go."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        return list(
            re.findall(r"REG:(\d+) STACK:(\d+)", subprocess.check_output(command).decode())[0]
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", help=f"of {', '.join(TRIALS)}; by default all")
    parser.add_argument("--keep", type=Path, help="a folder for the PTX and the Triton GPU IR")
    options = parser.parse_args()
    print("variant\tdtype\ttarget\tkernel\tregisters\tspilled bytes")
    for variant, dtype, architecture in product(
        options.variants or TRIALS, ("float32", "float64"), (80, 90)
    ):
        for binary in compiled(variant, getattr(torch, dtype), architecture):
            name = variant, dtype, f"sm_{architecture}", binary.name.lstrip("_")
            print(*name, *resources(binary), sep="\t", flush=True)
            for stage in ("ptx", "ttgir") if options.keep else ():
                (options.keep / ".".join([*name, stage])).write_text(binary.asm[stage])
