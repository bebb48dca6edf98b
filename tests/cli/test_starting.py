"""What a command loads and compiles before it answers."""

import os
import shlex
from pathlib import Path

import pytest

from tests.cli.test_commands import python
from torchalign.cli import compiling
from torchalign.kernels import startup

SMALL = [
    "wer ref hyp --show alignment --confusions 3",
    "wer ref hyp --sclite --json --threads 1",
    "wer ref hyp --units char --normalize --sclite --confusions 9",
    "distance typos.tsv --transpose 1 --show table",
    "distance typos.tsv --costs costs --show alignment",
    "distance ref hyp --nearest 2 --units word",
    "distance ref hyp --all-pairs --normalize",
    "diff ref hyp",
    "diff ref hyp --units word",
    "evaluate strings typos.tsv typos.tsv",
]


@pytest.fixture
def files(run):
    Path("ref").write_text("the { cat / dog } sat\nCafé au lait\x1c!\nsame\n", "utf-8")
    Path("hyp").write_text("a dog sat down\ncafe\u0301 au\u00a0lait\nsame\n", "utf-8")
    Path("costs").write_text("ck\tck\t0.25\n", "utf-8")


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("command", SMALL)
def test_small_files_need_no_kernels_and_get_their_answers(run, monkeypatch, command):
    done = python("-X", "importtime", "-m", "torchalign", *shlex.split(command))
    modules = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "numpy" in modules and not modules & {"torch", "numba"}
    monkeypatch.setattr(startup, "in_python", lambda _: False)
    monkeypatch.setattr(startup, "allowance", lambda: 0)
    assert run(command).stdout == done.stdout


@pytest.mark.parametrize(
    ("command", "output"),
    [
        ("distance long --threads 2", "2\n"),
        (
            "pairwise fasta fasta",
            "a\tb\tscore\ta_start\ta_end\tb_start\tb_end\tidentity\tcigar\n"
            "a\ta\t20\t0\t4\t0\t4\t1.0000\t4=\n",
        ),
    ],
    ids=["distance", "pairwise"],
)
def test_exact_jobs_load_the_kernels_but_not_torch(run, command, output):
    Path("long").write_text("ab" * 30_000 + "\t" + "ba" * 30_000 + "\n", "utf-8")
    Path("fasta").write_text(">a\nACGT\n", "utf-8")
    done = python("-X", "importtime", "-m", "torchalign", *command.split())
    modules = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.stdout == output
    assert "numba" in modules and "torch" not in modules


def test_python_stops_once_it_has_taken_as_long_as_loading_would():
    assert not startup.in_python(0.1)
    with startup.short_lived(1):
        assert [startup.in_python(0.4) for _ in range(4)] == [True, True, False, False]


COMPILED = """
import importlib, pkgutil
from torchalign.cli import main
from torchalign.kernels import cpu

main(["compile"], standalone_mode=False)
for module in pkgutil.walk_packages(cpu.__path__, cpu.__name__ + "."):
    for name, x in vars(importlib.import_module(module.name)).items():
        if type(x).__name__ == "CPUDispatcher" and x.targetoptions.get("nogil"):
            print(module.name, name, len(x.signatures))
"""


@pytest.mark.slow
def test_compile_reaches_every_kernel(run):
    kernels = python("-c", COMPILED).stdout.splitlines()
    assert len(kernels) > 40 and [x for x in kernels if x.endswith(" 0")] == []
    assert not set(os.listdir()) & set(compiling.FILES)


def test_compile_needs_a_folder(run, monkeypatch):
    monkeypatch.setattr("torchalign.kernels.cpu.runtime.jit.can_keep", lambda: False)
    assert "NUMBA_CACHE_DIR" in run("compile", fails=True).stderr
