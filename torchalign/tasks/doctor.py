"""What this machine has, and whether each back end works on it."""

import platform
import time
import warnings
from collections.abc import Iterator
from importlib import metadata

import torch

from torchalign import __version__, kernels
from torchalign.errors import InputError
from torchalign.kernels import trials
from torchalign.kernels.trials import Trial
from torchalign.lattice.recurrences import DELETE, INSERT, PAIR, name_of, recurrence
from torchalign.lattice.soft import soft_edit_distance

_EDITS = PAIR, DELETE, INSERT
_LATTICES = {
    "edit lattice": name_of("global", _EDITS),
    "local affine lattice": name_of("local", _EDITS, affine=True),
    "DTW lattice": "dtw",
}
TRIALS = {
    **{x: Trial(trials.lattice, torch.float32, (recurrence(y),)) for x, y in _LATTICES.items()},
    "edit model's E step": Trial(trials.edit, torch.float64),
    "Model 1's E step": Trial(trials.model1, torch.float64),
}


def examine(devices: list[torch.device]) -> Iterator[str]:
    """A report, line by line. It ends in an error if a back end fails."""
    yield f"torchalign {__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield ", ".join(map(_version, ("torch", "numpy", "numba", "triton")))
    failures = 0
    for device in devices:
        yield f"\n{device}: {_describe(device)}"
        for name in kernels.BACKENDS:
            if cause := kernels.obstacle(name, device):
                yield f"  {name}: not available, as {cause}"
                continue
            interpreted = name == "cuda" and kernels.interpreting()
            yield f"  {name}:" + " (interpreted)" * interpreted
            verdicts = []
            for label, trial in TRIALS.items():
                if (name, device.type) != ("reference", "cpu") and (
                    device.type != "mps" or trial.dtype != torch.float64
                ):
                    verdicts.append(_failure(trial, name, device))
                    yield f"    {label}: {verdicts[-1] or 'agrees with the reference'}"
            failures += sum(map(bool, verdicts))
            if not any(verdicts):
                yield f"    {_speed(name, device, (4, 7, 7) if interpreted else (64, 128, 128))}"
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


def _failure(trial: Trial, name: str, device: torch.device) -> str | None:
    with warnings.catch_warnings():
        # A kernel that fell back would agree with the reference for the wrong reason.
        warnings.filterwarnings("error", "a Triton kernel")
        try:
            trial.compare(name, device)
        except Exception as error:
            return f"FAILED. {type(error).__name__}: {' '.join(str(error).split())}"
    return None


def _speed(name: str, device: torch.device, shape: tuple[int, int, int]) -> str:
    cost = torch.rand(shape, generator=torch.Generator().manual_seed(0)).to(device).requires_grad_()
    times = []
    with kernels.backend(name):
        for _ in range(5):
            start = time.perf_counter()
            torch.autograd.grad(soft_edit_distance(cost).sum(), cost)[0][0, 0, 0].item()
            times.append(time.perf_counter() - start)
    speed = f"{cost.numel() / min(times) / 1e6:.3g} million cells a second"
    return f"soft edit distance and its gradient at {shape}: {1000 * min(times):.1f} ms, {speed}"
