"""Has Triton compile for a GPU, and runs each launch on the CPU."""

import ctypes
import functools
import itertools
import math
import struct
from types import SimpleNamespace
from typing import NamedTuple

import triton
from triton.backends.compiler import GPUTarget

from tests.gpusim import building
from tests.gpusim.instructions import translate
from tests.gpusim.ptx import Kernel

settings = SimpleNamespace(architecture=80, resident=12, current=0, seeds=itertools.count(1))
"""``resident`` blocks run at a time, in an order that each launch draws from the next seed."""

U64 = ctypes.c_uint64
COUNTS = "instructions", "doubles", "longest", "loaded", "stored", "sectors", "atomics"


class Record(NamedTuple):
    """One launch. Instructions are counted once for each warp."""

    name: str
    binary: object
    warps: int
    instructions: int
    doubles: int
    """The instructions that compute in float64."""
    longest: int
    """The instructions of the busiest warp, with those of its waiting."""
    loaded: int
    stored: int
    sectors: int
    """The 32-byte sectors that each of a warp's accesses touches, summed."""
    atomics: int


records = []


class Launch(ctypes.Structure):
    """As in machine.h."""

    _fields_ = (
        ("step", ctypes.c_void_p),
        ("params", ctypes.POINTER(U64)),
        ("regions", ctypes.POINTER(U64)),
        ("region_count", U64),
        ("grid", U64 * 3),
        *[(x, U64) for x in ("threads", "registers", "shared_bytes", "resident", "seed", *COUNTS)],
        ("error", ctypes.c_char * 240),
        ("callbacks", ctypes.c_void_p * 3),
    )


@functools.cache
def install():
    """From now on Triton's launches are simulated."""
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_device=lambda: settings.architecture,  # Triton keeps binaries by device
            get_current_stream=lambda device: 0,
            get_current_target=lambda: GPUTarget("cuda", settings.architecture, 32),
        )
    )
    compile_only = triton.JITFunction.run

    def run(function, *args, grid, warmup, **kwargs):
        binary = compile_only(function, *args, grid=grid, warmup=True, **kwargs)
        if not warmup:
            given = dict(zip(function.arg_names, args, strict=False)) | kwargs
            execute(binary, grid, [given[x.name] for x in function.params if not x.is_constexpr])
        return binary

    triton.JITFunction.run = run


def execute(binary, grid, arguments):
    """The kernel must not have been specialised on the value of a number."""
    grid = (*grid, 1, 1)[:3]
    if grid[0] >= 2**31 or max(grid[1:]) > 65535:
        raise RuntimeError(f"{binary.name}: CUDA refuses the grid {grid}")
    library, kernel = _built(binary.asm["ptx"])
    params, regions, devices = [], [], set()
    for value in arguments:
        if hasattr(value, "data_ptr"):
            devices.add(str(value.device))
            storage = getattr(value, "host", value).untyped_storage()
            regions += [storage.data_ptr(), storage.data_ptr() + storage.nbytes()]
            value = value.data_ptr()
        elif isinstance(value, float):
            value = int.from_bytes(struct.pack("f", value), "little")
        params.append(value % 2**64)
    if len(devices) > 1:
        raise ValueError(f"{binary.name} was given tensors on {' and '.join(sorted(devices))}")
    if devices - {"cpu", f"cuda:{settings.current}"}:  # Triton launches on the current device
        raise ValueError(f"{binary.name} ran on cuda:{settings.current}, for {devices.pop()}")
    launch = Launch(
        ctypes.cast(library.step, ctypes.c_void_p),
        (U64 * len(kernel.parameters))(*params),
        (U64 * len(regions))(*regions),
        len(regions) // 2,
        (U64 * 3)(*grid),
        32 * binary.metadata.num_warps,
        len(kernel.registers),
        binary.metadata.shared,
        settings.resident,
        next(settings.seeds),
    )
    if _machine().run(ctypes.byref(launch)):
        raise RuntimeError(f"{binary.name}: {launch.error.decode()}")
    warps = binary.metadata.num_warps * math.prod(grid)
    records.append(Record(binary.name, binary, warps, *(getattr(launch, x) for x in COUNTS)))


@functools.cache
def _machine():
    return building.c_library((building.HERE / "machine.c").read_text(), "-O2")


@functools.cache
def _built(ptx):
    kernel = Kernel(ptx)
    # Most launches are small, and optimising would take longer than they do.
    return building.c_library(translate(kernel), "-O0"), kernel
