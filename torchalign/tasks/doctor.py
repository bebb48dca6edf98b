"""What this machine has, and whether each back end works on it."""

import platform
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from itertools import chain
from typing import Any

import torch

from torchalign import __version__, kernels
from torchalign.errors import InputError
from torchalign.kernels.registry import JOBS
from torchalign.kernels.self_checks import SelfCheck, chains, exact, lattices, word_align
from torchalign.kernels.specs.readers import Distance, Joint, Lookup
from torchalign.lattice import ctc, rnnt
from torchalign.lattice.recurrences import DELETE, INSERT, PAIR, TRANSPOSE, name_of, recurrence
from torchalign.lattice.soft import soft_edit_distance
from torchalign.tasks import timings

_EDITS = PAIR, DELETE, INSERT
_LATTICES = {
    "edit lattice": name_of("global", _EDITS),
    "local affine lattice": name_of("local", _EDITS, affine=True),
    "DTW lattice": "dtw",
}
_RARE_LATTICES = {
    "affine lattice": name_of("global", _EDITS, affine=True),
    "local lattice": name_of("local", _EDITS),
    "overlap lattice": name_of("overlap", _EDITS),
    "infix lattice": name_of("infix", _EDITS),
    "lattice with transpositions": name_of("global", (PAIR, TRANSPOSE, DELETE, INSERT)),
    "lattice with long moves": name_of("global", (PAIR, (1, 9), (16, 0), DELETE, INSERT)),
    "lattice of chunks": name_of("global", (PAIR, (2, 1), (1, 3), (2, 0), INSERT)),
}


def _reading(dtype: torch.dtype, name: str, reader: object) -> SelfCheck:
    return SelfCheck(lattices.reading, dtype, (recurrence(name), reader))


CHECKS = {
    **{
        x: SelfCheck(lattices.lattice, torch.float32, (recurrence(y),))
        for x, y in _LATTICES.items()
    },
    "edit model's E step": SelfCheck(lattices.edit, torch.float64),
    "Model 1's E step": SelfCheck(word_align.model1, torch.float64),
    "DTW of vectors": _reading(torch.float32, "dtw", Distance("sqeuclidean")),
    "CTC lattice": _reading(torch.float32, ctc.NAME, Lookup),
    "transducer lattice": _reading(torch.float32, rnnt.NAME, Joint),
    "chain": SelfCheck(chains.expect, torch.float32, (12, False)),
    "best path of a chain": SelfCheck(chains.best, torch.float32, (12, False)),
    "word aligner's E step": SelfCheck(word_align.agreement, torch.float32, (1, True)),
    "exact paths": SelfCheck(exact.aligned, torch.int32, (0, True)),
}
MORE_CHECKS = {
    **{
        x: SelfCheck(lattices.lattice, torch.float32, (recurrence(y),))
        for x, y in _RARE_LATTICES.items()
    },
    **{
        f"{x} in float64": SelfCheck(lattices.lattice, torch.float64, (recurrence(y),))
        for x, y in _LATTICES.items()
    },
    "edit model's hard E step": SelfCheck(lattices.edit, torch.float64, (True,)),
    "Euclidean DTW in float64": _reading(torch.float64, "dtw", Distance("euclidean")),
    **{
        f"{label} of lattices": SelfCheck(check, torch.float32, (recurrence(name),))
        for label, check, name in (
            ("k best paths", lattices.topk, _LATTICES["local affine lattice"]),
            ("second derivatives", lattices.hessian_product, _LATTICES["edit lattice"]),
            ("given paths", lattices.paths, _LATTICES["local affine lattice"]),
        )
    },
    "gradients of given paths": SelfCheck(lattices.paths, torch.float32, (recurrence("dtw"), True)),
    "chunk model's E step": SelfCheck(
        lattices.chunks, torch.float64, (recurrence(_RARE_LATTICES["lattice of chunks"]),)
    ),
    "chain of 100 states": SelfCheck(chains.expect, torch.float32, (100, False)),
    "chain in float64, by step": SelfCheck(chains.expect, torch.float64, (5, True)),
    "tables of a chain": SelfCheck(chains.tables, torch.float32, (12, False)),
    "samples of a chain": SelfCheck(chains.sample, torch.float32, (12, False)),
    "second derivatives of a chain": SelfCheck(chains.hessian_product, torch.float32, (12, False)),
    "k best paths of a chain": SelfCheck(chains.topk, torch.float32),
    "given paths of a chain": SelfCheck(chains.path, torch.float32),
    "word aligner's first stage": SelfCheck(word_align.agreement, torch.float32, (1, False)),
    "word aligner on a long pair": SelfCheck(word_align.agreement, torch.float32, (8, True)),
    "Model 2's E step": SelfCheck(word_align.directed, torch.float64, (1, False)),
    "HMM aligner's E step": SelfCheck(word_align.directed, torch.float64, (1, True)),
    "fast_align's tension": SelfCheck(word_align.tension, torch.float64),
    "probabilities from counts": SelfCheck(word_align.normalising, torch.float64),
    "choice of links": SelfCheck(word_align.choosing, torch.float32),
    "common letters": SelfCheck(word_align.spelling, torch.int64),
    "exact distances with transpositions": SelfCheck(exact.aligned, torch.int32, (1, False)),
    "exact paths with a table of costs": SelfCheck(exact.aligned, torch.int32, (3, True)),
}
DIFFERENCE = 0.01
"""A timed result may differ by this much. The reference's own float32 is off by 0.001 or so."""


def examine(devices: list[torch.device], full: bool = False) -> Iterator[str]:
    """A report, line by line. It ends in an error if a back end fails."""
    yield f"torchalign {__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield ", ".join(map(_version, ("torch", "numpy", "numba", "triton")))
    yield f"\n{'job':<20}{'on the CPU':<12}on a GPU"
    yield from (
        f"{name:<20}{x.served_by('cpu'):<12}{x.served_by('cuda')}" for name, x in JOBS.items()
    )
    failures = 0
    for device in devices:
        yield f"\n{device}: {_describe(device)}"
        lines = [_checks(name, device, full) for name in kernels.BACKENDS]
        for line in chain(*lines, _comparison(device) if full else ()):
            failures += "FAILED" in line
            yield line
    if failures:
        raise InputError(f"{failures} of the checks failed")


def all_devices() -> list[torch.device]:
    gpus = [torch.device("cuda", k) for k in range(torch.cuda.device_count())]
    return [torch.device("cpu"), *gpus]


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _describe(device: torch.device) -> str:
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        return f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GB"
    if device.type == "cpu":
        return f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    return device.type


def _checks(name: str, device: torch.device, full: bool) -> Iterator[str]:
    if cause := kernels.obstacle(name, device):
        yield f"  {name}: not available, as {cause}"
        return
    interpreted = name == "cuda" and kernels.interpreting()
    yield f"  {name}:" + " (interpreted)" * interpreted
    verdicts = []
    for label, check in (CHECKS | MORE_CHECKS if full else CHECKS).items():
        if (name, device.type) != ("reference", "cpu") and (
            device.type != "mps" or check.dtype != torch.float64
        ):
            verdicts.append(_attempt(partial(check.compare, name, device))[1])
            yield f"    {label}: {verdicts[-1] or 'agrees with the reference'}"
    if not any(verdicts):
        shape = (4, 7, 7) if interpreted else (64, 128, 128)
        speed, failure = _attempt(partial(_speed, name, device, shape))
        yield f"    soft edit distance and its gradient at {shape}: {failure or speed}"


def _comparison(device: torch.device) -> Iterator[str]:
    """Losses are timed with their gradients."""
    columns = kernels.backend_name(device), "reference", "torch", "difference"
    yield f"\n  {'milliseconds':<38}" + "".join(f"{x:>12}" for x in columns)
    for work in timings.works(device):
        found, failure = _attempt(partial(timings.compare, work))
        yield f"  {work.name:<38}{failure or _cells(found)}"


def _cells(timing: timings.Timing) -> str:
    cells = [f"{1000 * x:.3f}" if x else "-" for x in timing.seconds] + [f"{timing.difference:.0e}"]
    return "".join(f"{x:>12}" for x in cells) + (
        "" if timing.difference <= DIFFERENCE else " FAILED"
    )


def _attempt(task: Callable[[], Any]) -> tuple[Any, str | None]:
    """A task's result, or why it failed."""
    with warnings.catch_warnings():
        # A kernel that fell back would agree with the reference for the wrong reason.
        warnings.filterwarnings("error", "a Triton kernel")
        try:
            return task(), None
        except Exception as error:
            return None, f"FAILED. {type(error).__name__}: {' '.join(str(error).split())}"


def _speed(name: str, device: torch.device, shape: tuple[int, int, int]) -> str:
    cost = timings.random(shape, device)
    with kernels.backend(name):
        seconds, _ = timings.fastest(partial(timings.gradient, soft_edit_distance, cost))
    return f"{1000 * seconds:.1f} ms, {cost.numel() / seconds / 1e6:.3g} million cells a second"
