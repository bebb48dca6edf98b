"""When plain Python gives an answer sooner than a compiled kernel would."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

CALL_SECONDS = 40e-6
"""About what it takes to set up and call a kernel that is loaded."""
LOADING_SECONDS = 0.5
"""About what it takes to import Numba and load a kernel from its cache."""

_allowance = ContextVar("torchalign_python_seconds", default=0.0)


@contextmanager
def short_lived(seconds: float = LOADING_SECONDS) -> Iterator[None]:
    """For a command: jobs may run in plain Python for so long in all, before Numba is loaded."""
    token = _allowance.set(seconds)
    try:
        yield
    finally:
        _allowance.reset(token)


def allowance() -> float:
    """The most seconds that the next job may take in Python."""
    return max(_allowance.get(), CALL_SECONDS)


def in_python(seconds: float) -> bool:
    """Whether to leave to Python a job that will take it so long. If so, the time is counted."""
    if seconds <= CALL_SECONDS:
        return True
    left = _allowance.get() - seconds
    _allowance.set(max(left, 0))
    return left >= 0
