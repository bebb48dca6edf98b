"""What the Triton kernels compile to, and that they run, for each generation of GPU."""

import re

import pytest
import torch

from tests.kernels.cuda import counting
from torchalign.kernels import self_checks
from torchalign.kernels.specs.readers import Distance, Joint, Lookup
from torchalign.lattice import ctc, rnnt
from torchalign.lattice.recurrences import recurrence
from torchalign.tasks import doctor

pytestmark = pytest.mark.slow

CPU = torch.device("cpu")
NAMED = (
    "chain",
    "best path of a chain",
    "samples of a chain",
    "second derivatives of a chain",
    "k best paths of a chain",
    "given paths of a chain",
    "k best paths of lattices",
    "second derivatives of lattices",
    "given paths of lattices",
    "gradients of given paths",
    "chunk model's E step",
    "word aligner's E step",
    "word aligner's first stage",
    "word aligner on a long pair",
    "Model 2's E step",
    "fast_align's tension",
    "probabilities from counts",
    "choice of links",
    "common letters",
    "exact paths",
    "exact distances with transpositions",
    "exact paths with a table of costs",
)
CHECKS = {
    "dtw": (self_checks.lattices.lattice, torch.float32, (recurrence("dtw"),)),
    "local": (
        self_checks.lattices.lattice,
        torch.float32,
        (recurrence("local 1,1 1,0 0,1 affine"),),
    ),
    "overlap": (
        self_checks.lattices.lattice,
        torch.float64,
        (recurrence("overlap 1,1 2,2 1,0 0,1 affine"),),
    ),
    "edit": (self_checks.lattices.edit, torch.float64),
    "hard edit": (self_checks.lattices.edit, torch.float64, (True,)),
    "model1": (self_checks.word_align.model1, torch.float64),
    "distances": (
        self_checks.lattices.reading,
        torch.float32,
        (recurrence("dtw"), Distance("euclidean")),
    ),
    "precise distances": (
        self_checks.lattices.reading,
        torch.float64,
        (recurrence("dtw"), Distance("manhattan")),
    ),
    "ctc": (self_checks.lattices.reading, torch.float32, (recurrence(ctc.NAME), Lookup)),
    "transducer": (self_checks.lattices.reading, torch.float32, (recurrence(rnnt.NAME), Joint)),
    "long moves": (
        self_checks.lattices.lattice,
        torch.float32,
        (recurrence("global 1,1 1,9 9,0"),),
    ),
    **{name: (doctor.CHECKS | doctor.MORE_CHECKS)[name] for name in NAMED},
}
EVENTS = {
    "B": r"bar(rier)?\.sync|bar\.warp\.sync",
    "A": r"(ld|atom)\.global\.gpu\.acquire",
    "R": r"atom\.global\.gpu\.release",
    "+": r"(atom|red|ld)\.global\.gpu\.relaxed",
    "l": r"ld\.global",
    "s": r"st\.global",
}


def events(ptx):
    """Barriers and accesses to global memory, a letter each, in the order of the text."""
    lines = ptx.splitlines()
    return "".join(next((k for k, x in EVENTS.items() if re.search(x, y)), "") for y in lines)


@pytest.mark.parametrize("name", CHECKS)
@pytest.mark.parametrize("architecture", [75, pytest.param(80, marks=pytest.mark.any_triton), 90])
def test_runs_with_its_barriers_and_no_spills(simulator, monkeypatch, name, architecture):
    monkeypatch.setattr(simulator.settings, "architecture", architecture)
    self_checks.SelfCheck(*CHECKS[name]).compare("cuda", CPU)
    assert simulator.records
    for binary in {x.binary for x in simulator.records}:
        assert f".target sm_{architecture}" in binary.asm["ptx"]
        assert counting.resources(binary)[1] == 0 or name == "overlap"
        if binary.name in ("forward", "backward"):
            found = events(binary.asm["ptx"])
            assert found.count("R") >= 2 and found.count("A") >= 1
            assert not re.search("[^B]R", found)
            # The barrier of a wait stands after its branch, which may not be taken.
            after = r"max, acquire, gpu(.*\n){1,4}? *\} loc.*\n *(ttg|gpu)\.barrier"
            assert len(re.findall(after, binary.asm["ttir"])) == found.count("A")
