"""Compilation with Numba, cached on disk."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

# Kernels allocate nothing, so they can do without Numba's reference counts, which are atomic
# operations on every array passed.
_OPTIONS = {"error_model": "numpy", "_nrt": False}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It runs without the GIL."""
    return _cached(lambda cache: numba.njit(nogil=True, cache=cache, **_OPTIONS), function, "")


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def leaf(function: Callable[..., Any]) -> Any:
    """A helper that LLVM must inline: a call would copy every field of every array passed."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(**options, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Paste a function into its callers. Unlike a helper, it may return views and records."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def callback(function: Callable[..., Any], signature: Any, variant: str) -> Any:
    """Compile one variant of a function that kernels call through its ``address``."""
    return _cached(lambda cache: numba.cfunc(signature, cache=cache, **_OPTIONS), function, variant)


def _cached(compiler: Callable[[bool], Any], function: Callable[..., Any], variant: str) -> Any:
    # Numba names a cache file after the function and watches only the function's own source
    # file. The digest gives each variant its own file, and follows the helpers too.
    digest = hashlib.sha256(_sources() + variant.encode()).hexdigest()[:16]
    function.__qualname__ = f"{function.__name__}_{digest}"
    try:
        return compiler(True)(function)
    except RuntimeError as error:
        if "no locator available" not in str(error):
            raise
        # Neither the package's folder nor the user's cache folder can be written.
        return compiler(False)(function)


@cache
def _sources() -> bytes:
    folder = Path(__file__).parent
    paths = [*sorted(folder.glob("*.py")), *sorted(folder.parent.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()
