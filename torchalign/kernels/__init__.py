"""Tensors in, tensors out. Each back end has the same modules, with the same functions."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import ModuleType

import torch

BACKENDS = ("reference", "cpu")

_forced: ContextVar[str | None] = ContextVar("torchalign_backend", default=None)


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Force a back end, ``"reference"`` or ``"cpu"``, in this thread.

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
        return "cpu" if device.type == "cpu" else "reference"
    if _known(name, "TORCHALIGN_BACKEND") == "cpu" and device.type != "cpu":
        raise ValueError(f"the cpu back end was forced, but the tensors are on {device}")
    return name


def kernel(module: str, device: torch.device) -> ModuleType:
    """A module of the back end that serves a device, such as ``lattice``."""
    return load(module, backend_name(device))


@cache
def load(module: str, backend: str) -> ModuleType:
    """A module of the named back end."""
    return importlib.import_module(f"torchalign.kernels.{backend}.{module}")


def _known(name: str, what: str) -> str:
    if name not in BACKENDS:
        raise ValueError(f"unknown {what} {name!r}: choose from {', '.join(BACKENDS)}")
    return name
