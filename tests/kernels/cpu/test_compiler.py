import numpy as np
import pytest

from tests.cli.test_commands import python
from torchalign.kernels.cpu.runtime.integers import unsigned
from torchalign.kernels.cpu.runtime.jit import compact_kernel, helper, kernel


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    """The cache's key follows the package's sources, not these."""
    monkeypatch.setattr("torchalign.kernels.cpu.runtime.jit._Cache.load_overload", lambda *_: None)
    monkeypatch.setattr("torchalign.kernels.cpu.runtime.jit._Cache.save_overload", lambda *_: None)


@pytest.mark.parametrize("compile", [kernel, compact_kernel])
@pytest.mark.parametrize(
    "layout", [np.copy, np.asfortranarray, lambda x: x.copy()[::-1, ::2]], ids=["C", "F", "strided"]
)
def test_indexing_means_what_it_does_in_python(compile, layout):
    def shuffle(x, places, flags):
        step = 1
        for k in range(len(places)):
            x[places[k], -1] += x[unsigned(k), 0] * 2.5 + x[-step][1] ** 2
            flags[k - 1] = x[k, places[k]] > 9
            step = 3 - step
        return x[0, -1]

    results = []
    for function in shuffle, compile(shuffle):
        x, flags = layout(np.arange(24, dtype=np.int32).reshape(4, 6)), np.zeros(3, np.bool_)
        results.append((function(x, np.int8([-2, 0, 1]), flags), x.tolist(), flags.tolist()))
    assert results[0] == results[1]


def test_a_helper_is_compiled_again_only_for_a_constant_that_it_needs():
    @helper
    def twice(x):
        return 2 * x

    @helper
    def field(pair, index):
        return pair[index]

    @kernel
    def total(x):
        return twice(1) + twice(2) + twice(x) + field((x, 0.5), 0) + field((x, 0.5), 1)

    assert total(10) == 36.5
    assert (len(twice.signatures), len(field.signatures)) == (1, 2)
    with pytest.raises(TypeError):
        twice(1)


LATER_NUMBA = """
import numba, sys, torch, torchalign as ta

numba.version_info = numba.version_info._replace(short=(9, 0))
print(ta.edit_distance("ab" * 300, "ba" * 300).item())
print(round(ta.soft_dtw(torch.zeros(1, 2, 2)).item(), 4))
print(ta.WordAligner().fit([("a b", "x y"), ("a c", "x z")] * 2).align([("c a", "z x")]))
print(ta.Speller({"the": 9, "cat": 2}).correct("teh cat"))
print(len(ta.HMM(2).fit(["a b a b"], 2).history))
print("torchalign.kernels.cpu.runtime.compiler" in sys.modules)
"""


@pytest.mark.slow
def test_a_later_numba_uses_its_own_compiler(tmp_path):
    found = python("-c", LATER_NUMBA, NUMBA_CACHE_DIR=str(tmp_path)).stdout.splitlines()
    assert found == ["2", "-1.0986", "[[(0, 0), (1, 1)]]", "the cat", "2", "False"]
