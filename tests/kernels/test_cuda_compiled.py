"""What the Triton kernels compile to."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.lattice.enumeration import VARIANTS

pytest.importorskip("triton")

SCRIPT = Path(__file__).parents[2] / "scripts/compile_kernels.py"
QUICK = ["dtw", "edit", "model1"]
REST = [pytest.param(x, marks=pytest.mark.slow) for x in VARIANTS if x != "chunks-no-gaps"]
EVENTS = {
    "B": r"bar\.sync",
    "A": r"(ld|atom)\.global\.gpu\.acquire",
    "R": r"atom\.global\.gpu\.release",
    "+": r"(atom|red|ld)\.global\.gpu\.relaxed",
    "l": r"ld\.global",
    "s": r"st\.global",
}


def events(ptx):
    """Barriers and accesses to global memory, a letter each, in the order of the text."""
    lines = ptx.read_text().splitlines()
    return "".join(next((k for k, x in EVENTS.items() if re.search(x, y)), "") for y in lines)


@pytest.mark.parametrize("variant", QUICK + REST)
def test_compiles_with_its_barriers(variant, tmp_path):
    command = [sys.executable, SCRIPT, variant, "--keep", tmp_path]
    rows = [x.split("\t") for x in subprocess.check_output(command, text=True).splitlines()[1:]]
    assert {(x[1], x[2]) for x in rows} == {
        (dtype, target) for dtype in ("float32", "float64") for target in ("sm_80", "sm_90")
    }
    for *name, _, _ in rows:
        ptx, ir = (tmp_path / ".".join([*name, stage]) for stage in ("ptx", "ttgir"))
        assert f".target {name[2]}" in ptx.read_text()
        found, code = events(ptx), ir.read_text()
        if name[3] in ("forward", "backward"):
            assert found.count("R") >= 2 and found.count("A") >= 1
            assert not re.search("[^B]R|A[^B]", found)
            # The barrier of `wait` stands after its branch, which may not be taken.
            assert re.search(r"add, acquire, gpu(.*\n){1,4}? *\} loc.*\n *ttg\.barrier all", code)
            assert_coalesced(code, "tt.load" if name[3] == "forward" else "tt.store")
        elif name[3] == "posteriors":
            assert re.search(r"s+B+l+\+", found)
        else:  # all loads are of memory that the launch does not write
            assert "ttg.barrier" not in code


def assert_coalesced(code, on_rows):
    """Threads lie along a tile's rows in the caller's tensors, and along the lanes on the stage."""
    layouts = dict(re.findall(r"(#blocked\d*) = .*threadsPerWarp = \[(\d+, \d+)\]", code))
    tiles = re.findall(r"(tt\.load|tt\.store) .*tensor<32x16x!tt\.ptr<f\d+>, (#blocked\d*)>", code)
    assert tiles
    assert all(layouts[x] == ("2, 16" if kind == on_rows else "32, 1") for kind, x in tiles)
