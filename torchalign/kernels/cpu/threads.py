"""Runs kernels on as many threads as torch has been told to use."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_PROCESS = os.getpid()


def each(task: Callable[[int], object], count: int) -> None:
    """Call ``task(0)`` to ``task(count - 1)`` at once. They must release the GIL to gain by it."""
    if count == 1:
        task(0)
        return
    with ThreadPoolExecutor(count - 1) as pool:
        others = [pool.submit(task, index) for index in range(1, count)]
        task(0)
        for other in others:
            other.result()


def team(kernel: Any, address: int, count: int) -> None:
    """Call a compiled callback with one address, on up to ``count`` threads at once.

    Torch's OpenMP threads spin for a while after each of its operators. Borrowing them starts the
    work within microseconds, where threads of our own would have to fight them for the cores.
    """
    if count == 1:
        kernel.ctypes(address)
    elif os.getpid() == _PROCESS and (parallel := _openmp()):  # its threads do not survive a fork
        parallel(kernel.address, address, count, 0)
    else:
        each(lambda _: kernel.ctypes(address), count)


@cache
def _openmp() -> Any:
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel
