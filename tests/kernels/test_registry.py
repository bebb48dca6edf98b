"""The registry, the back ends' folders and the manual say the same."""

import importlib.util
import re
from pathlib import Path

import pytest

from torchalign import kernels
from torchalign.kernels.registry import BACKENDS, JOBS, Job

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", JOBS)
def test_a_back_end_is_listed_if_and_only_if_it_has_the_module(name):
    job, folder = JOBS[name], ROOT / "torchalign/kernels"
    present = [x for x in BACKENDS if (folder / x / f"{job.module.replace('.', '/')}.py").exists()]
    assert present == list(job.backends)
    for backend in BACKENDS[: 2 + bool(importlib.util.find_spec("triton"))]:
        own = backend if backend in present else present[0]
        assert kernels.load(name, backend).__name__ == f"torchalign.kernels.{own}.{job.module}"


def test_a_module_that_has_moved_is_an_error(monkeypatch):
    monkeypatch.setitem(JOBS, "moved", Job("lattice.diagonals", ("reference", "cpu"), ""))
    with pytest.raises(ModuleNotFoundError):
        kernels.load("moved", "cpu")


def test_the_manual_and_doctor_list_every_job(monkeypatch):
    from torchalign.tasks.doctor import examine

    expected = [(name, x.served_by("cpu"), x.served_by("cuda")) for name, x in JOBS.items()]
    manual = (ROOT / "docs/gpu.md").read_text("utf-8")
    assert re.findall(r"^\| `(\w+)` \| .* \| (\w+) \| (\w+) \|$", manual, re.M) == expected
    assert [tuple(line.split()) for line in examine([])][3:] == expected


def test_the_cache_of_compiled_kernels_follows_every_folder(monkeypatch):
    from torchalign.kernels.cpu.runtime import jit

    read = []
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.append(path.as_posix()) or b"")
    jit._sources.__wrapped__()
    for name in "cpu/edit.py", "cpu/simd/vectors.py", "specs/word_align.py":
        assert any(path.endswith(name) for path in read)
