"""Timing that the benchmarks share."""

import argparse
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

SHAPES = [(256, 32, 32), (64, 128, 128), (8, 512, 512)]
_START = Path.cwd()


def one_thread() -> None:
    """Call before torch or Numba is imported. Child processes inherit it."""
    for name in "OMP", "MKL", "OPENBLAS", "NUMBA":
        os.environ[f"{name}_NUM_THREADS"] = "1"


@cache
def device() -> str:
    """What ``--device`` names."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--device", default="cpu", help="for torchalign; peers stay on the CPU")
    return parser.parse_args().device


def seconds(task: Callable[[], object], least: float = 0.1) -> float:
    """The mean time of a task, repeated for at least so long."""
    start, count = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < least or not count:
        task()
        if device() != "cpu":
            sys.modules["torch"].accelerator.synchronize(device())
        count += 1
    return elapsed / count


def race(tasks: dict[str, Callable[[], object]], rounds: int = 15) -> dict[str, float]:
    """Each task's median time. They take turns, so that a busy spell slows them all alike."""
    for task in tasks.values():
        task()
    times = [[seconds(task) for task in tasks.values()] for _ in range(rounds)]
    return dict(zip(tasks, map(statistics.median, zip(*times, strict=True)), strict=True))


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    cpu_seconds: float


def process(*arguments: str) -> Usage:
    """What a Python process takes, with its children."""
    start = time.perf_counter()
    child = os.spawnv(os.P_NOWAIT, sys.executable, [sys.executable, *arguments])
    _, status, usage = os.wait4(child, 0)
    if status:
        sys.exit(f"failed: {' '.join(arguments)}")
    return Usage(
        time.perf_counter() - start, usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime
    )


def race_processes(*commands: Sequence[str], rounds: int = 3) -> list[Usage]:
    """Each command's median usage. They take turns."""
    runs = [[process(*command) for command in commands] for _ in range(rounds)]
    return [Usage(*map(statistics.median, zip(*x, strict=True))) for x in zip(*runs, strict=True)]


def data(name: str) -> Path:
    if "TORCHALIGN_DATA" not in os.environ:
        sys.exit("Set TORCHALIGN_DATA to the data folder that docs/benchmarks.md describes.")
    return Path(_START, os.environ["TORCHALIGN_DATA"], name)


def table(*columns: str) -> None:
    """Begin a Markdown table."""
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    print(f"\n{machine}, torchalign on {device()}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
