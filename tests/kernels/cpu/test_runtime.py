"""Kernels run whatever has become of their cache, and in a forked process."""

import os
import subprocess
import sys

import pytest

SMALL = """if True:
    import numpy as np
    from torchalign.kernels import load
    from torchalign.kernels.specs.automata import Automaton
    follow = load("automata", "cpu").follow
    print(follow(Automaton.free(3), 0, np.array([1])), follow.stats.cache_hits.total())
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
FORK = """if True:
    import os, signal, torch
    torch.set_num_threads(2)
    torch.ones(1 << 22).exp()
    if child := os.fork():
        raise SystemExit(os.waitpid(child, 0)[1] != 0)
    signal.alarm(60)
    from torchalign.kernels.cpu.runtime import threads
    print(threads.share(lambda thread, count: thread, 1 << 30), flush=True)
    os._exit(0)
"""


def python(script, **environment):
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, env=os.environ | environment, text=True).strip()


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cut_cache_file_is_replaced(tmp_path, suffix):
    assert python(SMALL, NUMBA_CACHE_DIR=tmp_path) == "0.0 0"
    (path,) = tmp_path.rglob(f"*.{suffix}")
    os.truncate(path, path.stat().st_size // 2)
    assert [python(SMALL, NUMBA_CACHE_DIR=tmp_path) for _ in range(2)] == ["0.0 0", "0.0 1"]


def test_a_cache_that_cannot_be_written(tmp_path):
    assert (
        python(FULL_DISK + SMALL, NUMBA_CACHE_DIR=tmp_path, PYTHONDONTWRITEBYTECODE="1") == "0.0 0"
    )


def test_threads_in_a_child_that_imports_the_library_after_the_fork():
    assert python(FORK) == "[0, 1]"
