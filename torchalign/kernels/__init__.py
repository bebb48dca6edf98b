"""Tensors in, tensors out. Each back end has the same modules, with the same functions."""

import importlib
import importlib.util
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import ModuleType

import torch

BACKENDS = ("reference", "cpu", "cuda")

_forced: ContextVar[str | None] = ContextVar("torchalign_backend", default=None)


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Force a back end, ``"reference"``, ``"cpu"`` or ``"cuda"``, in this thread.

    Otherwise the environment variable ``TORCHALIGN_BACKEND`` decides, and failing that the
    tensors' device.

    >>> import torch, torchalign as ta
    >>> with ta.backend("reference"):
    ...     ta.soft_edit_distance(torch.ones(1, 2, 3), temperature=0)
    tensor([3.])
    """
    token = _forced.set(_known(name, "back end"))
    try:
        yield
    finally:
        _forced.reset(token)


def backend_name(device: torch.device) -> str:
    """The back end that serves tensors on a device."""
    name = _forced.get() or os.environ.get("TORCHALIGN_BACKEND")
    if not name:
        own = _type(device)
        return own if own == "cpu" or (own == "cuda" and not _triton_missing()) else "reference"
    if cause := obstacle(_known(name, "TORCHALIGN_BACKEND"), device):
        raise ValueError(f"the {name} back end was forced, but {cause}")
    return name


def obstacle(name: str, device: torch.device) -> str | None:
    """Why a back end cannot serve a device, if it cannot."""
    if name == "cuda" and (cause := _triton_missing()):
        return cause
    interpreted = name == "cuda" and device.type == "cpu" and interpreting()
    if name not in ("reference", device.type) and not interpreted:
        return f"the tensors are on {device}"
    return None


def interpreting() -> bool:
    """Whether Triton runs its kernels in Python."""
    return os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes", "y")


def kernel(module: str, device: torch.device) -> ModuleType:
    """A module of the back end that serves a device, such as ``lattice``."""
    return load(module, backend_name(device))


@cache
def load(module: str, backend: str) -> ModuleType:
    """A module of the named back end or, where that has none, of the reference."""
    if importlib.util.find_spec(f"torchalign.kernels.{backend}.{module}") is None:
        backend = "reference"
    return importlib.import_module(f"torchalign.kernels.{backend}.{module}")


@cache
def _type(device: torch.device) -> str:
    """Torch builds the string anew each time, which is slower than this cache."""
    return device.type


@cache
def _triton_missing() -> str | None:
    if importlib.util.find_spec("triton") is None:
        return "Triton is not installed"
    try:
        load("lattice", "cuda")
    except Exception as error:
        cause = f"its kernels do not load with this Triton ({type(error).__name__}: {error})"
        warnings.warn(f"the cuda back end is not available: {cause}", stacklevel=2)
        return cause
    return None


def _known(name: str, what: str) -> str:
    if name not in BACKENDS:
        raise ValueError(f"unknown {what} {name!r}: choose from {', '.join(BACKENDS)}")
    return name
